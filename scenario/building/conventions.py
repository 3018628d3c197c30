"""The choices that go into building a problem and that no scenario key sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ...agents.paper.equilibration import Leeway, Scales, equilibrate
from ...agents.problem.model import Model
from ...agents.problem.shapes import Shapes


@dataclass(frozen=True)
class Conventions:
    """One set of these choices.

    The defaults are for a new run. A resumed run must keep the conventions that it began with.
    """

    # Whether every constraint reads its node's whole θ, and not only the components that it names.
    dense_constraints: bool = False
    # Whether every constraint of a private node does so, and the node's outline has only the earlier few numbers.
    dense_private: bool = False
    # Whether each element of a wide nonlinear constraint works out the whole term, and not only its own part.
    whole_terms: bool = False
    # Whether the record counts the work of solving for θ at a node with feed-forward.
    counts_solving: bool = True
    # Whether an automatic step may take any length. If not, it is the first step or a whole fraction of that.
    step_is_free: bool = True
    # Whether the delay of a line is rounded to whole steps, and not interpolated.
    rounded_delays: bool = False
    # Whether a regression's basis comes from LAPACK, whose last bits depend on the processor.
    basis_by_lapack: bool = False
    # How the presets `auto` and `adaptive` choose their scales.
    choose_scales: Callable[[Model, Shapes, Leeway], Scales] = equilibrate


USUAL = Conventions()
