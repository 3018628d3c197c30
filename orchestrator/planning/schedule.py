"""Says how long an epoch's steps are, and at which of them the epoch takes samples and ends.

All of that follows from the scenario and its numbers, never from workers, windows or the wall clock. A `Schedule` is
never changed. `first_schedule.py` makes the one with which a run begins, and `epochs.py` derives a new one at each
change of step and for each new epoch.

Steps are counted from the start of the run, whatever their lengths. Mind the names: an argument named `step` is such a
count, while the field `Schedule.step` is a length. Step n is at the time `origin + n * length`, and each change of
length moves the origin so that the present time stays the same. For example, let a run take 10 steps of 0.1 and then
change to 0.25. Its schedule then has

    step = 0.25    since = 10    origin = -1.5    earlier = (Piece(first=0, origin=0.0, length=0.1),)

so that step 10 is at t = 1, and step 12 at t = 1.5.

Events divide a run into *planned* epochs, and revisions of the gains may divide each of those into several epochs. The
*cap* is the most steps that a run may take. A *beat* is the unit of time in which packets are counted, and lasts as
long as the run's first step (see `transport/links/model.py`).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats
from ...transport.links.model import Beats

# A time within this share of a step of a whole number of steps is taken to be that number of steps.
STEP_SLACK = 1e-7
# A time within this share of a step of a sample's time is taken to be the sample's.
SAMPLE_SLACK = 1e-6
# Rounding may have changed a time by the first of these shares, and a ratio of times or a length by the second.
_ROUNDING_OF_TIME = 1e-14
_ROUNDING_OF_RATIO = 1e-13
# A step may be longer than was wanted by this share, so that rounding does not add a step.
_LENGTH_SLACK = 1e-9
# A sample that would follow the start of an epoch by less than this share of a step is left out.
_LEAST_GAP_TO_A_SAMPLE = 0.05

# A delay line of up to this many steps is always held whole.
_SHORT_LINE = 16_384
# A longer line gets room for this many times the time that has passed.
_ROOM_IN_A_LINE = 4


@dataclass(frozen=True)
class Grid:
    """The steps at which samples are taken: every `base`-th step, counted from `first`.

    If `per_octave` is not zero, the samples thin out. Their spacing doubles whenever the steps since `first` have
    doubled, so that each such doubling has `per_octave` samples. For example, `Grid(1, per_octave=2)` has samples at
    the steps 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32 and so on.
    """

    base: int
    per_octave: int = 0
    first: int = 0

    def _spacing(self, since_first: int) -> int:
        """Return the steps between samples, at so many steps after `first`."""
        if not self.per_octave:
            return self.base
        # For a positive whole number, `bit_length() - 1` is its logarithm to the base 2, rounded down.
        doublings = (since_first // (self.base * self.per_octave)).bit_length() - 1
        return self.base << max(0, doublings)

    def after(self, step: int) -> int:
        """Return the step of the first sample after the given step."""
        spacing = self._spacing(max(step - self.first, 0))
        return self.first + ((step - self.first) // spacing + 1) * spacing

    def within(self, first: int, last: int, most: int) -> list[int]:
        """Return the steps of the samples after `first` and up to `last`, but no more than `most` of them."""
        steps: list[int] = []
        start = self.after(first)
        while len(steps) < most and start <= last:
            # Each pass adds the samples that have one spacing.
            spacing = self._spacing(start - self.first)
            end = last
            if self.per_octave:
                # The spacing doubles at this step, unless `last` comes first.
                end = min(last, self.first + 2 * spacing * self.per_octave)
            steps += range(start, end + 1, spacing)[: most - len(steps)]
            start = self.after(steps[-1])
        return steps

    def __contains__(self, step: int) -> bool:
        return (step - self.first) % self._spacing(step - self.first) == 0


class Piece(NamedTuple):
    """A series of steps of one length, from the step `first` on. Step n is at the time `origin + n * length`."""

    first: int
    origin: float
    length: float


@dataclass(frozen=True)
class Schedule:
    """The steps and the samples of one epoch, as far as they are known. Checkpoints store the fields by their names."""

    # The steps, and where they end.
    step: float  # the present length of a step
    steps: int  # the step count at the horizon, at the next event, or at the cap
    last_length: float  # the length of the final step, which is shorter if the horizon is not a whole number of steps
    horizon: float | None  # the run's horizon or the time of the next event, or None if the cap comes first

    # The samples.
    samples: Grid  # the steps at which they are taken
    spacing: float = 0.0  # the time between samples, or 0 if they go by step counts alone
    latest: float | None = None  # the time at which there is no more room for samples

    # Where the epoch begins, and how its steps map to times.
    first: int = 0  # the step at which the epoch begins
    start: float = 0.0  # the time at which it begins
    origin: float = 0.0  # the time of step 0, if all steps had been whole and of the present length
    since: int = 0  # the step from which the steps have had the present length
    until: int = 0  # if the present length serves only to reach a sample: that sample's step; otherwise 0
    earlier: tuple[Piece, ...] = ()  # the epoch's steps before `since`

    # The epoch's place among the run's events and revisions.
    events: int = 0  # the number of the planned epoch that this one is, or is a part of
    event_step: int = 0  # the step at which that planned epoch began
    events_ahead: bool = False  # whether another planned epoch follows it
    revisions: int = 0  # how many revisions of the gains the run has had
    revision_step: int = 0  # the step of the next revision, or 0 if there is none

    # The links.
    line_steps: int = 0  # the most steps that a delay line holds for now, or 0 if it holds them all
    beats: Beats = Beats()  # the steps at which packets leave and arrive

    # How the epoch begins and ends.

    @property
    def revising(self) -> bool:
        """Whether this epoch ends with a revision of the gains."""
        return 0 < self.revision_step < self.steps

    @property
    def revised(self) -> bool:
        """Whether this epoch began with a revision of the gains."""
        return self.first != self.event_step

    @property
    def closing(self) -> bool:
        """Whether another epoch follows this one."""
        return self.revising or (self.events_ahead and self.horizon is not None)

    @property
    def end(self) -> int:
        """The step at which this epoch ends, unless the run stops sooner."""
        return self.revision_step if self.revising else self.steps

    @property
    def ends_short(self) -> bool:
        """Whether the last step of this epoch has another length than those before it."""
        return self.last_length != self.step and not self.revising

    @property
    def open_ended(self) -> bool:
        """Whether the run ends in this epoch as soon as it has converged."""
        return self.horizon is None and not self.events_ahead

    # From steps to times, and back.

    @property
    def pieces(self) -> tuple[Piece, ...]:
        """All the epoch's series of steps of one length, the present one last."""
        return *self.earlier, Piece(self.since, self.origin, self.step)

    def time(self, step: int) -> float:
        """Return the time at a step, which must not be before `since`."""
        if step == self.steps and self.horizon is not None:
            return self.horizon
        return self.start if step == self.first else self.origin + step * self.step

    def elapsed(self, step: int) -> float:
        """Return the time from the epoch's start to a step, which must not be before `since`."""
        return self.time(step) - self.start

    def elapsed_at(self, steps: Sequence[int]) -> Floats:
        """Return the time from the epoch's start to each of some steps, which ascend and are not before `since`."""
        times = self.step * (np.array(steps) - self.since) + self.elapsed(self.since)
        if len(steps) and steps[-1] == self.steps:
            times[-1] = self.elapsed(self.steps)
        return np.asarray(times)

    def steps_at(self, elapsed: Floats) -> Floats:
        """Return how many steps the epoch has taken by each of some times, which count from its start.

        A step that has begun counts as taken. Unlike `time`, this also works for the steps before `since`.
        """
        if not self.earlier:
            return np.asarray(self.since - self.first + _steps_in(elapsed, elapsed, self.step))
        first, origin, length = np.array(self.pieces).T
        # Find when each piece began, and then the piece in which each time lies.
        began = np.append(0.0, (origin + first * length)[1:] - self.start)
        piece = began.searchsorted(elapsed, "right") - 1
        return np.asarray(first[piece] - self.first + _steps_in(elapsed - began[piece], elapsed, length[piece]))

    def beats_after(self, steps: Floats) -> Floats:
        """Return the beats, whole or not, that have passed since t = 0 once the epoch has taken so many steps.

        `self.beats` tells the beat of any step from `since` on. For an earlier step it counts backward from there, as
        if all the steps between had the present length. The loop corrects that for the lengths that they really had.
        """
        beats = (self.first + steps + self.beats.shift) / self.beats.steps
        beat_length = self.step * self.beats.steps
        for piece, following in pairwise(self.pieces):
            # This is how many of the piece's steps were still to be taken.
            ahead = np.clip(following.first - self.first - steps, 0, following.first - piece.first)
            beats = beats - ahead * ((piece.length - self.step) / beat_length)
        return np.asarray(beats)

    def lengths(self, step: int) -> list[float]:
        """Return the lengths of step that the epoch has used before the given step, in order."""
        return [piece.length for piece in self.pieces if piece.first < step]

    # The samples.

    def sampled(self, step: int) -> bool:
        """Whether a sample is taken at a step, because the step is on the grid or is the epoch's first."""
        return step == self.first or step in self.samples

    def on_the_grid(self, time: float) -> bool:
        """Whether a time is a whole multiple of the samples' spacing. Any time is, if they go by step counts alone."""
        if not self.spacing:
            return True
        return abs(math.remainder(time, self.spacing)) <= SAMPLE_SLACK * self.step + _ROUNDING_OF_TIME * time

    def _gap_to_the_next_sample(self, time: float, wanted: float) -> float:
        """Return how long after `time` the next sample comes, for steps of about the `wanted` length."""
        # `-time % spacing` is the time up to the next multiple of the spacing.
        gap = self.spacing if self.on_the_grid(time) else -time % self.spacing
        if time == self.start and gap < _LEAST_GAP_TO_A_SAMPLE * wanted:
            return gap + self.spacing
        return gap

    # Changing the step.

    def with_length(self, step: int, wanted: float) -> Schedule:
        """Return the schedule that, from this step on, has the longest length up to `wanted` that meets the samples.

        If the samples go by time, a step must end on each of them. Let them be 1 apart, and let 0.3 be wanted. From
        t = 2, the length is 0.25, and every fourth step is sampled. From t = 2.3, the length is 0.7 / 3. That serves
        only to reach the sample at t = 3, so `until` is set to its step, where the length must be chosen again.

        The result still has the old end. The caller must set the new one with `ending_at`.
        """
        length = wanted
        samples = self.samples
        until = 0
        if self.spacing:
            gap = self._gap_to_the_next_sample(self.time(step), wanted)
            count = math.ceil(gap / wanted * (1 - _LENGTH_SLACK))
            length = gap / count
            if gap == self.spacing:
                samples = Grid(count, first=step)
            else:
                # This length serves only to reach the next sample. The grid is made wide enough to have none before it.
                until = step + count
                samples = Grid(count + 1, first=until)
        if math.isclose(length, self.step, rel_tol=_ROUNDING_OF_RATIO):
            return replace(self, samples=samples, until=until)
        return replace(self._with_new_piece(step, length), samples=samples, until=until)

    def subdivided(self, step: int, wanted: float) -> Schedule:
        """Return the schedule that, from this step on, halves each beat until its steps are no longer than `wanted`.

        This takes the place of `with_length` where the step must divide a beat, as it must if links carry packets. The
        steps come out shorter still if the present step lies within a beat, at a place where no such step would begin.

        The result still has the old end. The caller must set the new one with `ending_at`.
        """
        beat_length = self.step * self.beats.steps
        steps_per_beat = 1
        while beat_length / steps_per_beat > wanted * (1 + _LENGTH_SLACK):
            steps_per_beat *= 2
        beats = self.beats.subdivided(step, steps_per_beat)
        if beats == self.beats:
            return self
        samples = self.samples
        if self.spacing:
            # The samples stay on the same beats. In steps of the new length, beat 0 begins at the step `-beats.shift`.
            samples = Grid(samples.base * beats.steps // self.beats.steps, first=-beats.shift)
        return replace(self._with_new_piece(step, beat_length / beats.steps), samples=samples, beats=beats)

    def _with_new_piece(self, step: int, length: float) -> Schedule:
        """Return the schedule whose steps have another length from this step on. Nothing else is adjusted."""
        # A piece in which no step was taken is dropped.
        earlier = self.pieces if step > self.since else self.earlier
        return replace(self, step=length, origin=self.time(step) - step * length, since=step, earlier=earlier)

    # The delay lines.

    def with_room_in_the_lines(self, step: int) -> Schedule:
        """Return a schedule whose delay lines hold all that has been sent by that step, with room for more.

        A delay line holds a link's values for each step of its delay. Until its first message arrives, it delivers the
        value that it began with. So early in a run the line can be shorter than its delay, as long as it is lengthened
        before that message reaches its end. That saves gigabytes where the delay is millions of steps long.
        """
        return replace(self, line_steps=_SHORT_LINE + _ROOM_IN_A_LINE * math.ceil(self.time(step) / self.step))

    def lines_are_half_full(self, step: int) -> bool:
        """Whether the next stretch might fill the delay lines. A stretch at most doubles the time that has passed."""
        return 0 < self.line_steps < _SHORT_LINE / 2 + 2 * self.time(step) / self.step

    # The end of the epoch, and the next one.

    def ending_at(self, end: float | None, cap: int | None) -> Schedule:
        """Return the schedule that ends at the time `end` or at the step `cap`, whichever comes first.

        One of the two may be None. A schedule that ends at the cap ends sooner if its samples run out of room.
        """
        if end is not None:
            steps, last_length = self.steps_to(end)
            if cap is None or steps <= cap:
                return replace(self, steps=steps, last_length=last_length, horizon=end)
        assert cap is not None
        if self.latest is not None:
            last_with_room = round((self.latest - self.origin) / self.step)
            cap = min(cap, max(self.since, last_with_room))
        return replace(self, steps=cap, last_length=self.step, horizon=None)

    def steps_to(self, end: float) -> tuple[int, float]:
        """Return the step count at the time `end`, which is never below `since`, and the length of the last step."""
        steps, last_length = whole_steps(end - self.origin, self.step)
        if steps > self.since:
            return steps, last_length
        # An epoch that lasts for any time at all gets a step, however short.
        time_left = end - self.start
        if self.since == self.first and time_left > 0:
            return self.since + 1, time_left
        return self.since, self.step

    def following(self) -> Schedule:
        """Return the schedule of the next epoch, which begins where this one ends and has the same length of step.

        The caller must set its end with `ending_at`, and update the fields that count events and revisions.
        """
        end = self.end
        start = self.time(end)
        # A short last step has shifted all later steps in time.
        origin = start - end * self.step if self.ends_short else self.origin
        return replace(
            self, first=end, start=start, origin=origin, since=end, earlier=(), horizon=None, revision_step=0
        )


def _steps_in(time: Floats, elapsed: Floats, length: Floats | float) -> Floats:
    """Return how many steps of some `length` it takes to cover `time`, rounding up.

    A time that is only just past a whole number of steps is not rounded up. `time` was worked out from the time
    `elapsed`, which may be far larger, so the allowance for rounding grows with `elapsed`.
    """
    # Adding zero turns -0.0 into 0.0.
    return np.asarray(np.ceil(time / length - SAMPLE_SLACK - _ROUNDING_OF_TIME * elapsed / length) + 0.0)


def whole_steps(time: float, step: float) -> tuple[int, float]:
    """Return how many steps of the length `step` it takes to cover a time, and the length that the last one has.

    For example, a time of 2.5 in steps of 1 gives (3, 0.5), and a time of 3 gives (3, 1).
    """
    exact = time / step
    nearest = round(exact)
    if nearest and abs(exact - nearest) <= max(STEP_SLACK, _ROUNDING_OF_RATIO * exact):
        return nearest, step
    return math.ceil(exact), time - math.floor(exact) * step
