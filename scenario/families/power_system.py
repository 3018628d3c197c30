"""What the families of a MATPOWER case share: generators as nodes, and each bus's power balance as an edge.

A balance says that a bus's generation, plus the flows into the bus, less the flows out of it, equals its demand. The
price of power at the bus is minus the multiplier μ of that balance. An *island* is a set of buses that branches join.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..document.scenario import Scenario
from ..document.schema import ProblemTable, dotted
from ..errors import ScenarioError
from ..names import some
from ..notes import Kind, Note
from ..readers.matpower.case import read_case
from .case_omissions import omitted_fields
from .generator_costs import GEN_BUS, GEN_STATUS, Block, Unit, read_unit
from .single_numbers import check_single_number

# The columns of the case's table `bus`, from 0. PD is the demand, and GS is what the shunt draws, both in MW.
BUS = 0
BUS_TYPE = 1
PD = 2
GS = 4
# The columns of `branch`.
FROM = 0
TO = 1
BRANCH_STATUS = 10
# Two of the values of BUS_TYPE.
REFERENCE = 3
ISOLATED = 4

# An output that is outside a limit by less than this share of the limit, or of 1 MW, has only a run's error.
_LIMIT_TOLERANCE = 1e-4
# Rounding may put a demand outside what the generators can give by this share of the demand, plus this many MW.
DEMAND_TOLERANCE = 1e-9
# The constraint that each of a block's limits gives, under the name of the limit's param.
_LIMIT_CONSTRAINTS = {"low": "x >= low", "high": "x <= high"}


def islands_of(buses: list[int], corridors: list[tuple[int, int]]) -> list[list[int]]:
    """Return the sorted buses of each island, the largest island first. `corridors` are pairs of joined buses."""
    import networkx

    graph = networkx.Graph(corridors)
    graph.add_nodes_from(buses)
    islands = [sorted(island) for island in networkx.connected_components(graph)]
    return sorted(islands, key=lambda island: (-len(island), island))


def _clipped_to_limits(output: float, block: Block, limits_may_differ: bool) -> float:
    """Return a block's output moved inside the case's limits, since a run may end a rounding error outside them.

    If the scenario may have changed the limits, an output that is well outside the case's is left as it is.
    """
    nearest = min(max(output, block.low), block.high)
    if limits_may_differ and abs(output - nearest) > _LIMIT_TOLERANCE * max(abs(nearest), 1.0):
        return output
    return nearest


def _fixed_outputs(units: Iterable[Unit]) -> dict[int, float]:
    """Return the generators' total fixed output at each bus where that total is not zero."""
    fixed: dict[int, float] = {}
    for unit in units:
        fixed[unit.bus] = fixed.get(unit.bus, 0.0) + unit.fixed
    return {bus: each for bus, each in fixed.items() if each}


def _generator_node(block: Block, total_demand: float) -> dict[str, Any]:
    """Return the keys of a block's node. Its params are the cost's coefficients c0, c1, ..., and its finite limits."""
    higher_terms = [f"c{degree}*x^{degree}" for degree in range(2, len(block.cost))]
    coefficients = {f"c{degree}": coefficient for degree, coefficient in enumerate(block.cost)}
    limits = {name: limit for name, limit in (("low", block.low), ("high", block.high)) if math.isfinite(limit)}
    return {
        "cost": " + ".join(["c0", "c1*x", *higher_terms]),
        "constraints": [_LIMIT_CONSTRAINTS[name] for name in limits],
        "params": coefficients | limits,
        "start": block.start(total_demand),
    }


class PowerSystem:
    """The buses, generators and branches of a case that are in service.

    With `electrical`, the branches' impedances and limits are read too, as a power flow needs. A case that is plainly
    infeasible is refused at once.
    """

    def __init__(self, scenario: Scenario, table: ProblemTable, notes: list[Note], electrical: bool = False) -> None:
        if table.case is None:
            raise ScenarioError(
                f"A {table.kind} problem needs the path of a MATPOWER case. Add it.", key="problem.case"
            )
        if scenario.tables.network.given() and scenario.tables.network.consensus:
            raise ScenarioError(
                f"A {table.kind} problem takes its network from the case. Remove this table, or add consensus = false "
                "if it is a graph for a rule's messages.",
                key="network",
            )
        fields = None if isinstance(table.case, str) else table.case
        # Messages name the case by this.
        self.path = scenario.path(table.case) if isinstance(table.case, str) else Path("problem.case")
        self._load = table.load
        if table.load is not None:
            check_single_number(scenario, {"load": table.load}, "load", "problem.load")
        self.case = read_case(self.path, notes, electrical, fields)
        # The demand in MW at each bus in service, by the bus's number.
        self.demand = {int(bus[BUS]): float(bus[PD] + bus[GS]) for bus in self.case.bus if bus[BUS_TYPE] != ISOLATED}
        self.total_demand = math.fsum(map(abs, self.demand.values()))
        self.units = self._units_in_service()
        self.blocks = [block for unit in self.units for block in unit.blocks]
        self.fixed = _fixed_outputs(self.units)
        self.branches = self._branches_in_service()
        self.islands = islands_of(list(self.demand), list(self.branches.values()))
        # The reference buses of each island.
        all_references = {int(bus[BUS]) for bus in self.case.bus if bus[BUS_TYPE] == REFERENCE}
        self.references = [[bus for bus in island if bus in all_references] for island in self.islands]
        self._limits_may_differ = bool(scenario.tables.event or scenario.tables.node)
        self._notes = notes
        self._left_out: list[str] = []
        self._reminders: list[str] = []
        self._note_omissions(is_power_flow=table.kind == "dc-opf")
        self._note_raised_costs()
        self._check_demand()
        if not self.blocks:
            raise self.refusal("No generator in service can vary its output, so there is nothing to dispatch.")

    def _units_in_service(self) -> list[Unit]:
        # `gencost` may have further rows, for reactive power.
        rows = enumerate(zip(self.case.gen, self.case.gencost, strict=False))
        return [
            read_unit(row, gen, cost, self.total_demand, self.path)
            for row, (gen, cost) in rows
            if gen[GEN_STATUS] > 0 and gen[GEN_BUS] in self.demand
        ]

    def _branches_in_service(self) -> dict[int, tuple[int, int]]:
        """Return the buses that each branch goes from and to, by the branch's row. A loop at one bus is left out."""
        branches = {}
        for row, branch in enumerate(self.case.branch):
            source, sink = branch[FROM], branch[TO]
            if branch[BRANCH_STATUS] > 0 and source != sink and source in self.demand and sink in self.demand:
                branches[row] = (int(source), int(sink))
        return branches

    def leave_out(self, what: str) -> None:
        """Warn that a part of the case is not modelled. Messages about infeasibility name that part too."""
        self._left_out.append(what)
        self._notes.append(Note(Kind.IGNORED, f"{self.path.name}: left out of the model: {what}"))

    def remind(self, sentence: str) -> None:
        """Add a sentence to the messages about infeasibility."""
        self._reminders.append(sentence)

    @property
    def reminder(self) -> str:
        """The sentences that a reader should know about the model when it proves infeasible."""
        sentences = list(self._reminders)
        if self._left_out:
            sentences.append(f"Left out of the model: {'; '.join(self._left_out)}.")
        return " ".join(sentences)

    def refusal(self, problem: str) -> ScenarioError:
        """Return the error for a case that is seen to be infeasible before it is run."""
        return ScenarioError(f"{problem} {self.reminder}".rstrip(), file=self.path)

    def _note_omissions(self, is_power_flow: bool) -> None:
        """Warn of the parts of the case that are not modelled. Only a power flow has user constraints and angles."""
        for phrase in omitted_fields(self.case, modelled=("A",) if is_power_flow else ()):
            self.leave_out(phrase)
        if is_power_flow:
            return
        for references in self.references:
            if len(references) > 1:
                self.leave_out(f"the fixed angles between the reference buses {some(list(map(str, references)))}")

    def _note_raised_costs(self) -> None:
        """Warn of the piecewise-linear costs that had to be raised to make them convex."""
        if raised := [unit for unit in self.units if unit.raised]:
            names = some([unit.name for unit in raised])
            most = max(unit.raised for unit in raised)
            text = (
                f"{self.path.name}: the cost points of {names} are not quite convex, as after rounding; "
                f"as in MATPOWER, the highest of the lines between them counts, which is up to {most:.3g} above a point"
            )
            self._notes.append(Note(Kind.READING, text))

    def blocks_by_island(self) -> list[list[Block]]:
        """Return the generators' blocks on each island, in the order of `islands`."""
        island_of = {bus: place for place, island in enumerate(self.islands) for bus in island}
        blocks: list[list[Block]] = [[] for _ in self.islands]
        for unit in self.units:
            blocks[island_of[unit.bus]] += unit.blocks
        return blocks

    def _check_demand(self) -> None:
        """Raise an error if the generators of an island cannot meet its demand.

        If the scenario sets a `load`, that is left for the run to find out. The exception is an island on which no
        output can vary, since such an island may have no agents.
        """
        factor = self._load if isinstance(self._load, int | float) else 1.0
        for island, blocks in zip(self.islands, self.blocks_by_island(), strict=True):
            if blocks and self._load is not None:
                continue
            wanted = sum(factor * self.demand[bus] - self.fixed.get(bus, 0.0) for bus in island)
            least = sum(block.low for block in blocks)
            most = sum(block.high for block in blocks)
            slack = DEMAND_TOLERANCE * abs(wanted) + DEMAND_TOLERANCE
            if least - slack <= wanted <= most + slack:
                continue
            where = f" on the island of bus {island[0]}" if len(self.islands) > 1 else ""
            if wanted > most:
                gap = f"exceeds what the generators can give by {wanted - most:g}"
            else:
                gap = f"is below their least output by {least - wanted:g}"
            problem = f"The dispatch is infeasible: demand{where} {gap} MW. Check PD, PMIN, PMAX and the statuses."
            raise self.refusal(problem)

    def generators(self) -> dict[str, dict[str, Any]]:
        """Return the keys of each block's node, by name. The first node also carries all the fixed costs."""
        nodes = {block.name: _generator_node(block, self.total_demand) for block in self.blocks}
        first = nodes[self.blocks[0].name]
        first["params"]["c0"] += sum(unit.fixed_cost for unit in self.units)
        return nodes

    def balances(self, buses: Iterable[int], flows: Mapping[str, tuple[int, int]]) -> dict[str, dict[str, Any]]:
        """Return the keys of each bus's coupling, by name. `flows` gives the two buses of each flow's node."""
        terms: dict[int, dict[str, float]] = {bus: {} for bus in buses}
        for unit in self.units:
            for block in unit.blocks:
                terms[unit.bus][block.name] = 1.0
        for name, (source, sink) in flows.items():
            terms[source][name] = -1.0
            terms[sink][name] = 1.0
        return {f"bus{bus}": self._balance(bus, bus_terms) for bus, bus_terms in terms.items()}

    def _balance(self, bus: int, terms: dict[str, float]) -> dict[str, Any]:
        """Return the keys of the coupling in which these terms add up to the bus's demand, less its fixed output."""
        params: dict[str, Any] = {"demand": self.demand[bus]}
        net_demand = "demand"
        if bus in self.fixed:
            params["fixed"] = self.fixed[bus]
            net_demand = "demand - fixed"
        if self._load is not None:
            params["load"] = self._load
            net_demand = f"load*{net_demand}"
        return {"terms": terms, "constraint": f"w == {net_demand}", "params": params}

    def groups(self, buses: Iterable[int], flows: Mapping[str, tuple[int, int]]) -> dict[str, list[str]]:
        """Return what leaves in an event with each bus and each generator.

        A bus leaves with its load, its generators and its branches. A generator leaves with its blocks.
        """
        at_bus = {bus: [f"bus{bus}"] for bus in buses}
        for unit in self.units:
            if unit.bus in at_bus:
                at_bus[unit.bus].append(unit.name)
        for name, ends in flows.items():
            for bus in ends:
                if bus in at_bus:
                    at_bus[bus].append(name)
        groups = {f"bus{bus}": members for bus, members in at_bus.items()}
        return groups | {unit.name: [block.name for block in unit.blocks] for unit in self.units}

    def without(self, buses: set[int], away: frozenset[str]) -> dict[str, Any]:
        """Return the settings that take away the fixed outputs and the fixed costs of the generators that are `away`.

        `buses` are those that have a balance. The remaining fixed costs go to the first block that remains.
        """
        remaining = [unit for unit in self.units if unit.name not in away]
        outputs = _fixed_outputs(remaining)
        settings = {f"edge.bus{bus}.params.fixed": outputs.get(bus, 0.0) for bus in self.fixed if bus in buses}
        first_block = next((block for unit in remaining for block in unit.blocks), None)
        if first_block and any(unit.fixed_cost for unit in self.units):
            fixed_costs = sum(unit.fixed_cost for unit in remaining)
            settings[dotted("node", first_block.name, "params", "c0")] = first_block.cost[0] + fixed_costs
        return settings

    def dispatch(self, output: Mapping[str, float], away: frozenset[str]) -> dict[str, float]:
        """Return each generator's output, from the `output` of the nodes that are present. It is 0 if `away`."""

        def output_of(unit: Unit) -> float:
            if unit.name in away:
                return 0.0
            present = [block for block in unit.blocks if block.name in output]
            varying = sum(_clipped_to_limits(output[block.name], block, self._limits_may_differ) for block in present)
            return unit.fixed + varying

        return {unit.name: output_of(unit) for unit in self.units}
