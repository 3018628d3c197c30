"""Reads a [coupling.NAME] table into the rows of M that its edge hears, and the constraints that the edge holds.

The table's `terms` give a matrix for each node, and its `constraint` is written in w, the sum of those matrices times
the nodes' θ. The model knows nothing of w. There an edge hears ω = Mθ, and holds either equalities ω = r, or
inequalities of which each reads rows of ω that are its own. So:

- A single inequality reads the rows of w as they are.
- An equality, or an affine inequality among several, is multiplied into the matrix, and becomes one row.
- Any other inequality gets a copy of each row that it reads. So does an affine one that varies in time.

For example, `terms = { a = 1, b = 2 }` on two nodes with one component each gives w = θ_a + 2 θ_b. Then:

    constraint      rows of M             what the edge holds
    w^2 <= 4        [1 2]                 ω² - 4 ≤ 0
    0 <= w <= 1     [-1 -2] and [1 2]     ω₀ ≤ 0 and ω₁ - 1 ≤ 0
    2*w == 6        [1 2]                 ω = 3 (`_with_equalities` divides by the 2, and leaves M as it is)

A *kink*, such as abs or max, is replaced by a *private variable* and inequalities that bound it. So `abs(w) <= 1`
becomes w ≤ s, -w ≤ s and s ≤ 1. An edge has no variables, so one of the coupling's nodes holds s as a further component
of its θ, and s reaches the edge as a further component of w. A *private node* is something else: a node whose
functions only its worker knows.

`read_coupling` is the entry. It has a `Program` parse the constraint, which gives one constraint for each element of
each comparison. A constraint's *place* is its number among those, and a `Block` holds the constraints that share one
formula. The program's "columns" are components of w, and so are *rows* of the matrix here.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...agents.problem.cones import EQUAL
from ...numerics.arrays import NO_INTS, Floats, Ints, owners, spans
from ...numerics.functions.probe import Probe
from ...numerics.sparse import Sparse
from ..document.schema import CouplingTable, dotted
from ..errors import ScenarioError
from ..expressions.batching import Piece, batches
from ..expressions.graph import described
from ..expressions.lowering import Lowered, about, constant
from ..expressions.program import Program, affine_function
from ..limits import check_entries
from ..names import Names
from ..params.lookup import Params, Sources, own_params
from .nodes import Groups, check_was_stored


@dataclass
class Coupling:
    """The edge agent of one [coupling.NAME] table, before it takes its place in the whole network."""

    name: str
    table: CouplingTable
    nodes: list[int]  # the numbers of the nodes in its terms
    matrix: Sparse  # the edge's rows of M, with only the columns of its own nodes
    # For each column of the matrix: which of `nodes` it belongs to, and its place among that node's columns.
    member: Ints
    component: Ints

    # These are for an edge that holds equalities. A `Piece` is some functions that share a formula: their places, the
    # number of components that each reads, and the formula with their constants.
    target: Floats | None = None  # r, or None if the edge holds inequalities
    targets: list[Piece] = field(default_factory=list)  # the functions that give r, for rows where it varies in time

    # These are for an edge that holds inequalities, each of which reads its own run of rows.
    functions: list[Piece] = field(default_factory=list)
    dims: Ints = field(default_factory=lambda: NO_INTS)  # how many rows each inequality reads
    kinds: list[int] = field(default_factory=list)  # see `agents/problem/cones.py`
    # For each inequality: the matrix's column for the private variable that it bounds, or -1 if the user wrote it.
    bounded: Ints = field(default_factory=lambda: NO_INTS)


class _RowsRead(NamedTuple):
    """The components of w that one constraint reads."""

    rows: Ints
    weights: Any  # the coefficient of each row if the constraint is to be multiplied into the matrix, or else None


def _is_ragged(coefficient: Any) -> bool:
    """Whether a coefficient is a list whose rows differ in length, or that mixes rows with numbers."""
    if not isinstance(coefficient, list):
        return False
    lengths = {len(row) if isinstance(row, list) else None for row in coefficient}
    return len(lengths) > 1


def _matrix_of_term(coefficient: Any, dim: int, node: str) -> Sparse:
    """Return a node's coefficient as a matrix with `dim` columns. A number stands for a multiple of the identity."""
    if isinstance(coefficient, float):
        # The schema has already refused a plain number that is not finite.
        return Sparse.scaled_identity(dim, coefficient)
    if isinstance(coefficient, Sparse):
        width = coefficient.width
    else:
        # NumPy cannot convert a ragged list. An empty list gets the error about the width.
        dense = np.asarray([] if _is_ragged(coefficient) else coefficient, np.float64)
        if not np.isfinite(dense).all():
            raise ScenarioError("A coefficient is infinite. Give it a number.")
        if not dense.ndim:
            return Sparse.scaled_identity(dim, float(dense))
        width = dense.shape[-1]
    if width != dim:
        raise ScenarioError(f"The node {node!r} has {dim} components, so each row of its matrix needs {dim} numbers.")
    return coefficient if isinstance(coefficient, Sparse) else Sparse.of(dense.reshape(-1, dim))


def _coefficient(written: Any, params: Params) -> Any:
    """Return the value of one node's entry in `terms`. An entry that names a sparse param stays sparse."""
    if not isinstance(written, str):
        return written
    return params.sparse(written.strip()) or constant(written, params)[0]


def _read_terms(terms: Any, params: Params, nodes: Names, groups: Groups) -> tuple[list[int], list[Sparse]]:
    """Return the nodes in a coupling's `terms`, and the matrix of each node.

    `terms` is either a table from names of nodes to their coefficients, or one coefficient for all the network's nodes.
    In the second case, an expression is worked out for each node, so it may give each a different value.
    """
    if isinstance(terms, dict):
        members = [nodes.find(node, "node", None) for node in terms]
        coefficients = [_coefficient(each, params) for each in terms.values()]
    else:
        members = list(range(len(nodes)))
        coefficients = groups.values_of(terms, params) if isinstance(terms, str) else [terms] * len(nodes)
    if len(set(members)) < len(members):
        raise ScenarioError("Two of the names mean the same node. Keep one.")
    matrices = []
    entries = 0
    for coefficient, dim, node in zip(coefficients, groups.own_dim[members].tolist(), members, strict=True):
        matrices.append(_matrix_of_term(coefficient, dim, nodes[node]))
        entries += len(matrices[-1].value)
        check_entries(entries, None)
    for place, matrix in enumerate(matrices):
        if matrix.height != matrices[0].height:
            sizes = ", ".join(f"{nodes[members[k]]}: {described(matrices[k][:2])}" for k in (0, place))
            raise ScenarioError(f"The terms differ in size ({sizes}). Use matrices with the same number of rows.")
    return members, matrices


def read_coupling(name: str, table: CouplingTable, nodes: Names, groups: Groups, sources: Sources) -> Coupling:
    """Return the edge agent that a table describes.

    If its constraint has kinks, their private variables are added to one of its nodes in `groups`.
    """
    key = dotted("coupling", name)
    params = own_params(table.params, key, sources, {})
    with about(f"{key}.terms"):
        members, matrices = _read_terms(table.terms, params, nodes, groups)
    dims = groups.own_dim[members]
    rows = matrices[0].height if matrices else 1
    matrix = Sparse.side_by_side(rows, matrices)
    coupling = Coupling(name, table, members, matrix, member=owners(dims), component=spans(np.zeros_like(dims), dims))
    with about(f"{key}.constraint"):
        check_was_stored(table.constraint)
        # The variable is w, with `rows` components, and the program is for one agent.
        program = Program(params, "w", rows, 1)
        program.constrain(table.constraint)
        if len(program.kinds) == 1 and program.kinds != [EQUAL]:
            return _with_one_inequality(coupling, program, params)
        # The program has widened w by a component for each private variable.
        if program.width > rows:
            coupling = _with_private_variables(coupling, program.width - rows, groups)
        return _with_own_rows(coupling, program)


def _with_one_inequality(coupling: Coupling, program: Program, params: Params) -> Coupling:
    """Return the coupling with the single inequality of a program. The edge then hears w itself."""
    rows = program.dim
    if program.blocks[0].columns.size < rows:
        # The function must read all of the edge's rows, even those that the constraint does not name.
        program = Program(params, "w", rows, 1, dense=True)
        program.constrain(coupling.table.constraint)
    block = program.blocks[0]
    functions = [(block.places, rows, block.function)]
    return replace(coupling, functions=functions, dims=np.array([rows]), kinds=program.kinds, bounded=np.array([-1]))


def _with_private_variables(coupling: Coupling, count: int, groups: Groups) -> Coupling:
    """Give `count` private variables to the first of the coupling's nodes that is not a private node.

    If all of its nodes are private nodes, the first of them gets the variables.

    Return the coupling with a new column for each variable, and a new row that passes the variable on to the edge. If
    the first of two nodes gets one variable, the matrix [1 2] becomes [[1 0 2], [0 1 0]].
    """
    holder = next((place for place, node in enumerate(coupling.nodes) if node not in groups.private), 0)
    rows, columns, row, column, value = coupling.matrix
    # The new columns go just after the holder's other columns.
    first = int(coupling.member.searchsorted(holder, "right"))
    new = np.arange(count)
    matrix = Sparse(
        rows + count,
        columns + count,
        np.append(row, rows + new),
        np.append(np.where(column < first, column, column + count), first + new),
        np.append(value, np.ones(count)),
    )
    component = np.insert(coupling.component, first, groups.add_columns(coupling.nodes[holder], count))
    member = np.insert(coupling.member, first, [holder] * count)
    return replace(coupling, matrix=matrix, member=member, component=component)


class _Constraints(NamedTuple):
    """The constraints of a coupling, with each affine constraint taken apart into its weights and its constant."""

    reads: list[_RowsRead]  # for each constraint
    constants: Floats  # for each constraint: its value at w = 0 if it has weights, or else zero
    # The functions for the edge to hold, if these are inequalities. The weights of an affine constraint go into M, so
    # its function is only ω + constant, of its one row ω.
    functions: list[Piece]
    varying: list[tuple[Ints, int, Lowered]]  # the original functions of the equalities that vary in time


def _take_apart(program: Program, are_equalities: bool) -> _Constraints:
    """Find the weights and the constant of each constraint that can be multiplied into the matrix."""
    count = len(program.kinds)
    reads: dict[int, _RowsRead] = {}
    constants = np.zeros(count)
    functions: list[Piece] = []
    varying: list[tuple[Ints, int, Lowered]] = []
    for block in program.blocks:
        size, width = block.columns.shape  # the block's constraints, and the components of w that each reads
        function = block.function
        weights: Any = [None] * size
        # A function varies in time if it has a `signal`. In an equality only the constant may vary, so the weights can
        # still go into M. In an inequality the weights may vary too, and M cannot, so its function is kept whole.
        if isinstance(function, Lowered) and function.formula.affine and (are_equalities or not function.signal.size):
            if function.signal.size:
                varying.append((block.places, width, function))
            # An affine function's value at w = 0 is its constant, and its gradient is its weights.
            probe = Probe(batches([(np.arange(size), width, function)]), np.full(size, width))
            at_zero, slopes = probe(np.zeros(size * width))
            constants[block.places] = at_zero
            weights = slopes.reshape(size, width)
            functions.append((block.places, 1, affine_function(np.ones((size, 1)), at_zero)))
        else:
            functions.append((block.places, width, function))
        for place, rows, row_weights in zip(block.places.tolist(), block.columns, weights, strict=True):
            reads[place] = _RowsRead(rows, row_weights)
    return _Constraints([reads[place] for place in range(count)], constants, functions, varying)


def _with_own_rows(coupling: Coupling, program: Program) -> Coupling:
    """Return the coupling with the constraints of a program, and with rows of M for each constraint.

    An affine constraint becomes one row. Any other constraint gets a copy of each row that it reads.
    """
    equalities = program.kinds.count(EQUAL)
    if 0 < equalities < len(program.kinds):
        raise ScenarioError("An edge holds equalities or inequalities. Give each kind its own coupling.")
    constraints = _take_apart(program, are_equalities=equalities > 0)
    dims = np.array([len(read.rows) if read.weights is None else 1 for read in constraints.reads])
    if equalities:
        return _with_equalities(coupling, constraints)
    return replace(
        coupling,
        matrix=_rows_for(constraints.reads, coupling.matrix),
        functions=constraints.functions,
        dims=dims,
        kinds=program.kinds,
        bounded=_bounded_columns(program, coupling.matrix),
    )


def _rows_for(reads: list[_RowsRead], matrix: Sparse) -> Sparse:
    """Return the rows of M for all the constraints, given the matrix that forms w."""
    # This first finds the matrix that makes those rows out of w.
    lengths: list[int] = []
    values = []
    for rows, weights in reads:
        lengths += [1] * len(rows) if weights is None else [len(rows)]
        values.append(np.ones(len(rows)) if weights is None else weights)
    components = np.concatenate([read.rows for read in reads])
    check_entries(int(matrix.row_lengths()[components].sum()), None)
    row = owners(np.array(lengths))
    return Sparse.from_entries(len(lengths), matrix.height, row, components, np.concatenate(values)).times(matrix)


def _bounded_columns(program: Program, matrix: Sparse) -> Ints:
    """Return for each constraint the matrix's column for the private variable that it bounds, or -1 if it has none."""
    # Each private component of w is a row of the matrix with a single 1, which stands in that variable's column.
    private_columns = matrix.column[matrix.row >= program.dim]
    column_of_component = np.append(np.full(program.dim, -1), private_columns)
    # `program.bounded` gives the component of w that each constraint bounds, or -1.
    return np.where(np.array(program.bounded) < 0, -1, column_of_component[program.bounded])


def _with_equalities(coupling: Coupling, constraints: _Constraints) -> Coupling:
    """Return the coupling with its equalities A w + c = 0 in the form M θ = r.

    In general M is A times the matrix of the terms, and r is -c. Where c varies in time, r is also given as a function.
    """
    reads = constraints.reads
    if not all(np.isfinite(weights).all() and weights.any() for _, weights in reads):
        raise ScenarioError("The equality does not depend on w. Check its coefficients.")
    rows_used = [rows[weights != 0].tolist() for rows, weights in reads]
    if rows_used == [[row] for row in range(coupling.matrix.height)]:
        # A is diagonal. So M stays as the terms gave it, and each -c is divided by its entry of A.
        matrix = coupling.matrix
        divisor = np.array([weights.sum() for _, weights in reads])
    else:
        matrix = _rows_for(reads, coupling.matrix)
        divisor = np.ones(len(reads))
    # At w = 0 an equality's function is its c at that time, so this multiple of the function is its r there.
    targets: list[Piece] = [
        (places, width, function.scaled(-1 / divisor[places])) for places, width, function in constraints.varying
    ]
    return replace(coupling, matrix=matrix, target=-constraints.constants / divisor, targets=targets)
