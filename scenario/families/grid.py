"""Completes a dispatch or a power flow with the keys that both take: its periods and its areas."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..document.scenario import Scenario
from ..document.schema import ProblemTable
from ..notes import Kind, Note
from .areas import placement_by_area
from .family import Blame, Family, with_agents
from .periods import Agents, Answer, Periods, check_periods_are_given
from .power_system import PowerSystem

# A unit that can both draw and give its PMAX changes by at most this many times its PMAX.
_WIDEST_SWING = 2


@dataclass(frozen=True)
class OnePeriod:
    """A grid's problem for a single period. A field means the same as that of its name in `Family`."""

    nodes: Agents
    couplings: Agents
    answer: Answer
    groups: dict[str, list[str]]
    first_bus: dict[str, int]  # for each node that belongs to a branch, the bus that the branch goes from
    blame: Blame | None = None


def grid_family(
    scenario: Scenario, table: ProblemTable, system: PowerSystem, one: OnePeriod, notes: list[Note]
) -> Family:
    """Return the family of a grid, over the periods and in the areas that the table gives."""
    check_periods_are_given(table)
    nodes = one.nodes
    couplings = one.couplings
    answer = one.answer
    blame = one.blame
    groups = dict(one.groups)
    bus_of = {block.name: unit.bus for unit in system.units for block in unit.blocks} | one.first_bus
    if table.periods:
        periods = Periods(system, table, table.periods)
        if not (scenario.tables.node or scenario.tables.edge or scenario.tables.event):
            periods.check_demand(table.load)  # Those tables may change the limits and the demands.
        if table.ramp is not None:
            system.remind("The `ramp` may be too small for the changes of the load from one period to the next.")
            if table.ramp > _WIDEST_SWING:
                notes.append(Note(Kind.IGNORED, f"`ramp` is a share of PMAX and not MW, so {table.ramp:g} is no limit"))
        nodes, couplings = periods.spread(nodes, couplings)
        answer = periods.answer(answer, len(one.nodes))
        blame = blame and periods.blame(blame)
        for name, store in periods.stores.items():
            bus_of[name] = store.bus
            groups[f"bus{store.bus}"] = [*groups[f"bus{store.bus}"], name]
    tables = with_agents(scenario, nodes, couplings)
    if table.areas is not None:
        bus_of |= {f"bus{bus}": bus for bus in system.demand if f"bus{bus}" in couplings}
        placement = placement_by_area(scenario, table.areas, system, bus_of, notes)
        tables = tables.model_copy(update={"placement": placement})
    family = Family(tables, answer, groups=groups, blame=blame, reminder=system.reminder)
    # With fixed gains, ramps and stores take ten times as many steps.
    return replace(family, preset="adaptive") if table.periods else family
