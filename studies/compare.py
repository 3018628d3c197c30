"""Runs one problem under several algorithms, and ranks them by a yardstick that is common to all."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..orchestrator.interrupts import watched
from ..orchestrator.log import warnings_about
from ..orchestrator.results.error_curves import CURVE
from ..orchestrator.results.folder import RunFolder
from ..scenario.building.problem import build
from ..scenario.document.scenario import Scenario, Source
from ..scenario.document.schema import BUNDLED_RULES
from ..scenario.errors import ScenarioError
from ..scenario.rules import bundled
from .data import ComparisonData
from .folder import check_vacant, clear, held, write_study
from .result import Result
from .run import check, refuse_blind, run, with_packet_period
from .seeds import JOURNAL, SeedRun, check_seeds, load_seeds, run_seeds, store_seeds
from .views import export
from .views.files import Place, may_write
from .views.ranking import exported_ranking
from .views.viewable import Viewable
from .yardsticks import BITS, OF_WORK, check_yardstick

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .views.page import Page

PAPERS_THREE = ("standard", "auxiliary", "feedforward")
FIGURE = "compare.png"
# These keys of the links do on two links what they do on a direct one. With only these, an algorithm that cannot have
# direct links is compared on ordinary ones.
_THE_SAME_ON_TWO_LINKS = {"direct", "period", "trigger", "quantum", "bits"}
# Tuning may move each number by at most one of these factors. `_tuned` chooses which.
_NARROW_BOUND = 4.0
_WIDE_BOUND = 64.0
# A comparison keeps these keys of the result of `tune`.
_KEPT_OF_A_TUNING = ("toml", "before", "after", "at_bound")
# Tuning runs every try under each of its seeds, so it takes only the first few of a comparison's.
_MOST_TUNING_SEEDS = 5


@dataclass(frozen=True)
class Comparison(ComparisonData, Viewable):
    """The result of `compare`: a `Result` for each algorithm in `results`, and their `ranking`.

    With several `seeds`, `results` has the first seed's runs, and `spread` gives an algorithm's median and percentiles.
    `by_seed` then has a list for each algorithm with the `seed` and the `summary` of every run, and `curves` has a list
    of their error curves. A curve is a dict of the arrays `t`, `error`, `exchanges`, `numbers` and `gradients`.
    """

    results: dict[str, Result]

    def _with_seeds(self, seeds: int, runs: Mapping[str, list[SeedRun]]) -> Comparison:
        """Return the comparison with the runs of each algorithm under so many seeds."""
        by_seed = {name: [{"seed": run["seed"], "summary": run["summary"]} for run in runs[name]] for name in runs}
        curves = {name: [run[CURVE] for run in runs[name]] for name in runs}
        return replace(self, seeds=seeds, by_seed=by_seed, curves=curves)

    @classmethod
    def load(cls, folder: Path, study: dict[str, Any]) -> Comparison:
        """Return the comparison in a folder, whose `study.json` has the contents `study`."""
        missing = tuple(study.get("missing", ()))
        results = {
            name: Result.load(folder / subfolder) for name, subfolder in study["folders"].items() if name not in missing
        }
        comparison = cls(study["name"], study["yardstick"], results, folder, missing, study.get("tuned", {}))
        seeds = study.get("seeds", 1)
        return comparison._with_seeds(seeds, load_seeds(folder, results, seeds)) if seeds > 1 else comparison

    def plot(
        self, kind: str = "theta", ax: Axes | Sequence[Axes] | None = None, *, out: Place | None = None
    ) -> list[Axes]:
        """Draw a figure of all the algorithms.

        With several seeds, the figures of the error draw each algorithm's median, in a band from the 10th to the 90th
        percentile. The other figures show the first seed.

        Args:
            kind: "theta" draws θ, with a panel for each algorithm unless `ax` is a single Axes. "error", "time",
                "bits", "exchanges", "numbers" and "gradients" draw the error against the time or one kind of work, and
                "work" has a panel for the time and each of the last three. "residuals" draws the KKT residuals. The
                name of one of a plant's states draws that state as θ is drawn. For the `frequency` family, "frequency"
                draws all the algorithms together: over the whole run, and around the largest swing unless `ax` is a
                single Axes.
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            out: A .pdf, .svg or .png file to save the figure as.

        Returns:
            The axes that were drawn on.

        Raises:
            ScenarioError: If there is no such kind of figure, or if `out` cannot be written.
        """
        from .views.figures import canvas, comparison_figures

        size = comparison_figures.size(self.results, kind)
        if ax is None:
            ax = comparison_figures.axes_for(canvas.new_figure(size, out is None), self.results, kind)
        axes = list(np.asarray(ax, object).flat)
        comparison_figures.draw(axes, self.results, kind, self.runs_with_curves())
        canvas.save(axes[0], out, self.folder)
        return axes

    def _page(self) -> Page:
        from .views import study_report

        return study_report.of_comparison(self)

    def _tables(self) -> dict[str, export.Table]:
        tables = {"compare": export.of_rows(*exported_ranking(self))}
        if self.seeds > 1:
            named = [
                ([name, run["seed"]], (run["summary"], curve))
                for name, runs in self.by_seed.items()
                for run, curve in zip(runs, self.curves[name], strict=True)
            ]
            tables["seeds"] = export.of_rows(*self.table_by_seed())
            tables["curves"] = export.of_curves(("algorithm", "seed"), named)
        tables |= export.of_runs(self.results)
        if not export.sends_are_of_interest(self.results.values()):
            del tables["sends"]
        return tables

    def _tables_on_request(self) -> dict[str, export.Table]:
        sends = {"sends": export.of_runs(self.results)["sends"]}
        return sends | export.of_plant_states(self.results, taken=self._tables() | sends)


def _recorded_of_the_plant(scenario: Scenario) -> list[str]:
    """Return the names in `run.record` that belong to the plant. The others are those of the scenario's algorithm."""
    recorded = scenario.tables.run.record or []
    plant = build(scenario).stated_plant if recorded else None
    return [name for name in recorded if plant and name in plant.compiled.lines]


def _with_algorithm(given: Scenario, algorithm: str | Mapping[str, Any]) -> Scenario:
    """Return the scenario with another algorithm: a preset's name, an [algorithm] table, or "own" to keep it."""
    if algorithm == "own":
        return given
    table = {"preset": algorithm} if isinstance(algorithm, str) else algorithm
    variant = given.set({"algorithm": table, "run.record": _recorded_of_the_plant(given) or None})
    old = given.tables.algorithm
    new = variant.tables.algorithm
    edges_compute = not new.is_rule or new.has_edge_block
    if edges_compute and given.tables.links.given().keys() <= _THE_SAME_ON_TWO_LINKS:
        variant = variant.set({"links.direct": None})
    if bundled.goes_in_rounds(new):
        # The scenario's `wait` holds for every rule in rounds that does not set its own.
        if old.wait and "wait" not in new.given():
            return variant.set({"algorithm.wait": True})
    elif bundled.goes_in_rounds(old):
        # The scenario's step is the length of a round, which is no step for an integrator.
        return variant.set({"run.step": None})
    return variant


def _tuned(scenario: Scenario, yardstick: str, budget: int, seeds: int, progress: Any) -> dict[str, Any] | None:
    """Return the result of `tune` for a scenario's algorithm, or None if the algorithm has nothing to tune."""
    from .tune import tune  # SciPy's optimisers take long to import.

    algorithm = build(scenario).algorithm
    tuning = algorithm.tuning(scenario, _NARROW_BOUND)
    if not tuning.knobs:
        return None
    # Higher gains speed a flow's clock, which is no merit unless its work is what counts.
    is_wide = tuning.wide and (algorithm.in_rounds or yardstick in (*OF_WORK, BITS))
    bound = _WIDE_BOUND if is_wide else _NARROW_BOUND
    seeds = min(seeds, _MOST_TUNING_SEEDS)
    return tune(scenario, yardstick=yardstick, budget=budget, bound=bound, seeds=seeds, progress=progress)


def usual_algorithms(scenario: Scenario) -> list[str]:
    """Return the paper's three presets, or else the scenario's own rule and the baselines that take its problem."""
    baselines = bundled.baselines_for(scenario.tables)
    if not baselines:
        # A family's plant has a controller of its own, whose gains suit its units.
        has_its_own = scenario.tables.has_plant and scenario.tables.problem
        return ["own", *PAPERS_THREE] if has_its_own else list(PAPERS_THREE)
    found = ["own"]
    for name in baselines:
        with contextlib.suppress(ScenarioError):
            build(_with_algorithm(scenario, name))
            if name != scenario.tables.algorithm.preset:
                found.append(name)
    return found


@contextlib.contextmanager
def _holding_folder(folder: Path, runs: Collection[str], seeds: int, force: bool) -> Iterator[None]:
    """Hold the folder for a new comparison, whose runs go in the folders named `runs` within it."""
    files = (FIGURE,) if seeds == 1 else (FIGURE, JOURNAL)

    def check_folder() -> None:
        for name in runs:
            RunFolder(folder / name).occupied(force)
        check_vacant(folder, files, force)

    with held(folder, check_folder):
        clear(folder, files)
        yield


def _checked_variants(
    given: Scenario, algorithms: Mapping[str, str | Mapping[str, Any]], options: dict[str, Any]
) -> dict[str, Scenario]:
    """Return a scenario for each algorithm, all with the same period between packets, or raise if one cannot run."""
    variants = {name: _with_algorithm(given, algorithm) for name, algorithm in algorithms.items()}
    for variant in variants.values():
        check(variant, **options)
    common = with_packet_period(given, variants.values())
    if common is given:
        return variants
    return {name: _with_algorithm(common, algorithm) for name, algorithm in algorithms.items()}


def _subfolder(name: str, number: int) -> str:
    """Return the name of the folder for an algorithm's run: the algorithm's name if that is plain, or else a number."""
    is_plain = re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in BUNDLED_RULES
    return name if is_plain else f"run-{number}"


@watched()
def compare(
    scenario: Source,
    algorithms: Sequence[str] | Mapping[str, str | Mapping[str, Any]] = PAPERS_THREE,
    *,
    set: Mapping[str, Any] | None = None,
    yardstick: str = "settling_time",
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    tune: bool = False,
    budget: int = 100,
    seeds: int = 1,
    jobs: int | None = None,
    **options: Any,
) -> Comparison:
    """Run a scenario under each of several algorithms, and rank them.

    Every variant is checked before the first run begins. If the links lose or alter packets and have no `period`, all
    the runs get the same period, so that they meet the same links.

    Args:
        scenario: The path of a TOML file, the name of a bundled example, a dict of the same shape as the file, or a
            `Scenario`.
        algorithms: A list of names, each of a preset, of a bundled rule, or "own" for the scenario's algorithm. Or a
            dict from names of your choice to such names or to [algorithm] tables. The default is the paper's three
            presets, even if the scenario has a rule.
        set: Dotted keys of the scenario, each with a value to use in the place of the scenario's own. None removes a
            key.
        yardstick: What to rank by, where lower is better:
            "settling_time", "overshoot", "squared_error", "sigma1", "time", "exchanges", "numbers", "bits",
            "gradients", "tracking_error" or "plant_cost".
        out: A folder for the comparison, which gets a folder for each run. By default nothing is written.
        force: Whether to replace an earlier result in `out`.
        tune: Whether to give each algorithm the gains or params that are best by the yardstick, before its run.
        budget: With `tune`, the most tries for each algorithm.
        seeds: How many times to run each algorithm, up to 10,000, with seeds that count up from the scenario's
            `run.seed`. The ranking then goes by the median, and a run without a value counts as the worst. Tuning uses
            the first five seeds. A `progress` function is then called with the runs that have ended and their total.
        jobs: With several seeds, how many runs to make at a time on this machine. The default is one for each core, or
            only one if the runs have workers of their own.
        **options: The options of `saddlenet run`, which apply to every run. `run` lists them.

    Returns:
        A `Comparison`. Its `results` map each name to a `Result`, its `ranking` lists the names with the best first,
        and its `summary` is a dict of the whole. Like a `Result`, it has `plot`, `report`, `export` and `to_pandas`.
        With several seeds, `results` has the first seed's runs, and `by_seed` and `curves` have a summary and an error
        curve for every run.

    Raises:
        ScenarioError: If the scenario, an algorithm, the yardstick or an option is not valid, or if `out` is in use or
            holds an earlier result.

    Example:
        >>> import saddlenet
        >>> comparison = saddlenet.compare("paper", ["standard", "feedforward"], set={"run.step": 0.05})
        >>> list(comparison.results)
        ['standard', 'feedforward']
    """
    given = Scenario(scenario, set)
    folder = None if out is None else Path(out)
    check_yardstick(yardstick, given.tables)
    check_seeds(given, seeds)
    if jobs is not None and (type(jobs) is not int or jobs < 1):
        raise ScenarioError(f"{jobs!r} is not valid. Give a whole number from 1.", key="jobs")
    named = algorithms if isinstance(algorithms, Mapping) else {name: name for name in algorithms}
    if not named:
        raise ScenarioError("There is nothing to compare. Name at least one algorithm.", key="algorithms")
    refuse_blind(options)
    variants = _checked_variants(given, named, options)
    subfolders = {name: _subfolder(name, number) for number, name in enumerate(variants, 1)}
    results: dict[str, Result] = {}
    tuned: dict[str, dict[str, Any]] = {}
    seed_runs: dict[str, list[SeedRun]] = {}
    # With several seeds, the progress is counted in runs, and not in the time of each.
    progress = options.pop("progress", None) if seeds > 1 else None

    def count_runs(of_this_algorithm: int) -> None:
        if progress:
            progress(seeds * len(results) + of_this_algorithm, seeds * len(variants))

    def save_progress() -> None:
        """Write down which runs have ended, so that an interrupted comparison can still be loaded."""
        if folder:
            study: dict[str, Any] = {"name": given.name, "yardstick": yardstick, "folders": subfolders, "tuned": tuned}
            if seeds > 1:
                study["seeds"] = seeds
            write_study(folder, "compare", study | {"missing": [name for name in variants if name not in results]})

    with _holding_folder(folder, subfolders.values(), seeds, force) if folder else contextlib.nullcontext():
        for name, variant in variants.items():
            save_progress()
            if tune and (found := _tuned(variant, yardstick, budget, seeds, options.get("progress"))):
                variant = variant.set({"algorithm": found["algorithm"]})
                tuned[name] = {key: found[key] for key in _KEPT_OF_A_TUNING}
            run_folder = folder / subfolders[name] if folder else None
            with warnings_about(name):
                first = run(variant, out=run_folder, force=force, **options)
            if seeds > 1:
                seed_runs[name] = run_seeds(variant, first, seeds, jobs, options, count_runs)
                if folder:
                    store_seeds(folder, name, seed_runs[name], earlier=seeds * len(results))
            results[name] = first
        save_progress()
        comparison = Comparison(given.name, yardstick, results, folder, (), tuned)._with_seeds(seeds, seed_runs)
        if folder and may_write(folder / FIGURE):
            comparison.plot(comparison.main_figure, out=folder / FIGURE)
    return comparison
