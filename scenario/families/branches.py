"""Reads the branches of a DC power flow: their names, their limits, and the angle across each."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..notes import Kind, Note
from .power_system import PowerSystem

# The columns of the case's table `branch`, from 0.
R = 2  # resistance, per unit
X = 3  # reactance, per unit
RATE_A = 5  # the thermal limit in MW, or 0 for none
TAP = 8  # a transformer's ratio, or 0 for a line
SHIFT = 9  # a transformer's phase shift, in degrees
ANGMIN = 11  # the limits on the angle across the branch, in degrees
ANGMAX = 12

# As in MATPOWER, an angle limit of a full turn or more stands for no limit.
_FULL_TURN = 360
# The constraints that each of a branch's limits gives, under the name of the limit's param. "limit" is the thermal
# limit, and "low" and "high" come from the angle limits.
_CONSTRAINTS = {"limit": ["x >= -limit", "x <= limit"], "low": ["x >= low"], "high": ["x <= high"]}


@dataclass(frozen=True)
class Branch:
    """One branch in service, which becomes a node with one variable.

    The angle across the branch, in degrees, is `drop` times that variable, plus `shift`.
    """

    name: str
    row: int
    ends: tuple[int, int]
    drop: float
    shift: float
    conducts: bool  # If so, the variable is the flow in MW. If not, there is no flow, and the variable is the angle.
    params: dict[str, float]  # the limits on the variable that can bind

    @property
    def stand_in(self) -> str:
        """The name of the node that holds the angle across the branch while the branch is out."""
        return self.name.replace("flow", "angle")

    def node(self) -> dict[str, Any]:
        """Return the keys of the branch's node."""
        constraints = [each for key in self.params for each in _CONSTRAINTS[key]]
        return {"cost": "0", "constraints": constraints, "params": self.params}

    def flow(self, variable: float) -> float:
        """Return the flow in MW when the node's variable has this value."""
        megawatts_per_unit = 1.0 if self.conducts else 0.0
        return variable * megawatts_per_unit

    def broken_limit(self, place: int, excess: float) -> str:
        """Name the limit behind the constraint at this place of the node, and say by how much it is exceeded."""
        # The limit behind each of the node's constraints. Any further constraints are the user's.
        keys = [key for key in self.params for _ in _CONSTRAINTS[key]]
        by_flow = f"{self.name} by {excess:.4g} MW"
        if place >= len(keys):
            return f"the scenario's own constraint on {self.name} by {excess:.4g}"
        if keys[place] == "limit":
            return f"RATE_A of {by_flow}"
        # Under a negative reactance, the least flow is that at the greatest angle.
        column = "ANGMAX" if (keys[place] == "high") == (self.drop > 0) else "ANGMIN"
        degrees = f"{excess * abs(self.drop):.4g} degrees"
        amount = f"{by_flow} ({degrees})" if self.conducts else f"{self.name} by {degrees}"
        return f"the angle limit {column} of {amount}"


def read_branches(system: PowerSystem, convention: str, raised_limits: Mapping[str, float]) -> list[Branch]:
    """Return the branches in service. `raised_limits` says how high the scenario may set some branches' limits."""
    return [
        _branch(name, row, system, convention, raised_limits.get(name, 0.0)) for name, row in _names_and_rows(system)
    ]


def _names_and_rows(system: PowerSystem) -> Iterator[tuple[str, int]]:
    """Yield each branch's name and row. A second branch between two buses ends in _2, whichever way it goes."""
    seen = Counter[frozenset[int]]()
    for row, ends in system.branches.items():
        seen[frozenset(ends)] += 1
        yield _name(ends, seen[frozenset(ends)]), row


def _name(ends: tuple[int, int], count: int) -> str:
    """Return the name of the branch that is number `count` between two buses, such as flow1-3 or flow1-3_2."""
    name = f"flow{ends[0]}-{ends[1]}"
    return name if count == 1 else f"{name}_{count}"


def _angle_limits(data: list[float]) -> tuple[float, float]:
    """Return the least and the greatest angle across a branch, which are infinite where its row sets no limit."""
    if len(data) <= ANGMAX or data[ANGMIN] == data[ANGMAX] == 0:
        return -math.inf, math.inf
    least = data[ANGMIN] if data[ANGMIN] > -_FULL_TURN else -math.inf
    greatest = data[ANGMAX] if data[ANGMAX] < _FULL_TURN else math.inf
    return least, greatest


def _branch(name: str, row: int, system: PowerSystem, convention: str, raised_limit: float) -> Branch:
    """Return the branch of one row, or raise an error if no flow meets the branch's own limits.

    An angle limit that lies beyond the thermal limit cannot bind. So it is left out, unless it lies within
    `raised_limit`, to which the scenario may raise the thermal limit.
    """
    data: list[float] = system.case.branch[row].tolist()
    if convention == "powermodels":
        # The susceptance is X / (R² + X²), which is zero for a pure resistance. Taps and shifts are ignored.
        reactance = (data[R] * data[R] + data[X] * data[X]) / (data[X] or 1.0)
        shift = 0.0
        conducts = bool(data[X] or not data[R])
    else:
        reactance = data[X] * (data[TAP] or 1.0)
        shift = data[SHIFT]
        conducts = True
    drop = math.degrees(reactance / system.case.base) if conducts else 1.0
    limit = data[RATE_A] if conducts and data[RATE_A] > 0 else math.inf

    # Turn the limits on the angle into limits on the variable. With no reactance, the angle is always the shift.
    least_angle, greatest_angle = _angle_limits(data)
    if drop:
        low, high = sorted(((least_angle - shift) / drop, (greatest_angle - shift) / drop))
        angle_can_hold = least_angle <= greatest_angle
    else:
        low, high = -math.inf, math.inf
        angle_can_hold = least_angle <= shift <= greatest_angle
    if not angle_can_hold or max(low, -limit) > min(high, limit):
        problem = f"The case is infeasible: no flow on {name} (row {row + 1} of the branches) meets its own limits."
        raise system.refusal(f"{problem} Check its ANGMIN, ANGMAX, SHIFT and RATE_A.")

    largest_flow = max(limit, raised_limit)
    params = {}
    if limit < math.inf:
        params["limit"] = limit
    if low > -largest_flow:
        params["low"] = low
    if high < largest_flow:
        params["high"] = high
    return Branch(name, row, system.branches[row], drop, shift, conducts, params)


def aliases_of(branches: list[Branch], used: Collection[str], notes: list[Note]) -> dict[str, str]:
    """Return the other names by which an event may call each branch: by its row, and with its buses turned round.

    Where branches are written both ways between two buses, a name such as flow3-1 goes to a branch that is written
    from 3 to 1. A note says so if that name is `used`.
    """
    own_names = {each.name for each in branches}
    aliases = {f"branch{each.row + 1}": each.name for each in branches}
    for each in branches:
        source, sink = each.ends
        aliases[each.name.replace(f"{source}-{sink}", f"{sink}-{source}")] = each.name
    # A user may also count only the branches that are written the same way round.
    seen = Counter[tuple[int, int]]()
    for each in branches:
        seen[each.ends] += 1
        as_written = _name(each.ends, seen[each.ends])
        if as_written in own_names:
            continue
        aliases[as_written] = each.name
        if as_written in used:
            source, sink = each.ends
            reading = (
                f"branches are written both ways between buses {source} and {sink}; {as_written} is taken as "
                f"{each.name}, in row {each.row + 1}, which the name branch{each.row + 1} says beyond doubt"
            )
            notes.append(Note(Kind.READING, reading))
    return aliases
