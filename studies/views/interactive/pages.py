"""Puts together the interactive page of a run, a comparison or a sweep."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....orchestrator.results.run_data import RunData
from ....orchestrator.results.states import dataset_of
from ...data import ComparisonData, SweepData, controls_frequency, figure_of
from .. import answer_report, run_report, series, study_report
from ..figures.curves import distance_from_optimum
from ..formatting import YARDSTICK_TITLES, value_text
from ..page import Page, PageTable
from ..plants import has_governors_alone, plant_states
from . import charts, network
from .charts import Chart, name_text
from .network import NetworkLayout

_MOST_PLANT_CHARTS = 3
_MOST_SWEEP_POINTS = 20_000
_COSTLIEST_SHOWN = 8


def _add_plant(page: Page, result: RunData) -> None:
    names = [name for name in plant_states(result.summary) if name in result.states]
    if controls_frequency(result.summary) and "frequency" in result.states:
        names = ["frequency"]
    if names:
        section = page.add_section("The plant", "The states of the physical process at each node.")
        section.charts = [charts.of_agents(result, dataset_of(name)) for name in names[:_MOST_PLANT_CHARTS]]


def _add_network(page: Page, result: RunData, layout: NetworkLayout) -> None:
    section = page.add_section("The network", "Discs are nodes and squares are edges. Move the slider, or press Play.")
    section.charts.append(network.chart_of(result, layout))
    if result.summary["ledger"]:
        cost = result.dataset("terms").sum(axis=1)
        names = [*result.nodes, *result.edges]
        rows = ((names[agent], cost[agent]) for agent in np.argsort(-cost, kind="stable"))
        caption = "Agents, the costliest first"
        section.tables.append(PageTable(("agent", "transient cost J"), rows, caption, len(cost), _COSTLIEST_SHOWN))


def page_of_a_run(result: RunData, layout: NetworkLayout | None = None) -> Page:
    """Return the page of a run. Its network is laid out anew, unless an earlier `layout` is given."""
    summary = result.summary
    page = run_report.header(result)
    if len(result.t):
        _add_plant(page, result)
    if len(result.t) and not has_governors_alone(summary):
        if summary["ledger"] and (buses := answer_report.buses_of(result)):
            prices = charts.of_agents(result, "prices", buses, sign=-1.0) | {"yLabel": "price per MWh"}
            page.add_section("The price of power", "The price at each bus over time.").charts.append(prices)
        page.add_section("θ").charts.append(charts.of_agents(result, "theta"))
        _add_network(page, result, layout or NetworkLayout.of(result))
        note = "How far the network is from the optimality conditions."
        page.add_section("KKT residuals", note).charts.append(charts.of_the_residuals(result))
        if summary["ledger"]:
            note = "The dashed line and the broad one must agree."
            if series.optimum(result) is None:
                note += " The amounts are measured from the latest sample, since the optimum is not known."
            page.add_section("The ledger", note).charts.append(charts.of_the_ledger(result))
        if summary["problem"] and not controls_frequency(summary):
            answer_report.add_answer(page, result, with_figures=False)
    page.add_warnings(summary["warnings"])
    return page


def _page_of_a_comparison(comparison: ComparisonData) -> Page:
    page = study_report.comparison_header(comparison)
    results = {name: result for name, result in comparison.results.items() if len(result.t)}
    if not results:
        return page
    note = "The curves are those of the first seed." if comparison.seeds > 1 else ""
    section = page.add_section("Distance from the optimum", note)
    known = [result for result in results.values() if series.optimum(result) is not None]
    if known:
        distances = {name: (each.t, distance_from_optimum(each, known[0])) for name, each in results.items()}
        section.charts.append(charts.on_a_log_scale("max |θ − θ*|", distances))
    section.tables.append(study_report.table_of_the_ranking(comparison))
    residuals = {name: (result.t, result.kkt.max(axis=1)) for name, result in results.items()}
    page.add_section("KKT residuals").charts.append(charts.on_a_log_scale("largest KKT residual", residuals))
    for name, result in results.items():
        page.add_section(f"θ under {name}").charts.append(charts.of_agents(result, "theta"))
    return page


def _axis(sweep: SweepData, key: str, runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return where some runs lie along the axis of a key. Values that are not all numbers are spaced evenly."""
    tried = sweep.vary[key]
    values = [run["values"][key] for run in runs]
    if all(type(value) in (int, float) for value in tried):
        return {"label": name_text(key), "values": values, "range": [min(tried), max(tried)], "ticks": None}
    ticks = [name_text(value_text(value)) for value in tried]
    places = [tried.index(value) for value in values]
    return {"label": name_text(key), "values": places, "range": [0, len(tried) - 1], "ticks": ticks}


def _chart_of_a_sweep(sweep: SweepData) -> Chart:
    """Return a point for each run: its yardstick against the first key, or as a colour over the first two keys."""
    runs = sweep.runs[:: 1 + len(sweep.runs) // _MOST_SWEEP_POINTS]
    axes = [_axis(sweep, key, runs) for key in sweep.keys[:2]]
    if not axes:
        seeds = [run["seed"] for run in runs]
        axes.append({"label": "seed", "values": seeds, "range": [min(seeds), max(seeds)], "ticks": None})
    return {
        "kind": "points",
        "axes": axes,
        "yardstick": YARDSTICK_TITLES[sweep.yardstick],
        "values": [figure_of(run["summary"], sweep.yardstick) for run in runs],
        "names": [study_report.run_name(sweep, run) for run in runs],
        "statuses": [run["summary"]["status"] for run in runs],
    }


def _page_of_a_sweep(sweep: SweepData) -> Page:
    page = study_report.sweep_header(sweep)
    if sweep.runs:
        title = YARDSTICK_TITLES[sweep.yardstick]
        note = "A cross is a run without a value. It is red if the run diverged or failed."
        page.add_section(f"{title[0].upper()}{title[1:]}", note).charts.append(_chart_of_a_sweep(sweep))
        study_report.add_tables_of_runs(page, sweep)
    return page


def page_of(result: RunData | ComparisonData | SweepData) -> Page:
    if isinstance(result, RunData):
        return page_of_a_run(result)
    return _page_of_a_comparison(result) if isinstance(result, ComparisonData) else _page_of_a_sweep(result)
