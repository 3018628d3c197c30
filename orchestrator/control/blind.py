"""The orchestrator's side of a blind run: it keeps time and watches the workers' health, but sees no numbers.

With no record to look at, it cannot choose a step, test for convergence, revise gains or take checkpoints. So a blind
run has a loop of its own, which only takes the given steps to the given horizon.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable

from ...scenario.errors import ScenarioError
from ..planning.plan import Plan
from ..results.progress import Progress
from ..verdict.blow_up import limit_without_a_record
from ..verdict.ending import Ending
from ..worker.protocol import AdvanceBlindly, BeginBlindly, Done, EndBlindly, Health
from .lockstep import Pace, first_window, next_window
from .scatter_gather import ScatterGather


def check_can_be_blind(plan: Plan) -> None:
    """Raise an error if the run would have to pass the contents of its delayed links through the orchestrator."""
    schedule = plan.schedule
    if schedule.ends_short and plan.links.remembered(plan.stages).any():
        problem = "With delayed links, a blind run must end after a whole number of steps."
        remedy = f"Use a horizon such as {schedule.steps * schedule.step:.12g}."
        raise ScenarioError(f"{problem} {remedy}", key="run.horizon")


class BlindLoop:
    """Steps the workers of a blind run from t = 0 to the horizon. `group` has already loaded them with their agents."""

    def __init__(self, group: ScatterGather, progress: Progress) -> None:
        self._group = group
        self._backend = group.backend
        self._plan = group.plan
        self._progress = progress
        self._pace = Pace(first_window(group))
        self.seconds = 0.0  # the wall time of the steps so far

    def _ending_after(self, requests: Iterable[BeginBlindly | AdvanceBlindly]) -> Ending | None:
        """Send the workers these requests, and return the ending for the earliest fault that any of them has."""
        replies = enumerate(self._backend.ask(requests, Health))
        faults = [self._group.fault_in_the_plan(worker, reply.fault) for worker, reply in replies if reply.fault]
        return Ending("fault", min(faults)) if faults else None

    def _begin(self) -> Ending | None:
        self._progress.limit = limit_without_a_record(self._plan)
        workers = range(len(self._backend.workers))
        return self._ending_after(BeginBlindly(self._group.keeping(each), self._progress.limit) for each in workers)

    def _next_window(self) -> AdvanceBlindly:
        schedule = self._plan.schedule
        step = self._progress.step
        if step == schedule.steps - 1:
            # The last step may be shorter than the others, and always ends with a sample.
            return AdvanceBlindly(schedule.steps, (schedule.steps,), schedule.last_length)
        last, marks = next_window(self._group, self._plan, self._pace, step, schedule.steps - 1)
        return AdvanceBlindly(last, tuple(marks), schedule.step)

    def _step_to_the_end(self, interrupted: Callable[[], bool]) -> Ending:
        schedule = self._plan.schedule
        show_progress = self._backend.options.progress
        ending = self._begin()
        while not ending and self._progress.step < schedule.steps:
            if interrupted():
                return Ending("interrupted")
            window = self._next_window()
            began = time.perf_counter()
            ending = self._ending_after([window] * len(self._backend.workers))
            seconds = time.perf_counter() - began
            self.seconds += seconds
            self._pace.learn(window.to - self._progress.step, seconds)
            self._progress.step = self._backend.log.step = window.to
            if show_progress:
                show_progress(schedule.time(window.to), schedule.horizon)
        return ending or Ending("horizon")

    def run(self, interrupted: Callable[[], bool]) -> Ending:
        """Step to the end, have the workers store their results, and return why the run has ended."""
        ending = self._step_to_the_end(interrupted)
        self._backend.ask([EndBlindly(ending.fault is not None)] * len(self._backend.workers), Done)
        return ending
