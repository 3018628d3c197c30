"""Runs a scenario at each *point* of a grid over any of its keys and over seeds.

A sweep with a folder adds a line to its *journal* as each point finishes. So a sweep that was stopped can be continued,
once its identity has shown that the folder holds the same sweep.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...orchestrator.interrupts import watched
from ...orchestrator.results import generated_files
from ...orchestrator.results.atomic import sync
from ...orchestrator.results.error_curves import CURVE, Curve
from ...orchestrator.results.folder import fingerprint
from ...scenario.document.python_values import plain
from ...scenario.document.scenario import Scenario, Source, parse_value, split_setting
from ...scenario.errors import ScenarioError
from ..data import SEED, SweepData
from ..folder import check_vacant, clear, held, read_study, write_study
from ..run import check, options_from, refuse_blind, with_packet_period
from ..views import export
from ..views.files import Place, may_write
from ..views.viewable import Viewable
from ..yardsticks import check_yardstick
from .journal import add_to_journal, read_journal
from .points import ended_points
from .swept_functions import HASH_DIGITS, hash_of_functions, labelled_grid, labelled_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..views.page import Page

MAX_POINTS = 1_000_000
# An error curve takes about 8 kB of memory, and a sweep holds them all.
MOST_CURVES = 20_000
# These are the files in a sweep's folder, beside its `study.json`.
JOURNAL = "points.jsonl"
TABLE = "sweep.csv"
FIGURE = "sweep.png"
CURVES_FIGURE = "curves.png"


@dataclass(frozen=True)
class Sweep(SweepData, Viewable):
    """The result of `sweep`. Its `runs` have the `values`, the `seed` and the `summary` of each finished point.

    If the sweep kept error curves, `curves` has one for each of the `runs`. A curve is a dict of the arrays `t`,
    `error`, `exchanges`, `numbers` and `gradients`.
    """

    @classmethod
    def load(cls, folder: Path, study: dict[str, Any]) -> Sweep:
        """Return the sweep in a folder, whose `study.json` has the contents `study`."""
        runs, curves = _runs_and_curves(read_journal(folder / JOURNAL))
        return cls(study["name"], study["vary"], study["yardstick"], runs, folder, study["seeds"], curves)

    def _labelled(self) -> Sweep:
        """Return the sweep with labels in the place of Python functions, as its folder has it."""
        return replace(self, vary=labelled_grid(self.vary), runs=[labelled_run(run, self.vary) for run in self.runs])

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for `pickle`, without the Python functions, which it may be unable to store."""
        return self._labelled().__dict__

    def plot(
        self,
        yardstick: str | None = None,
        ax: Axes | None = None,
        *,
        keys: Sequence[str] | None = None,
        out: Place | None = None,
    ) -> Axes:
        """Draw a yardstick against one key or as a map over two keys, or draw the runs' error curves.

        Args:
            yardstick: What to draw, by default the sweep's own yardstick. For frequency control it may also be
                "nadir" or "rocof". If the sweep kept its curves, "curves" draws the error against time, with the median
                and a band over the seeds for each value. "curves.exchanges", "curves.numbers", "curves.bits" and
                "curves.gradients" draw the error against that kind of work.
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            keys: One or two of the varied keys, by default the first two. Runs that differ in other keys are pooled.
                The curves are by default told apart by all the keys.
            out: A .pdf, .svg or .png file to save the figure as.

        Returns:
            The axes that were drawn on.

        Raises:
            ScenarioError: If the yardstick or a key is not known, if the sweep did not keep the curves that are asked
                for, or if `out` cannot be written.
        """
        from ..views.figures import canvas, sweep_curves, sweep_figure

        if ax is None:
            ax = canvas.new_figure(sweep_figure.SIZE, to_show=out is None).subplots()
        if yardstick and yardstick.startswith(sweep_curves.NAME):
            sweep_curves.draw(ax, self._labelled(), keys, yardstick)
        else:
            sweep_figure.draw(ax, self._labelled(), keys, yardstick)
        canvas.save(ax, out, self.folder)
        return ax

    def _for_a_page(self) -> Sweep:
        return self._labelled()

    def _page(self) -> Page:
        from ..views import study_report

        return study_report.of_sweep(self._labelled())

    def _tables(self) -> dict[str, export.Table]:
        labelled = self._labelled()
        tables = {"sweep": export.of_rows(*labelled.table())}
        if self.curves:
            keys = [key for key in self.vary if key != SEED]
            named = [
                ([*(run["values"][key] for key in keys), run["seed"]], (run["summary"], curve))
                for run, curve in zip(labelled.runs, self.curves, strict=True)
                if curve
            ]
            tables["curves"] = export.of_curves((*keys, "seed"), named)
        return tables


def _runs_and_curves(done: Mapping[int, dict[str, Any]]) -> tuple[list[dict[str, Any]], list[Curve | None]]:
    """Return the runs in the order of their points, and apart from them their curves, unless no run has one."""
    runs = [dict(done[number]) for number in sorted(done)]
    curves = [run.pop(CURVE, None) for run in runs]
    return runs, curves if any(curves) else []


def parse_vary(text: str) -> tuple[str, list[Any]]:
    """Return the key and the values of the command line's --vary.

    The text is KEY=V1,V2,... with TOML values or bare words, or KEY=FIRST:LAST:COUNT for evenly spaced numbers.
    """
    key, listed = split_setting(text)
    parts = [parse_value(part) for part in listed.split(":")]
    if len(parts) == 3 and all(isinstance(part, int | float) for part in parts):
        first, last, count = parts
        if not (isinstance(count, int) and 0 < count <= MAX_POINTS):
            raise ScenarioError(f"{listed!r} needs a whole count of values. Write FIRST:LAST:COUNT.", key=key)
        return key, _evenly_spaced(first, last, count)
    as_toml = parse_value(f"[{listed}]")
    if isinstance(as_toml, list):
        return key, as_toml
    return key, [parse_value(part) for part in _split_outside_brackets(listed)]


def _evenly_spaced(first: float, last: float, count: int) -> list[Any]:
    """Return evenly spaced numbers, rounded to 12 digits. They are integers if the ends are, and all come out whole."""
    values = [float(f"{value:.12g}") for value in np.linspace(first, last, count)]
    if isinstance(first, int) and isinstance(last, int) and all(value.is_integer() for value in values):
        return [int(value) for value in values]
    return values


def _split_outside_brackets(text: str) -> list[str]:
    """Split text at each comma that is not inside brackets, so that an expression such as max(a, b) stays whole."""
    parts = [""]
    depth = 0
    for letter in text:
        if letter in "([{":
            depth += 1
        elif letter in ")]}":
            depth -= 1
        if letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def identity(scenario: Scenario, vary: Mapping[str, Sequence[Any]], seeds: int) -> str:
    """Return a hash that is equal for two sweeps only if their points are, down to the contents of their files."""
    grid = plain(vary)
    # The first point, and one more point for each value that may name a file, cover all the files.
    first = {key: values[0] for key, values in grid.items() if values}
    points = [first]
    for key, values in grid.items():
        points += [first | {key: value} for value in values if isinstance(value, str | dict)]
    fingerprints = [fingerprint(scenario.set(point), ()) for point in points]
    try:
        text = json.dumps([fingerprints, labelled_grid(grid), seeds], allow_nan=False)
    except (TypeError, ValueError):
        raise ScenarioError("The values must be finite numbers, text, lists or tables.", key="vary") from None
    return hashlib.sha256(text.encode()).hexdigest()[:HASH_DIGITS]


def _runs_to_keep(folder: Path, points: list[dict[str, Any]], curves: bool) -> dict[int, dict[str, Any]]:
    """Return the runs in the journal that need not be made again: all but those that failed or lack a wanted curve."""
    return {
        number: run | {"values": points[number]}  # The journal has only labels for Python functions.
        for number, run in read_journal(folder / JOURNAL).items()
        if number in range(len(points)) and run["summary"]["status"] != "failed" and (CURVE in run or not curves)
    }


def _extremes(scenario: Scenario, vary: dict[str, list[Any]]) -> list[Scenario]:
    """Return the scenario at the first point, and at the last value of each key with the other keys at their first."""
    first = {key: values[0] for key, values in vary.items()}
    ends = [first | {key: values[-1]} for key, values in vary.items()]
    return [scenario.set(point) for point in (first, *ends)]


def _worth_checking(values: list[Any]) -> list[Any]:
    """Return those of a key's values that need to be validated.

    A key takes a range of numbers, so the least and the greatest finite number of each type stand for the rest.
    """

    def is_finite_number(value: Any) -> bool:
        return type(value) in (int, float) and abs(value) < math.inf

    chosen = [value for value in values if not is_finite_number(value)]
    for kind in (int, float):
        numbers = [value for value in values if type(value) is kind and is_finite_number(value)]
        if numbers:
            chosen += [min(numbers), max(numbers)]
    return chosen


def _checked_points(scenario: Scenario, vary: dict[str, list[Any]], seeds: int) -> list[dict[str, Any]]:
    """Return the keys to set at each point, in the grid's order, or raise an error if the grid is not valid."""
    if not isinstance(seeds, int) or seeds < 1 or (seeds > 1 and SEED in vary):
        raise ScenarioError(f"Give a whole number from 1, and do not vary {SEED} as well.", key="seeds")
    for key, values in vary.items():
        if not isinstance(values, list) or not values:
            raise ScenarioError("There are no values to try. Give a list.", key=key)
    count = seeds * math.prod(map(len, vary.values()))
    if count > MAX_POINTS:
        raise ScenarioError(
            f"That makes {count:,} runs, and the limit is {MAX_POINTS:,}. Use fewer values.", key="vary"
        )
    # A value that is wrong by itself is refused now, and not after an hour.
    first = {key: values[0] for key, values in vary.items()}
    for key, values in vary.items():
        for value in _worth_checking(values[1:]):
            scenario.set(first | {key: value})
    for each in _extremes(scenario, vary):
        check(each)
    grid = dict(vary)
    if seeds > 1:
        grid[SEED] = [scenario.tables.run.seed + k for k in range(seeds)]
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


@contextlib.contextmanager
def _holding_folder(
    folder: Path, scenario: Scenario, grid: dict[str, list[Any]], seeds: int, yardstick: str, curves: bool, force: bool
) -> Iterator[bool]:
    """Hold the folder, either to go on with the same sweep or to begin a new one. Yield whether curves are kept.

    A sweep that began with curves goes on with them, so that it does not end with curves for only some of its runs.
    """
    own_identity = identity(scenario, grid, seeds)
    functions = hash_of_functions(scenario, grid)
    files = (JOURNAL, TABLE, FIGURE)

    def holds_this_sweep() -> bool:
        """Whether the folder holds this same sweep. This raises an error if it holds something else that must stay."""
        earlier = None if force else read_study(folder)
        if earlier is None or earlier.get("identity") != own_identity:
            check_vacant(folder, files, force)
            return False
        if earlier.get("functions", functions) != functions:
            problem = "Its sweep had other Python functions. Name another folder, or add --force to replace it."
            raise ScenarioError(problem, file=folder, key="out")
        return True

    study = {
        "name": scenario.name,
        "identity": own_identity,
        "vary": labelled_grid(grid),
        "seeds": seeds,
        "yardstick": yardstick,
    }
    if functions:
        study["functions"] = functions
    with held(folder, holds_this_sweep):
        # Ctrl-C must not come between clearing the old sweep and writing down the new one.
        with watched() as interrupts, interrupts.deferred():
            if not holds_this_sweep():
                clear(folder, files)
            elif earlier := read_study(folder):
                curves = curves or bool(earlier.get("curves"))
            if curves:
                study["curves"] = True
            generated_files.discard(folder)
            write_study(folder, "sweep", study)
        yield curves


@watched()
def sweep(
    scenario: Source,
    vary: Mapping[str, Sequence[Any]],
    *,
    set: Mapping[str, Any] | None = None,
    seeds: int = 1,
    curves: bool = False,
    jobs: int | None = None,
    yardstick: str = "settling_time",
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Callable[[float, float | None], None] | None = None,
    **options: Any,
) -> Sweep:
    """Run a scenario at every combination of some keys' values.

    The runs share this machine's cores, or a Ray cluster if the `transport` is Ray's. A run that diverges or fails is a
    result like any other. With `out`, each run is written down as it ends, and the same call later makes only the runs
    that are missing or that failed.

    Args:
        scenario: The path of a TOML file, the name of a bundled example, a dict of the same shape as the file, or a
            `Scenario`.
        vary: Dotted keys of the scenario, each with a list of the values to try.
        set: Dotted keys of the scenario, each with one value for all the runs. None removes a key.
        seeds: How many times to run each combination, with seeds that count up from the scenario's `run.seed`.
        curves: Whether to keep each run's error against its time and its work, at up to 200 of its samples. The sweep
            may then have up to 20,000 runs.
        jobs: How many runs to make at a time on this machine. The default is one for each core, or only one if the
            runs have workers of their own.
        yardstick: What the sweep's figure and report show:
            "settling_time", "overshoot", "squared_error", "sigma1", "time", "exchanges", "numbers", "bits",
            "gradients", "tracking_error" or "plant_cost".
        out: A folder for the runs' summaries, a table and a figure. By default nothing is written.
        force: Whether to replace what `out` holds, even if that is an earlier part of the same sweep.
        progress: A function that is called after each run, with the number of runs that have ended and their total.
        **options: The options of `saddlenet run`, which apply to every run. `run` lists them.

    Returns:
        A `Sweep`. Its `runs` are a list in the order of the grid, with a dict of `values`, `seed` and `summary` for
        each run. With `curves`, its `curves` are a list in the same order. Like a `Result`, it has `summary`, `plot`,
        `report`, `export` and `to_pandas`.

    Raises:
        ScenarioError: If the scenario, a value, the yardstick or an option is not valid, if there would be more than a
            million runs, or if `out` is in use or holds another result.

    Example:
        >>> import saddlenet
        >>> swept = saddlenet.sweep("paper", {"links.delay": [0.0, 0.1]}, set={"run.step": 0.05}, jobs=1)
        >>> [run["values"] for run in swept.runs]
        [{'links.delay': 0.0}, {'links.delay': 0.1}]
    """
    given = Scenario(scenario, set)
    folder = None if out is None else Path(out)
    grid = plain(vary)
    check_yardstick(yardstick, given.tables)
    refuse_blind(options)
    options_from(options)  # A wrong option is refused before the folder is claimed.
    points = _checked_points(given, grid, seeds)
    if curves and len(points) > MOST_CURVES:
        problem = f"That makes {len(points):,} curves, and the limit is {MOST_CURVES:,}."
        raise ScenarioError(f"{problem} Use fewer values or seeds, or keep no curves.", key="curves")
    done: dict[int, dict[str, Any]] = {}
    with contextlib.ExitStack() as stack:
        journal = None
        if folder:
            curves = stack.enter_context(_holding_folder(folder, given, grid, seeds, yardstick, curves, force))
            done = _runs_to_keep(folder, points, curves)
            journal = stack.enter_context((folder / JOURNAL).open("a", encoding="utf-8"))
            stack.callback(sync, folder / JOURNAL)
        todo = {number: values for number, values in enumerate(points) if number not in done}
        common = with_packet_period(given, _extremes(given, grid))
        ended = ended_points(common, todo, jobs, options, curves)
        for number, kept in stack.enter_context(contextlib.closing(ended)):
            seed = points[number].get(SEED, given.tables.run.seed)
            done[number] = {"values": points[number], "seed": seed} | kept
            if journal is not None:
                add_to_journal(journal, number, labelled_run(done[number], grid))
            if progress:
                progress(len(done), len(points))
        runs, kept_curves = _runs_and_curves(done)
        result = Sweep(given.name, grid, yardstick, runs, folder, seeds, kept_curves)
        if folder and may_write(folder / TABLE):
            result.export(only=["sweep"])
        if folder and may_write(folder / FIGURE):
            result.plot(out=folder / FIGURE)
        if folder and curves and may_write(folder / CURVES_FIGURE):
            result.plot("curves", out=folder / CURVES_FIGURE)
    return result
