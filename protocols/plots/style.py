"""The look that all plots share. Figures are made without pyplot, so they need no display."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from protocols.units import si_prefix

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""

POINTS: dict[str, Any] = {"fmt": "o", "markersize": 3.5, "capsize": 2, "elinewidth": 1}
"""Options of `Axes.errorbar` for measured values."""

DPI = 130
_SHEET = 14 * DPI


class _NotebookFigure(Figure):
    """A figure that a notebook shows, although pyplot has not registered its display."""

    def _repr_png_(self) -> bytes:
        return to_png(self)


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes, as `Figure.subplots` gives them; `size` is in inches."""
    size = size or (1.2 + 4.8 * columns, 1.4 + 2.6 * rows)
    figure = _NotebookFigure(figsize=size, dpi=DPI, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in figure.axes:
        panel.set_prop_cycle(color=COLOURS)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def si_scale(values: ArrayLike, unit: str) -> tuple[float, str]:
    """Return what to divide values by, and the unit they then have, such as (1e-12, "pA")."""
    sizes = np.abs(np.asarray(values, dtype=float))
    scale, prefix = si_prefix(float(sizes[np.isfinite(sizes)].max(initial=0.0)))
    return scale, prefix.replace("u", "µ") + unit.replace("Ohm", "Ω")


def si_axis(axes: Any, which: str, name: str, values: ArrayLike, unit: str) -> float:
    """Label the "x" or "y" axis like "Current (pA)"; return what to divide the values by."""
    scale, scaled_unit = si_scale(values, unit)
    getattr(axes, f"set_{which}label")(f"{name} ({scaled_unit})")
    return scale


def literal(text: object) -> str:
    """Return a user's text so that matplotlib neither typesets it nor hides it from a legend."""
    escaped = str(text).encode("utf-8", "replace").decode("utf-8").replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def mark_as_simulated(figure: Figure) -> None:
    """Say so in a corner, so that the figure cannot pass for a measurement once it is copied."""
    # As the figure's own label it gets room from the layout, at any size.
    figure.supxlabel("Simulated", x=0.99, ha="right", fontsize="small", color="0.4", style="italic")


def to_png(figure: Figure) -> bytes:
    """Return a figure as a PNG image."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which says enough.
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure.savefig(image, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def contact_sheet(figures: Mapping[str, Figure]) -> bytes:
    """Return one PNG image of titled figures, two abreast where they are narrow enough."""
    tiles = []
    for title, figure in figures.items():
        if not figure.get_suptitle():
            figure.suptitle(literal(title), fontweight="bold")
        tiles.append(Image.open(io.BytesIO(to_png(figure))))
    width = max(max(tile.width for tile in tiles), min(sum(tile.width for tile in tiles), _SHEET))
    places, left, top, right, bottom = [], 0, 0, 0, 0
    for tile in tiles:
        if left + tile.width > width:
            left, top = 0, bottom
        places.append((left, top))
        left += tile.width
        right, bottom = max(right, left), max(bottom, top + tile.height)
    sheet = Image.new("RGB", (right, bottom), "white")
    for tile, place in zip(tiles, places, strict=True):
        sheet.paste(tile, place)
    image = io.BytesIO()
    sheet.save(image, format="png", compress_level=3)
    return image.getvalue()
