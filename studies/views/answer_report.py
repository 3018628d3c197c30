"""The sections of a run's report that give the user's answer, in the problem's own terms and units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from ...orchestrator.results.run_data import RunData
from . import hours, hours_report, limits, series
from .figures import schedule_figure
from .figures.agents_figure import draw_agents
from .figures.backbone_figure import has_backbone
from .figures.canvas import WIDE, add_legend, label_axes
from .formatting import printable, value_text
from .page import Page, PageTable

_UNIQUE_PRICES_NOTES = {
    True: "The prices are unique.",
    False: "The prices are not unique: others would support the same dispatch, and these are one choice among them.",
    None: "It is not known whether the prices are unique.",
}
# For each vector of an answer, the caption of its table and the table's header. Their rows are sorted by size.
_TABLES = {
    "congested": ("Congested branches, the dearest first", ("branch", "shadow price per MWh")),
    "prices": ("Buses, the dearest first", ("bus", "price per MWh")),
    "dispatch": ("Generators, the largest output first", ("generator", "output (MW)")),
    "flows": ("Branches, the largest flow first", ("branch", "flow from its first bus (MW)")),
    "rates": ("Flows, the fastest first", ("flow", "rate")),
    "coefficients": ("Coefficients, the largest in size first", ("feature", "coefficient")),
}
_MOST_ROWS = 12
# A report draws the schedules of this many couplings, and of this many nodes.
_MOST_COUPLINGS = 3
_MOST_NODES = 6
# A bus with a large negative price is cheap, where a large negative flow is as important as a positive one.
_SORTED_WITH_THEIR_SIGN = ("prices",)
# Prices that differ by less than this share of the largest count as one price.
_SAME_PRICE = 1e-4


def _has_buses(answer: Mapping[str, Any]) -> bool:
    return "dispatch" in answer


def facts(answer: Mapping[str, Any]) -> dict[str, str]:
    """Return the figures of a dispatch or a power flow for the report's header, with their units."""
    if not _has_buses(answer):
        return {}
    if hours.has_hours(answer):
        return hours_report.facts(answer)
    found = {"cost of generation": f"{value_text(answer['cost'])} per hour"}
    if answer.get("price") is not None:
        found["price"] = f"{value_text(answer['price'])} per MWh"
    if prices := _known(answer.get("prices", {})):
        cheapest = min(prices, key=prices.__getitem__)
        dearest = max(prices, key=prices.__getitem__)
        if prices[dearest] - prices[cheapest] <= _SAME_PRICE * max(map(abs, prices.values())):
            found["price at every bus"] = f"{value_text(prices[dearest], 4)} per MWh"
        else:
            for label, bus in (("cheapest bus", cheapest), ("dearest bus", dearest)):
                found[label] = f"{printable(bus, 20)}, {value_text(prices[bus], 4)} per MWh"
        found["congested branches"] = f"{len(answer['congested']):,}"
    return found


def _known(values: Mapping[str, float | None]) -> dict[str, float]:
    """Return the values without those that a run which diverged has left unknown."""
    return {name: value for name, value in values.items() if value is not None}


def _table_of(name: str, values: Mapping[str, Any]) -> PageTable:
    if name not in _TABLES:
        return PageTable((name.replace("_", " "), "value"), values.items(), total_rows=len(values))
    caption, header = _TABLES[name]
    size = float if name in _SORTED_WITH_THEIR_SIGN else abs
    rows = sorted(values.items(), key=lambda row: -size(row[1] or 0.0))
    if name == "congested":
        return PageTable(header, rows, caption, most_rows=len(rows))
    return PageTable(header, rows, caption, total_rows=len(rows), most_rows=_MOST_ROWS)


def _percent(value: float, limit: float | None) -> float | None:
    return None if limit is None else round(100 * abs(value) / limit, 1)


def _tables_of_branches(answer: Mapping[str, Any], bounds: Mapping[str, tuple[float, float]]) -> dict[str, PageTable]:
    """Return the table of the congested branches and that of all branches, with their limits and their loading."""
    rows = {}
    for name, flow in _known(answer["flows"]).items():
        limit = limits.limit_towards(flow, bounds[name]) if name in bounds else None
        rows[name] = (name, flow, limit, _percent(flow, limit))
    header = ("branch", "flow from its first bus (MW)", "limit (MW)", "loading (%)")
    congested = [(*rows[name], price) for name, price in answer["congested"].items() if name in rows]
    fullest_first = sorted(rows.values(), key=lambda row: (-(row[3] or 0.0), -abs(row[1])))
    caption, _ = _TABLES["congested"]
    return {
        "congested": PageTable((*header, "shadow price per MWh"), congested, caption, most_rows=len(congested)),
        "flows": PageTable(header, fullest_first, "Branches, the most loaded first", len(rows), _MOST_ROWS),
    }


def _table_of_generators(dispatch: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]) -> PageTable:
    """Return the generators' outputs with their limits. A generator that is made of several nodes shows none."""
    rows = []
    for name, output in sorted(dispatch.items(), key=lambda row: -abs(row[1])):
        low, high = (each if math.isfinite(each) else None for each in bounds.get(name, (math.nan, math.nan)))
        rows.append((name, output, low, high, _percent(output, high if high and high > 0 else None)))
    caption, header = _TABLES["dispatch"]
    return PageTable((*header, "least (MW)", "most (MW)", "loading (%)"), rows, caption, len(rows), _MOST_ROWS)


def _tables_with_limits(result: RunData) -> dict[str, PageTable]:
    """Return the tables that show limits and loading, by the name of their vector in the answer."""
    answer = result.summary["problem"]
    tables = {}
    if bounds := limits.bounds_by_node(result) if _has_buses(answer) else None:
        tables["dispatch"] = _table_of_generators(_known(answer["dispatch"]), bounds)
        if "congested" in answer:
            tables |= _tables_of_branches(answer, bounds)
    return tables


def _table_of_links(result: RunData) -> PageTable:
    """Return the links of a congestion problem that carry any flow, with their utilisation and their prices."""
    # Under most rules no edge holds a price.
    prices = dict(zip(result.edges, series.last_sample(result, "prices")[:, :1].ravel().tolist(), strict=False))
    rows = [
        (name, load, capacity, _percent(load, capacity or None), prices.get(name))
        for name, (load, capacity) in limits.load_and_capacity(result).items()
    ]
    rows.sort(key=lambda row: (-(row[3] or 0.0), -(row[4] or 0.0)))
    header = ("link", "load", "capacity", "utilisation (%)", "price")
    return PageTable(header, rows, "Links, the fullest first", len(rows), _MOST_ROWS)


def _note_if_unconverged(result: RunData) -> str:
    return "" if result.summary["status"] == "converged" else "The run has not converged; these are its last values."


def add_schedules(page: Page, result: RunData) -> None:
    """Add the last θ against its limits, if θ is a vector whose components are limited one by one."""
    of_couplings = limits.schedules_of_couplings(result)
    of_nodes = limits.schedules_of_nodes(result)
    if not (of_couplings or of_nodes):
        return
    sentences = ["Each bar is one component of θ at the end, such as an hour of a day. Red lines are its limits."]
    if len(of_couplings) > _MOST_COUPLINGS:
        sentences.append(f"These are the first {_MOST_COUPLINGS} of {len(of_couplings):,} such couplings.")
    if len(of_nodes) > _MOST_NODES:
        sentences.append(f"The small figures show the {_MOST_NODES} nodes with the largest θ, of {len(of_nodes):,}.")
    section = page.add_section("The schedule", " ".join([*sentences, _note_if_unconverged(result)]).strip())
    for number, schedule in enumerate(of_couplings[:_MOST_COUPLINGS], 1):
        section.add_figure(f"schedule {number}", (7.0, 2.8), partial(_draw_total, schedule=schedule))
    if shown := of_nodes[:_MOST_NODES]:
        size = (7.0, 2.2 if len(shown) <= _MOST_NODES // 2 else 4.2)
        section.add_figure("schedules of nodes", size, partial(schedule_figure.draw_nodes, schedules=shown))


def _draw_total(figure: Figure, schedule: limits.Schedule) -> None:
    schedule_figure.draw_total(figure.add_subplot(), schedule)


def _tables(result: RunData) -> list[PageTable]:
    """Return one table of the answer's single numbers, and a table for each of its vectors."""
    answer = result.summary["problem"]
    single_numbers = [
        (name, value)
        for name, value in answer.items()
        if not isinstance(value, dict | list) and name != "unique_prices"
    ]
    tables = [PageTable(("quantity", "value"), single_numbers)]
    if has_backbone(result):
        tables.append(_table_of_links(result))
    with_limits = _tables_with_limits(result)
    for name in dict.fromkeys([*(each for each in _TABLES if each in answer), *answer]):
        values = answer[name]
        if isinstance(values, list) and len(values) > 1:
            values = {str(number): value for number, value in enumerate(values, start=1)}
        if values and isinstance(values, dict):
            tables.append(with_limits.get(name) or _table_of(name, values))
    return tables


def add_answer(page: Page, result: RunData, with_figures: bool = True) -> None:
    """Add the tables of a family's answer. A power flow has its grid above them, and congestion has its backbone."""
    answer = result.summary["problem"]
    section = page.add_section("The answer", _note_if_unconverged(result))
    if hours.has_hours(answer):
        hours_report.fill(section, result, with_figures)
    else:
        section.tables = _tables(result)
    if "congested" in answer:
        section.note = f"{section.note} {_UNIQUE_PRICES_NOTES[answer['unique_prices']]}".strip()
    if with_figures and "congested" in answer:
        section.add_run_figure(result, "grid")
    if with_figures and has_backbone(result):
        section.add_run_figure(result, "backbone")


def buses_of(result: RunData) -> list[str]:
    """Return the edges that balance the power at the buses of a grid. Their multipliers are minus the prices."""
    if not _has_buses(result.summary["problem"] or {}):
        return []
    return [name for name in result.edges if name.startswith("bus")]


def _draw_prices(figure: Figure, result: RunData, edges: list[str], label: str, negated: bool) -> None:
    ax = figure.add_subplot()
    if entries := draw_agents(ax, result, "prices", edges, negated=negated):
        add_legend(ax, entries)
        label_axes(ax, "time", label)


def add_prices_of_power(page: Page, result: RunData) -> None:
    """Add the buses' prices over time, and apart from them the multipliers of any other couplings, such as loops."""
    buses = buses_of(result)
    section = page.add_section("The price of power", "The price at each bus over time.")
    section.add_figure("bus prices", WIDE, lambda figure: _draw_prices(figure, result, buses, "price per MWh", True))
    if others := sorted(set(result.edges) - set(buses)):
        section.note += (
            " The second figure has the multipliers of the other couplings, such as a power flow's voltage law round "
            "each loop. They are not prices of power."
        )
        section.add_figure("other multipliers", WIDE, lambda figure: _draw_prices(figure, result, others, "μ", False))
