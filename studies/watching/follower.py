"""Follows a folder, and makes its page again whenever the folder has changed. Nothing is ever written to the folder."""

from __future__ import annotations

import copy
import os
import secrets
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

from ...orchestrator.results.folder import LOG, MANIFEST, STUDY, SUMMARY, RunFolder
from ...orchestrator.results.locks import is_in_use
from ...orchestrator.results.log_file import LoggedWorker, read_log, workers_in
from ...orchestrator.results.run_data import RunData
from ...orchestrator.unfinished import NothingSoFar, result_so_far
from ...scenario.errors import ScenarioError
from ..folder import read_study
from ..load import load
from ..sweeps.sweep import JOURNAL
from ..views.formatting import value_text
from ..views.interactive import document, pages
from ..views.interactive.network import NetworkLayout
from ..views.page import Page, PageTable, Section

# After reading the samples, the follower rests for this many times as long, so that it takes little from the run.
_REST_FACTOR = 9
_LONGEST_REST_SECONDS = 60
# When one of these has changed, there may be new samples or new runs.
_SIGNS_OF_NEWS = (MANIFEST, SUMMARY, STUDY, JOURNAL, "checkpoint/latest.npz", "checkpoint/bookmark.npz")
_MOST_WORKERS_SHOWN = 64


class Content(NamedTuple):
    """What the page is to show."""

    json: bytes
    version: str  # It changes whenever the content does.
    subject: str  # It changes when another run or study has taken the folder.


def _stamp(path: Path) -> tuple[int, int] | None:
    """Return numbers that change when a file does, or None if there is no such file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _state_of(worker: LoggedWorker, is_going: bool | None, has_ended: bool) -> str:
    if worker.lost_at is not None:
        return f"lost at step {worker.lost_at:,}"
    if is_going:
        return "running"
    if has_ended:
        return "ended"
    return "not known" if is_going is None else "stopped with the run"


def _section_of_workers(workers: list[LoggedWorker], is_going: bool | None, has_ended: bool) -> Section:
    lost_first = sorted(workers, key=lambda worker: worker.lost_at is None)
    rows = (
        (each.name, _state_of(each, is_going, has_ended), each.host, str(each.pid), each.hosting, each.starts - 1)
        for each in lost_first
    )
    header = ("worker", "state", "host", "process", "agents", "restarts")
    return Section("Workers", tables=[PageTable(header, rows, "", len(workers), _MOST_WORKERS_SHOWN)])


class Follower:
    """The follower of one folder. `content` may be called from several threads."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._content: Content | None = None
        self._seen: object = None  # the state of the folder that `_content` shows
        self._subject = ""
        # The page that the samples gave when they were last read, and how things stood then.
        self._page: Page | None = None
        self._stamps_of_the_page: object = None
        self._time_reached: float | None = None
        self._layout: NetworkLayout | None = None
        self._rests_until = 0.0

    def content(self) -> Content:
        """Return what the page should show now."""
        with self._lock:
            is_going = is_in_use(self._folder)
            self._read_any_news(is_going)
            now = self._stamps_of_the_page, _stamp(self._folder / LOG), is_going
            if self._content is None or now != self._seen:
                self._seen = now
                text = document.content_of(self._with_the_present_state(is_going))
                self._content = Content(text.encode(), secrets.token_hex(8), self._subject)
            return self._content

    def _present_subject(self) -> str:
        study = read_study(self._folder)
        return str(study.get("identity", "study") if study else RunFolder(self._folder).manifest()["run"])

    def _read_any_news(self, is_going: bool | None) -> None:
        """Make the page again if the folder has changed, unless the follower is resting for the sake of the run."""
        stamps = [_stamp(self._folder / name) for name in _SIGNS_OF_NEWS]
        began = time.monotonic()
        if stamps == self._stamps_of_the_page or (is_going and began < self._rests_until):
            return
        self._stamps_of_the_page = stamps
        try:
            if (subject := self._present_subject()) != self._subject:
                self._subject = subject
                self._page = self._layout = self._time_reached = None
            self._page = self._read_the_page(is_going)
        except (ScenarioError, OSError) as error:
            # A run that goes back to take some steps again may spoil one reading. The earlier page then stays.
            if not (self._page and is_going):
                self._page = self._page_without_samples(error)
        took = time.monotonic() - began
        self._rests_until = time.monotonic() + min(_REST_FACTOR * took, _LONGEST_REST_SECONDS)

    def _read_the_page(self, is_going: bool | None) -> Page:
        folder = self._folder
        # While a run is being resumed, the folder still has the summary of its earlier part.
        is_resumed = is_going and (folder / MANIFEST).exists() and not self._has_just_ended()
        result: Any = result_so_far(folder) if is_resumed else load(folder)
        if not isinstance(result, RunData):
            return pages.page_of(result)
        self._time_reached = result.summary["time"]
        if self._layout is None and len(result.t):
            self._layout = NetworkLayout.of(result)
        return pages.page_of_a_run(result, self._layout)

    def _has_just_ended(self) -> bool:
        """Whether the summary is newer than every checkpoint, as it is just before a run lets go of its folder."""
        stamps = {name: _stamp(self._folder / name) or (0, 0) for name in _SIGNS_OF_NEWS}
        return stamps[SUMMARY] == max(stamps.values())

    def _page_without_samples(self, error: Exception) -> Page:
        if isinstance(error, NothingSoFar):
            name = RunFolder(self._folder).manifest()["name"]
            return Page(name, "a run", "unfinished", "The run has no samples to show yet.", error.problem)
        return Page(self._folder.name, "the folder", "failed", "The folder cannot be read.", str(error))

    def _with_the_present_state(self, is_going: bool | None) -> Page:
        """Return the latest page, together with what the lock and the log say of the run and its workers now."""
        assert self._page
        page = copy.copy(self._page)
        page.sections = list(page.sections)
        has_ended = page.status != "unfinished"
        if page.kind == "a run":
            self._add_what_the_log_says(page, is_going, has_ended)
        if not has_ended and is_going is not None:
            page.status = "running" if is_going else "stopped"
            if page.kind == "a run":
                self._reword_the_header(page, is_going)
            elif is_going:
                page.detail = ""
        return page

    def _add_what_the_log_says(self, page: Page, is_going: bool | None, has_ended: bool) -> None:
        entries = read_log(self._folder)
        if not has_ended:
            page.sections = [section for section in page.sections if section.title != "Warnings"]
            page.add_warnings(str(entry["event"]) for entry in entries if entry["level"] == "warning")
        if workers := workers_in(entries):
            # Several workers are the first thing to look at. A single one is the last.
            page.sections.insert(
                0 if len(workers) > 1 else len(page.sections), _section_of_workers(workers, is_going, has_ended)
            )

    def _reword_the_header(self, page: Page, is_going: bool) -> None:
        reached = (
            "has no samples to show yet"
            if self._time_reached is None
            else f"has reached t = {value_text(self._time_reached)}"
        )
        if is_going:
            page.verdict = f"The run is going, and {reached}."
            page.detail = ""
        else:
            page.verdict = f"The run has stopped without ending, and {reached}."
            page.detail = f"It was killed. `saddlenet resume {self._folder}` goes on from its last checkpoint."
