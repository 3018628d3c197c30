"""Remembers what a pure function made of small arrays. On those, NumPy's calls cost far more than their arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
_MOST_ELEMENTS, _MOST_RESULTS = 256, 1024


def _frozen(result: Any) -> Any:
    for each in result if isinstance(result, tuple) else (result,):
        if isinstance(each, np.ndarray):
            each.flags.writeable = False
    return result


def remembered(function: F) -> F:
    """Its arguments are arrays and hashable values, by position. The arrays that it gives become read-only."""
    results: dict[Hashable, Any] = {}

    @wraps(function)
    def recall(*arguments: Any) -> Any:
        parts: list[Hashable] = []
        for each in arguments:
            if not isinstance(each, np.ndarray):
                parts.append(each)
            elif each.size <= _MOST_ELEMENTS:
                parts.append((each.shape, each.dtype, each.tobytes()))
            else:
                return function(*arguments)
        if (result := results.get(key := tuple(parts))) is None:
            if len(results) >= _MOST_RESULTS:
                results.clear()
            result = results[key] = _frozen(function(*arguments))
        return result

    return cast(F, recall)
