"""Draw the charts that a protocol declares."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import Collection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from protocols.plots.chart_data import CurveData, MapData, chart_data
from protocols.plots.series import add_legend, draw_curve, palette
from protocols.plots.style import literal, new_figure
from protocols.results import Analysis, Chart


def chart_figures(charts: Sequence[Chart], analysis: Analysis) -> dict[str, Figure]:
    """Return a figure for each chart that has anything to show, by title."""
    return {
        data.title: _curves(data) if isinstance(data, CurveData) else _map(data)
        for data in chart_data(charts, analysis)
    }


def _curves(data: CurveData) -> Figure:
    figure, axes = new_figure(size=(7.0, 4.6))
    style = "-" if data.chart.joined else "none"
    for line, colour in zip(data.lines, palette(len(data.lines)), strict=True):
        draw_curve(axes, line.x, line.y, line.error, colour, literal(line.label), style)
    axes.set(xlabel=literal(data.x_label), ylabel=literal(data.y_label))
    if data.chart.log_x and any(np.any(line.x > 0) for line in data.lines):
        axes.set_xscale("log")
    if data.chart.log_y and any(np.any(line.y > 0) for line in data.lines):
        axes.set_yscale("log")
    add_legend(axes)
    return figure


def _map(data: MapData) -> Figure:
    figure, axes = new_figure(size=(7.0, 5.0))
    colours = {"cmap": "RdBu_r", "norm": Normalize(-data.largest, data.largest)}
    mesh: Collection
    if data.is_grid:
        mesh = axes.pcolormesh(data.x, data.y, data.z, shading="nearest", **colours)
    else:
        size = min(6e4 / len(data.z), 60)
        mesh = axes.scatter(data.x, data.y, size, data.z, marker="s", linewidths=0, **colours)
    mesh.set_rasterized(True)
    axes.set(xlabel=literal(data.x_label), ylabel=literal(data.y_label), facecolor="0.8")
    axes.grid(False)
    figure.colorbar(mesh, label=literal(data.z_label))
    return figure
