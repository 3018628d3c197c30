"""Puts together the report of a comparison, and that of a sweep."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from ..data import ComparisonData, SweepData, figure_of
from ..yardsticks import BITS, BY_WORK, OF_THE_TRANSIENT, TO_ACCURACY, measure
from .figures import comparison_figures, sweep_curves, sweep_figure
from .figures.canvas import Size
from .formatting import COLUMN_TITLES, YARDSTICK_TITLES, counted, printable, value_text
from .page import Page, PageTable, Section
from .ranking import SEEDS_AGREE, ranking_table

# The name of each run, with its summary.
NamedSummaries = Sequence[tuple[str, dict[str, Any]]]

# Each figure of a comparison has a section, with this title and this note.
_COMPARISON_SECTIONS = {
    "work": (
        "Error against work",
        "An algorithm in continuous time sends at every stage of its integrator, unless its links have a `period`.",
    ),
    "theta": (
        "θ against the optimum",
        "A dash-dotted line marks the time from which θ stays within 2 % of its first error.",
    ),
    "error": ("Distance from the optimum", ""),
    "residuals": ("KKT residuals", ""),
    BITS: ("Error against bits sent", ""),
}
# With several seeds, these figures have a band. The others show one run of each algorithm.
_WITH_BANDS = ("work", "error", BITS)
_BAND_NOTE = "Each line is the median over the seeds, and its band goes from the 10th to the 90th percentile."
_FIRST_SEED_NOTE = "This shows the first seed."
_FREQUENCY_SECTION = ("Frequency", "Each curve is the mean over the machines, and its band is their range.")
_MOST_PLANT_FIGURES = 3
# These statuses are reworded to fit a sentence such as "3 converged and 2 were interrupted".
_STATUS_PHRASES = {"finished": "ended without converging", "interrupted": "were interrupted"}

# A headline names no more than this many algorithms beside the best.
_MOST_TIED_NAMED = 3
_MOST_RUNNERS_UP_NAMED = 2
_MOST_NAME_LENGTH = 40
# A sweep over more keys than a map can show also gets a small curve for each of its first keys.
_MOST_KEY_CURVES = 6
_KEY_CURVE_SIZE = (7, 3)


def _add_failures_and_warnings(page: Page, runs: NamedSummaries) -> None:
    """Add a table of the runs that diverged, failed or were interrupted, and then the warnings of all runs."""
    gone_wrong = [(name, summary) for name, summary in runs if summary["status"] not in ("converged", "finished")]
    if gone_wrong:
        rows = ((name, summary["reason"].partition("\n")[0]) for name, summary in gone_wrong)
        section = page.add_section("Runs that went wrong")
        section.tables.append(PageTable(("run", "reason"), rows, total_rows=len(gone_wrong), most_rows=4))
    page.add_warnings(warning for _, summary in runs for warning in summary.get("warnings", ()))


def _comparison_status(comparison: ComparisonData) -> str:
    if any("failed" in comparison.statuses(name) for name in comparison.results):
        return "failed"
    return "unfinished" if comparison.missing else "complete"


def _comparison_verdict(comparison: ComparisonData) -> str:
    """Return the report's headline: one sentence that names the best algorithm, or says why there is none."""
    title = YARDSTICK_TITLES[comparison.yardstick]
    has_seeds = comparison.seeds > 1
    if has_seeds:
        title = f"median {title}"
    if comparison.missing:
        ended = len(comparison.results)
        what = "algorithms" if has_seeds else "runs"
        return f"The comparison is unfinished: {ended} of {ended + len(comparison.missing)} {what} ended."
    scores = [
        (printable(name, _MOST_NAME_LENGTH), comparison.figure(name, comparison.yardstick))
        for name in comparison.ranking
    ]
    (best, best_value), *others = scores
    if best_value is None:
        how_often = " under at least half of the seeds" if has_seeds else ""
        return f"No algorithm can be ranked by {title}: each diverged, failed or did not settle{how_often}."

    best_text = value_text(best_value, 4)
    if tied := [name for name, value in others if value == best_value]:
        names = " and ".join([best, *tied[:_MOST_TIED_NAMED]])
        return f"{names} share the least {title}, {best_text}."
    runners_up = [f"{value_text(value, 4)} for {name}" for name, value in others if value is not None]
    if not runners_up:
        return f"Only {best} can be ranked: its {title} is {best_text}."
    against = " and ".join(runners_up[:_MOST_RUNNERS_UP_NAMED])
    return f"The best algorithm is {best}, whose {title} is {best_text}, against {against}."


def _add_comparison_figure(section: Section, comparison: ComparisonData, kind: str) -> None:
    results = comparison.results

    def draw(figure: Figure) -> None:
        axes = comparison_figures.axes_for(figure, results, kind)
        comparison_figures.draw(axes, results, kind, comparison.runs_with_curves())

    section.add_figure(kind, comparison_figures.size(results, kind), draw)


def _add_comparison_figures(page: Page, comparison: ComparisonData) -> None:
    """Add a section for each figure. The `frequency` family's frequency comes first, and any other plant second."""
    results = comparison.results
    has_seeds = comparison.seeds > 1

    def add_section(title: str, note: str, kind: str) -> Section:
        if has_seeds:
            note = f"{_BAND_NOTE if kind in _WITH_BANDS else _FIRST_SEED_NOTE} {note}".strip()
        return page.add_section(title, note)

    if comparison.yardstick == BITS:
        first, *others = (BITS, "work", "theta", "residuals")
    elif comparison.by_work:
        first, *others = ("work", "theta", "residuals")
    else:
        first, *others = ("error", "theta", "residuals") if has_seeds else ("theta", "error", "residuals")
    leads_with_frequency = comparison.main_figure == "frequency"
    if leads_with_frequency:
        _add_comparison_figure(add_section(*_FREQUENCY_SECTION, "frequency"), comparison, "frequency")
    _add_comparison_figure(add_section(*_COMPARISON_SECTIONS[first], first), comparison, first)
    states = list(comparison_figures.plant_kinds(results))
    if states and not leads_with_frequency:
        section = add_section("The plant", "`saddlenet plot --figure NAME` draws any of the plant's states.", "plant")
        for kind in states[:_MOST_PLANT_FIGURES]:
            _add_comparison_figure(section, comparison, kind)
    for kind in others:
        _add_comparison_figure(add_section(*_COMPARISON_SECTIONS[kind], kind), comparison, kind)


def _add_ledgers(page: Page, runs: NamedSummaries, has_seeds: bool) -> None:
    """Add a table of the ledger and the traffic of each run that has a ledger, unless no run has one."""
    rows = []
    for name, summary in runs:
        if ledger := summary["ledger"]:
            amounts = [ledger[key] for key in ("cost", "initial_storage", "network_supply", "residual", "reference")]
            rows.append([name, *amounts, summary["traffic"]["packets"], summary["traffic"]["frames"]])
    if rows:
        note = "J does not rank the algorithms: each minimises its own."
        section = page.add_section("Ledgers and traffic", f"{_FIRST_SEED_NOTE} {note}" if has_seeds else note)
        header = ("algorithm", "J", "V(0)", "network supply", "residual", "reference", "packets", "frames")
        section.tables.append(PageTable(header, rows))


def comparison_header(comparison: ComparisonData) -> Page:
    """Return a page without sections, whose header names the best algorithm."""
    page = Page(comparison.name, "a comparison", _comparison_status(comparison), _comparison_verdict(comparison))
    if comparison.missing:
        page.detail = f"Not run to the end: {', '.join(comparison.missing)}."
    if comparison.results and comparison.seeds > 1:
        page.facts["seeds"] = comparison.seeds
    if comparison.results and comparison.seeds_agree:
        page.detail = f"{page.detail} {SEEDS_AGREE}".strip()
    return page


def table_of_the_ranking(comparison: ComparisonData) -> PageTable:
    header, rows = ranking_table(comparison)
    caption = f"Ranked by {YARDSTICK_TITLES[comparison.yardstick]}"
    if comparison.seeds > 1:
        caption += f". Every figure is the median over {comparison.seeds:,} seeds."
    return PageTable(header, rows, caption, total_rows=len(rows))


def of_comparison(comparison: ComparisonData) -> Page:
    """Return the report of a comparison, which may be unfinished."""
    results = comparison.results
    page = comparison_header(comparison)
    if not results:
        return page
    _add_comparison_figures(page, comparison)
    # The ranking goes below the first figure.
    page.sections[0].tables.append(table_of_the_ranking(comparison))

    best_first = [(name, results[name].summary) for name in comparison.ranking]
    _add_ledgers(page, best_first, has_seeds=comparison.seeds > 1)
    of_all_seeds = [
        (f"{name}, seed {run['seed']}", run["summary"]) for name, runs in comparison.by_seed.items() for run in runs
    ]
    _add_failures_and_warnings(page, of_all_seeds or best_first)
    return page


def run_name(sweep: SweepData, run: dict[str, Any]) -> str:
    """Return a name for one of a sweep's runs, made of its settings, such as "links.delay = 0.1, seed 3"."""
    parts = []
    for key in sweep.keys:
        value = value_text(run["values"][key])
        parts.append(f"{printable(key, _MOST_NAME_LENGTH)} = {printable(value, _MOST_NAME_LENGTH)}")
    if sweep.seeds > 1 or "run.seed" in sweep.vary or not parts:
        parts.append(f"seed {run['seed']}")
    return ", ".join(parts)


def _tally(statuses: Counter[str]) -> str:
    """Return how the runs ended, the commonest status first, such as "7 converged, 2 diverged and 1 failed"."""
    phrases = [f"{count:,} {_STATUS_PHRASES.get(status, status)}" for status, count in statuses.most_common()]
    if len(phrases) <= 1:
        return "".join(phrases)
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"


def sweep_header(sweep: SweepData) -> Page:
    """Return a page without sections, whose header says what the sweep varies and how its runs ended."""
    runs = sweep.runs
    statuses = Counter(run["summary"]["status"] for run in runs)
    if len(runs) < sweep.size:
        verdict = f"The sweep is unfinished, with {len(runs):,} of {counted(sweep.size, 'run')} done"
        if runs:
            verdict += f": {_tally(statuses)}"
        advice = "If it is not still going, the same command goes on from here."
        page = Page(sweep.name, "a sweep", "unfinished", f"{verdict}.", advice)
    else:
        status = "failed" if statuses["failed"] else "complete"
        page = Page(sweep.name, "a sweep", status, f"Of {counted(len(runs), 'run')}, {_tally(statuses)}.")
    page.facts = {key: counted(len(values), "value") for key, values in sweep.vary.items()}
    page.facts["seeds"] = sweep.seeds if sweep.seeds > 1 else None
    return page


def _add_sweep_figure(
    section: Section, sweep: SweepData, name: str, size: Size, keys: list[str] | None, yardstick: str | None = None
) -> None:
    section.add_figure(name, size, lambda figure: sweep_figure.draw(figure.subplots(), sweep, keys, yardstick))


def _add_sweep_figures(page: Page, sweep: SweepData) -> None:
    """Add a section with the sweep's map or curve. A sweep over more than two keys also gets a curve for each key."""
    if len(sweep.keys) > 1:
        section = page.add_section("Stability map", "A cell has a value only if every run in it has one.")
    else:
        title = YARDSTICK_TITLES[sweep.yardstick]
        section = page.add_section(f"{title[0].upper()}{title[1:]}", "Runs without a value are marked above.")
    _add_sweep_figure(section, sweep, "sweep", sweep_figure.SIZE, keys=None)
    if len(sweep.keys) > 2:
        for key in sweep.keys[:_MOST_KEY_CURVES]:
            _add_sweep_figure(section, sweep, key, _KEY_CURVE_SIZE, keys=[key])


def _add_curves(page: Page, sweep: SweepData) -> None:
    """Add the error curves against time, and against the work that is the sweep's yardstick if that is one."""
    section = page.add_section("Distance from the optimum", _BAND_NOTE if sweep.seeds > 1 else "")

    def add_figure(kind: str) -> None:
        section.add_figure(
            kind, sweep_figure.SIZE, lambda figure: sweep_curves.draw(figure.subplots(), sweep, None, kind)
        )

    add_figure(sweep_curves.NAME)
    if sweep.yardstick in BY_WORK and sweep.yardstick != "time":
        add_figure(f"{sweep_curves.NAME}.{sweep.yardstick}")


def _add_plant_figures(page: Page, sweep: SweepData) -> None:
    """Add a section with a map or a curve for each of the plant's figures, apart from the sweep's own yardstick."""
    if columns := [column for column in sweep.plant_columns if column != sweep.yardstick]:
        section = page.add_section("The plant")
        for column in columns:
            _add_sweep_figure(section, sweep, column, sweep_figure.SIZE, keys=None, yardstick=column)


def _add_best_runs(page: Page, sweep: SweepData) -> None:
    """Add a table of the runs in the order of the sweep's yardstick, with the runs that have no value last."""
    yardsticks: list[str] = list(TO_ACCURACY if sweep.yardstick in BY_WORK else OF_THE_TRANSIENT)
    if sweep.yardstick not in yardsticks:
        yardsticks.append(sweep.yardstick)
    of_the_plant = sweep.plant_columns
    columns = [*(yardstick for yardstick in yardsticks if yardstick not in of_the_plant), *of_the_plant]

    def rank(run: dict[str, Any]) -> tuple[bool, float]:
        value = measure(run["summary"], sweep.yardstick)
        return value is None, value or 0.0

    def row(run: dict[str, Any]) -> list[Any]:
        settings = [run["values"][key] for key in sweep.keys]
        values = [figure_of(run["summary"], column) for column in columns]
        return [*settings, run["seed"], run["summary"]["status"], *values]

    header = (*sweep.keys, "seed", "status", *(COLUMN_TITLES[column] for column in columns))
    rows = map(row, sorted(sweep.runs, key=rank))
    section = page.add_section("The runs", f"The least {YARDSTICK_TITLES[sweep.yardstick]} first.")
    section.tables.append(PageTable(header, rows, total_rows=len(sweep.runs)))


def add_tables_of_runs(page: Page, sweep: SweepData) -> None:
    """Add a sweep's best runs, the runs that went wrong, and the warnings."""
    _add_best_runs(page, sweep)
    _add_failures_and_warnings(page, [(run_name(sweep, run), run["summary"]) for run in sweep.runs])


def of_sweep(sweep: SweepData) -> Page:
    """Return the report of a sweep, which may be unfinished."""
    page = sweep_header(sweep)
    if sweep.runs:
        _add_sweep_figures(page, sweep)
        if sweep.curves:
            _add_curves(page, sweep)
        _add_plant_figures(page, sweep)
        add_tables_of_runs(page, sweep)
    return page
