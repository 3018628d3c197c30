"""Compiles a plant's text, once for each `dim` that its nodes have. The language is that of a rule's flow."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ...agents.plant.model import COST, PSI, THETA, series_section
from ...agents.rules.followers import same_form
from ...agents.rules.team import Team
from ...numerics.arrays import Ints, distinct
from ..document.schema import PlantTable, dotted
from ..errors import ScenarioError
from ..expressions.graph import Mistake, Value, size_of
from ..expressions.reading import Signal, Uneven
from ..notes import Kind, Note
from ..params.forms import holds_series
from ..params.lookup import Params, ParamTable
from ..rules.blocks import Blocks
from ..rules.reading import PLANT_BUILT_IN, RuleContext, ValueKind
from ..rules.statements import Statement, statements
from ..rules.terms import rule_term


@dataclass(frozen=True)
class CompiledPlant:
    """The teams of a plant, and what the rest of a build needs to know of its text."""

    teams: tuple[Team, ...]
    kinds: Mapping[int, Mapping[str, ValueKind]]  # for each `dim`, the kind of each output
    series: tuple[Ints, ...]  # as in `Plant`
    used: set[str]  # the names that the text reads
    lines: Mapping[str, Statement]  # the last statement that sets each name


def _statements_of(table: PlantTable) -> tuple[list[Statement], list[Statement]]:
    """Return the statements of the start and of the flow. The `cost` becomes one more state, whose rate it is."""
    start = statements("start", table.start or "", "plant")
    flow = statements("flow", table.flow or "", "plant")
    if not flow:
        raise ScenarioError('It needs a `flow`, such as "heat\' = x - heat".', key="plant")
    if table.cost is not None:
        text = str(table.cost).strip()
        start.append(Statement("start", 1, text, "plant.cost", COST, expression="0"))
        flow.append(Statement("flow", 1, text, "plant.cost", COST, is_rate=True, expression=text))
    return start, flow


def _offered_names(dim: int, has_prices: bool) -> dict[str, Callable[[], Value]]:
    def psi() -> Value:
        if not has_prices:
            raise Mistake("a plant can read psi only under the paper's dynamics. Under a rule, it reads x.")
        return rule_term("input", shape=(dim,), place=1)

    return {"x": lambda: rule_term("input", shape=(dim,), place=0), "psi": psi}


def _check_what_was_read(blocks: Blocks) -> None:
    """Raise an error if the start reads ψ, or if the `cost` is not one number at each node."""
    if "psi" in blocks.start_scope.used and "psi" not in blocks.start_scope.values:
        raise ScenarioError("No edge has sent a price yet, so there is no psi here.", key="plant.start")
    if COST in blocks.kinds:
        if blocks.kinds[COST].per_neighbour:
            kept = [name for name, kind in blocks.kinds.items() if kind.per_neighbour and name != COST]
            cause = f" Or else the flow lacks a total(...): it gives {kept[0]} a value per neighbour." if kept else ""
            raise ScenarioError(f"This has a value per neighbour. Sum it with total(...).{cause}", key="plant.cost")
        if size_of(blocks.body_results[COST]) > 1:
            raise ScenarioError("This is a vector, but one number belongs here. Take sum(...).", key="plant.cost")


def _signals_of_series(params: ParamTable, names: list[str], nodes: int) -> tuple[Ints, ...]:
    """Return the signal that each of some params follows at each node. All of them must be series."""
    everyone = np.arange(nodes)
    signals = []
    for name in names:
        signal = Params(params, everyone, {})[name]
        assert isinstance(signal, Signal)
        if signal.number.ndim > 1:
            problem = "An input of a plant is one number at each node. Make an input of each component."
            raise ScenarioError(problem, key=dotted("plant", "params", name))
        signals.append(np.broadcast_to(signal.number, nodes).astype(np.int64))
    return tuple(signals)


def compile_plant(
    table: PlantTable, params: ParamTable, dims: Ints, directed: bool, has_prices: bool, recorded: Collection[str]
) -> CompiledPlant:
    """Return the plant of the nodes whose `dims` are not zero.

    Its outputs are its states, all its other values that are one for the node, and those per neighbour that are to be
    `recorded`. `has_prices` says whether the algorithm has a ψ.
    """
    for name in params.typed_names:
        if name in PLANT_BUILT_IN:
            raise ScenarioError("In a plant this name is built in. Use another.", key=dotted("plant", "params", name))
    start, flow = _statements_of(table)
    series_names = [name for name, value in params.given.items() if holds_series(value)]
    inputs = (THETA, PSI, *map(series_section, range(len(series_names))))
    series = {name: inputs.index(series_section(number)) for number, name in enumerate(series_names)}

    teams = []
    kinds = {}
    for dim in distinct(dims[dims > 0]).tolist():
        nodes = np.flatnonzero(dims == dim)
        try:
            own_params = Params(params, nodes, {"i": 1.0 * nodes, "dim": float(dim)}).checked()
        except Uneven:
            problem = "Their shapes differ between the nodes. Give each one shape at all nodes of one `dim`."
            raise ScenarioError(problem, key="plant.params") from None
        context = RuleContext(dim, directed, own_params, _offered_names(dim, has_prices), None, "plant", inputs, series)
        blocks = Blocks(start, flow, context, is_flow=True)
        _check_what_was_read(blocks)
        scope = blocks.body_scope
        others = {name: scope.kind(value) for name, value in scope.values.items() if name not in blocks.kinds}
        shown = [name for name, kind in others.items() if not kind.per_neighbour or name in recorded]
        compiled = blocks.compiled(shown, "plant")
        teams.append(Team(compiled.rule, dim, nodes, compiled.constants))
        kinds[dim] = blocks.kinds | others

    for team in teams[1:]:
        if not same_form(team.rule, teams[0].rule):
            raise ScenarioError(
                f"The nodes of `dim` {teams[0].dim} and of `dim` {team.dim} would pass values of different sizes along "
                "the physical edges. Give `other` only what has one size for all.",
                key="plant.flow",
            )
    lines = {each.name: each for each in (*start, *flow) if not each.is_rate}
    signals = _signals_of_series(params, series_names, len(dims))
    return CompiledPlant(tuple(teams), kinds, signals, compiled.used, lines)


def notes_on_unused_params(table: PlantTable, used: set[str]) -> list[Note]:
    given = table.params or {}
    # A param may also be used in the expression of another param.
    expressions = " ".join(value for value in given.values() if isinstance(value, str))
    unused = [name for name in given if name not in used and name not in expressions]
    return [Note(Kind.IGNORED, f"the plant does not use its param {name}") for name in unused]
