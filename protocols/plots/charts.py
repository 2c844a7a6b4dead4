"""Draw the charts that a protocol declares."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure

from protocols.analysis.rows import grouped
from protocols.arrays import Floats
from protocols.plots.series import add_legend, draw_curve, palette, spelled
from protocols.plots.style import literal, new_figure, si_scale
from protocols.results import Analysis, Chart, ColourMap, Curve, values_at

_MAX_MAPS = 6
# Points that leave a grid emptier than this do not lie on one, and are drawn as dots.
_MOST_CELLS_A_POINT = 4


def chart_figures(charts: Sequence[Chart], analysis: Analysis) -> dict[str, Figure]:
    """Return a figure for each chart that has anything to show, by title."""
    figures = {}
    for chart in charts:
        shown = chart.y if isinstance(chart, Curve) else chart.z
        if not np.isfinite(_numbers(analysis, shown)).any():
            continue
        groups = _groups(chart, analysis)
        if isinstance(chart, Curve):
            figures[chart.title] = _curves(chart, analysis, groups)
            continue
        for label, rows in list(groups.items())[:_MAX_MAPS]:
            figures[", ".join(filter(None, (chart.title, label)))] = _map(chart, analysis, rows)
    return figures


def axis_name(key: str) -> str:
    """Return the words for a chart's key, such as "Voltage on BG" for "voltages.BG"."""
    name, _, entry = key.partition(".")
    words = "Point" if key == "#" else name.replace("_", " ").capitalize()
    if not entry:
        return words
    one = words.removesuffix("s")
    return (
        f"{one} on {entry}"
        if name == "voltages" or not entry.isdigit()
        else f"{one} {int(entry) + 1}"
    )


def _unit(analysis: Analysis, key: str) -> str:
    return analysis.units.get(key.partition(".")[0], "")


def _numbers(analysis: Analysis, key: str, *, error: bool = False) -> Floats:
    return np.array(values_at(analysis.points, key, error=error), dtype=float)


def _scale(analysis: Analysis, key: str) -> tuple[float, str]:
    """Return what to divide a key's values by, and their label."""
    if not (unit := _unit(analysis, key)):
        return 1.0, literal(axis_name(key))
    scale, scaled_unit = si_scale(_numbers(analysis, key), unit)
    return scale, literal(f"{axis_name(key)} ({scaled_unit})")


def _groups(chart: Chart, analysis: Analysis) -> dict[str, list[int]]:
    """Return the rows of each curve or map, under the words that tell it from the others."""
    columns = {key: values_at(analysis.points, key) for key in chart.by}
    varying = {key: values for key, values in columns.items() if len(set(map(str, values))) > 1}

    def words(key: str, value: object) -> str:
        text = spelled(value, _unit(analysis, key)) if isinstance(value, float) else str(value)
        return f"{key.partition('.')[2]} = {text}" if "." in key else text

    def label(row: int) -> str:
        return ", ".join(words(key, values[row]) for key, values in varying.items())

    return grouped(range(len(analysis.points)), label)


def _curves(chart: Curve, analysis: Analysis, groups: dict[str, list[int]]) -> Figure:
    figure, axes = new_figure(size=(7.0, 4.6))
    (x_scale, x_label), (y_scale, y_label) = _scale(analysis, chart.x), _scale(analysis, chart.y)
    x, y = _numbers(analysis, chart.x) / x_scale, _numbers(analysis, chart.y) / y_scale
    error = np.nan_to_num(_numbers(analysis, chart.y, error=True)) / y_scale
    line = "-" if chart.joined else "none"
    for (label, rows), colour in zip(groups.items(), palette(len(groups)), strict=True):
        draw_curve(axes, x[rows], y[rows], error[rows], colour, literal(label), line)
    _label(axes, x_label, y_label)
    if chart.log_x and np.any(x > 0):
        axes.set_xscale("log")
    if chart.log_y and np.any(y > 0):
        axes.set_yscale("log")
    add_legend(axes)
    return figure


def _map(chart: ColourMap, analysis: Analysis, rows: list[int]) -> Figure:
    figure, axes = new_figure(size=(7.0, 5.0))
    keys = (chart.x, chart.y, chart.z)
    scales, labels = zip(*(_scale(analysis, key) for key in keys), strict=True)
    x, y, z = (_numbers(analysis, key)[rows] / by for key, by in zip(keys, scales, strict=True))
    (across, column), (up, row) = (np.unique(each, return_inverse=True) for each in (x, y))
    colours = _colour_scale(z)
    mesh: Collection
    if min(len(across), len(up)) > 1 and len(across) * len(up) <= _MOST_CELLS_A_POINT * len(z):
        grid = np.full((len(up), len(across)), np.nan)
        grid[row, column] = z
        mesh = axes.pcolormesh(across, up, grid, shading="nearest", **colours)
    else:
        mesh = axes.scatter(x, y, min(6e4 / len(z), 60), z, marker="s", linewidths=0, **colours)
    mesh.set_rasterized(True)
    axes.set_facecolor("0.8")
    axes.grid(False)
    _label(axes, *labels[:2])
    figure.colorbar(mesh, label=labels[2])
    return figure


def _colour_scale(values: Floats) -> dict[str, Colormap | Normalize]:
    """Return colours in which white stands for zero, so that blockade shows as such."""
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0.0)) or 1.0
    return {"cmap": colormaps["RdBu_r"], "norm": Normalize(-largest, largest)}


def _label(axes: Axes, x: str, y: str) -> None:
    axes.set_xlabel(x)
    axes.set_ylabel(y)
