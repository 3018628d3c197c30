"""Turns results into tidy tables, with one observation in each row, and those into CSV files or data frames.

A table may be too large for memory, so it is made a block at a time. A block holds some of the table's rows, as one
array for each column. `_RUN_TABLES` lists the tables of a run, each with its header and the function that yields its
blocks.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...agents.paper.ledger import TERMS
from ...analysis.kkt import Residuals
from ...orchestrator.results.error_curves import COLUMNS
from ...orchestrator.results.recording import RECORDING, Recording
from ...orchestrator.results.run_data import RunData
from ...orchestrator.results.states import dataset_of
from ...orchestrator.results.work import WORK
from ...scenario.errors import ScenarioError, suggest
from ..spread import RunWithCurve, work_along
from ..yardsticks import BITS
from . import series
from .csv_writer import write_csv
from .files import check_replaceable, writing
from .plants import recorded_plant_states

Block = Sequence[NDArray[Any]]
# A table is a header, and a function that returns the blocks. Nothing is read until that function is called.
Table = tuple[Sequence[str], Callable[[], Iterable[Block]]]

# The CSV writer turns every cell into a Python object, so it is given no more than this many rows at a time.
_ROWS_AT_A_TIME = 20_000
_EPOCH_COLUMNS = ("event", "start", "end", "cost", "disturbance", "settling_time", "reference", "revision")
_AGENT_COLUMNS = (
    "agent",
    "kind",
    "initial_storage",
    "cost",
    "final_storage",
    *series.BOOKS[2:],
    "link_supply",
    *TERMS,
    "disturbance",
)


def _text_column(values: Iterable[str]) -> NDArray[Any]:
    return np.array(list(values), object)


def _agent_names_and_kinds(result: RunData) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return two columns with a row for each agent: its name, and "node" or "edge"."""
    nodes = result.nodes
    edges = result.edges
    return _text_column([*nodes, *edges]), _text_column(["node"] * len(nodes) + ["edge"] * len(edges))


def _vector_blocks(dataset: str, result: RunData) -> Iterator[Block]:
    """Yield θ, the multipliers or the prices, with a row for each sample, agent and component."""
    names = result.dataset("edge_names" if dataset == "prices" else "node_names")
    # An agent with fewer components than the others is padded with NaN, and the padding gets no rows.
    agents, components = np.nonzero(~np.isnan(series.first_sample(result, dataset)))
    start = 0
    for block in series.blocks(result, dataset):
        samples = len(block)
        times = result.t[start : start + samples].repeat(len(agents))
        values = block[:, agents, components].ravel()
        yield times, np.tile(names[agents], samples), np.tile(components, samples), values
        start += samples


def _state_blocks(result: RunData, state: str) -> Iterator[Block]:
    """Yield a state, with a row for each number. The padding and the absent agents get no rows."""
    names = _text_column(result.states.agents(state))
    start = 0
    for block in series.blocks(result, dataset_of(state)):
        samples, agents, *places = np.nonzero(~np.isnan(block))
        yield result.t[start + samples], names[agents], *places, block[(samples, agents, *places)]
        start += len(block)


def _sends_blocks(result: RunData) -> Iterator[Block]:
    """Yield the packets that have been sent so far, with a row for each sample and node."""
    names = result.dataset("node_names")
    start = 0
    for block in series.blocks(result, "sends"):
        samples = len(block)
        yield result.t[start : start + samples].repeat(len(names)), np.tile(names, samples), block.ravel()
        start += samples


def sends_are_of_interest(results: Collection[RunData]) -> bool:
    """Whether the table `sends` is written unasked: the links must carry packets, and the runs must count them."""
    traffic = [each.summary["traffic"] for each in results]  # It is None for a run that has not ended.
    return any(each and each["packets"] for each in traffic) and all(each.has("sends") for each in results)


def _totals_blocks(result: RunData) -> Iterator[Block]:
    """Yield a row for each sample, with the objective, the KKT residuals, the ledger's totals and the work so far."""
    unknown = np.full(len(result.t), np.nan)
    if result.summary["ledger"]:
        books = [series.total(result, name) for name in series.BOOKS]
        disturbance = series.total(result, "disturbance") if result.has_events else np.zeros_like(result.t)
    else:
        books = [unknown] * len(series.BOOKS)
        disturbance = unknown
    work = [result.dataset(name) if result.summary.get("work") else unknown for name in WORK]
    yield result.t, result.objective, *result.kkt.T, *books, *work, disturbance


def _ledger_blocks(result: RunData) -> Iterator[Block]:
    """Yield the ledger over time, with a row for each sample and agent."""
    if not result.summary["ledger"]:
        return
    names, kinds = _agent_names_and_kinds(result)
    datasets = list(series.BOOKS)
    if result.has_events:
        datasets.append("disturbance")
    start = 0
    for blocks in zip(*(series.blocks(result, dataset) for dataset in datasets), strict=True):
        samples = len(blocks[0])
        amounts = [block.ravel() for block in blocks]
        if not result.has_events:
            # A run without events stores no disturbance, which is zero.
            amounts.append(np.zeros_like(amounts[0]))
        times = result.t[start : start + samples].repeat(len(names))
        yield times, np.tile(names, samples), np.tile(kinds, samples), *amounts
        start += samples


def _agents_blocks(result: RunData) -> Iterator[Block]:
    """Yield the ledger at the end of the run, with a row for each agent and the columns of `_AGENT_COLUMNS`."""
    if not result.summary["ledger"]:
        return
    names, kinds = _agent_names_and_kinds(result)
    initial_storage = series.first_sample(result, "storage")
    final_books = [series.last_sample(result, name) for name in series.BOOKS]
    # The supply of links is booked to their edge, so a node has none.
    link_supply = np.concatenate([np.full(len(result.nodes), np.nan), result.dataset("link_supply")])
    disturbance = series.last_sample(result, "disturbance") if result.has_events else np.zeros(len(link_supply))
    yield names, kinds, initial_storage, *final_books, link_supply, *result.dataset("terms").T, disturbance


def _optimum_blocks(result: RunData) -> Iterator[Block]:
    """Yield θ*, if it is known, with a row for each node and component."""
    optimum = series.optimum(result)
    if optimum is not None:
        nodes, components = np.nonzero(~np.isnan(optimum))
        yield result.dataset("node_names")[nodes], components, optimum[nodes, components]


def _epochs_blocks(result: RunData) -> Iterator[Block]:
    """Yield a row for each epoch, if the run had events or revisions of the gains."""
    if result.has_events:
        yield [np.array([epoch[name] for epoch in result.summary["epochs"]], object) for name in _EPOCH_COLUMNS]


def _named_numbers(value: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield each number within a value, under the keys and the indices that lead to it, joined by colons."""
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _named_numbers(each, (*path, key))
    else:
        yield ":".join(map(str, path)), value


def _problem_blocks(result: RunData) -> Iterator[Block]:
    """Yield the answer of a problem family, with a row for each number. A list's items are named by their indices."""
    for quantity, value in (result.summary["problem"] or {}).items():
        by_name = dict(_named_numbers(value))
        numbers = np.array(list(by_name.values()), float)
        yield _text_column([quantity] * len(by_name)), _text_column(by_name), numbers


def _trace_blocks(result: RunData) -> Iterator[Block]:
    """Yield a row for each latency between two workers that a free-running run recorded."""
    if result.summary["free_running"] and result.folder and (result.folder / RECORDING).exists():
        recording = Recording.read(result.folder)
        for (receiver, sender), latencies in recording.latencies.items():
            senders = _text_column([recording.workers[sender]]).repeat(len(latencies))
            receivers = _text_column([recording.workers[receiver]]).repeat(len(latencies))
            yield senders, receivers, latencies


_RUN_TABLES: dict[str, tuple[Sequence[str], Callable[[RunData], Iterator[Block]]]] = {
    "theta": (("t", "node", "component", "theta"), functools.partial(_vector_blocks, "theta")),
    "multipliers": (("t", "node", "constraint", "multiplier"), functools.partial(_vector_blocks, "multipliers")),
    "prices": (("t", "edge", "component", "price"), functools.partial(_vector_blocks, "prices")),
    "totals": (("t", "objective", *Residuals._fields, *series.BOOKS, *WORK, "disturbance"), _totals_blocks),
    "ledger": (("t", "agent", "kind", *series.BOOKS, "disturbance"), _ledger_blocks),
    "agents": (_AGENT_COLUMNS, _agents_blocks),
    "optimum": (("node", "component", "theta"), _optimum_blocks),
    "trace": (("from", "to", "latency"), _trace_blocks),
    "epochs": (_EPOCH_COLUMNS, _epochs_blocks),
    "problem": (("quantity", "name", "value"), _problem_blocks),
    "sends": (("t", "node", "sends"), _sends_blocks),
}


def _blocks_of_run(result: RunData, table: str) -> Iterable[Block]:
    """Return the blocks of one of `_RUN_TABLES`. A run without samples has no rows in any table."""
    if not len(result.t):
        return ()
    _, make_blocks = _RUN_TABLES[table]
    return make_blocks(result)


def of_run(result: RunData) -> dict[str, Table]:
    """Return the tables of one run, by name."""
    return {
        table: (header, functools.partial(_blocks_of_run, result, table)) for table, (header, _) in _RUN_TABLES.items()
    }


def _state_header(result: RunData, state: str) -> Sequence[str]:
    has_layers = series.first_sample(result, dataset_of(state)).ndim > 2
    places = ("component", "k") if has_layers else ("component",)
    return "t", "agent", *places, "value"


def _with_algorithm(algorithm: str, blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield the blocks with a first column that names the algorithm."""
    for block in blocks:
        yield _text_column([algorithm]).repeat(len(block[0])), *block


def of_states(result: RunData) -> dict[str, Table]:
    """Return a table for each recorded state of a run, by name."""
    tables: dict[str, Table] = {}
    for table, state in series.state_names(result, _RUN_TABLES).items():
        tables[table] = _state_header(result, state), functools.partial(_state_blocks, result, state)
    return tables


def of_plant_states(results: Mapping[str, RunData], taken: Container[str]) -> dict[str, Table]:
    """Return a table for each state of the plant that several runs share. A name that is `taken` becomes state.NAME."""

    def make_blocks(state: str) -> Iterator[Block]:
        for algorithm, result in results.items():
            if state in result.states:
                yield from _with_algorithm(algorithm, _state_blocks(result, state))

    tables: dict[str, Table] = {}
    for table, state in recorded_plant_states(results.values(), taken).items():
        first = next(result for result in results.values() if state in result.states)
        tables[table] = ("algorithm", *_state_header(first, state)), functools.partial(make_blocks, state)
    return tables


def of_runs(results: Mapping[str, RunData]) -> dict[str, Table]:
    """Return the tables of several runs, with the runs' rows one after another. A first column names the algorithm."""

    def make_blocks(table: str) -> Iterator[Block]:
        for algorithm, result in results.items():
            yield from _with_algorithm(algorithm, _blocks_of_run(result, table))

    return {
        table: (("algorithm", *header), functools.partial(make_blocks, table))
        for table, (header, _) in _RUN_TABLES.items()
    }


def of_rows(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> Table:
    """Return a table of rows that are already in memory."""

    def make_blocks() -> list[Block]:
        if not rows:
            return []
        columns = [np.fromiter(column, object) for column in zip(*rows, strict=True)]
        return [columns]

    return header, make_blocks


def of_curves(titles: Sequence[str], runs: Sequence[tuple[Sequence[Any], RunWithCurve]]) -> Table:
    """Return a table with a row for each point of some runs' error curves.

    Each run comes with the values that tell it from the others. They make the first columns, which have these `titles`.
    """

    def make_blocks() -> Iterator[Block]:
        for values, run in runs:
            _, curve = run
            first_columns = [np.fromiter([value], object).repeat(len(curve["t"])) for value in values]
            yield *first_columns, *(curve[name] for name in COLUMNS), work_along(run, BITS)

    return (*titles, *COLUMNS, BITS), make_blocks


def _find_table(tables: Mapping[str, Table], name: str) -> Table:
    if name not in tables:
        raise ScenarioError(f"There is no table called {name!r} here. {suggest(name, tables)}", key="table")
    return tables[name]


def _has_rows(table: Table) -> bool:
    _, make_blocks = table
    return any(len(block[0]) for block in make_blocks())


def _in_short_blocks(blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield the same rows in blocks of at most `_ROWS_AT_A_TIME`."""
    for block in blocks:
        for start in range(0, len(block[0]), _ROWS_AT_A_TIME):
            yield [column[start : start + _ROWS_AT_A_TIME] for column in block]


def write_tables(tables: Mapping[str, Table], names: Sequence[str] | None, folder: Path, force: bool) -> list[Path]:
    """Write the named tables into the folder as NAME.csv, and return the paths.

    Without `names`, every table that has rows is written. A user's own file is replaced only with `force`.
    """
    if not names:
        names = [name for name, table in tables.items() if _has_rows(table)]
    if not names:
        raise ScenarioError("There is nothing to export: no samples were taken, or no run has ended.", file=folder)
    if isinstance(names, str):
        names = [names]
    # All names and paths are checked before anything is written.
    tables_by_path = {folder / f"{name}.csv": _find_table(tables, name) for name in names}
    for path in tables_by_path:
        check_replaceable(path, force)
    for path, (header, make_blocks) in tables_by_path.items():
        with writing(path, folder) as draft:
            write_csv(draft, header, _in_short_blocks(make_blocks()))
    return list(tables_by_path)


def data_frame(tables: Mapping[str, Table], name: str) -> Any:
    """Return the named table as a pandas DataFrame."""
    header, make_blocks = _find_table(tables, name)
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install 'saddlenet[pandas]'. export() needs nothing.") from None
    columns = [np.concatenate(parts) for parts in zip(*make_blocks(), strict=True)]
    # A table without blocks gives no columns here, and then the frame has only its header.
    columns_by_title = dict(zip(header, columns, strict=False))
    return pandas.DataFrame(columns_by_title, columns=list(header)).infer_objects()
