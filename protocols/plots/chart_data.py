"""Turn the charts that a protocol declares into scaled and labelled arrays, ready to be drawn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from protocols.analysis.rows import grouped
from protocols.arrays import Floats
from protocols.plots.series import spelled
from protocols.plots.style import si_scale
from protocols.results import Analysis, Chart, ColourMap, Curve, values_at

_MAX_MAPS = 6
# Points that leave a grid emptier than this do not lie on one, and are drawn as dots.
_MOST_CELLS_A_POINT = 4
_SPELLINGS = {"#": "Point", "thd": "THD", "ppr": "PPR", "output_ppr": "Output PPR"}


class Line(NamedTuple):
    """One curve, in the units of its axes' labels."""

    label: str
    x: Floats
    y: Floats
    error: Floats


@dataclass(frozen=True)
class CurveData:
    """The lines of a `Curve`."""

    title: str
    x_label: str
    y_label: str
    lines: list[Line]
    chart: Curve


@dataclass(frozen=True)
class MapData:
    """One map. On a grid, `z` has a row for each of `y`; otherwise x, y and z list the points."""

    title: str
    x_label: str
    y_label: str
    z_label: str
    x: Floats
    y: Floats
    z: Floats

    @property
    def is_grid(self) -> bool:
        """Whether `z` is a matrix."""
        return self.z.ndim == 2

    @property
    def largest(self) -> float:
        """The end of a colour scale whose middle is zero, so that blockade shows as such."""
        return float(np.abs(self.z[np.isfinite(self.z)]).max(initial=0.0)) or 1.0


class _Axis(NamedTuple):
    values: Floats
    scale: float
    label: str


def chart_data(charts: Sequence[Chart], analysis: Analysis) -> Iterator[CurveData | MapData]:
    """Yield what each chart shows, leaving out those that have no values yet."""
    for chart in charts:
        if isinstance(chart, Curve):
            yield from _curves(chart, analysis)
        else:
            yield from _maps(chart, analysis)


def axis_name(key: str) -> str:
    """Return the words for a chart's key, such as "Voltage on BG" for "voltages.BG"."""
    name, _, entry = key.partition(".")
    words = _SPELLINGS.get(name, name.replace("_", " ").capitalize())
    if not entry:
        return words
    if name == "voltages" or not entry.isdigit():
        return f"{words.removesuffix('s')} on {entry}"
    return f"{words.removesuffix('s')} {int(entry) + 1}"


def _curves(chart: Curve, analysis: Analysis) -> Iterator[CurveData]:
    x, y = _axis(analysis, chart.x), _axis(analysis, chart.y)
    if np.isfinite(y.values).any():
        error = np.nan_to_num(_numbers(analysis, chart.y, error=True)) / y.scale
        lines = [
            Line(label, x.values[rows], y.values[rows], error[rows])
            for label, rows in _groups(chart, analysis).items()
        ]
        yield CurveData(chart.title, x.label, y.label, lines, chart)


def _maps(chart: ColourMap, analysis: Analysis) -> Iterator[MapData]:
    axes = [_axis(analysis, key) for key in (chart.x, chart.y, chart.z)]
    if not np.isfinite(axes[2].values).any():
        return
    for label, rows in list(_groups(chart, analysis).items())[:_MAX_MAPS]:
        x, y, z = (axis.values[rows] for axis in axes)
        (across, column), (up, row) = (np.unique(each, return_inverse=True) for each in (x, y))
        if min(len(across), len(up)) > 1 and len(across) * len(up) <= _MOST_CELLS_A_POINT * len(z):
            grid = np.full((len(up), len(across)), np.nan)
            grid[row, column] = z
            x, y, z = across, up, grid
        title = ", ".join(filter(None, (chart.title, label)))
        yield MapData(title, axes[0].label, axes[1].label, axes[2].label, x, y, z)


def _unit(analysis: Analysis, key: str) -> str:
    return analysis.units.get(key.partition(".")[0], "")


def _numbers(analysis: Analysis, key: str, *, error: bool = False) -> Floats:
    return np.array(values_at(analysis.points, key, error=error), dtype=float)


def _axis(analysis: Analysis, key: str) -> _Axis:
    values = _numbers(analysis, key)
    if not (unit := _unit(analysis, key)):
        return _Axis(values, 1.0, axis_name(key))
    scale, scaled_unit = si_scale(values, unit)
    return _Axis(values / scale, scale, f"{axis_name(key)} ({scaled_unit})")


def _groups(chart: Chart, analysis: Analysis) -> dict[str, list[int]]:
    """Return the rows of each curve or map, under the words that tell it from the others."""
    columns = {key: values_at(analysis.points, key) for key in chart.by}
    varying = {key: values for key, values in columns.items() if len(set(map(str, values))) > 1}

    def words(key: str, value: object) -> str:
        if isinstance(value, list):
            return ", ".join(words(key, entry) for entry in value)
        text = spelled(value, _unit(analysis, key)) if isinstance(value, float) else str(value)
        return f"{key.partition('.')[2]} = {text}" if "." in key else text

    settings = grouped(
        range(len(analysis.points)), lambda row: str([each[row] for each in varying.values()])
    )
    groups: dict[str, list[int]] = {}
    for rows in settings.values():
        label = ", ".join(words(key, values[rows[0]]) for key, values in varying.items())
        groups.setdefault(label, []).extend(rows)
    return groups
