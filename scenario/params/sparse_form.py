"""Reads a param that is written as a sparse matrix: `{ shape = [m, n], rows = ..., columns = ..., values = ... }`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics.arrays import NO_FLOATS, Floats, Ints
from ...numerics.sparse import Sparse
from ..errors import ScenarioError
from ..limits import MAX_ENTRIES

_KEYS = {"shape", "rows", "columns", "values"}
# A matrix from Python stays sparse if it has more elements than this, and if at most this share of them is not zero.
# Any other matrix is quicker to multiply as a dense one.
_MOST_ELEMENTS_MADE_DENSE = 2_000
_DENSEST = 0.15


def is_sparse(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == _KEYS


def is_worth_keeping_sparse(shape: tuple[int, ...], entries: int) -> bool:
    elements = float(np.prod(shape, dtype=np.float64))
    return len(shape) == 2 and elements > _MOST_ELEMENTS_MADE_DENSE and entries <= _DENSEST * elements


def sparse_form(shape: tuple[int, int], rows: Ints, columns: Ints, values: Floats) -> dict[str, Any]:
    """Return the matrix that has these entries as it is written in a scenario."""
    return {"shape": list(shape), "rows": rows, "columns": columns, "values": values}


def read_sparse(value: dict[str, Any], read_array: Callable[[Any], Floats]) -> Sparse:
    """Return the matrix that a param describes. `read_array` gives the numbers of a list, an array or a file."""

    def numbers(key: str) -> Floats:
        is_empty_list = isinstance(value[key], list) and not value[key]
        return NO_FLOATS if is_empty_list else read_array(value[key]).ravel()

    shape, rows, columns, values = map(numbers, ("shape", "rows", "columns", "values"))
    if len(shape) != 2 or (shape != np.round(shape)).any() or not 1 <= shape.min() <= shape.max() <= MAX_ENTRIES:
        raise ScenarioError(f"The `shape` of a sparse matrix is two whole numbers from 1 to {MAX_ENTRIES:,}.")
    if not len(rows) == len(columns) == len(values):
        lengths = f"{len(rows):,}, {len(columns):,} and {len(values):,}"
        raise ScenarioError(f"`rows`, `columns` and `values` have {lengths} numbers. Give each entry one of each.")
    height, width = map(int, shape)
    for key, places, size in (("rows", rows, height), ("columns", columns, width)):
        if ((places != np.round(places)) | (places < 0) | (places >= size)).any():
            raise ScenarioError(f"The `{key}` of this sparse matrix must be whole numbers from 0 to {size - 1:,}.")
    if not np.isfinite(values).all():
        raise ScenarioError("One of the `values` of this sparse matrix is not finite. Give it a number.")
    return Sparse.from_entries(height, width, rows.astype(np.int64), columns.astype(np.int64), values)
