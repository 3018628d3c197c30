"""Turns what the workers of a run with --survive have reported into epochs, as if events had been planned.

An agent is present between two samples if its worker says that it was there throughout. `spans_of` cuts the samples
wherever the agents that are present change, and `rewrite` makes an epoch of each span. Each worker's books count from
t = 0, so the books of an epoch are the difference between two of its samples.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ...agents.paper.intervals import since
from ...agents.record import Record
from ...numerics.arrays import Floats, Ints, Mask
from ...scenario.events.reading import Epoch
from ..planning.plan import Plan
from ..results.history import History
from ..results.samples import Samples

# The records are put together in blocks of about this many numbers.
_BLOCK_NUMBERS = 500_000


class Reported:
    """The samples that one worker has reported, and which of its agents were there for each."""

    def __init__(self, samples: Samples, first: Floats) -> None:
        """`samples` is where to keep them, with each one's step in the place of its time. `first` is that of step 0."""
        self._samples = samples
        self._row_of_step = {0: 0}
        # For each sample for which the worker itself was there: a bit for each agent, as the method `ran` gives them.
        self._ran: dict[int, bytes] = {}
        samples.keep(0)
        samples.append(np.zeros(1), first[None])

    def add(self, steps: Sequence[int], records: Floats, ran: Mask) -> None:
        """Keep the records of some steps.

        `ran` has a row for each step. The row says, for each agent and lastly for the worker itself, whether it was
        there all the way from the sample before.
        """
        first_row = self._samples.count
        self._samples.append(np.array(steps, np.float64), records)
        for row, (step, flags) in enumerate(zip(steps, ran, strict=True), first_row):
            self._row_of_step[step] = row
            if flags[-1]:
                self._ran[step] = np.packbits(flags[:-1]).tobytes()

    def count_as_away(self, marks: Sequence[int], first: int, last: int) -> None:
        """Count the worker as away from the last sample up to step `first`, until the next sample after step `last`.

        `marks` are the steps of all the samples.
        """
        for mark in marks[bisect(marks, first) : bisect(marks, last) + 1]:
            self._ran.pop(mark, None)

    def last(self) -> Floats:
        """Return the latest record."""
        return self._samples.last()[1]

    def ran(self, step: int) -> bytes:
        """Return a bit for each of the worker's agents: whether it was there from the sample before to that of `step`.

        The result is empty if the worker itself was away.
        """
        return self._ran.get(step, b"")

    def there(self, step: int) -> bool:
        """Whether the worker was there all the way from the sample before to that of `step`."""
        return step in self._ran

    def at_or_before(self, step: int) -> Floats:
        """Return the record of a step, or of the latest step before it that the worker has reported."""
        if step not in self._row_of_step:
            step = next(reported for reported in reversed(self._row_of_step) if reported < step)
        return self.at(step)

    def at(self, step: int) -> Floats:
        """Return the record of a step, or zeros if the worker has not reported that step."""
        if step not in self._row_of_step:
            return np.zeros(self._samples.size)
        _, records = self._samples.read(self._row_of_step[step], 1)
        return np.asarray(records[0])


def _times_with_the_same_agents(
    marks: Sequence[int], reported: Sequence[Reported], owner: Ints
) -> Iterator[tuple[list[int], Mask]]:
    """Yield each time in which the same agents ran: the steps of its samples, with both its ends, and those agents."""
    previous = 0
    for bits_by_worker, later_steps in groupby(marks, lambda step: [each.ran(step) for each in reported]):
        steps = [previous, *later_steps]
        ran = np.zeros(len(owner), bool)
        for worker, bits in enumerate(bits_by_worker):
            if bits:
                hosted = np.flatnonzero(owner == worker)
                ran[hosted] = np.unpackbits(np.frombuffer(bits, np.uint8), count=len(hosted))
        previous = steps[-1]
        yield steps, ran


@dataclass(frozen=True)
class Span:
    """A time in which the same agents were present."""

    steps: list[int]  # those of its samples, with both its ends
    epoch: Epoch
    present: Mask


def spans_of(whole: Plan, marks: Sequence[int], reported: Sequence[Reported], owner: Ints) -> tuple[list[Span], str]:
    """Cut the samples into spans. Also return why the agents that were left could not go on, or "" if they could.

    `marks` are the steps of the samples, and `owner` gives the worker of each agent.
    """
    timeline = whole.timeline

    def span_of(steps: list[int], ran: Mask) -> Span:
        # An agent that ran may still be absent, since the timeline says what goes with the agents that were lost.
        epoch = timeline.epoch_after_losing(~ran, whole.schedule.time(steps[0]))
        return Span(steps, epoch, timeline.agents.present(epoch.left))

    spans: list[Span] = []
    undisturbed = [span_of([0], np.ones(len(owner), bool))]
    for steps, ran in _times_with_the_same_agents(marks, reported, owner):
        span = span_of(steps, ran)
        if not span.present[: whole.model.nodes].any():
            return spans or undisturbed, f"No node was left after step {steps[0]}."
        if spans and (span.present == spans[-1].present).all():
            spans[-1].steps.extend(steps[1:])
        else:
            spans.append(span)
    if not spans:
        return undisturbed, ""
    workers_left = np.array([each.there(marks[-1]) for each in reported])
    reason = timeline.why_not_held(span_of(spans[-1].steps, workers_left[owner]).epoch)
    if reason:
        return spans, f"The agents that are left cannot solve their problem. {reason}"
    return spans, ""


def _costs(plan: Plan, theta: Floats) -> Floats:
    cost_functions = plan.model.probes()[0]
    return cost_functions(theta)[0]


def _changes_of_cost(whole: Plan, variant: Plan, theta: Floats) -> Floats:
    """Return how much higher each node's cost is in a `variant` of the problem than in the `whole` one.

    They differ where, for example, a generator has taken its fixed cost with it. The workers know nothing of such a
    change, since a constant moves no agent.
    """
    if variant is whole:
        return np.zeros(whole.model.nodes)
    with np.errstate(all="ignore"):
        return np.nan_to_num(_costs(variant, theta) - _costs(whole, theta))


def _matching_places(whole: Plan, plan: Plan, present: Mask) -> tuple[Ints, Ints]:
    """Return where the numbers of the agents that are `present` lie in the record of `plan`, and in that of `whole`."""
    layout = whole.layout
    on_links = whole.elements_on_links(present)
    kept = {space: np.flatnonzero(on_links.get(space, present[holder])) for space, holder in layout.holders.items()}
    in_the_epoch = []
    in_the_whole = []
    for name, space in layout.spaces.items():
        in_the_epoch.append(plan.layout.sections[name].start + np.arange(len(kept[space])))
        in_the_whole.append(layout.sections[name].start + kept[space])
    return np.concatenate(in_the_epoch), np.concatenate(in_the_whole)


def rewrite(history: History, spans: Sequence[Span], at: Callable[[Sequence[int]], Floats]) -> None:
    """Make the history that of a run with an epoch for each span. `at` gives the whole records of some steps."""
    epochs = history.epochs
    whole = epochs.whole
    epochs.restart_with([span.epoch for span in spans])
    history.clear()
    heard_columns = whole.network.heard_columns(whole.links.lanes)
    block_rows = max(1, _BLOCK_NUMBERS // whole.layout.size)
    for number, span in enumerate(spans):
        if number:
            epochs.begin_after_event()
            history.open()
        plan = epochs.plan(number)
        opening = Record(whole.layout, at(span.steps[:1])[0])
        samples = history.of(number, plan.layout.size)
        in_the_epoch, in_the_whole = _matching_places(whole, plan, span.present)
        changes = _changes_of_cost(whole, epochs.variant(), opening["theta"])
        for first in range(0, len(span.steps), block_rows):
            steps = span.steps[first : first + block_rows]
            reported = Record(whole.layout, at(steps))
            if changes.any():
                reported["objective"][:] += changes
            if number:
                # The workers' books count from t = 0, and this epoch's must count from its own start.
                reported = since(opening, plan.schedule.start, reported, heard_columns)
            records = np.zeros((len(steps), plan.layout.size))
            records[:, in_the_epoch] = reported.values[:, in_the_whole]
            samples.append(plan.schedule.elapsed_at(steps), records)
