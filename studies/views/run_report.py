"""Puts together the report of one run. `page` adds its sections in order, each by a function of its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...orchestrator.results.run_data import RunData
from ..data import between_events, controls_frequency
from ..yardsticks import TO_ACCURACY, measure, reference_of
from . import answer_report, frequency_report, series
from .figures import run_figures
from .figures.network_figure import MOST_AGENTS
from .formatting import counted, params_text, printable, step_length_text, value_text
from .page import Page, PageTable
from .plants import has_governors_alone, plant_states, recorded_plant_states

# These notes say where θ* came from, for each kind of reference.
_REFERENCE_NOTES = {
    "own": "The run converged, and its ledger is closed against the point that it reached.",
    "central": "The optimum comes from a central solve.",
    "moving": "The optimum moves, and is found at each sample. The ledger is closed against the last one.",
    "provisional": "The optimum is not known, so the ledger is provisional: it is closed against the last sample.",
    "given": "The run is judged against the θ* that the scenario gives.",
    "none": "The scenario asks for no optimum, so there is no verdict and no error.",
}
_REFERENCE_NOTES_WITHOUT_LEDGER = _REFERENCE_NOTES | {
    "own": "The run converged.",
    "moving": "The optimum moves.",
    "provisional": "The optimum is not known.",
}
_CLOSED_LOOP_NOTE = (
    "The problem reads the plant, so the optimum is where the closed loop comes to rest. It was found by running the "
    "loop on from the end of this run, over ideal links."
)

_DUAL_DESCRIPTIONS = {
    "prices": "the price μ or λ of each edge",
    "multipliers": "the multiplier λ of each local constraint",
}

_MOST_ABSENT_NAMED = 50
_MOST_PLANT_FIGURES = 6


def _verdict(summary: dict[str, Any]) -> str:
    """Return the report's headline: one sentence that says how and when the run ended."""
    status = summary["status"]
    fault = summary["fault"] or {}
    when = f"at t = {value_text(fault.get('time', summary['time']))}"
    if status == "finished" and summary.get("blind"):
        return f"The run was blind, and ended {when}."
    if status == "converged" and has_governors_alone(summary):
        return f"The governors alone brought the machines to rest {when}."
    if status == "converged":
        tolerance = f"{summary['scenario']['tolerance']:g}"
        settling_time = summary["metrics"]["settling_time"]
        settling = "" if settling_time is None else f"θ settled at t = {value_text(settling_time, 4)}, and "
        return f"The run converged: {settling}the KKT residuals were within {tolerance} {when}."
    if status == "finished" and reference_of(summary) == "own":
        return f"The run came to rest {when} at a stationary point, which need not be the optimum."
    if status == "unfinished":
        return f"The run has not ended. This page goes up to t = {value_text(summary['time'])}."
    if status == "finished" and summary["metrics"].get("tracking_error") is not None:
        return f"The run followed a moving optimum, and ended {when}."
    if status == "finished":
        return f"The run ended {when} without converging."

    if not fault and not summary["steps"] and summary["digest"] is None:
        when = "before its first sample"
    elif not fault and status == "failed":
        when = f"after t = {value_text(summary['time'])}"
    where = f", first at the agent '{printable(fault['agent'], 60)}'" if fault.get("agent") else ""
    what_happened = "was interrupted" if status == "interrupted" else status
    return f"The run {what_happened} {when}{where}."


def _facts(result: RunData) -> dict[str, Any]:
    """Return the numbers for the report's header, by their titles. The page leaves out any that is None."""
    summary = result.summary
    scenario = summary["scenario"]
    facts: dict[str, Any] = {}
    if controls_frequency(summary):
        facts |= frequency_report.facts(summary)
    elif summary["problem"] and summary["status"] in ("converged", "finished"):
        facts |= answer_report.facts(summary["problem"])
    if plant_states(summary):
        facts["plant cost"] = measure(summary, "plant_cost")
    if has_governors_alone(summary):
        return facts
    facts |= {
        "nodes": scenario["nodes"],
        "edges": scenario["edges"],
        "preset": scenario["preset"],
        "params": params_text(summary),
    }
    if summary["status"] in ("converged", "finished"):
        facts["objective"] = summary["objective"]
    if series.optimum(result) is not None:
        metrics = summary["metrics"]
        if summary["ledger"]:
            facts["transient cost J"] = summary["ledger"]["cost"]
        facts["settling time"] = metrics["settling_time"]
        if scenario.get("varies"):
            facts["tracking error"] = metrics.get("tracking_error")
        if metrics["overshoot"] is not None:
            facts["overshoot"] = f"{value_text(100 * metrics['overshoot'], 3)} %"
    return facts


def _add_theta(page: Page, result: RunData) -> None:
    """Add θ over time. A rule, or a run whose optimum moves, also gets a section on its distance from the optimum."""
    has_ledger = bool(result.summary["ledger"])
    notes = _REFERENCE_NOTES if has_ledger else _REFERENCE_NOTES_WITHOUT_LEDGER
    reference = str(reference_of(result.summary))
    needs_plant = result.summary["scenario"].get("optimum_needs_plant")
    note = _CLOSED_LOOP_NOTE if reference == "central" and needs_plant else notes[reference]
    page.add_section("θ against the optimum", note).add_run_figure(result, "theta")
    if (result.changes or not has_ledger) and series.optimum(result) is not None:
        page.add_section("Distance from the optimum").add_run_figure(result, "error")


def _add_plant(page: Page, result: RunData) -> None:
    """Add a figure for each of the plant's first few recorded states, and name the states that get none."""
    kinds = list(recorded_plant_states([result], run_figures.SIZES))
    if not kinds:
        page.add_section("The plant", "No state of the plant was recorded. List their names under `run.record`.")
        return
    note = "The states of the physical process at each node, over time."
    if others := kinds[_MOST_PLANT_FIGURES:]:
        note += f" `saddlenet plot --figure NAME` draws the others: {printable(', '.join(others), 400)}."
    section = page.add_section("The plant", note)
    for kind in kinds[:_MOST_PLANT_FIGURES]:
        section.add_run_figure(result, kind)


def _add_events(page: Page, summary: dict[str, Any]) -> None:
    """Add a table with a row for each stretch of time between two events."""
    note = "Each row is the time between two events, and is measured against its own optimum."
    if summary["ledger"]:
        note += " Its disturbance D is the jump of the storage V at its start: the price of its event."
    if summary["ledger"] and summary.get("revisions"):
        note += " D also has the jumps at any revisions of the gains within it."
    if summary["absent"]:
        absent = ", ".join(summary["absent"][:_MOST_ABSENT_NAMED])
        note += f" Away at the end: {printable(absent, 400)}."
    titles = {
        "event": "event",
        "start": "from",
        "end": "to",
        "cost": "transient cost J",
        "disturbance": "disturbance D",
        "settling_time": "settles in",
        "reference": "optimum",
    }
    stretches = between_events(summary["epochs"])
    rows = ([stretch[key] for key in titles] for stretch in stretches)
    table = PageTable(list(titles.values()), rows, total_rows=len(stretches), most_rows=12)
    page.add_section("Events", note).tables.append(table)


def _add_revisions(page: Page, summary: dict[str, Any]) -> None:
    """Add a table of the times at which the run revised its gains."""
    note = (
        "The run chose new gains at these times. The disturbance D of each is the jump of the storage V that it made."
    )
    revised = [epoch for epoch in summary["epochs"] if epoch["revision"]]
    rows = ([epoch["revision"], epoch["start"], epoch["disturbance"]] for epoch in revised)
    table = PageTable(("revision", "time", "disturbance D"), rows, total_rows=len(revised), most_rows=12)
    page.add_section("Revisions of the gains", note).tables.append(table)


def _add_residuals(page: Page, result: RunData) -> None:
    note = "How far the network is from the optimality conditions. A residual that is exactly zero is not drawn."
    page.add_section("KKT residuals", note).add_run_figure(result, "residuals")


def _add_ledger(page: Page, result: RunData) -> None:
    """Add the ledger's balance over time, and a table of its final amounts."""
    ledger = result.summary["ledger"]
    note = (
        "The cost so far, J, and what is still stored, V, must add up to the storage at the start and all that was "
        "supplied since. Any gap between the dashed line and the broad one is the error of the integration."
    )
    if result.has_events:
        note += " The disturbance D is the sum of the jumps of V at events, and at revisions of the gains."
    if ledger["reference"] == "provisional":
        note += " With no optimum to measure from, only this balance has a meaning, and the amounts have none."
    section = page.add_section("The ledger", note)
    section.add_run_figure(result, "ledger")

    titles = {
        "cost": "J",
        "final_storage": "V(T)",
        "initial_storage": "V(0)",
        "network_supply": "network supply",
        "perturbation": "P",
    }
    if result.has_events:
        titles["disturbance"] = "D"
    titles["residual"] = "residual"
    section.tables.append(PageTable(list(titles.values()), [[ledger[key] for key in titles]]))


def _network_note(result: RunData) -> str:
    link_supply = result.dataset("link_supply")
    if not len(link_supply):
        return "The nodes have no edges between them."
    if series.optimum(result) is None:
        remark = "With no optimum to measure from, the amounts are provisional."
    elif link_supply.any():
        remark = "A link's colour is the supply of its edge's links: the cost that their delay and loss added."
    else:
        remark = "The links added no cost."
    return f"Discs are nodes and squares are edges. {remark}"


def _add_network_with_costs(page: Page, result: RunData) -> None:
    """Add the network of a run that has a ledger, with tables of the costliest agents and the costliest links."""
    cost = result.dataset("terms").sum(axis=1)
    section = page.add_section("The network", _network_note(result))
    section.add_run_figure(result, "network")
    if len(cost) > MOST_AGENTS:
        # The network's figure shows only a neighbourhood, so a second figure shows the costs of all agents.
        section.add_run_figure(result, "costs")

    names = [*result.nodes, *result.edges]
    node_count = len(result.nodes)
    initial_storage = series.first_sample(result, "storage")
    supply = series.last_sample(result, "supply")
    agent_rows = (
        (names[agent], "node" if agent < node_count else "edge", cost[agent], initial_storage[agent], supply[agent])
        for agent in np.argsort(-cost, kind="stable")
    )
    agent_header = ("agent", "kind", "transient cost J", "V(0)", "supply S")
    caption = "Agents, the costliest first"
    section.tables.append(PageTable(agent_header, agent_rows, caption, total_rows=len(cost), most_rows=12))

    link_supply = result.dataset("link_supply")
    if link_supply.any():
        link_rows = ((names[node_count + edge], link_supply[edge]) for edge in np.argsort(-link_supply, kind="stable"))
        link_header = ("edge", "supply of its links")
        caption = "Links, the costliest first"
        section.tables.append(PageTable(link_header, link_rows, caption, total_rows=len(link_supply), most_rows=12))


def _add_prices(page: Page, result: RunData) -> None:
    """Add the edges' prices and the nodes' multipliers over time, if the problem has either."""
    kinds = [kind for kind in _DUAL_DESCRIPTIONS if series.first_sample(result, kind).size]
    if answer_report.buses_of(result):
        kinds.remove("prices")  # They have a section of their own.
    if not kinds:
        return
    note = f"Over time, {', and '.join(_DUAL_DESCRIPTIONS[kind] for kind in kinds)}."
    section = page.add_section("Prices" if "prices" in kinds else "Multipliers", note)
    for kind in kinds:
        section.add_run_figure(result, kind)


def _add_sections_from_samples(page: Page, result: RunData) -> None:
    """Add the sections that need the run to have at least one sample."""
    is_frequency = controls_frequency(result.summary)
    if is_frequency:
        frequency_report.add_sections(page, result)
    if has_governors_alone(result.summary):
        return
    if result.summary["problem"] and not is_frequency:
        answer_report.add_answer(page, result)
    if result.summary["ledger"] and answer_report.buses_of(result):
        answer_report.add_prices_of_power(page, result)
    if not result.summary["problem"]:
        answer_report.add_schedules(page, result)
    _add_theta(page, result)
    if plant_states(result.summary) and not is_frequency:
        _add_plant(page, result)
    if result.has_events and len(between_events(result.summary["epochs"])) > 1:
        _add_events(page, result.summary)
    _add_residuals(page, result)
    if result.summary["ledger"]:
        _add_ledger(page, result)
        _add_network_with_costs(page, result)
        _add_prices(page, result)
    else:
        page.add_section("The network", "Discs are nodes and squares are edges.").add_run_figure(result, "network")


def _add_sends(page: Page, result: RunData) -> None:
    """Add the figure of when each node sent, if any of the links has a trigger."""
    if result.has("sends") and np.isfinite(result.dataset("trigger_lag")).any():
        note = "A link with a `trigger` sends a packet only when its value has changed enough."
        page.add_section("When each node sent", note).add_run_figure(result, "sends")


def _add_traffic(page: Page, result: RunData) -> None:
    """Add the counts of packets and frames, the workers, and the links that a free-running run measured."""
    summary = result.summary
    if any(summary["traffic"].values()):
        note = "Packets are those of the modelled links. Frames really passed between workers."
        section = page.add_section("Traffic", note)
        section.add_run_figure(result, "traffic")
    else:
        section = page.add_section("Traffic", "No packets were modelled, and no frames passed between workers.")

    workers = summary["workers"]
    worker_header = ("worker", "host", "process", "agents")
    worker_rows = (
        (str(number), worker["host"] or "–", str(worker["pid"] or "–"), worker["agents"])
        for number, worker in enumerate(workers)
    )
    section.tables.append(PageTable(worker_header, worker_rows, total_rows=len(workers), most_rows=8))

    if summary["free_running"]:
        links = summary["free_running"]["links"]
        link_header = ("from", "to", "latency", "staleness")
        link_rows = ([link[key] for key in link_header] for link in links)
        section.tables.append(PageTable(link_header, link_rows, "Links, as measured", total_rows=len(links)))


def _add_work(page: Page, summary: dict[str, Any]) -> None:
    """Add a table of the work that the run spent until it reached its accuracy, and in all."""
    to_accuracy = summary["metrics"]["to_accuracy"] or {}
    in_all = summary["work"] | {"time": summary["time"]}
    rows = [
        ["to the accuracy", *(to_accuracy.get(kind) for kind in TO_ACCURACY)],
        ["in all", *(in_all.get(kind) for kind in TO_ACCURACY)],
    ]
    section = page.add_section("Work", f"The accuracy is {summary['scenario']['accuracy']:g} of the first error.")
    section.tables.append(PageTable(("", "time", "exchanges", "numbers sent", "gradients"), rows))


def _add_steps_and_digest(page: Page, summary: dict[str, Any]) -> None:
    method = summary["scenario"]["method"]
    if method == "round":
        steps = f"{counted(summary['steps'], 'round')} of {step_length_text(summary)}"
    else:
        steps = f"{counted(summary['steps'], 'step')} of {step_length_text(summary)} by {method}"
    if summary["status"] == "unfinished":
        page.add_section("This run", f"{steps} so far.")
        return
    note = f"{steps}, in {value_text(summary['timing']['simulate'], 3)} s of wall time."
    if summary["digest"]:
        note += f" Its digest is {summary['digest']}."
    page.add_section("This run", note)


def header(result: RunData) -> Page:
    """Return a page without sections, whose header says how the run went."""
    summary = result.summary
    detail = "" if summary["status"] == "converged" else summary["reason"]
    return Page(summary["scenario"]["name"], "a run", summary["status"], _verdict(summary), detail, _facts(result))


def page(result: RunData) -> Page:
    """Return the report of a run, however it ended, or of what it has done so far."""
    summary = result.summary
    has_samples = len(result.t) > 0
    report = header(result)
    if has_samples:
        _add_sections_from_samples(report, result)
        _add_sends(report, result)
    if summary["traffic"]:
        _add_traffic(report, result)
    if has_samples and summary.get("work") and not has_governors_alone(summary):
        _add_work(report, summary)
    report.add_warnings(summary["warnings"])
    if has_samples and summary.get("revisions"):
        _add_revisions(report, summary)
    _add_steps_and_digest(report, summary)
    return report
