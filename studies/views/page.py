"""The parts of a report, and the one HTML file that they make.

A `Page` holds `Section`s, which hold figures and `PageTable`s. The template `page.html` lays them out, and escapes
everything but the figures.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ..._version import __version__
from ...orchestrator.results.run_data import RunData
from .figures import run_figures
from .figures.canvas import Size, inline_svg
from .formatting import printable, value_text

# A page shows this many rows of a table, or this many warnings, and only counts the rest.
_MOST_ROWS = 20


@dataclass
class PageTable:
    """A table on a page. Only its first `most_rows` rows are read and shown, so `rows` may be a long generator."""

    header: Sequence[str]
    rows: Iterable[Sequence[Any]]
    caption: str = ""
    total_rows: int = 0  # If this is given, the page says how many rows it left out.
    most_rows: int = _MOST_ROWS

    def __post_init__(self) -> None:
        rows = list(itertools.islice(self.rows, self.most_rows))
        self.rows = rows
        self.left_out = max(0, self.total_rows - len(rows))
        # The template aligns a column to the right if it holds no text.
        self.numeric = [not any(isinstance(row[k], str) for row in rows) for k in range(len(self.header))]


@dataclass
class Section:
    """A titled part of a page. It shows a note, then figures, then tables, and then a list of items."""

    title: str
    note: str = ""
    figures: list[tuple[str, str]] = field(default_factory=list)  # Each is a name and an <svg> element.
    charts: list[dict[str, Any]] = field(default_factory=list)  # An interactive page has these in their place.
    tables: list[PageTable] = field(default_factory=list)
    items: Sequence[str] = ()

    def add_figure(self, name: str, size: Size, draw: Callable[[Figure], object]) -> None:
        """Call `draw` on a new figure, and add that figure. `name` is its label for screen readers."""
        self.figures.append((name, inline_svg(name, size, draw)))

    def add_run_figure(self, result: RunData, kind: str) -> None:
        """Add one of the figures that `Result.plot` draws."""
        self.add_figure(kind, run_figures.size_of(result, kind), lambda figure: run_figures.fill(figure, result, kind))


def short_text(value: Any, max_length: int = 200) -> str:
    """Return a value as short printable text. The template calls this as its filter `text`."""
    return printable(value_text(value), max_length)


@dataclass
class Page:
    """The contents of a report: a header that says how things went, and then the sections."""

    name: str  # This is the scenario's name.
    kind: str  # This is "a run", "a comparison" or "a sweep".
    status: str
    verdict: str  # This sentence is the headline.
    detail: str = ""
    facts: dict[str, Any] = field(default_factory=dict)  # The header shows those that are not None.
    sections: list[Section] = field(default_factory=list)

    def add_section(self, title: str, note: str = "") -> Section:
        section = Section(title, note)
        self.sections.append(section)
        return section

    def add_warnings(self, warnings: Iterable[str]) -> None:
        """Add a section that lists each distinct warning once, unless there are no warnings."""
        distinct = list(dict.fromkeys(warnings))
        if not distinct:
            return
        items = distinct[:_MOST_ROWS]
        if len(distinct) > _MOST_ROWS:
            items.append(f"and {len(distinct) - _MOST_ROWS:,} more")
        self.add_section("Warnings").items = items

    def html(self) -> str:
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["text"] = short_text
        template = environment.from_string(source_text("page.html"))
        return template.render(page=self, style=source_text("page.css"), version=__version__)


def source_text(name: str) -> str:
    """Return the text of one of the files that pages are made from, by its path from this folder."""
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
