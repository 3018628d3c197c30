"""Prints tables, the summary of a run, and progress bars. Users' names are shown as they are, never read as markup."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

Row = Sequence[Any]

# A summary shows this many rows of a table, and this many items of a list in one cell.
_MOST_ROWS = 8
_MOST_ITEMS = 4
# It shows this many of a plant's states.
_MOST_STATES = 5
# Output to a file or a pipe has no width of its own. This one is wide enough that tables seldom fold.
_WIDTH_WITHOUT_TERMINAL = 160
# An amount of the ledger gets no row if it is below this share of the initial storage.
_NEGLIGIBLE_SHARE = 1e-5
_DIGEST_CHARACTERS = 16
_MOST_HOURS = 24

_OPTIONAL_LEDGER_LABELS = {
    "final_storage": "final storage V(T), still to be spent",
    "network_supply": "network supply S, added by the links",
    "perturbation": "perturbation P, added by [perturbation]",
    "disturbance": "disturbance D, from events and new gains",
}
_SOURCE_OF_THE_OPTIMUM = {
    "own": "the agents' own final values",
    "central": "a central solve",
    "moving": "a central solve at each sample",
    "provisional": "nowhere: it is not known, so J and V are provisional",
}
_REST_OF_THE_CLOSED_LOOP = "running the closed loop on to its rest"
_ANSWER_LABELS = {"cost": "cost of generation"}
_EPOCH_TITLES = {
    "start": "from",
    "end": "to",
    "cost": "transient cost J",
    "disturbance": "disturbance D",
    "settling_time": "settling time",
}


def text(value: Any) -> str:
    """Return a value as one line for a terminal. A long list is cut short, and control characters become spaces."""
    if value is None:
        return "-"
    if isinstance(value, list | tuple):
        items = [text(item) for item in value[:_MOST_ITEMS]]
        if len(value) > _MOST_ITEMS:
            items.append("...")
        return ", ".join(items)
    if isinstance(value, float):
        return f"{value:.7g}"
    return "".join(character if character.isprintable() else " " for character in str(value))


def print_table(header: Sequence[str], rows: Iterable[Row]) -> None:
    """Print a table and then an empty line. A header whose titles are all empty is left out."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_header=any(header), show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(Text(title), overflow="fold")
    for row in rows:
        table.add_row(*(Text(text(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else _WIDTH_WITHOUT_TERMINAL).print(table)
    print()


def print_pairs(pairs: Iterable[Row]) -> None:
    """Print labels and their values as a table of two columns, without a header."""
    print_table(("", ""), pairs)


def _print_first_rows(
    header: Sequence[str], rows: Iterable[Row], total: int, footer: Sequence[Row] = (), most: int = _MOST_ROWS
) -> None:
    """Print the first few of a table's `total` rows, a row that counts the rest, and then the rows of a `footer`."""
    first_rows = list(islice(rows, most))
    if total > most:
        first_rows.append([f"({total - most:,} more)"])
    print_table(header, [*first_rows, *footer])


def _print_answer(answer: dict[str, Any]) -> None:
    """Print a table for each quantity in a problem family's answer that has named values, such as the prices."""
    from ..studies.views import hours

    if hours.has_hours(answer):
        titles, rows = hours.table_by_hour(answer)
        _print_first_rows(titles, rows, len(rows), most=_MOST_HOURS)
        return
    for quantity, values in answer.items():
        if values and isinstance(values, dict):
            header = (quantity, "shadow price" if quantity == "congested" else "value")
            _print_first_rows(header, values.items(), len(values))


def _print_machines(summary: dict[str, Any]) -> None:
    """Print what a run of the `frequency` family has found: its figures, and then each machine's final power."""
    from ..studies.views.plants import FREQUENCY_FIGURES

    answer = summary["problem"]
    figures = [(label, answer[name], unit) for name, (label, unit) in FREQUENCY_FIGURES.items()]
    figures += [("price", answer["price"], "per MWh"), (_ANSWER_LABELS["cost"], answer["cost"], "per hour")]
    print_pairs((label, f"{text(value)} {unit}") for label, value, unit in figures if value is not None)
    absent = set(summary["absent"])
    rows = ((f"{name} (has left)" if name in absent else name, power) for name, power in answer["dispatch"].items())
    _print_first_rows(("machine", "final power (MW)"), rows, len(answer["dispatch"]))


def _print_plant(summary: dict[str, Any]) -> None:
    """Print the final values of the plant's first few states, at the nodes that have a plant."""
    from ..studies.views.plants import plant_states

    # The summary of a very large network has no values by name.
    final = summary.get("states") or {}
    names = [name for name in plant_states(summary) if name in final]
    states = {name: final[name] for name in names[:_MOST_STATES]}
    holders = dict.fromkeys(node for values in states.values() for node, value in values.items() if value)
    if not holders:
        return
    header = ["node", *(f"final {name}" for name in states)]
    if len(names) > len(states):
        header.append(f"({len(names) - len(states):,} more)")
    rows = ([node, *(values.get(node) for values in states.values())] for node in holders)
    _print_first_rows(header, rows, len(holders))


def _print_theta(theta: dict[str, Any], ledger: dict[str, Any], absent: Collection[str]) -> None:
    """Print each node's final θ, and its cost if the run has a ledger. The edges' costs then share the last row."""
    labels = {node: f"{node} (has left)" if node in absent else node for node in theta}
    if not ledger:
        _print_first_rows(("node", "final theta"), zip(labels.values(), theta.values(), strict=True), len(theta))
        return
    rows = ((labels[node], values, ledger["agents"][node]) for node, values in theta.items())
    of_edges = [cost or 0.0 for agent, cost in ledger["agents"].items() if agent not in theta]
    footer = [("edges", "", sum(of_edges))] if of_edges else []
    _print_first_rows(("node", "final theta", "its share of the transient cost J"), rows, len(theta), footer)


def _print_epochs(epochs: list[dict[str, Any]], has_ledger: bool) -> None:
    """Print a row for each stretch of time between events, if there were any events."""
    from ..studies.data import between_events

    stretches = between_events(epochs)
    if len(stretches) <= 1:
        return
    keys = ["start", "end"]
    if has_ledger:
        keys += ["cost", "disturbance"]
    keys.append("settling_time")
    header = [_EPOCH_TITLES[key] for key in keys]
    rows = ([stretch[key] for key in keys] for stretch in stretches)
    _print_first_rows(header, rows, len(stretches))


def _print_link_supply(supply_by_edge: dict[str, float]) -> None:
    """Print the edges whose links supplied anything, the largest supply first."""
    largest_first = sorted(((supply, edge) for edge, supply in supply_by_edge.items() if supply), reverse=True)
    if largest_first:
        rows = ((edge, supply) for supply, edge in largest_first)
        _print_first_rows(("edge", "transient cost added by its links"), rows, len(largest_first))


def _print_result_tables(summary: dict[str, Any]) -> None:
    """Print the tables of a run that ended well: its answer or θ, its plant, its epochs and its costliest links."""
    from ..studies.data import controls_frequency
    from ..studies.views.plants import has_governors_alone

    ledger = summary["ledger"] or {}
    if controls_frequency(summary):
        _print_machines(summary)
    else:
        if summary["problem"]:
            _print_answer(summary["problem"])
        elif summary.get("theta"):
            _print_theta(summary["theta"], ledger, set(summary["absent"]))
        _print_plant(summary)
    if has_governors_alone(summary):
        return
    _print_epochs(summary["epochs"], has_ledger=bool(ledger))
    _print_link_supply(ledger.get("links", {}))


def _ledger_rows(ledger: dict[str, Any], scenario: dict[str, Any]) -> list[Row]:
    """Return the ledger's totals as labels and values, without the amounts that are negligible."""
    labels = dict(_OPTIONAL_LEDGER_LABELS)
    if scenario["varies"]:
        labels["network_supply"] = "supply S, from links and changing data"
    rows: list[Row] = [
        ("transient cost J, of all nodes and edges", ledger["cost"]),
        ("initial storage V(0), which J spends", ledger["initial_storage"]),
    ]
    negligible = _NEGLIGIBLE_SHARE * (ledger["initial_storage"] or 0)
    for key, label in labels.items():
        if abs(ledger[key] or 0) > negligible:
            rows.append((label, ledger[key]))
    relative_residual = abs(ledger["residual"] or 0) / (ledger["cost"] or 1)
    rows.append(("these balance to", f"{relative_residual:.0e} of J"))
    source = _SOURCE_OF_THE_OPTIMUM[ledger["reference"]]
    if ledger["reference"] == "central" and scenario.get("optimum_needs_plant"):
        source = _REST_OF_THE_CLOSED_LOOP
    rows.append(("the optimum is taken from", source))
    return rows


def _work_text(work: dict[str, Any]) -> str:
    return f"{work['exchanges']:,} exchanges, {work['numbers']:,} numbers sent, {work['gradients']:,} gradients"


def _rule_rows(summary: dict[str, Any]) -> list[Row]:
    """Return the labels and values that a rule shows in place of a ledger: its params, its error and its work."""
    scenario = summary["scenario"]
    to_accuracy = summary["metrics"]["to_accuracy"]
    return [
        *scenario["params"].items(),
        ("distance from the optimum", summary["metrics"]["final_error"]),
        (
            f"work until the error is {scenario['accuracy']:g} of its start",
            _work_text(to_accuracy) if to_accuracy else None,
        ),
        ("work in all", _work_text(summary["work"])),
    ]


def _answer_rows(summary: dict[str, Any]) -> list[Row]:
    """Return the single numbers of a problem family's answer, or else the objective."""
    answer = summary["problem"] or {}
    numbers = {name: value for name, value in answer.items() if isinstance(value, float)}
    rows: list[Row] = [(_ANSWER_LABELS.get(name, name), value) for name, value in numbers.items()]
    if not rows:
        rows.append(("objective, the sum of the costs", summary["objective"]))
    if answer.get("unique_prices") is False:
        rows.append(("prices", "not unique"))
    return rows


def _result_rows(summary: dict[str, Any]) -> list[Row]:
    """Return the labels and values that say what a run that ended well has found."""
    from ..studies.data import controls_frequency
    from ..studies.views.plants import has_governors_alone

    # The answer of the `frequency` family has been printed above the tables.
    rows = [] if controls_frequency(summary) else _answer_rows(summary)
    plant_cost = summary["metrics"].get("plant_cost")
    if plant_cost is not None:
        rows.append(("plant cost, over all nodes and time", plant_cost))
    optimises = not has_governors_alone(summary)
    if optimises:
        rows += _ledger_rows(summary["ledger"], summary["scenario"]) if summary["ledger"] else _rule_rows(summary)
    if summary["absent"]:
        rows.append(("absent at the end", summary["absent"]))
    if optimises and summary["scenario"]["varies"]:
        rows.append(("tracking error, in the later half", summary["metrics"]["tracking_error"]))
    if optimises:
        rows.append(("settling time, to 2 % of the first error", summary["metrics"]["settling_time"]))
    rows.append(("digest, a fingerprint of the final state", summary["digest"][:_DIGEST_CHARACTERS]))
    return rows


def _effort_rows(summary: dict[str, Any]) -> list[Row]:
    """Return the labels and values that every run has, however it ended: its steps, revisions and packets."""
    from ..studies.views.formatting import step_length_text

    label = "rounds" if summary["scenario"]["method"] == "round" else "steps"
    steps = f"{summary['steps']:,}, of length {step_length_text(summary)}"
    worker_count = len(summary["workers"])
    workers = f"{worker_count} workers" if worker_count > 1 else f"{worker_count} worker"
    rows: list[Row] = [(label, steps), ("computing time", f"{summary['timing']['simulate']:.3g} s on {workers}")]
    if summary["revisions"]:
        rows.append(("revisions of the gains", summary["revisions"]))
    traffic = summary["traffic"]
    if traffic["packets"]:
        rows.append(("packets", f"{traffic['packets']:,}, of which {traffic['lost']:,} lost"))
    return rows


def _print_measured_links(free_running: dict[str, Any]) -> None:
    """Print the links between workers that a free-running run measured, and the settings that would model them."""
    header = ("from", "to", "latency", "staleness")
    rows = ([link[key] for key in header] for link in free_running["links"])
    _print_first_rows(header, rows, len(free_running["links"]))
    print("To model these links in a lock-step run, add this to the scenario. Its times are simulated ones.")
    print(f"\n{free_running['toml']}")


def show_summary(summary: dict[str, Any], folder: object) -> None:
    """Print how a run ended, what it found and what it took, and the folder that it was saved in, if any."""
    ended_well = summary["status"] in ("converged", "finished")
    # The reason why a run went wrong is on standard error already.
    reason = summary["reason"] if ended_well else ""
    print(f"{summary['status'].capitalize()}. {reason}".strip(), end="\n\n")
    rows: list[Row] = []
    if ended_well and not summary.get("blind"):
        _print_result_tables(summary)
        rows += _result_rows(summary)
    rows += _effort_rows(summary)
    print_pairs(rows)
    if summary["free_running"]:
        _print_measured_links(summary["free_running"])
    if folder:
        print(f"Saved in {folder}")


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[float, float | None], None] | None]:
    """Show a progress bar on standard error, and yield the function `update(done, total)` that moves it.

    `label` goes before the amount that is done. If standard error is not a terminal, there is no bar and None is
    yielded.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)

        def update(done: float, total: float | None) -> None:
            description = f"{label} {done:.5g}"
            if total:
                description += f" of {total:.5g}"
            bar.update(task, completed=done, total=total, description=description)

        yield update
