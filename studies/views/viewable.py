"""The methods that a run, a comparison and a sweep all offer: an HTML report, CSV files and data frames."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import export
from .files import Place, output_folder, write_page

if TYPE_CHECKING:
    from .page import Page


class Viewable(ABC):
    """A result that can be reported and exported. A subclass supplies the report's page and the tables."""

    folder: Path | None

    @abstractmethod
    def _page(self) -> Page:
        """Return the contents of the report."""

    @abstractmethod
    def _tables(self) -> dict[str, export.Table]:
        """Return the tables by name. The first table is the default of `to_pandas`."""

    def _for_a_page(self) -> Any:
        """Return the result in the form that an interactive page is made from."""
        return self

    def _tables_on_request(self) -> dict[str, export.Table]:
        """Return any further tables, which are written only if they are asked for by name."""
        return {}

    def report(self, out: Place | None = None, *, force: bool = False, interactive: bool = False) -> Path:
        """Write one HTML page that opens offline, and return its path.

        Args:
            out: The file to write. The default is `report.html` in the result's folder, or `report-interactive.html`.
            force: Whether to replace a file of the default name that you wrote or edited yourself.
            interactive: Whether to write the page that has zoom, names on hover and a slider for the time. That needs
                saddlenet's extra `interactive`.
        """
        if interactive:
            from .interactive import document, pages

            html = document.with_content(pages.page_of(self._for_a_page()))
        else:
            html = self._page().html()
        return write_page(html, interactive, out, self.folder, force)

    def export(self, out: Place | None = None, *, only: Sequence[str] | None = None, force: bool = False) -> list[Path]:
        """Write tidy CSV files, and return their paths.

        Args:
            out: The folder to write them into. The default is the result's folder.
            only: The names of the tables to write. By default every table that has rows is written, apart from those
                of the recorded states, and from `sends` if the links carry no packets.
            force: Whether to replace a file of the same name that you wrote or edited yourself.
        """
        tables = self._tables() | (self._tables_on_request() if only else {})
        return export.write_tables(tables, only, output_folder(out, self.folder), force)

    def to_pandas(self, table: str | None = None) -> Any:
        """Return one of the tables of `export` as a DataFrame.

        Args:
            table: The table's name. The default for a run is `theta`. The default for a comparison or a sweep has a
                row for each run.
        """
        tables = self._tables() | self._tables_on_request()
        return export.data_frame(tables, table or next(iter(tables)))
