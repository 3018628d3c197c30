"""Serves the page of one folder to browsers on this machine.

The server listens only on loopback. A page from the internet could still reach it through a host name that has been
pointed at loopback, so it also refuses every request that names another host. It serves no files, only the page and
its content.
"""

from __future__ import annotations

import contextlib
import re
import socketserver
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

from ...orchestrator.results.folder import holds_result
from ...scenario.errors import ScenarioError
from ..load import load
from ..views.interactive import document
from .follower import Follower

_LOOPBACK = "127.0.0.1"
# Any port is allowed, since a tunnel may give the page another.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
# A run that was started at the same moment gets this long to make its folder.
_PATIENCE_SECONDS = 5.0
_POLL_SECONDS = 0.1
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}


class _Handler(BaseHTTPRequestHandler):
    server: WatchServer
    timeout = 30  # the seconds that a silent connection is kept

    def do_GET(self) -> None:
        hosts = self.headers.get_all("Host") or []
        path, _, query = self.path.partition("?")
        if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0]) or not path.startswith("/"):
            self.send_error(HTTPStatus.FORBIDDEN, explain="This page is served only as 127.0.0.1 or localhost")
        elif path == "/":
            self._reply(HTTPStatus.OK, {"Content-Type": "text/html; charset=utf-8"}, self.server.page)
        elif path == "/content":
            self._reply_with_the_content(known_version=query.removeprefix("after="))
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _reply_with_the_content(self, known_version: str) -> None:
        content = self.server.follower.content()
        if content.version == known_version:
            self._reply(HTTPStatus.NO_CONTENT, {}, b"")
            return
        subject = re.sub(r"\W", "", content.subject, flags=re.ASCII)
        headers = {"Content-Type": "application/json", "X-Version": content.version, "X-Subject": subject}
        self._reply(HTTPStatus.OK, headers, content.json)

    def _reply(self, status: HTTPStatus, headers: dict[str, str], body: bytes) -> None:
        with contextlib.suppress(ConnectionError):  # The user may have closed the page meanwhile.
            self.send_response(status)
            for name, value in (_HEADERS | headers | {"Content-Length": str(len(body))}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        """Print nothing for each request."""


def _wait_for_a_result(folder: Path) -> None:
    """Wait a moment for a folder to hold a run or a study, and raise an error if it does not."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not holds_result(folder):
        if time.monotonic() > deadline:
            load(folder)  # This raises the error that says what is missing.
        time.sleep(_POLL_SECONDS)


class WatchServer(socketserver.ThreadingTCPServer):
    """The server of one folder's page. It listens from the start, and answers once `serve_forever` is called."""

    daemon_threads = True
    allow_reuse_address = True

    def __init__(self, folder: Path, port: int = 0) -> None:
        """The `port` 0 stands for any that is free."""
        self.page = document.following().encode()
        _wait_for_a_result(folder)
        self.follower = Follower(folder)
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise ScenarioError(f"It cannot be used: {error.strerror}. Choose another.", key="port") from None

    @property
    def url(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_address[1]}/"
