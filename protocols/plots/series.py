"""Draw the rows of an analysis, for the plots of all protocols."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from protocols.analysis.rows import Row, grouped
from protocols.arrays import Floats
from protocols.plots.style import COLOURS, POINTS
from protocols.units import format_quantity

MOST_ENTRIES_INSIDE = 6
"""A longer legend would hide the curves, and goes below them."""

_MAX_LEGEND = 12
_MAX_ERROR_BARS = 300


def column(rows: Sequence[Row], key: str) -> Floats:
    """Return one key of all rows; None becomes NaN."""
    return np.array([row[key] for row in rows], dtype=float)


def spelled(value: float | None, unit: str, error: float | None = None) -> str:
    """Return a quantity as a label."""
    return format_quantity(value, unit, error).replace("+/-", "±").replace(" u", " µ")


def by_temperature(rows: Sequence[Row], several: bool) -> dict[str, list[Row]]:
    """Return the rows under a label for each temperature, or all under "" unless `several`."""
    return grouped(rows, lambda row: spelled(row["temperature"], "K") if several else "")


def palette(count: int) -> list[Any]:
    """Return colours for some curves: distinct ones for a few, a graded scale for many."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(colormaps["viridis"](np.linspace(0.0, 0.9, count)))


def draw_curve(
    axes: Any, x: Floats, y: Floats, error: Floats, colour: Any, label: str = "", line: str = "-"
) -> None:
    """Draw values with error bars or, if they are many, as a line in an error band."""
    if len(x) <= _MAX_ERROR_BARS:
        axes.errorbar(x, y, error, color=colour, label=label, linestyle=line, linewidth=1, **POINTS)
        return
    axes.fill_between(x, y - error, y + error, color=colour, alpha=0.3, lw=0, rasterized=True)
    axes.plot(x, y, color=colour, label=label, linewidth=0.8)


def logarithmic_x(axes: Any, name: str, unit: str) -> None:
    """Make the x axis logarithmic, with ticks such as "10 MHz"."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_formatter(EngFormatter(unit))
    # Under two decades, the powers of ten alone could leave a single label.
    axes.xaxis.set_minor_formatter(EngFormatter(unit) if high < 100 * low else NullFormatter())
    if 4 * low <= high < 100 * low:
        axes.xaxis.set_minor_locator(LogLocator(subs=(2, 5) if high < 20 * low else (3,)))
    axes.set_xlabel(name)


def add_legend(axes: Any) -> None:
    """Add a legend if anything has a label; of many curves, an even selection."""
    handles, labels = axes.get_legend_handles_labels()
    if labels:
        shown = np.unique(np.linspace(0, len(labels) - 1, _MAX_LEGEND).round().astype(int))
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2, "frameon": False}
        place = below if len(shown) > MOST_ENTRIES_INSIDE else {}
        entries = [handles[i] for i in shown], [labels[i] for i in shown]
        axes.legend(*entries, fontsize="small", **place)
