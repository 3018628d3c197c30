"""A sparse matrix as a list of its entries.

SciPy's sparse matrices are not used here, since SciPy takes longer to import than a small run takes, and since a
network may have thousands of tiny matrices, on each of which SciPy spends most of its time checking.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .arrays import NO_FLOATS, NO_INTS, Floats, Ints, add_by, owners, spans, starts


class Sparse(NamedTuple):
    """A matrix whose entries are sorted by row and then by column. No entry is zero, and no two share a place."""

    height: int
    width: int
    row: Ints
    column: Ints
    value: Floats

    @classmethod
    def of(cls, dense: Floats) -> Sparse:
        row, column = np.nonzero(dense)
        height, width = dense.shape
        return cls(height, width, row, column, dense[row, column])

    @classmethod
    def from_entries(cls, height: int, width: int, row: Ints, column: Ints, value: Floats) -> Sparse:
        """Return the matrix with these entries, which may be in any order. Entries in one place are added."""
        place = row * width + column
        if (place[1:] <= place[:-1]).any():
            place, place_of_entry = np.unique(place, return_inverse=True)
            row, column = np.divmod(place, width)
            value = add_by(place_of_entry, value, len(place))
        kept = value != 0
        return cls(height, width, row[kept], column[kept], value[kept])

    @classmethod
    def scaled_identity(cls, size: int, factor: float) -> Sparse:
        places = np.arange(size if factor else 0)
        return cls(size, size, places, places, np.full(len(places), factor))

    @classmethod
    def side_by_side(cls, height: int, blocks: Sequence[Sparse]) -> Sparse:
        """Return the matrix that has the columns of each block in turn. All the blocks have this height."""
        rows = [NO_INTS]
        columns = [NO_INTS]
        values = [NO_FLOATS]
        width = 0
        for block in blocks:
            rows.append(block.row)
            columns.append(block.column + width)
            values.append(block.value)
            width += block.width
        row = np.concatenate(rows)
        order = row.argsort(kind="stable")
        return cls(height, width, row[order], np.concatenate(columns)[order], np.concatenate(values)[order])

    def dense(self) -> Floats:
        matrix = np.zeros((self.height, self.width))
        matrix[self.row, self.column] = self.value
        return matrix

    def row_lengths(self) -> Ints:
        """Return the number of entries in each row."""
        return np.bincount(self.row, minlength=self.height)

    def rows(self, which: Ints) -> Sparse:
        """Return the matrix of the rows with these numbers, in this order. A row may be taken more than once."""
        lengths = self.row_lengths()
        entries = spans(starts(lengths)[which], lengths[which])
        return Sparse(len(which), self.width, owners(lengths[which]), self.column[entries], self.value[entries])

    def times(self, other: Sparse) -> Sparse:
        """Return the product of this matrix and another."""
        # Each entry of this matrix multiplies one row of the other.
        rows = other.rows(self.column)
        products = self.value[rows.row] * rows.value
        return Sparse.from_entries(self.height, other.width, self.row[rows.row], rows.column, products)

    def transposed(self) -> Sparse:
        return Sparse.from_entries(self.width, self.height, self.column, self.row, self.value)
