"""Puts together the report of a run that has not ended and whose samples cannot be read. It shows the run's log."""

from __future__ import annotations

from pathlib import Path

from ...orchestrator.results.folder import RunFolder
from ...orchestrator.results.log_file import read_log
from .page import Page, PageTable

_LOG_ENTRIES_SHOWN = 10
# The title of each field of the log that is shown.
_TITLES = {"timestamp": "when", "step": "step", "level": "level", "event": "event"}


def page_of_the_log(folder: Path) -> Page:
    """Return the report of a run that has not ended, and of which only the log can be read."""
    name = RunFolder(folder).manifest()["name"]
    entries = read_log(folder)
    last_step = f", and its log stops at step {entries[-1]['step']:,}" if entries else ""
    verdict = f"The run has not ended: it was killed or is still going{last_step}."
    advice = f"If it was killed, `saddlenet resume {folder}` goes on from its last checkpoint."
    report = Page(name, "a run", "unfinished", verdict, advice)
    if entries:
        section = report.add_section("The end of the log")
        rows = ([entry[field] for field in _TITLES] for entry in entries[-_LOG_ENTRIES_SHOWN:])
        section.tables.append(PageTable(list(_TITLES.values()), rows))
    report.add_warnings(entry["event"] for entry in entries if entry["level"] == "warning")
    return report
