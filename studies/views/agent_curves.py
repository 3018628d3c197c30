"""Chooses which curves of the agents' θ, multipliers, prices or states a figure shows, and reads them.

Each of these datasets is samples × agents × components, and so has a curve for each component of each agent. If there
are more curves than a figure can show, at most 12 are chosen, and a *band* gives the range over all agents. Vectors get
a curve and a band for each component: one band over everything would show the spread of the components, and hide that
of the agents.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...numerics.arrays import Floats, Ints
from ...orchestrator.results.run_data import RunData
from ...orchestrator.results.states import PREFIX
from . import series

_SYMBOLS = {"theta": "θ", "multipliers": "λ", "prices": "price", "xi": "ξ", "tau": "τ", "zeta": "ζ"}
MOST_WITH_BANDS = 12


class Curves:
    """A dataset as a figure reads it. If a state has an axis for k, each of its numbers counts as a component.

    Attributes:
        symbol: The label of the y axis.
        kind: "node", "edge" or "agent".
        names: The names of the agents.
        initial: The first sample, as agents × components.
        present: True where an agent has a component, in the same shape. The rest is padding.
    """

    def __init__(self, result: RunData, dataset: str) -> None:
        self._result = result
        self._dataset = dataset
        name = dataset.removeprefix(PREFIX)
        self.symbol = _SYMBOLS.get(name, name)
        first = series.first_sample(result, dataset)
        self._shape = first.shape[1:]
        self.initial = first.reshape(len(first), math.prod(self._shape))
        self.present = ~np.isnan(self.initial)
        if dataset.startswith(PREFIX):
            self.kind = result.states.holders(name).removesuffix("s")
            self.names = result.states.agents(name)
            # An absent agent has no state, so the first sample may lack some of the curves.
            largest = np.fmax.reduce(self.reduced(lambda block: np.fmax.reduce(block, axis=0)[None]), axis=0)
            self.present = ~np.isnan(largest)
        else:
            self.kind = "edge" if dataset == "prices" else "node"
            self.names = result.edges if dataset == "prices" else result.nodes

    def reduced(self, reduce: Callable[[Floats], NDArray[Any]]) -> Floats:
        """Reduce the dataset as `series.reduced` does, with blocks that are samples × agents × components."""
        shape = self.initial.shape
        return series.reduced(self._result, self._dataset, lambda block: reduce(block.reshape(len(block), *shape)))

    def index(self, component: int) -> str:
        """Return a component as it is written after a name: "[2]", or "[2, 0]" if there is an axis for k."""
        return str([int(each) for each in np.unravel_index(component, self._shape)])


@dataclass
class Selection:
    """The curves and the bands to draw. Curve k is component `components[k]` of agent `agents[k]`."""

    present: NDArray[np.bool_]  # This is agents × components, and true for each curve that the figure stands for.
    count: int  # This is the number of those curves.
    is_vector: bool
    agents: Ints
    components: Ints
    shown_components: Ints  # These are sorted. If there are bands, each of these components has one.
    component_count: int
    has_bands: bool


def _largest_components(source: Curves, components: Ints) -> Ints:
    """Return the components that are largest on average over time, in their own order.

    An evenly spaced choice could miss all that matters in a sparse answer.
    """
    sizes = source.reduced(lambda block: np.fmax.reduce(np.abs(block[:, :, components]), axis=1))
    largest_first = np.argsort(-np.nan_to_num(sizes).mean(axis=0), kind="stable")
    return np.sort(components[largest_first[:MOST_WITH_BANDS]])


def select(source: Curves, present: NDArray[np.bool_], most_curves: int) -> Selection:
    """Choose which of the curves in `present` to draw, as the top of this file says."""
    agents, components = np.nonzero(present)
    count = len(agents)
    is_vector = bool(components.any())
    all_components = np.flatnonzero(present.any(axis=0))
    shown_components = all_components
    if count > most_curves and is_vector:
        if len(all_components) > MOST_WITH_BANDS:
            shown_components = _largest_components(source, all_components)
        # Each component is drawn for the first agent that has it.
        agents = present[:, shown_components].argmax(axis=0)
        components = shown_components
    elif count > most_curves:
        evenly_spaced = np.linspace(0, count - 1, MOST_WITH_BANDS).astype(int)
        agents = agents[evenly_spaced]
        components = components[evenly_spaced]
    return Selection(
        present, count, is_vector, agents, components, shown_components, len(all_components), count > most_curves
    )


def read(source: Curves, selection: Selection) -> tuple[Floats, Floats, Floats]:
    """Return the least and the greatest value of each shown component over the agents, and the selected curves.

    All three are read in one pass over the dataset. Each has a column for each sample.
    """
    shown = selection.shown_components

    def reduce(block: Floats) -> Floats:
        values = np.where(selection.present[:, shown], block[:, :, shown], np.nan)
        curves = block[:, selection.agents, selection.components]
        return np.column_stack([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1), curves])

    low, high, curves = np.split(source.reduced(reduce).T, [len(shown), 2 * len(shown)])
    return low, high, curves
