"""Describe a chart to plotly.js, the library that draws it in the browser."""

import base64
import html
import math

import numpy as np
from matplotlib.colors import to_hex

from protocols.arrays import Floats
from protocols.plots.chart_data import CurveData, Line, MapData
from protocols.plots.series import palette

Json = dict[str, object]

# A browser draws lines and maps of any size quickly, but slows down with each marker and trace.
_MOST_MARKERS = 4000
_MOST_ERROR_BARS = 1000
_MOST_TRACES = 24
_COLOUR_SCALE = [
    [0, "#053061"],
    [0.25, "#4393c3"],
    [0.5, "#f7f7f7"],
    [0.75, "#d6604d"],
    [1, "#67001f"],
]


def plotly_figure(data: CurveData | MapData, run: str) -> Json:
    """Return the title, traces and layout of a chart. A zoom lasts while `run` and the units do."""
    x_axis: Json = {"title": {"text": _as_text(data.x_label)}, "exponentformat": "SI"}
    y_axis: Json = {"title": {"text": _as_text(data.y_label)}, "exponentformat": "SI"}
    if isinstance(data, CurveData):
        traces, stride = _curve_traces(data)
        x_axis["type"] = "log" if data.chart.log_x else "linear"
        y_axis["type"] = "log" if data.chart.log_y else "linear"
    else:
        traces, stride = _map_traces(data)
    layout = {
        "xaxis": x_axis,
        "yaxis": y_axis,
        "uirevision": f"{run} {data.x_label} {data.y_label}",
        "showlegend": len(traces) > 1,
        "plot_bgcolor": "#fff" if isinstance(data, CurveData) else "#ccc",
        "margin": {"t": 30, "r": 20, "b": 50, "l": 70},
    }
    if isinstance(data, MapData):
        x_axis["showgrid"] = y_axis["showgrid"] = x_axis["zeroline"] = y_axis["zeroline"] = False
    title = data.title if stride == 1 else f"{data.title} (one point in {stride} is drawn)"
    return {"key": data.title, "title": title, "data": traces, "layout": layout}


def _curve_traces(data: CurveData) -> tuple[list[Json], int]:
    lines, count = data.lines, sum(len(line.x) for line in data.lines)
    if len(lines) > _MOST_TRACES:
        lines = [_as_one(lines[:-1]), lines[-1]]
    stride = 1 if data.chart.joined else math.ceil(count / _MOST_MARKERS)
    mode = (
        ("lines+markers" if count <= _MOST_MARKERS else "lines") if data.chart.joined else "markers"
    )
    traces = []
    for line, colour in zip(lines, map(to_hex, palette(len(lines))), strict=True):
        trace: Json = {"type": "scatter", "mode": mode, "name": _as_text(line.label)}
        trace |= {"x": _packed(line.x[::stride]), "y": _packed(line.y[::stride])}
        trace |= {"line": {"color": colour, "width": 1.5}, "marker": {"color": colour, "size": 5}}
        if count <= _MOST_ERROR_BARS:
            trace["error_y"] = {"array": _packed(line.error), "thickness": 1, "width": 2}
        traces.append(trace)
    return traces, stride


def _as_one(lines: list[Line]) -> Line:
    """Return many lines as one, with gaps between them."""
    x, y, error = (
        np.concatenate([np.append(getattr(line, part), np.nan) for line in lines])
        for part in ("x", "y", "error")
    )
    return Line("earlier", x, y, error)


def _map_traces(data: MapData) -> tuple[list[Json], int]:
    stride = 1 if data.is_grid else math.ceil(len(data.z) / _MOST_MARKERS)
    x, y, z = (_packed(values[::stride]) for values in (data.x, data.y, data.z))
    bar = {"title": {"text": _as_text(data.z_label), "side": "right"}}
    colours: Json = {"colorscale": _COLOUR_SCALE, "colorbar": bar}
    if data.is_grid:
        colours |= {"zmin": -data.largest, "zmax": data.largest}
        return [{"type": "heatmap", "x": x, "y": y, "z": z, **colours}], stride
    marker = colours | {"color": z, "cmin": -data.largest, "cmax": data.largest, "symbol": "square"}
    return [{"type": "scatter", "mode": "markers", "x": x, "y": y, "marker": marker}], stride


def _packed(values: Floats) -> Json:
    """Return an array in plotly's binary form, which is compact and can hold NaN."""
    content = base64.b64encode(np.ascontiguousarray(values, "<f8").tobytes()).decode("ascii")
    return {"dtype": "f8", "bdata": content, "shape": ", ".join(map(str, values.shape))}


def _as_text(label: str) -> str:
    """Plotly reads tags in a label, so a user's text is escaped."""
    return html.escape(label, quote=False)
