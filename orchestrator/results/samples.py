"""Where the sampled records are kept while a run goes on: in memory, or appended to a file.

A *sample*, or row, is a time and the record at that time. The time counts from the start of the sample's epoch, so an
epoch's first row is the one whose time is zero.

`Samples` and `SpooledSamples` hold rows. The other classes are views: of one epoch's rows, or of the numbers that
belong to some members of a batch, whose runs are joined in one model.
"""

from __future__ import annotations

import os
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from ...agents.record import Record
from ...numerics.arrays import Floats, Ints, Mask
from ..errors import RunFailure
from .atomic import make_file, make_folder, sync
from .checksums import RowChecksums, checksums_of

# Rows are read and written in chunks of about this size.
_CHUNK_BYTES = 4 << 20


class Samples:
    """Samples that are held in memory, in the blocks in which they were appended."""

    def __init__(self, size: int) -> None:
        """`size` is the count of numbers in a record."""
        self.size = size
        self.count = 0
        self._chunk_rows = max(1, _CHUNK_BYTES // (8 * size + 8))
        self._blocks: list[tuple[Floats, Floats]] = []  # the times and the records of each
        self._block_ends: list[int] = []  # the number of the row after each block

    def append(self, times: Floats, records: Floats) -> None:
        if len(times):
            self._blocks.append((times, records))
            self.count += len(times)
            self._block_ends.append(self.count)

    def keep(self, count: int) -> None:
        """Forget all but the first `count` rows."""
        while self.count > count:
            times, records = self._blocks.pop()
            self.count = self._block_ends.pop() - len(times)
            still_wanted = max(0, count - self.count)
            self.append(times[:still_wanted], records[:still_wanted])

    def widen(self, size: int) -> None:
        """Make room for records of `size` numbers, by filling out the records so far with zeros."""
        self._blocks = [(times, widened(records, size)) for times, records in self._blocks]
        self.size = size

    def blocks(self, first: int, count: int) -> list[tuple[Floats, Floats]]:
        """Return the times and the records of `count` rows from row `first` on, block by block and without copying."""
        low = bisect_right(self._block_ends, first)
        high = bisect_left(self._block_ends, first + count) + 1
        parts = []
        for (times, records), end in zip(self._blocks[low:high], self._block_ends[low:high], strict=True):
            start = end - len(times)
            wanted = slice(max(first - start, 0), first + count - start)
            parts.append((times[wanted], records[wanted]))
        return parts

    def read(self, first: int, count: int) -> tuple[Floats, Floats]:
        """Return the times and the records of `count` rows from row `first` on."""
        parts = self.blocks(first, count)
        if len(parts) == 1:
            return parts[0]
        times, records = map(end_to_end, zip(*parts, strict=True))
        if count == self.count:
            # All the rows have just been joined. They are kept as one block, so that the next read copies nothing.
            self._blocks = [(times, records)]
            self._block_ends = [count]
        return times, records

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield the times and the records of all the rows, a few megabytes at a time."""
        firsts = range(0, self.count, self._chunk_rows)
        return (self.read(first, min(self._chunk_rows, self.count - first)) for first in firsts)

    def records(self, read: Callable[[Floats], Record]) -> Iterator[tuple[Floats, Record]]:
        """Yield the same as `chunks`, but with each stack of records made into a `Record` by the function `read`."""
        return ((times, read(values)) for times, values in self.chunks())

    def so_far(self) -> Samples:
        """Return a copy that shares the present records, and to which rows can be appended separately."""
        copy = Samples(self.size)
        copy._blocks = list(self._blocks)
        copy._block_ends = list(self._block_ends)
        copy.count = self.count
        return copy

    def first(self) -> Floats:
        """Return the first record."""
        _, records = self.read(0, 1)
        return np.asarray(records[0])

    def last(self) -> tuple[float, Floats]:
        """Return the time and the record of the last row."""
        times, record = self.ends()
        return float(times[0]), record

    def ends(self) -> tuple[Floats, Floats]:
        """Return the same as `last`, with the time in an array. Runs that ended at different times have one each."""
        times, records = self.read(self.count - 1, 1)
        return times, records[0]

    def spread(self, most: int) -> list[Floats]:
        """Return at most `most` records, from rows that are evenly spaced between the first and the last."""
        rows = np.linspace(0, self.count - 1, min(self.count, most)).round().astype(int).tolist()
        return [self.read(row, 1)[1][0] for row in rows]

    def sync(self) -> None:
        """Make the rows so far outlast a crash, if they are in a file."""


class DamagedSamples(RunFailure):
    """A file of samples no longer holds what was written to it."""

    def __init__(self, path: Path, row: int, how: str) -> None:
        self.finding = f"sample {row + 1:,} in {path} {how}"
        super().__init__(f"The samples are damaged: {self.finding}. `saddlenet resume` works them out again.")


class SpooledSamples(Samples):
    """Samples in a file. Every row that is read is checked for damage.

    A row is made of little-endian doubles: the time, and then the record.
    """

    def __init__(self, size: int, path: Path) -> None:
        super().__init__(size)
        self._path = path
        self._row_bytes = 8 * (size + 1)
        make_folder(path.parent)
        make_file(path)
        self._checksums = RowChecksums(path)
        self.count = min(self._rows_in_file(), self._checksums.count)

    def _rows_in_file(self) -> int:
        return self._path.stat().st_size // self._row_bytes

    def append(self, times: Floats, records: Floats) -> None:
        try:
            for first in range(0, len(times), self._chunk_rows):
                chunk = slice(first, first + self._chunk_rows)
                rows = np.ascontiguousarray(np.column_stack([times[chunk], records[chunk]]), "<f8")
                with self._path.open("r+b") as file:
                    file.seek((self.count + first) * self._row_bytes)
                    file.write(rows.data)
                self._checksums.write(self.count + first, rows)
        except OSError as error:
            raise RunFailure(
                f"The samples cannot be written to {self._path}: {error.strerror}. Make room, then resume."
            ) from None
        self.count += len(times)

    def keep(self, count: int) -> None:
        self.count = min(count, self.count)
        os.truncate(self._path, self.count * self._row_bytes)
        self._checksums.keep(self.count)

    def widen(self, size: int) -> None:
        draft = self._path.with_stem(f"{self._path.stem}-widened")
        try:
            wider = SpooledSamples(size, draft)
            wider.keep(0)
            for times, records in self.chunks():
                wider.append(times, widened(records, size))
            os.replace(draft, self._path)
            os.replace(checksums_of(draft), checksums_of(self._path))
        except OSError as error:
            raise RunFailure(f"The samples cannot be written to {draft}: {error.strerror}.") from None
        self.size = size
        self._row_bytes = wider._row_bytes
        self._checksums = RowChecksums(self._path)

    def _read_unchecked(self, first: int, count: int) -> Floats:
        try:
            numbers = np.fromfile(self._path, "<f8", count * (self.size + 1), offset=first * self._row_bytes)
        except OSError as error:
            raise DamagedSamples(self._path, first, f"cannot be read ({error.strerror or error})") from None
        if numbers.nbytes < count * self._row_bytes:
            raise DamagedSamples(self._path, self._rows_in_file(), "is missing")
        return numbers.reshape(count, self.size + 1)

    def read(self, first: int, count: int) -> tuple[Floats, Floats]:
        if first + count > self._checksums.count:
            raise DamagedSamples(self._path, self._checksums.count, "is missing")
        rows = self._read_unchecked(first, count)
        damaged = self._checksums.first_damaged(first, rows)
        if damaged is not None:
            raise DamagedSamples(self._path, damaged, "does not match its checksum")
        return rows[:, 0].copy(), rows[:, 1:]

    def verify(self, count: int) -> None:
        """Raise `DamagedSamples` unless the first `count` rows are there, as they were written."""
        if self.count < count:
            raise DamagedSamples(self._path, self.count, "is missing, or its checksum is")
        for first in range(0, count, self._chunk_rows):
            self.read(first, min(self._chunk_rows, count - first))

    def add_missing_checksums(self) -> None:
        """Take on trust the rows that have no checksum, because an earlier release wrote them."""
        total = self._rows_in_file()
        for first in range(self.count, total, self._chunk_rows):
            self._checksums.write(first, self._read_unchecked(first, min(self._chunk_rows, total - first)))
        self.count = total

    def sync(self) -> None:
        sync(self._path)
        self._checksums.sync()


class EpochSamples(Samples):
    """A view of the rows of one epoch among the samples of the `whole` run.

    The run's rows are wide enough for any of its epochs. This epoch's records are the first `size` numbers of each.
    """

    def __init__(self, whole: Samples, rows: range, size: int) -> None:
        super().__init__(size)
        self._whole = whole
        self._first = rows.start
        self.count = len(rows)

    def append(self, times: Floats, records: Floats) -> None:
        self._whole.append(times, widened(records, self._whole.size))
        self.count += len(times)

    def keep(self, count: int) -> None:
        self._whole.keep(self._first + count)
        self.count = count

    def read(self, first: int, count: int) -> tuple[Floats, Floats]:
        times, records = self._whole.read(self._first + first, count)
        return times, records[:, : self.size]


class _LazyRecords:
    """A stand-in for the array `joined[:, places]`, which copies out each section of the records when it is first read.

    It can be indexed only as a `Record` does that, with `[..., section]`.
    """

    def __init__(self, joined: Floats, places: Ints, past_the_end: Mask | None) -> None:
        """`past_the_end` marks, by sample and run, the records that are to read as NaN."""
        self._joined = joined
        self._places = places
        self._past_the_end = past_the_end
        self._sections: dict[tuple[int, int], Floats] = {}
        self.shape = (len(joined), *places.shape)

    def __getitem__(self, index: tuple[object, slice]) -> Floats:
        section = index[1]
        key = section.start, section.stop
        if key not in self._sections:
            # The copy has the runs innermost in memory, since NumPy is slow along a short axis.
            values = self._joined.take(self._places[..., section].T, axis=1)
            if self._past_the_end is not None:
                np.copyto(values, np.nan, where=self._past_the_end[:, None])
            self._sections[key] = values.swapaxes(1, -1)
        return self._sections[key]


class MemberSamples(Samples):
    """A view of the samples of one member of a batch, or of several members, among the `joined` samples of them all."""

    def __init__(self, joined: Samples, places: Ints, count: int | None = None) -> None:
        """`places` says where each number of a member's record lies in a joined record.

        For several members it has a row for each, and so has every sample. `count` limits the view to the first rows.
        """
        super().__init__(places.shape[-1])
        self._joined = joined
        self._places = places
        self.count = count or joined.count

    def read(self, first: int, count: int) -> tuple[Floats, Floats]:
        blocks = [(times, records.take(self._places, axis=1)) for times, records in self._joined.blocks(first, count)]
        times, records = map(end_to_end, zip(*blocks, strict=True))
        return times, records

    def records(self, read: Callable[[Floats], Record]) -> Iterator[tuple[Floats, Record]]:
        first = 0
        for times, records in self._joined.blocks(0, self.count):
            past_the_end = self._past_the_end(np.arange(first, first + len(times)))
            yield times, read(cast(Floats, _LazyRecords(records, self._places, past_the_end)))
            first += len(times)

    def _past_the_end(self, rows: Ints) -> Mask | None:
        """Mark, by row and run, the samples that come after the run's own end. Return None if all ended together."""
        return None


class RaggedSamples(MemberSamples):
    """A view of the samples of several members that ended at different times, each after its own count of rows.

    After a member's own end, the method `records` gives NaN for it.
    """

    def __init__(self, joined: Samples, places: Ints, counts: Ints) -> None:
        super().__init__(joined, places, int(counts.max()))
        self._counts = counts

    def _past_the_end(self, rows: Ints) -> Mask | None:
        return rows[:, None] >= self._counts

    def ends(self) -> tuple[Floats, Floats]:
        last_rows = self._counts - 1
        last_times = np.empty(len(last_rows))
        last_records = np.empty(self._places.shape)
        first = 0
        for times, records in self._joined.blocks(0, self.count):
            ending_here = np.flatnonzero((first <= last_rows) & (last_rows < first + len(records)))
            rows = last_rows[ending_here] - first
            last_times[ending_here] = times[rows]
            last_records[ending_here] = records[rows[:, None], self._places[ending_here]]
            first += len(records)
        return last_times, last_records


def end_to_end(pieces: Sequence[Floats], axis: int = 0) -> Floats:
    """Concatenate arrays, but return a single array as it is, without copying it."""
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis)


def widened(records: Floats, width: int) -> Floats:
    """Return the records filled out with zeros, so that each has `width` numbers."""
    if records.shape[-1] == width:
        return records
    result = np.zeros((*records.shape[:-1], width))
    result[..., : records.shape[-1]] = records
    return result
