"""A run's samples, divided among its epochs."""

from __future__ import annotations

import numpy as np

from ..planning.epochs import Epochs
from .samples import EpochSamples, Samples


class History:
    """All the samples of a run, with the row at which each epoch begins."""

    def __init__(self, epochs: Epochs, samples: Samples, kept: int) -> None:
        """The first `kept` samples are those of a run that is being resumed."""
        self.epochs = epochs
        self.samples = samples
        self._first_rows = [0]
        if epochs.several and kept:
            # A sample's time counts from the start of its epoch.
            times = np.concatenate([times for times, _ in samples.chunks()])
            self._first_rows = np.flatnonzero(times[:kept] == 0).tolist()

    @property
    def begun(self) -> int:
        """How many epochs have a sample."""
        last_is_empty = self._first_rows[-1] == self.samples.count
        return len(self._first_rows) - 1 if last_is_empty else len(self._first_rows)

    def clear(self) -> None:
        self.samples.keep(0)
        self._first_rows = [0]

    def open(self) -> None:
        """Begin a new epoch, to which the next samples belong."""
        if self.epochs.width > self.samples.size:
            self.samples.widen(self.epochs.width)  # Only an event that a program has added can need this.
        self._first_rows.append(self.samples.count)

    def of(self, epoch: int, size: int) -> Samples:
        """Return the samples of one epoch, whose records have `size` numbers."""
        is_last = epoch + 1 == len(self._first_rows)
        end = self.samples.count if is_last else self._first_rows[epoch + 1]
        return EpochSamples(self.samples, range(self._first_rows[epoch], end), size)
