"""Turns a CVXPY problem into a scenario. Only this package imports CVXPY.

1. `refusals.py` refuses what cannot be run, by its name.
2. `atoms.py` takes out the atoms that expressions have too. `flattening.py` has CVXPY multiply out the rest. The
   result is a `FlatModel` (`flat.py`), in which all the variables are one vector, and no agent owns anything yet.
3. `inlining.py` removes the helper variables that only name a term of the cost or of a constraint.
4. `start.py` chooses the first value of that vector, and `owners.py` gives each of its components to a node.
5. `copies.py` makes local copies for the terms of the cost that span nodes.
6. `writing.py` writes the tables of the nodes and the couplings, with the expressions of `texts.py`.

`translation.py` takes these steps, and gives the answer of a run back to the problem.
"""
