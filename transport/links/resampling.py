"""What the delay lines hold, read between its stages, for a step of another length.

Within a step, a signal is the parabola through its first stage, the mean of its middle ones and its last. No parabola
spans two steps, so a kink between them does no harm.
"""

from __future__ import annotations

import numpy as np

from ...agents.arrays import Floats, Ints, owners, spans, starts
from .model import Links


def _parabolas(state: Floats, first: Ints, last: Ints, stages: int) -> Floats:
    """The coefficients for the steps that begin at the cells `first`, in channels that end at the cells `last`."""
    start, end = state[first], state[np.minimum(first + max(stages - 1, 1), last)]
    middle = (state[first + 1] + state[first + 2]) / 2 if stages == 4 else (start + end) / 2
    return np.array([start, 4 * (middle - start) - (end - start), 2 * ((end - middle) - (middle - start))])


class Past:
    """Of the channels that carry no packets. Time counts in steps, and is 0 where the state was saved."""

    def __init__(self, links: Links, state: Floats, offsets: tuple[float, ...], closed: bool = False) -> None:
        """`offsets` are the method's. A state is `closed` if it was saved at an event, and so a stage earlier."""
        self._state, self._offsets, self._stages = state, np.array(offsets), len(offsets)
        self._own = np.flatnonzero(links.remembered(self._stages))
        self._steps, self._begin = self._places(links)
        self._last = self._begin + self._steps * self._stages
        channel, step = owners(self._steps), spans(0 * self._steps, self._steps)
        first = self._begin[channel] + closed + step * self._stages
        self._past = _parabolas(state, first, self._last[channel], self._stages)

    def _places(self, links: Links) -> tuple[Ints, Ints]:
        """How many steps each channel holds, and its first cell."""
        cells = (links.delay * self._stages + links.remembered(self._stages)).ravel()[self._own]
        return (cells - 1) // self._stages, starts(links.state_sizes(self._stages).ravel())[self._own]

    def _at(self, channel: Ints, step: Ints, time: Floats) -> Floats:
        """By the parabola of that step, or of the oldest."""
        step = np.clip(step, -self._steps[channel], -1)
        constant, slope, bend = self._past[:, starts(self._steps)[channel + 1] + step]
        return np.asarray(constant + (time - step) * (slope + (time - step) * bend))

    def _cells(self, steps: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """For every stage of so many steps back: its channel, its place there, its step and which stage it is."""
        channel, place = owners(steps * self._stages), spans(0 * steps, steps * self._stages)
        return channel, place, place // self._stages - steps[channel], place % self._stages

    def for_a_short_step(self, share: float) -> Floats:
        """The state from which to take that share of a step. It serves for no step after that."""
        state, (channel, place, step, stage) = self._state.copy(), self._cells(self._steps)
        later = np.append(self._offsets, 1.0)[stage + 1]
        state[self._begin[channel] + place + 1] = self._at(channel, step, step + share * later)
        return state

    def for_steps_of(self, ratio: float, links: Links) -> Floats:
        """The state of the same links under steps that are `ratio` times as long. None of them carries packets."""
        state, (steps, begin) = np.zeros(links.state_sizes(self._stages).sum()), self._places(links)
        channel, place, step, stage = self._cells(steps)
        state[begin[channel] + place] = self._within(channel, ratio * (step + self._offsets[stage]), stage)
        state[begin + steps * self._stages] = self._state[self._last]
        return state

    def _within(self, channel: Ints, time: Floats, stage: Ints) -> Floats:
        # A step's last stage belongs to what came before it.
        return self._at(channel, np.floor(time + np.where(stage, -1e-9, 1e-9)).astype(np.int64), time)

    def at_an_event(self, ratio: float, links: Links, closed: Floats, share: float) -> Floats:
        """The `closed` state, for steps `ratio` times as long. A `share` of a step may have led to it from this one."""
        (steps, begin), stages = self._places(links), self._stages
        state = closed.copy() if ratio == 1 else np.zeros(links.state_sizes(stages).sum())
        channel, place, step, stage = self._cells(steps)
        time = share + ratio * (step + self._offsets[stage])
        values = self._within(channel, time, stage)
        if share:
            latest = closed.copy()
            latest[self._last + 1 - stages] = self._state[self._last]
            constant, slope, bend = _parabolas(latest, self._last + 1 - stages, self._last, stages)[:, channel]
            values = np.where(time > 0, constant + time / share * (slope + time / share * bend), values)
        state[begin[channel] + place + 1] = values
        return state
