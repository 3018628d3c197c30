"""One problem under several algorithms, ranked by a yardstick that is common to all."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..scenario.document import Scenario, Source
from ..scenario.errors import ScenarioError
from . import runs
from .result import Result
from .study_folder import claim, write_study
from .yardsticks import check_yardstick, measure

PAPERS_THREE = ("standard", "auxiliary", "feedforward")
FIGURE = "compare.png"


@dataclass(frozen=True)
class Comparison:
    name: str
    yardstick: str
    results: dict[str, Result]
    folder: Path | None = None

    @property
    def ranking(self) -> list[str]:
        """The best first. Runs without a value come last, in the order of their squared error."""

        def score(name: str) -> list[float]:
            values = (measure(self.results[name].summary, each) for each in (self.yardstick, "squared_error"))
            return [math.inf if value is None else value for value in values]

        return sorted(self.results, key=score)

    @property
    def summary(self) -> dict[str, Any]:
        summaries = {name: result.summary for name, result in self.results.items()}
        return {"runs": summaries, "yardstick": self.yardstick, "ranking": self.ranking}

    @classmethod
    def load(cls, folder: Path, study: dict[str, Any]) -> Comparison:
        results = {name: runs.load(folder / own) for name, own in study["folders"].items()}
        return cls(study["name"], study["yardstick"], results, folder)


def compare(
    scenario: Source,
    algorithms: Sequence[str] | Mapping[str, str | Mapping[str, Any]] = PAPERS_THREE,
    *,
    yardstick: str = "settling_time",
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    **options: Any,
) -> Comparison:
    """Run a scenario once for each algorithm: a preset's name, "own" for the scenario's, or an [algorithm] table."""
    given, folder = Scenario(scenario), None if out is None else Path(out)
    check_yardstick(yardstick)
    named = algorithms if isinstance(algorithms, Mapping) else {name: name for name in algorithms}
    if not named:
        raise ScenarioError("There is nothing to compare. Name at least one algorithm.", key="algorithms")
    variants = {
        name: given if each == "own" else given.set({"algorithm": {"preset": each} if isinstance(each, str) else each})
        for name, each in named.items()
    }
    for variant in variants.values():
        runs.check(variant, **options)
    folders = {
        name: name if re.fullmatch(r"[a-z][a-z0-9_]*", name) else f"run-{k + 1}" for k, name in enumerate(variants)
    }
    if folder:
        claim(folder, (FIGURE,), force)
    results = {
        name: runs.run(each, out=folder and folder / folders[name], force=force, **options)
        for name, each in variants.items()
    }
    comparison = Comparison(given.name, yardstick, results, folder)
    if folder:
        write_study(folder, "compare", {"name": given.name, "yardstick": yardstick, "folders": folders})
    return comparison
