"""The fields of a MATPOWER case, from a .m file or a MAT-file, before they are checked."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import ScenarioError
from ...notes import Kind, Note
from ..arrays import matfile
from ..arrays.matfile_values import Field
from ..text import MAX_FILE_BYTES, counted, listed, quoted, read_bytes, read_text
from .matlab_script import Script
from .matlab_source import Statement, statements

MAX_STATEMENTS = 10_000

# Where the fields are plain variables of a .m file, any other variable is only a step of its calculation.
_PLAIN_FIELDS = ("version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline")
_MOST_LINES_LISTED = 6


@dataclass(frozen=True)
class Fields:
    """What a case file sets, such as `bus` and `baseMVA`."""

    values: dict[str, Field]  # by name, with a dot before the name of a field within a field
    prefix: str  # what the file writes before a field's name: "mpc.", another struct, or nothing


def read_fields(path: Path, needed: Mapping[str, Collection[int] | None], notes: list[Note]) -> Fields:
    """Return the fields of a case in a .m file or a MAT-file.

    `needed` maps each table in use to its columns in use, or to None for all of them. A statement that may change
    those columns, and cannot be interpreted, is refused.
    """
    data = read_bytes(path, MAX_FILE_BYTES)
    is_version_4 = path.name.lower().endswith((".mat", ".mat.gz")) and matfile.is_version_4(data)
    if not (is_version_4 or matfile.has_version_5_header(data) or matfile.has_version_7_3_header(data)):
        return _from_text(path, needed, notes)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _from_mat_file(data)
    except ScenarioError as error:
        raise ScenarioError(error.problem, file=path) from None
    except Exception as error:  # zlib, SciPy and h5py raise many kinds.
        problem = f"The MAT-file is damaged or cut short ({quoted(error, 100)}). Copy or save it again."
        raise ScenarioError(problem, file=path) from None


def fields_of_a_table(table: Mapping[str, Any]) -> Fields:
    """Return the fields of a case that is written in the scenario itself. A field that is not a matrix becomes None."""
    values: dict[str, Field] = {}
    for name, value in table.items():
        try:
            matrix = value if isinstance(value, str) else np.atleast_2d(np.array(value, np.float64))
        except (TypeError, ValueError, OverflowError):
            matrix = None
        values[name] = None if isinstance(matrix, np.ndarray) and matrix.ndim > 2 else matrix
    return Fields(values, "")


def _from_mat_file(data: bytes) -> Fields:
    """Return the fields of the struct `mpc`, or else plain variables, or else the fields of the only struct."""
    if data.startswith(b"\x89HDF", matfile.HDF5_OFFSET):
        # h5py takes long to import.
        from ..arrays import matfile_hdf5

        names = matfile_hdf5.hdf5_names(data)
        structs = matfile_hdf5.hdf5_structs(data)
        read = matfile_hdf5.hdf5_fields
    else:
        names = matfile.mat_names(data)
        structs = matfile.mat_structs(data)
        read = matfile.mat_fields
    if "mpc" in structs:
        return Fields(read(data, "mpc"), "mpc.")
    if "bus" in names:
        return Fields(read(data, None), "")
    if len(structs) == 1:
        return Fields(read(data, structs[0]), f"{structs[0]}.")
    held = listed(names) or "nothing"
    raise ScenarioError(f"This MAT-file holds {held}, and no struct called mpc. Save the case under that name.")


def _from_text(path: Path, needed: Mapping[str, Collection[int] | None], notes: list[Note]) -> Fields:
    """Return the fields that the statements of a .m file leave behind."""
    text = read_text(path, notes)
    if path.suffix.lower() == ".py" or not re.search(r"bus\s*=", text):
        problem = "This is not a MATPOWER case: it sets no mpc.bus. Name a .m or .mat file, such as savecase writes."
        raise ScenarioError(problem, file=path)
    source = list(islice(statements(text, path), MAX_STATEMENTS + 1))
    if len(source) > MAX_STATEMENTS:
        problem = f"The case is over the limit of {MAX_STATEMENTS:,} statements. Write it out with savecase."
        raise ScenarioError(problem, file=path)
    prefix = _prefix(source)
    script = Script(path, {prefix + table: columns for table, columns in needed.items()})
    script.run(source)
    if script.changed_lines:
        _note_changes(script.changed_lines, path, notes)
    variables: dict[str, Field] = dict(script.workspace.values)
    variables.update({name: written.strip("'\"") for name, written in script.workspace.texts.items()})
    if not prefix:
        return Fields({name: variables[name] for name in _PLAIN_FIELDS if name in variables}, prefix)
    own = {name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)}
    return Fields(own, prefix)


def _note_changes(changed_lines: list[int], path: Path, notes: list[Note]) -> None:
    lines = ", ".join(map(str, changed_lines[:_MOST_LINES_LISTED]))
    if len(changed_lines) > _MOST_LINES_LISTED:
        lines += ", ..."
    changes = counted(len(changed_lines), "statement")
    notes.append(Note(Kind.READING, f"{path.name}: applied {changes} changing the data (line {lines})"))


def _prefix(source: list[Statement]) -> str:
    """Return what comes before the tables' names: `mpc.`, another struct, or nothing in the first case format."""
    # A function says what it returns. In a script, the assignment to `bus` tells.
    if source and (header := re.match(r"function\b([^=]*)=", source[0].code)):
        outputs = re.findall(r"\w+", header[1])
        if outputs:
            return "" if "bus" in outputs else f"{outputs[0]}."
    found = (re.match(r"(\w+\.|)bus\s*=", statement.code) for statement in source)
    prefixes = [match[1] for match in found if match]
    return "mpc." if "mpc." in prefixes or not prefixes else prefixes[-1]
