"""A lock-step run whose automatic step changes as it goes.

All that decides a change is the same on every placement, and so is the step count at which it is looked at.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...agents.arrays import NO_FLOATS, Floats
from ...agents.convexity import sides_of_poles
from ...agents.ledger import residual_and_books
from ...agents.tableaux import TABLEAUX
from ...scenario.errors import ScenarioError
from ...scenario.first_step import reach_of
from ...scenario.notes import Kind, noted
from ...transport.links.resampling import Past
from ..engine.faults import Fault
from ..part import Opening
from ..results.checkpoint import Anchor, Checkpoint
from ..results.progress import SHORTEST_STRETCH
from .diagnosis import Diagnosis
from .lockstep import LockStepControl
from .step_control import MOST_STEPS, MOST_WORK, network_pumps
from .step_size import Estimate, after_failure, after_success, balances, norm
from .stopping import BLOW_UP, Ending

# As shares of the first step: the shortest, with and without delay lines, and one that is too short to keep for long.
_SHORTEST, _SHORTEST_WITH_LINES, _CRAWLING = 2.0**-60, 2.0**-20, 2.0**-12
_LONGEST, _HIGHEST_LIMIT = 1e30, 1e100
_MOST_IN_LINES = 1 << 25  # numbers. Each halving doubles them, and they must all be resampled.
_CAUSED_BY_THE_STEP = ("cost", "constraint", "wild", "undefined")


class VariableStepControl(LockStepControl):
    @property
    def _lines(self) -> bool:
        return len(self.plan.links.lanes) > 0

    @cached_property
    def _weights(self) -> Floats:
        """Of the states, in the norm of the storage."""
        plan, weights = self.plan, np.ones(self.plan.layout.states)
        if not plan.problem.rule:
            for name, gain in plan.state_gains().items():
                weights[plan.layout.sections[name]] = 1 / np.sqrt(gain)
        return weights

    @cached_property
    def _opening(self) -> Floats:
        return self.samples.first().copy()

    def _drop_anchor(self, links: Floats | None = None) -> None:
        """A stretch begins here."""
        assert self._state is not None
        self.progress.stretch.first = self.progress.step
        if links is None:
            links = self.group.save()[1] if self._lines else NO_FLOATS
        self.anchor = Anchor(replace(self.progress, samples=self.samples.count), self._state, links)

    def start(self, opening: Opening | None = None) -> Ending | None:
        if not (ending := super().start(opening)):
            self._drop_anchor()
        return ending

    def restore(self, checkpoint: Checkpoint) -> None:
        super().restore(checkpoint)
        self.anchor = checkpoint.anchor
        if self.anchor is None:
            self._drop_anchor(checkpoint.links)

    def _stretch_end(self) -> int:
        schedule, stretch = self.schedule, self.progress.stretch
        end = stretch.first + stretch.steps
        if schedule.until:
            return schedule.until if schedule.until < end + SHORTEST_STRETCH else end
        if schedule.spacing and schedule.samples.base <= stretch.steps:
            return schedule.samples.after(end - 1)
        return end

    def wall_after(self, step: int) -> int:
        return min(super().wall_after(step), self._stretch_end())

    def _wants_estimate(self, last: int) -> bool:
        schedule = self.schedule
        return last == self._stretch_end() and not (last == schedule.end and (schedule.closing or schedule.ends_short))

    def _take_again(self, shortest: float, surely_the_step: bool = False) -> bool:
        """Go back to where the stretch began, with half the step, unless that is too short."""
        progress, anchor, length = self.progress, self.anchor, self.schedule.step
        assert anchor
        least = self.plan.first_step * (_SHORTEST_WITH_LINES if self._lines else _SHORTEST)
        if length / 2 < max(shortest, least, 1e-14 * self.schedule.time(anchor.progress.step)):
            return False
        if self._lines and length < self.plan.first_step / 16 and 2 * len(anchor.links) > _MOST_IN_LINES:
            return False
        blameless = self._lines and length < self.plan.first_step / 4 and not surely_the_step
        if blameless and network_pumps(self.plan, self.samples):
            return False
        record = self._anchored()
        if not self._change(anchor.progress.step, length / 2, record, anchor.links, went_on=True):
            return False
        progress.go_back_to(anchor.progress)
        after_failure(progress.stretch, length, self.plan.first_step)
        progress.retries += 1
        self.samples.keep(anchor.progress.samples)
        self._state, self.convergence, self.log.step = record, None, progress.step
        self._drop_anchor()
        return True

    def _change(self, step: int, wanted: float, record: Floats, links: Floats, went_on: bool = False) -> bool:
        """From the state at that step, which the workers no longer have if they `went_on`."""
        earlier = self.plan
        try:
            plan = self.epochs.change_step(step, wanted)
        except ScenarioError:
            return False
        if self._lines and plan.schedule.step != earlier.schedule.step:
            past = Past(earlier.links, links, TABLEAUX[plan.method].offsets)
            self.load_again()
            self.group.restore(step, record, past.for_steps_of(plan.schedule.step / earlier.schedule.step, plan.links))
        else:
            self.group.retime(plan)
            if went_on:
                self.group.restore(step, record, links)
        self.log("debug", "step length", length=plan.schedule.step)
        return True

    def _may_be_the_step(self, fault: Fault) -> bool:
        assert self.anchor
        if fault.tick == self.schedule.first * self.plan.stages and fault.kind != "wild":
            return False
        if fault.kind not in _CAUSED_BY_THE_STEP:
            return fault.kind in ("raised", "unsettled", "argmin") and self.schedule.step > self.plan.first_step
        # Growth that a sound stretch has brought so near the limit is real.
        largest = np.abs(self.plan.record(self.anchor.record)["primal"] if self.plan.problem.rule else self._states())
        return not largest.max() > 1e-2 * self.progress.limit or self._raise_limit()

    def _raise_limit(self) -> bool:
        """If there is an optimum, the paper's dynamics are only on their way to one that is far off."""
        assert self.anchor
        plan, time = self.plan, self.schedule.elapsed(self.anchor.progress.step)
        if plan.problem.rule or self.progress.limit > _HIGHEST_LIMIT or network_pumps(plan, self.samples):
            return False
        if noted(plan.notes, Kind.NOT_CONVEX) or not Diagnosis(plan, time, plan.record(self._anchored())).central:
            return False
        self.progress.limit *= BLOW_UP
        return True

    def _anchored(self) -> Floats:
        assert self.anchor
        return self.anchor.record[: self.plan.layout.size]

    def _states(self) -> Floats:
        return self._anchored()[: self.plan.layout.states]

    def _step_window(self) -> Ending | None:
        ending = super()._step_window()
        if ending and ending.fault and self._may_be_the_step(ending.fault) and self._take_again(0.0):
            return None
        return ending

    def _books(self, state: Floats) -> tuple[float, float]:
        """The ledger's residual, and the size of its books."""
        plan = self.plan
        if plan.problem.rule:
            return 0.0, 0.0
        opening = plan.record(self._opening) if self.schedule.first else None
        return residual_and_books(plan.model, plan.record(state), self.schedule.elapsed(self.progress.step), opening)

    def _estimate(self, state: Floats, last_step: Floats) -> Estimate:
        stretch, weights, states = self.progress.stretch, self._weights, state[: self.plan.layout.states]
        moved, lately = (norm(weights * (states - each[: len(states)])) for each in (self._opening, self._states()))
        distance = max(
            stretch.distance, min(moved, 10 * stretch.distance or moved), math.sqrt(2 * stretch.earlier_books)
        )
        motion, error = (norm(weights * each) for each in last_step)
        method, reach = TABLEAUX[self.plan.method], reach_of(self.plan.problem)
        steps = self.progress.step - stretch.first
        return Estimate(
            method, reach, motion, error, norm(weights * states), distance, max(lately, motion * math.sqrt(steps))
        )

    def _jumped_a_pole(self, state: Floats) -> bool:
        if not self.plan.model.has_poles:
            return False
        ends = ((self.progress.stretch.first, self._anchored()), (self.progress.step, state))
        before, after = (
            sides_of_poles(self.plan.at(self.schedule.elapsed(step)).model, record["theta"], record["omega"])
            for step, record in ((step, self.plan.record(values)) for step, values in ends)
        )
        return bool((before * after < 0).any())

    def _fails(self, state: Floats, estimate: Estimate | None) -> bool:
        """If so, the stretch is being taken again. Noise also passes for error, and no step cures that."""
        stretch, first, (residual, books) = self.progress.stretch, self.plan.first_step, self._books(state)
        unstable = estimate is not None and (estimate.unstable or estimate.makes_energy(stretch, residual))
        worth_a_try = stretch.in_vain < 2 or bool(estimate and estimate.gross and not self.plan.problem.rule)
        if unstable and worth_a_try and self._take_again(first * self.plan.model.calls_python):
            stretch.in_vain += 1
            return True
        # Up to the first step's length, the ledger is the judge where there is one.
        shortest = first * (_CRAWLING if self.plan.problem.rule else 0.5001)
        if estimate and estimate.inaccurate(self.schedule.step > first) and self._take_again(shortest):
            return True
        # Books that grow from nothing are out by a share that depends on the count of steps, and not on their length.
        method, taken = TABLEAUX[self.plan.method], self.progress.step - self.schedule.first
        allowed = max(method.imbalance, 2 / taken**method.order)
        sound = balances(stretch, residual, books, allowed, self.schedule.step > first)
        if not sound and not self.judge(state).lost_in_noise and self._take_again(0.0):
            return True
        # A run that only ends here may be resumed, and must then go on as if it had never been looked at.
        if estimate or self.schedule.closing:
            stretch.residual, stretch.books, stretch.in_vain = residual, books, stretch.in_vain * unstable
        return False

    def _go_on(self, state: Floats, estimate: Estimate | None) -> None:
        schedule, step, stretch = self.schedule, self.progress.step, self.progress.stretch
        length, links = schedule.step, None
        if estimate:
            stretch.distance = estimate.distance
            wait, factor = self.plan.links.longest_wait(), estimate.factor()
            wanted = after_success(stretch, step, length, factor, wait, 1.4 if self._lines else 1.15)
            longest = min(self.epochs.whole.longest_step, _LONGEST * self.plan.first_step, schedule.spacing or math.inf)
            length = max(min(wanted, longest), min(length, self.plan.first_step))
        if length != schedule.step or step == schedule.until:
            links = self.group.save()[1] if self._lines else NO_FLOATS
            self._change(step, length, state, links)
        changed = not math.isclose(self.schedule.step, schedule.step, rel_tol=0.1)
        stretch.steps = SHORTEST_STRETCH if changed else min(2 * stretch.steps, max(256, (step - schedule.since) // 2))
        stretch.crawled = (stretch.crawled + step - stretch.first) * (length < _CRAWLING * self.plan.first_step)
        self._drop_anchor()

    def _verdict(self, _allowed: float) -> Ending | None:
        progress, state, last_step = self.progress, self._state, self._last_step
        if state is None or progress.step == progress.stretch.first:
            return super()._verdict(math.inf)
        due = progress.step == self._stretch_end()
        estimate = self._estimate(state, last_step) if due and last_step is not None else None
        if (due or progress.step == self.schedule.end) and self._jumped_a_pole(state):
            return None if self._take_again(0.0, surely_the_step=True) else Ending("stiff")
        if due and self._fails(state, estimate):
            return None
        ending = super()._verdict(math.inf)
        if ending and not due and self._fails(state, None):
            return None
        if due and not (progress.step == self.schedule.end and (self.schedule.closing or self.schedule.ends_short)):
            self._go_on(state, estimate)
        crawled = progress.stretch.crawled
        if not ending and (crawled > MOST_STEPS or crawled * self.plan.model.agents > MOST_WORK):
            return Ending("stiff")
        return ending
