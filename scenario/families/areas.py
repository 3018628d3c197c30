"""Places the agents of a grid on workers, with one worker for each area."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..document.scenario import Scenario
from ..errors import ScenarioError
from ..names import some
from ..notes import Note
from ..readers.tables.table import read_table
from .power_system import BUS, PowerSystem

BUS_AREA = 6  # the column of the case's table `bus`, from 0
_KEY = "problem.areas"


def _error(problem: str) -> ScenarioError:
    return ScenarioError(problem, key=_KEY)


def _name_of_area(area: Any) -> str:
    """Return an area's name. A whole number is named by its digits, even if it is written as 1.0."""
    try:
        number = float(area)
    except ValueError:
        return str(area).strip()
    return str(int(number)) if number.is_integer() else str(area)


def _pairs_in_the_case(system: PowerSystem) -> list[tuple[Any, Any]]:
    buses = system.case.bus
    if buses.shape[1] <= BUS_AREA or not all(map(math.isfinite, buses[:, BUS_AREA])):
        raise _error("The case has no column BUS_AREA that can be read. Give a table of buses and areas.")
    return list(zip(buses[:, BUS].tolist(), buses[:, BUS_AREA].tolist(), strict=True))


def _pairs_in_a_table(table: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """Return the buses and their areas, from entries such as `north = [1, 2]` or `1 = "north"`."""
    pairs = []
    for key, value in table.items():
        if isinstance(value, list):
            pairs += [(bus, key) for bus in value]
        else:
            pairs.append((key, value))
    return pairs


def _pairs_in_a_file(path: Path, notes: list[Note]) -> list[tuple[Any, Any]]:
    """Return the buses and their areas, from the columns `bus` and `area` of a file."""
    table = read_table(path, notes)
    bus_column = table.find("bus")
    area_column = table.find("area")
    if bus_column is None or area_column is None:
        problem = f"Its columns are {some(table.columns)}. Head one of them `bus`, and another `area`."
        raise ScenarioError(problem, file=path)
    return list(zip(table.text(bus_column), table.text(area_column), strict=True))


def _check_spellings(names: set[str]) -> None:
    """Raise an error if two names differ only in their case or their punctuation, and so may be meant as one area."""
    spelt: dict[str, str] = {}
    for name in sorted(names):
        letters = "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))
        if spelt.setdefault(letters, name) != name:
            raise _error(
                f"The areas {spelt[letters]!r} and {name!r} are spelt almost alike. Use one name, or two clear ones."
            )


def _area_of_each_bus(pairs: list[tuple[Any, Any]], system: PowerSystem) -> dict[int, str]:
    """Return the areas by the numbers of the buses. Raise an error unless every bus in service has exactly one."""
    numbers = {str(int(bus)): int(bus) for bus in system.case.bus[:, BUS]}
    areas: dict[int, str] = {}
    for written, area in pairs:
        bus = numbers.get(_name_of_area(str(written).strip().casefold().removeprefix("bus")))
        if bus is None:
            raise _error(f"The case has no bus {written!r}. Name each bus by its number.")
        name = _name_of_area(area)
        if not name:
            raise _error(f"The area of bus {bus} has no name. Give it one.")
        if areas.setdefault(bus, name) != name:
            raise _error(f"Bus {bus} is in two areas, {areas[bus]!r} and {name!r}. Keep one.")
    _check_spellings(set(areas.values()))
    if missing := [str(bus) for bus in system.demand if bus not in areas]:
        raise _error(f"These buses are in no area: {some(missing)}. Give every bus one.")
    return areas


def placement_by_area(
    scenario: Scenario,
    given: str | Mapping[str, Any],
    system: PowerSystem,
    bus_of: Mapping[str, int],
    notes: list[Note],
) -> dict[str, list[str | int]]:
    """Return the table [placement] for the key `areas`. `bus_of` has the bus that each agent to be placed is at."""
    if scenario.tables.placement:
        raise _error("This makes the table [placement], which the scenario has already. Keep one of the two.")
    if given == "case":
        pairs = _pairs_in_the_case(system)
    elif isinstance(given, str):
        pairs = _pairs_in_a_file(scenario.path(given), notes)
    else:
        pairs = _pairs_in_a_table(given)
    areas = _area_of_each_bus(pairs, system)
    placement: dict[str, list[str | int]] = {area: [] for area in areas.values()}
    for agent, bus in bus_of.items():
        placement[areas[bus]].append(agent)
    return {area: agents for area, agents in placement.items() if agents}
