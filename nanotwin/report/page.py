"""Build one HTML page that needs no other file. All text is escaped."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from protocols.records.files import write_new

if TYPE_CHECKING:
    from jinja2 import Template
    from matplotlib.figure import Figure


@cache
def _template() -> "Template":
    import jinja2

    loader = jinja2.PackageLoader("nanotwin.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return environment.get_template("page.html")


class Page:
    """A title followed by blocks, in the order in which they are added."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        """Start a section."""
        self._blocks.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        """Add a paragraph; line breaks are kept."""
        self._blocks.append({"kind": "text", "text": text})

    def warnings(self, warnings: Iterable[str]) -> None:
        """Add a marked list of warnings, if there are any."""
        if lines := list(dict.fromkeys(warnings)):
            self._blocks.append({"kind": "warnings", "lines": lines})

    def table(
        self, headers: Sequence[str], rows: Iterable[Sequence[object]], title: str = ""
    ) -> None:
        """Add a table; a long one scrolls."""
        cells = [list(row) for row in rows]
        self._blocks.append({"kind": "table", "headers": headers, "rows": cells, "title": title})

    def facts(self, facts: Mapping[str, object], title: str = "") -> None:
        """Add names beside their values."""
        self.table((), facts.items(), title)

    def figure(self, figure: "Figure", caption: str = "") -> None:
        """Add a plot."""
        from protocols.plots.style import to_png

        image = base64.b64encode(to_png(figure)).decode("ascii")
        self._blocks.append({"kind": "figure", "image": image, "caption": caption})

    def figures(self, figures: Mapping[str, "Figure"]) -> None:
        """Add plots, each with its key as the caption."""
        for caption, figure in figures.items():
            self.figure(figure, caption)

    def html(self, *, fragment: bool = False) -> str:
        """Return the page; a fragment suits a notebook cell."""
        return _template().render(title=self.title, blocks=self._blocks, fragment=fragment)

    def save(self, path: Path | str) -> Path:
        """Write the page to a new file."""
        return write_new(path, self.html())
