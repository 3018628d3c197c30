"""Makes the HTML of an interactive page, which holds all its scripts and fetches nothing from elsewhere."""

from __future__ import annotations

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

from ...._version import __version__
from ....scenario.errors import ScenarioError
from ..page import Page, PageTable, Section, short_text, source_text

_BOKEH_SCRIPTS = ("bokeh.min.js", "bokeh-api.min.js")
_LONGEST_CELL = 400
_LONGEST_PARAGRAPH = 2000


def _bokeh_scripts() -> list[str]:
    """Return the text of BokehJS, which comes with Bokeh's Python package. That package is never imported."""
    package = find_spec("bokeh")
    if not (package and package.origin):
        raise ScenarioError('This needs Bokeh. Install it with `pip install bokeh`, or with the extra "interactive".')
    folder = Path(package.origin).parent / "server" / "static" / "js"
    return [(folder / name).read_text(encoding="utf-8") for name in _BOKEH_SCRIPTS]


def _table_as_text(table: PageTable) -> dict[str, Any]:
    return {
        "caption": short_text(table.caption),
        "header": [short_text(title) for title in table.header],
        "numeric": table.numeric,
        "rows": [[short_text(value, _LONGEST_CELL) for value in row] for row in table.rows],
        "leftOut": table.left_out,
    }


def _section_as_text(section: Section) -> dict[str, Any]:
    return {
        "title": short_text(section.title),
        "note": short_text(section.note, _LONGEST_PARAGRAPH),
        "charts": section.charts,
        "tables": [_table_as_text(table) for table in section.tables if table.rows],
        "items": [short_text(item, _LONGEST_PARAGRAPH) for item in section.items],
    }


def content_of(page: Page) -> str:
    """Return all that a page shows as JSON, which is safe inside a <script> element."""
    content = {
        "name": short_text(page.name),
        "kind": page.kind,
        "status": page.status,
        "verdict": short_text(page.verdict, _LONGEST_CELL),
        "detail": short_text(page.detail.partition("\n")[0], _LONGEST_PARAGRAPH) if page.detail else "",
        "facts": [[short_text(name), short_text(value)] for name, value in page.facts.items() if value is not None],
        "sections": [_section_as_text(section) for section in page.sections],
    }
    # A name such as </script> would otherwise end the element.
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _html(content: str | None) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    scripts = [*_bokeh_scripts(), source_text("interactive/charts.js"), source_text("interactive/page.js")]
    template = environment.from_string(source_text("interactive/page.html"))
    return template.render(content=content, style=source_text("page.css"), scripts=scripts, version=__version__)


def with_content(page: Page) -> str:
    """Return the HTML of a report, which holds what it shows."""
    return _html(content_of(page))


def following() -> str:
    """Return the HTML of the page that asks its own server, again and again, for what it should show."""
    return _html(None)
