"""Splitting delimited text into rows of cells."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import ScenarioError

# A comma comes after those that can stand beside decimal commas.
SEPARATORS = ("\t", ";", ",", "|")
# Splits nothing, since decoded text never holds it.
NO_SEPARATOR = "\x1f"

Row = tuple[int, list[str]]

_DECLARATION = re.compile(r'\s*"?sep=([^\w\n"])"?[,;\t ]*(?=\n|\Z)', re.IGNORECASE)
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")


def prepare(text: str) -> tuple[str, str | None]:
    """The text without invisible characters or Excel's `sep=` line, and the separator declared there."""
    text = _INVISIBLE.sub("", text)
    if match := _DECLARATION.match(text):
        return "\n" * match[0].count("\n") + text[match.end() :], match[1]
    return text, None


def split_rows(text: str, separator: str, path: Path, *, strict: bool = True) -> Iterator[Row]:
    """Each row that holds something, as its line number and its trimmed cells."""
    if separator != " " and '" ' in text:
        text = re.sub(rf'" +(?={re.escape(separator)}|\n|\Z)', '"', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            problem = f"Row {line} cannot be split into cells ({error}). Check that its quotation marks are paired."
            raise ScenarioError(problem, file=path) from None
