"""Lets a program drive a run: set its params, advance its time, and read its state, in turn."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from ..numerics.arrays import Floats
from ..orchestrator.driven.run import DrivenRun
from ..orchestrator.planning.plan import Plan
from ..orchestrator.results.closed_epoch import padded
from ..orchestrator.results.shown import Shown
from ..orchestrator.results.states import RecordedStates
from ..scenario.document.scenario import Scenario, Source
from ..scenario.errors import ScenarioError
from .result import Result
from .run import options_from


class RunEnded(RuntimeError):
    """The error for a run that a program wants to drive further, but that has diverged, failed or been closed.

    Its message is the reason. The `Live` run's `result` has all that happened up to the end.

    Example:
        >>> import saddlenet
        >>> with saddlenet.start("paper", set={"links.delay": 0.3}, log_level="error") as live:
        ...     try:
        ...         live.advance(50.0)
        ...     except saddlenet.RunEnded:
        ...         print(live.result.summary["status"])
        diverged
    """

    def __init__(self, reason: str) -> None:
        super().__init__(reason)


class _Reader:
    """Reads the tables of the whole network from the records of one epoch, in which some agents may be absent."""

    def __init__(self, plan: Plan, whole: Plan) -> None:
        self.plan = plan
        self._whole = whole
        self._outputs = Shown(plan).outputs

    @cached_property
    def states(self) -> RecordedStates:
        return RecordedStates(self._whole, samples=1)

    def table(self, name: str, run: DrivenRun) -> Floats:
        """Return "theta", "multipliers" or "prices", with a row of NaN for each absent agent."""
        output = self._outputs[name]
        table = padded(output.read(run.record), output.lengths)
        present = self.plan.problem.present
        if present is None:
            return table
        nodes = self._whole.model.nodes
        rows = present[present >= nodes] - nodes if name == "prices" else present[present < nodes]
        lengths = Shown(self._whole).outputs[name].lengths
        whole = np.full((len(lengths), lengths.max(initial=0)), np.nan)
        whole[rows, : table.shape[1]] = table
        return whole


class _PresentStates(Mapping[str, Floats]):
    """The states by name, as they were when this was made. Each is worked out when it is asked for."""

    def __init__(self, reader: _Reader, run: DrivenRun) -> None:
        self._reader = reader
        self._record = run.record

    def __getitem__(self, name: str) -> Floats:
        states = self._reader.states
        if name not in states.tables:
            raise KeyError(f"{name!r} is not recorded. This run has {', '.join(self)}. List it under `run.record`.")
        return states.read(name, self._reader.plan, self._record)

    def __iter__(self) -> Iterator[str]:
        return iter(self._reader.states.tables)

    def __len__(self) -> int:
        return len(self._reader.states.tables)

    def __repr__(self) -> str:
        return f"<States: {', '.join(self)}>"


class Live:
    """A run that your own program drives. `start` returns one.

    Each array is a copy, and has the shape of one sample of a `Result`. An agent that is absent has NaN. The arrays
    show the run as `advance` left it, and not the effect of what has been set since.

    Attributes:
        time: The simulated time that the run has reached.
        theta: The nodes' variables θ: nodes × components.
        multipliers: The multipliers of the nodes' constraints: nodes × constraints.
        prices: The edges' multipliers: edges × components.
        states: The recorded states of the algorithm and of any plant, by name, each as agents × components.
        residual: The largest of the KKT residuals, which is small once θ solves the problem as it is now.
        nodes: The names of the nodes.
        edges: The names of the edges.
        scenario: The scenario that repeats the run so far, with all that has been set. It needs no program.
        result: The `Result` of the whole run, once that has ended.

    Example:
        >>> import saddlenet
        >>> with saddlenet.start("paper") as live:
        ...     live.advance(2.0)
        ...     live.theta.shape
        (3, 1)
        >>> live.result.summary["time"]
        2.0
    """

    def __init__(self, run: DrivenRun) -> None:
        self._run = run
        self._latest_reader: _Reader | None = None

    def set(self, settings: Mapping[str, Any]) -> None:
        """Give some params, gains or settings of links new values, which hold from the present time on.

        Setting an input costs about as much as a step. Setting any other key costs as much as an event.

        Args:
            settings: The new values by their dotted keys, as in the `set` of an event.

        Raises:
            ScenarioError: If a key or a value is not valid. Nothing is then set, and the run can go on.
            RunEnded: If the run has ended.

        Example:
            >>> import saddlenet
            >>> with saddlenet.start("paper") as live:
            ...     live.advance(1.0)
            ...     live.set({"links.delay": 0.1})
            ...     live.advance(1.0)
            >>> live.result.summary["scenario"]["events"]
            1
        """
        self._check_open()
        if not isinstance(settings, Mapping) or not all(isinstance(key, str) for key in settings):
            raise ScenarioError('Give a dict of dotted keys and their values, such as {"node.a.params.p": 1.5}.')
        self._run.set(settings)
        self._check_open()

    def advance(self, duration: float) -> None:
        """Let the run go on for some simulated time.

        Args:
            duration: That time. If the scenario has no `step`, the first call chooses one that divides its duration.

        Raises:
            ScenarioError: If the duration is not a number from 0 on.
            RunEnded: If the run diverges or fails on the way, or has ended before.
            KeyboardInterrupt: After Ctrl-C. The run has then stopped early, at `time`, and can go on from there.

        Example:
            >>> import saddlenet
            >>> with saddlenet.start("paper") as live:
            ...     for _ in range(3):
            ...         live.advance(0.1)
            >>> live.time
            0.3
        """
        self._check_open()
        if not (isinstance(duration, Real) and 0 <= float(duration) < math.inf):
            raise ScenarioError(f"{duration!r} is not valid. Give a number, 0 or more.", key="duration")
        if duration:
            self._run.advance(float(duration))
        self._check_open()

    def close(self) -> None:
        """End the run, let its workers go, and work out its `result`. Leaving a `with` block does this.

        Example:
            >>> import saddlenet
            >>> live = saddlenet.start("paper")
            >>> live.advance(60.0)
            >>> live.close()
            >>> live.result.summary["status"]
            'converged'
        """
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Live: at t = {self.time:g}, {'open' if self._run.is_open else 'ended'}>"

    def _check_open(self) -> None:
        """Raise `RunEnded` unless the run can go on."""
        run = self._run
        if run.is_open:
            return
        if run.result is None:
            raise RunEnded("The run was abandoned, when an exception struck in the middle of a step.")
        raise RunEnded(
            f"The run has ended, with the status {run.result.summary['status']}. {run.result.summary['reason']}"
        )

    @property
    def _reader(self) -> _Reader:
        plan = self._run.plan
        if not (self._latest_reader and self._latest_reader.plan is plan):
            self._latest_reader = _Reader(plan, self._run.whole_plan)
        return self._latest_reader

    @property
    def time(self) -> float:
        return self._run.time

    @property
    def theta(self) -> Floats:
        return self._reader.table("theta", self._run)

    @property
    def multipliers(self) -> Floats:
        return self._reader.table("multipliers", self._run)

    @property
    def prices(self) -> Floats:
        return self._reader.table("prices", self._run)

    @property
    def states(self) -> Mapping[str, Floats]:
        return _PresentStates(self._reader, self._run)

    @property
    def residual(self) -> float:
        plan = self._run.plan
        return float(plan.residuals(self.time - plan.schedule.start, self._run.record).worst)

    @property
    def nodes(self) -> list[str]:
        return list(self._run.whole_plan.problem.nodes)

    @property
    def edges(self) -> list[str]:
        return list(self._run.whole_plan.problem.edges.names)

    @property
    def scenario(self) -> Scenario:
        return self._run.saved_scenario()

    @cached_property
    def result(self) -> Result:
        if self._run.is_open:
            raise RuntimeError("The run has not ended. Its result is there after the `with` block, or after `close()`.")
        if self._run.result is None:
            self._check_open()
        assert self._run.result
        return Result.of(self._run.result)


def start(scenario: Source, *, set: Mapping[str, Any] | None = None, **options: Any) -> Live:
    """Start a run that your own program drives, as for a device, another simulator or a receding horizon.

    The run waits at t = 0, and moves only when `advance` is called. It ends when it is closed, and pays no heed to the
    scenario's horizon. All that is set is stored, so that the run's `scenario` repeats it without the program.

    Args:
        scenario: The scenario, in any form that `run` takes. A param written `{ input = 0.0 }` is the quickest to set.
        set: Dotted keys of the scenario, each with a value to use in the place of the scenario's own.
        **options: The options of `run`, apart from `speed`, `survive` and `restarts`.

    Returns:
        The `Live` run. Use it in a `with` block, which closes it.

    Raises:
        ScenarioError: If the scenario, a file that it names, or an option is not valid.
        RunEnded: If the workers cannot be started, or the run goes wrong at t = 0.

    Example:
        >>> import saddlenet
        >>> scenario = {
        ...     "network": {"edges": [["a", "b"]]},
        ...     "nodes": {"cost": "(x - p)^2", "params": {"p": {"input": 0.0}}},
        ... }
        >>> with saddlenet.start(scenario) as live:
        ...     live.set({"node.a.params.p": 3.0})
        ...     live.advance(30.0)
        ...     live.theta.round(3).tolist()
        [[1.5], [1.5]]
    """
    run = DrivenRun(Scenario(scenario, set), options_from(options))
    run.open()
    live = Live(run)
    live._check_open()
    return live
