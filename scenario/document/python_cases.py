"""Converts a power system that is given in Python to a table of MATPOWER's fields, which a scenario can store."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ScenarioError
from ..limits import check_array

_KEY = "problem.case"
# This stands for a field that holds more than numbers. A warning names the field if it could change the answer.
_NOT_READ = "not read"
# For each table of a case, the number of columns that MATPOWER defines. pandapower adds columns of its own.
_WIDTHS = {"bus": 13, "gen": 21, "branch": 13}
_BUS_AREA = 6


def _is_pandapower_network(case: Mapping[str, Any]) -> bool:
    return hasattr(case.get("ext_grid"), "iloc")


def _numbers_of_the_buses(network: Any, count: int) -> Any:
    """Return a number for each of the `count` buses of a converted network: its index in `network.bus`.

    Buses that closed switches join become one, which gets the lowest of their indices. A bus that the conversion has
    added, such as the star point of a transformer, is numbered after all the others.
    """
    numbers = network.bus.index.max() + 1 + np.arange(count)
    indices = network.bus.index.to_numpy()
    places = network._pd2ppc_lookups["bus"][indices]
    in_service = (places >= 0) & (places < count)
    np.minimum.at(numbers, places[in_service], indices[in_service])
    return numbers


def _from_pandapower(given: Any) -> dict[str, Any]:
    """Return the case that pandapower makes of a network for its own optimal power flow."""
    import pandas
    from pandapower.converter.pypower import to_ppc

    network = copy.deepcopy(given)  # The conversion writes into the network.
    try:
        converted = to_ppc(network, init="flat", mode="opf")
    except Exception as error:  # pandapower raises many kinds.
        problem = f"pandapower cannot prepare this network for an optimal power flow: {error}"
        raise ScenarioError(f"{problem.rstrip('.')}. Mend it so that pandapower.rundcopp takes it.", key=_KEY) from None
    case = {name: np.real(converted[name][:, :width]) for name, width in _WIDTHS.items()}
    numbers = _numbers_of_the_buses(network, len(case["bus"]))
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        case[name][:, :columns] = numbers[case[name][:, :columns].astype(np.int64)]
    # The zones serve as areas. A bus that the conversion has added has no zone, and joins the lowest-numbered one.
    zones = pandas.to_numeric(network.bus.zone, errors="coerce")
    if zones.notna().all():
        case["bus"][:, _BUS_AREA] = zones.reindex(numbers).fillna(zones.min())
    else:
        case["bus"][:, _BUS_AREA] = np.nan
    case["dcline"] = network.dcline[["from_bus", "to_bus", "in_service"]].to_numpy(np.float64)
    return case | {"version": "2", "baseMVA": converted["baseMVA"], "gencost": converted["gencost"]}


def _plain_field(value: Any) -> Any:
    """Return a field as text, a number or lists of numbers."""
    if isinstance(value, str):
        return value
    if hasattr(value, "toarray"):
        check_array(int(np.prod(value.shape, dtype=np.float64)))
        value = value.toarray()
    try:
        numbers = np.real(np.asarray(value)).astype(np.float64)
    except (TypeError, ValueError):
        return _NOT_READ
    return numbers.tolist()


def plain_case(case: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a PYPOWER dict or a pandapower network, as the values that TOML has."""
    if _is_pandapower_network(case):
        case = _from_pandapower(case)
    return {str(name): _plain_field(value) for name, value in case.items() if value is not None}
