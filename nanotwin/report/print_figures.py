"""Save figures at the size at which a journal prints them."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from protocols.errors import InputError
from protocols.plots.series import MOST_ENTRIES_INSIDE
from protocols.records.files import require_new, write_new
from protocols.units import parse_quantity

_FORMATS = (".pdf", ".svg", ".png")
_INCH = 0.0254
# In inches: narrower panels are stacked, since their labels would leave no room for the data.
_NARROWEST_PANEL = 2.0
# In inches: the height that each entry adds to a legend of two columns.
_LEGEND_ENTRY = 0.07
_STYLE: dict[Any, object] = {
    "font.size": 7,
    "axes.titlesize": 7,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
    # Journals ask for text that stays text, in embedded TrueType fonts.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
}


def save_for_print(
    draw: Callable[[], dict[str, Figure]], path: Path, width: str | float
) -> list[Path]:
    """Write each figure that `draw` returns to a new file; `width` is in m, or text with a unit."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path} names no figure format; end it in {', '.join(_FORMATS)}.")
    metres = parse_quantity(width, "m") if isinstance(width, str) else width
    if not 0.04 <= metres <= 0.5:
        raise InputError(f'A figure is 40 to 500 mm wide, not {width!r}; write it like "86 mm".')
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figures = draw()
        if not figures:
            raise InputError("This run has no points yet, so there is nothing to draw.")
        paths = [path] if len(figures) == 1 else [_titled(path, title) for title in figures]
        for each in paths:
            require_new(each)
        for each, figure in zip(paths, figures.values(), strict=True):
            _fit(figure, metres / _INCH)
            image = io.BytesIO()
            figure.savefig(image, format=path.suffix[1:].lower(), dpi=600)
            write_new(each, image.getvalue())
    return paths


def _titled(path: Path, title: str) -> Path:
    words = re.sub(r"[^\w.-]+", "-", title.lower()).strip("-")
    return path.with_name(f"{path.stem}-{words}{path.suffix}")


def _fit(figure: Figure, width: float) -> None:
    """Give a figure a width in inches, keeping the shape of its panels."""
    panels = [axes for axes in figure.axes if axes.get_subplotspec() is not None]
    specs = [spec for axes in panels if (spec := axes.get_subplotspec()) is not None]
    rows, columns = specs[0].get_geometry()[:2] if specs else (1, 1)
    old_width, old_height = figure.get_size_inches()
    if len(panels) == columns == 2 and panels[0].get_shared_y_axes().joined(*panels):
        # A histogram beside a trace has no scale of its own, so the two count as one panel.
        columns = 1
    shape = (old_height / rows) / (old_width / columns)
    if columns > 1 and width / columns < _NARROWEST_PANEL:
        # Twin axes share a cell. The panels keep their reading order.
        cells = sorted({(spec.rowspan.start, spec.colspan.start) for spec in specs})
        grid = figure.add_gridspec(len(cells), 1)
        for axes, spec in zip(panels, specs, strict=True):
            axes.set_subplotspec(grid[cells.index((spec.rowspan.start, spec.colspan.start))])
        rows, columns, shape = len(cells), 1, min(shape, 0.6)
    legends = [axes.get_legend() for axes in panels]
    entries = [len(legend.get_texts()) for legend in legends if legend is not None]
    below = sum(count for count in entries if count > MOST_ENTRIES_INSIDE) * _LEGEND_ENTRY
    figure.set_size_inches(width, rows * max(shape * width / columns, 1.1) + 0.3 + below)
