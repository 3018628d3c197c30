"""DC optimal power flow, with no central agent and no variables for the buses' angles.

The generators and the branches' flows are the nodes. The edges are each bus's power balance, and Kirchhoff's voltage
law round each cycle of a basis of short cycles: the angles across the cycle's branches add up to zero.

A branch is *switched* if an event may take it out. While it is out, a free node, its *stand-in*, holds the angle across
it in the same cycles. The voltage law then no longer constrains the loops through that branch, and still holds on the
grid that remains.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..document.scenario import Scenario
from ..document.schema import ProblemTable
from ..names import some
from ..notes import Note
from .branches import SHIFT, Branch, aliases_of, read_branches
from .case_constraints import CaseConstraint, CaseConstraints
from .cycles import Cycle, short_cycles
from .family import Blame, Family, Solution, Wishes
from .grid import OnePeriod, grid_family
from .power_system import PowerSystem

# A shadow price below this share of the largest price is what a run leaves of zero.
_NEGLIGIBLE_PRICE = 1e-5
# Phase shifts round a loop cancel if their sum is at most this many degrees.
_NEGLIGIBLE_SHIFT = 1e-9
_MOST_LIMITS_NAMED = 10


def _voltage_law(
    cycle: Cycle, branches: list[Branch], switched: set[str], system: PowerSystem
) -> dict[str, Any] | None:
    """Return the keys of the coupling for the voltage law round a cycle, or None if the law involves no node.

    The law is scaled so that it counts in MW on the cycle's branch with the largest reactance.
    """
    members = [(branches[place], sign) for place, sign in cycle]
    largest_drop = max(abs(branch.drop) for branch, _ in members)
    shift = sum(sign * branch.shift for branch, sign in members)
    if not largest_drop and abs(shift) > _NEGLIGIBLE_SHIFT:
        names = some([branch.name for branch, _ in members])
        problem = f"The case is infeasible: {names} make a loop with no reactance, whose phase shifts do not cancel."
        raise system.refusal(f"{problem} Check their BR_X and SHIFT.")
    scale = largest_drop or 1.0
    terms = {branch.name: sign * branch.drop / scale for branch, sign in members if branch.drop}
    terms |= {branch.stand_in: sign / scale for branch, sign in members if branch.name in switched}
    if not terms:
        return None
    return {"terms": terms, "constraint": "w == shift", "params": {"shift": -shift / scale}}


def _voltage_laws(branches: list[Branch], switched: set[str], system: PowerSystem) -> dict[str, dict[str, Any]]:
    """Return the couplings for the voltage law. Each is named after the branch that closes its cycle, as in loop1-3."""

    def rank(place: int) -> tuple[bool, float]:
        # In this order, the branch that closes a cycle has its largest reactance, or is one that does not conduct.
        return not branches[place].conducts, abs(branches[place].drop)

    order = sorted(range(len(branches)), key=rank)
    laws = {}
    for cycle in short_cycles([branch.ends for branch in branches], order):
        if law := _voltage_law(cycle, branches, switched, system):
            closing_branch, _ = cycle[0]
            laws[branches[closing_branch].name.replace("flow", "loop")] = law
    return laws


def _live_buses(system: PowerSystem) -> list[int]:
    """Return the buses that get a balance, and so a price.

    An island with no generator, load or phase shifter has no flows, and is left out. So is a bus on its own whose
    output cannot vary, since its balance would involve no node.
    """
    active = {unit.bus for unit in system.units}
    active |= {bus for bus, demand in system.demand.items() if demand}
    active |= {ends[0] for row, ends in system.branches.items() if system.case.branch[row, SHIFT]}
    buses = []
    for island, blocks in zip(system.islands, system.blocks_by_island(), strict=True):
        has_nodes = len(island) > 1 or bool(blocks)
        if has_nodes and not active.isdisjoint(island):
            buses += island
    return buses


def _switched_branches(branches: list[Branch], aliases: Mapping[str, str], named: Iterable[str]) -> set[str]:
    """Return the branches that may leave: those that events have `named`, and those at a bus that events name."""
    mentioned = {aliases.get(name, name) for name in named}
    return {
        branch.name
        for branch in branches
        if branch.name in mentioned or any(f"bus{bus}" in mentioned for bus in branch.ends)
    }


def _raised_limits(scenario: Scenario, wishes: Wishes) -> dict[str, float]:
    """Return, for each branch whose limit the scenario may change, how high that limit may become.

    That is not bounded for a branch which has a table of its own, or which the events name. For any other, it is the
    limit that a program has set while it drives the run.
    """
    foreseen = wishes.named | (wishes.before_events or scenario).tables.node.keys()
    limits = dict.fromkeys(foreseen, math.inf)
    for name, table in scenario.tables.node.items():
        if name not in foreseen:
            limit = (table.params or {}).get("limit", 0.0)
            limits[name] = limit if isinstance(limit, int | float) else math.inf
    return limits


def _congested(solution: Solution, nodes: Iterable[str], flows: Iterable[str], top_price: float) -> dict[str, float]:
    """Return the shadow price of each flow that is at a limit, the highest first."""
    pressure = solution.by_node(nodes, solution.pressure)
    least = _NEGLIGIBLE_PRICE * top_price
    shadow_prices = {name: abs(pressure[name]) for name in flows if abs(pressure.get(name, 0.0)) > least}
    return dict(sorted(shadow_prices.items(), key=lambda item: -item[1]))


def _at_fault(limits: Mapping[str, Branch | CaseConstraint], broken: Mapping[tuple[str, int], float]) -> str:
    """Return the sentences that name the limits which would have to give way, the furthest first."""
    furthest_first = sorted(broken.items(), key=lambda item: -item[1])
    phrases = [limits[name].broken_limit(place, excess) for (name, place), excess in furthest_first]
    listed = some(phrases, _MOST_LIMITS_NAMED)
    whose = "branches'" if all(isinstance(limits[name], Branch) for name, _ in broken) else "case's"
    return f"The {whose} limits make it infeasible. The least that would cure it is to exceed {listed}."


def build(scenario: Scenario, table: ProblemTable, notes: list[Note], wishes: Wishes) -> Family:
    """Return the DC optimal power flow of the case that `table.case` names."""
    system = PowerSystem(scenario, table, notes, electrical=True)
    buses = _live_buses(system)
    live = set(buses)
    in_service = read_branches(system, table.convention, _raised_limits(scenario, wishes))
    branches = [branch for branch in in_service if branch.ends[0] in live]
    aliases = aliases_of(branches, wishes.named, notes)
    switched = _switched_branches(branches, aliases, wishes.named)

    flows = {branch.name: branch.ends for branch in branches if branch.conducts}
    couplings = system.balances(buses, flows) | _voltage_laws(branches, switched, system)
    constraints = CaseConstraints(system, buses, branches, switched).read(notes)
    couplings |= {constraint.name: constraint.coupling() for constraint in constraints}

    # A switched branch needs its stand-in only if some coupling involves the angle across the branch.
    coupled = {name for coupling in couplings.values() for name in coupling["terms"]}
    stand_ins = {branch.name: branch.stand_in for branch in branches if branch.stand_in in coupled}
    nodes = system.generators() | {branch.name: branch.node() for branch in branches}
    nodes |= {name: {"cost": "0"} for name in stand_ins.values()}

    def answer(solution: Solution) -> dict[str, Any]:
        output = solution.by_node(nodes)
        # Unlike a minus sign, subtracting from 0.0 never gives -0.0.
        prices = {f"bus{bus}": 0.0 - multiplier for bus, multiplier in solution.by_row(buses).items()}
        top_price = max(map(abs, prices.values()), default=0.0)
        undetermined = solution.undetermined(len(buses))
        return {
            "cost": solution.objective,
            "dispatch": system.dispatch(output, solution.away),
            "prices": prices,
            "flows": {branch.name: branch.flow(output.get(branch.name, 0.0)) for branch in in_service},
            "congested": _congested(solution, nodes, flows, top_price),
            "unique_prices": None if undetermined is None else not undetermined.any(),
        }

    def without(away: frozenset[str]) -> dict[str, Any]:
        """Return the settings that take the fixed outputs of absent generators out of the balances and constraints."""
        settings = system.without(live, away)
        for constraint in constraints:
            if constraint.fixed(away) != constraint.fixed():
                settings[f"edge.{constraint.name}.params.fixed"] = constraint.fixed(away)
        return settings

    limits: dict[str, Branch | CaseConstraint] = {branch.name: branch for branch in branches}
    limits |= {constraint.name: constraint for constraint in constraints}
    groups = system.groups(buses, {branch.name: branch.ends for branch in branches})
    groups |= {branch.name: [branch.name] for branch in branches}
    first_bus = {
        name: branch.ends[0] for branch in branches for name in (branch.name, branch.stand_in) if name in nodes
    }
    one = OnePeriod(nodes, couplings, answer, groups, first_bus, Blame(frozenset(limits), partial(_at_fault, limits)))
    family = grid_family(scenario, table, system, one, notes)
    return replace(family, preset="adaptive", aliases=aliases, stand_ins=stand_ins, without=without)
