"""The forms that a param's value can have, and how its arrays and files are stored with a scenario.

Beside numbers, lists and expressions, a value may be a file's name, `{ file = ... }`, `{ shared = ... }`,
`{ series = ... }`, `{ input = ... }`, or a table by node. The functions here tell these apart without reading any data.
"""

from __future__ import annotations

import hashlib
import io
import re
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ScenarioError, suggest
from ..readers.arrays.reading import MAX_FILE_BYTES
from ..readers.text import read_bytes

# Text with such an ending is a file's name, since no expression ends like this.
_FILE_NAME = re.compile(r".\.(npy|npz|mat|mtx|csv|tsv|txt|dat)(\.gz)?$", re.IGNORECASE)
_SERIES_KEYS = {"series", "column", "node", "time", "unit", "start", "zone", "format"}
# While a program drives a run, each input that it can set has this key, whose value is the input's own dotted key.
OPEN = "(open)"
_INPUT_KEYS = {"input", "history", OPEN}
# A stored file's name begins with this many digits of a hash of its content.
_HASH_DIGITS = 16
_STORED_PREFIX = re.compile(rf"^param-[0-9a-f]{{{_HASH_DIGITS}}}-")


def file_in(value: Any) -> tuple[str, str | None] | None:
    """Return the path and the variable or column that a value names, or None if the value names no file.

    The value may be a file's name, or `{ file = ..., name = ... }`. The variable is None if it is not given.
    """
    if isinstance(value, str):
        return (value, None) if _FILE_NAME.search(value) else None
    if not (isinstance(value, dict) and isinstance(value.get("file"), str)):
        return None
    if value.keys() - {"file", "name", "shared"} or not isinstance(value.get("name", ""), str):
        raise ScenarioError("Beside `file` there may be `name`, the variable or column as text, and `shared = true`.")
    return value["file"], value.get("name")


def is_series(value: Any) -> bool:
    """Whether a value is `{ series = ... }`. Raise an error if it surely is one, but has an unknown key.

    A table by node may have a node that is called `series`, so that key alone does not decide.
    """
    if not (isinstance(value, dict) and isinstance(value.get("series"), str | list | np.ndarray)):
        return False
    unknown_keys = value.keys() - _SERIES_KEYS
    if not unknown_keys:
        return True
    # Beside a column, or beside other text that names no file, the path is no node's value.
    if file_in(value["series"]) and any(isinstance(each, str) and not file_in(each) for each in value.values()):
        unknown = min(unknown_keys)
        raise ScenarioError(f"A series has no key {unknown!r}. {suggest(unknown, sorted(_SERIES_KEYS))}")
    return False


def is_input(value: Any) -> bool:
    """Whether a value is `{ input = ... }`, which a program that drives the run can set."""
    return isinstance(value, dict) and "input" in value and value.keys() <= _INPUT_KEYS


def is_changing_input(value: Any) -> bool:
    """Whether a value is an input that a program can set now, or has set before. Any other input is a constant."""
    return is_input(value) and len(value) > 1


def is_labelled(value: Any) -> bool:
    """Whether this is a column of a DataFrame, together with the columns that may name its rows' nodes."""
    return isinstance(value, dict) and value.keys() == {"values", "labels"} and isinstance(value["labels"], dict)


def holds_series(value: Any) -> bool:
    """Whether a value is a series or an input that changes, or a list or a table in which some entry is a series."""
    if is_series(value) or is_changing_input(value):
        return True
    if not isinstance(value, dict | list):
        return False
    entries = value.values() if isinstance(value, dict) else value
    # Testing the type first keeps this quick on a long list of numbers.
    return any(type(entry) is dict and is_series(entry) for entry in entries)


def has_only_shared(value: Any) -> bool:
    """Whether a value is `{ shared = ... }`, with no other key."""
    return isinstance(value, dict) and value.keys() == {"shared"}


def is_shared(value: Any) -> bool:
    """Whether a value is marked as one for all nodes, by `{ shared = ... }` or `{ file = ..., shared = true }`."""
    is_shared_file = isinstance(value, dict) and "file" in value and value.get("shared") is True
    return has_only_shared(value) or is_shared_file


def _store(content: bytes, name: str, files: dict[str, bytes]) -> str:
    """Add the content to `files`, and return its path there, which is made of its hash and `name`."""
    digest = hashlib.sha256(content).hexdigest()[:_HASH_DIGITS]
    # A file that was stored before has a prefix already, and must not gain a second.
    stored_path = f"inputs/param-{digest}-{_STORED_PREFIX.sub('', name)}"
    files[stored_path] = content
    return stored_path


def stored_file(path: Path, files: dict[str, bytes]) -> str:
    """Add a file's content to `files`, and return the path under which it is stored."""
    return _store(read_bytes(path, MAX_FILE_BYTES), path.name, files)


def bundled(value: Any, path_of: Callable[[str], Path], files: dict[str, bytes]) -> Any:
    """Return a param's value in a form that can be saved, with its arrays and files added to `files`.

    The result refers to them by their paths in `files`, which do not depend on where they came from. `path_of` finds a
    file from the name that the scenario gives it.
    """
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        return _store(buffer.getvalue(), "array.npy", files)
    if is_series(value):
        return _bundled_series(value, path_of, files)
    if file := file_in(value):
        path, _ = file
        stored_path = stored_file(path_of(path), files)
        return stored_path if isinstance(value, str) else value | {"file": stored_path}
    if isinstance(value, dict):
        return {name: bundled(each, path_of, files) for name, each in value.items()}
    # A list of plain numbers needs no change, and may be too long to go through one call at a time.
    if isinstance(value, list) and not set(map(type, value)) <= {int, float}:
        return [bundled(each, path_of, files) for each in value]
    return value


def _bundled_series(series: dict[str, Any], path_of: Callable[[str], Path], files: dict[str, bytes]) -> dict[str, Any]:
    """Return a series with its file added to `files`, or with its points as plain lists."""
    if not isinstance(series["series"], str):
        return series | {"series": np.asarray(series["series"], object).tolist()}
    if isinstance(series.get("start"), date):
        series = series | {"start": series["start"].isoformat()}
    return series | {"series": stored_file(path_of(series["series"]), files)}
