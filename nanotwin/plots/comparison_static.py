"""Static points of data and twin: curves, maps, or one against the other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from calibration.verdict import Match
from protocols.analysis.rows import grouped
from protocols.arrays import Floats
from protocols.plots.style import COLOURS, POINTS, literal, new_figure, si_axis, si_scale
from protocols.signals import Signal, Sinusoid
from protocols.units import format_quantity

RESIDUAL = "(data − twin)\n/ error"

_MOST_COLUMNS = 3
_MOST_CURVES = 21
_MOST_WIRINGS = 3
# The colours of a map's residuals end at this many errors.
_RESIDUAL_RANGE = 5.0


@dataclass(frozen=True, eq=False)
class _Setting:
    """A voltage or the temperature at each point. Electrodes that move together are one setting."""

    name: str
    label: str
    unit: str
    values: Floats


class _Points:
    """The static points of one wiring as arrays, with the settings that differ between them."""

    def __init__(self, matches: Sequence[Match]) -> None:
        # The first reading of a point is its mean.
        readings = [
            (m.observation.value, m.observation.variance, m.value, m.variance, m.residual)
            for m in matches
        ]
        means = np.array([[part[0] for part in each] for each in readings]).T
        self.data, data_variance, self.twin, twin_variance, self.residual = means
        self.data_error, self.twin_error = np.sqrt(data_variance), np.sqrt(twin_variance)
        self.quantity = matches[0].observation.probe.quantity
        self.voltages = _moving_voltages(matches)
        # Thermometer readings wander, so the temperature that was asked for comes first.
        baths = [m.point.stimulus.temperature or m.point.trace.temperature or 0.0 for m in matches]
        self.temperature = _Setting("T", "Temperature", "K", np.array(baths))

    @property
    def settings(self) -> list[_Setting]:
        """All that differ between the points."""
        return [*self.voltages, *[self.temperature] * bool(np.ptp(self.temperature.values))]

    def lines_along(self, swept: _Setting) -> dict[tuple[float, ...], list[int]]:
        """Return the points that differ only in one setting, by the values of the others."""
        others = [each.values for each in self.settings if each is not swept]
        return grouped(range(len(self.data)), lambda at: tuple(float(each[at]) for each in others))


def static_figures(matches: Sequence[Match]) -> dict[str, Figure]:
    """Return a figure for each way in which the chip was wired, by title."""
    wirings = grouped(matches, lambda match: match.observation.probe.stimulus.roles)
    if len(wirings) > _MOST_WIRINGS:
        # Such as a check of all pairs of leads, where each wiring has a few points.
        by_quantity = grouped(matches, lambda match: match.observation.probe.quantity)
        return {
            f"{quantity} of twin against data": _against_each_other(_Points(same))
            for quantity, same in by_quantity.items()
        }
    figures = {}
    for roles, same in wirings.items():
        title, figure = _figure(_Points(same))
        ends = f"{roles.input} to {roles.output}" if roles.input else f"at {roles.output}"
        figures[f"{ends}, {title}" if len(wirings) > 1 else title] = figure
    return figures


def mark_two_errors(panel: Axes) -> None:
    """Shade the band in which 95 % of the residuals of a true model lie."""
    panel.axhspan(-2, 2, color="0.5", alpha=0.15, linewidth=0)
    panel.axhline(0, color="0.4", linewidth=0.8)


def _figure(points: _Points) -> tuple[str, Figure]:
    settings = points.settings
    if settings:
        swept = min(settings, key=lambda each: len(points.lines_along(each)))
        lines = len(points.lines_along(swept))
        if lines <= _MOST_CURVES and lines < len(points.data):
            return "data (points) and twin (lines)", _curves(points, swept)
    if len(settings) == 2:
        return "maps of data and twin", _maps(points)
    return "twin against data", _against_each_other(points)


def _moving_voltages(matches: Sequence[Match]) -> list[_Setting]:
    stimuli = [match.observation.probe.stimulus for match in matches]
    roles = stimuli[0].roles
    levels = {
        name: tuple(_level(each.signal(name)) for each in stimuli) for name in roles.electrodes
    }
    settings = []
    for values, names in grouped(levels, levels.__getitem__).items():
        if np.ptp(values):
            name = literal(" and ".join(names))
            label = f"Bias on {name}" if roles.input in names else f"Control {name}"
            settings.append(_Setting(name, label, "V", np.array(values)))
    return settings


def _level(signal: Signal) -> float:
    return signal.offset if isinstance(signal, Sinusoid) else signal.extremes()[0]


def _curves(points: _Points, swept: _Setting) -> Figure:
    """Draw the response against the swept setting, with a column for each of a few temperatures."""
    baths = points.temperature.values
    is_split = swept is not points.temperature and len(set(baths)) <= _MOST_COLUMNS
    columns = list(dict.fromkeys(baths)) if is_split else [None]
    layout = {"squeeze": False, "sharex": True, "sharey": "row", "height_ratios": (2.5, 1)}
    figure, axes = new_figure(2, len(columns), size=(2 + 4 * len(columns), 5.4), **layout)
    name, unit = points.quantity.capitalize(), points.quantity.unit
    size = si_axis(axes[0, 0], "y", name, [points.data, points.twin], unit)
    axes[1, 0].set_ylabel(RESIDUAL)
    named = [one for one in (points.voltages if is_split else points.settings) if one is not swept]
    colours: dict[tuple[float, ...], int] = {}
    for bath, (top, bottom) in zip(columns, axes.T, strict=True):
        scale = si_axis(bottom, "x", swept.label, swept.values, swept.unit)
        top.set_title("" if bath is None else format_quantity(bath, "K"))
        mark_two_errors(bottom)
        lines = [
            each for each in points.lines_along(swept).values() if bath in (None, baths[each[0]])
        ]
        for line in lines:
            held = tuple(float(one.values[line[0]]) for one in named)
            number = colours.setdefault(held, len(colours))
            parts = [
                f"{one.name} = {format_quantity(at, one.unit)}"
                for one, at in zip(named, held, strict=True)
            ]
            label = ", ".join(parts) if len(parts) <= 2 else f"setting {number + 1}"
            colour, order = (
                COLOURS[number % len(COLOURS)],
                sorted(line, key=swept.values.__getitem__),
            )
            x, twin, error = (
                swept.values[order] / scale,
                points.twin[order],
                points.twin_error[order],
            )
            measured = points.data[order] / size, points.data_error[order] / size
            top.errorbar(x, *measured, color=colour, label=label, **POINTS)
            top.plot(x, twin / size, "-" if len(line) > 1 else "_", color=colour, linewidth=1)
            band = (twin - error) / size, (twin + error) / size
            top.fill_between(x, *band, color=colour, alpha=0.25, linewidth=0)
            bottom.plot(x, points.residual[order], "o", markersize=3.5, color=colour)
        if 1 < len(lines) <= len(COLOURS):
            top.legend(fontsize="small")
    return figure


def _maps(points: _Points) -> Figure:
    """Draw data, twin and residuals over two settings; only the replayed points are coloured."""
    # Stability diagrams have the bias upwards.
    x, y = sorted(points.settings, key=lambda each: each.label.startswith("Bias"))
    figure, axes = new_figure(1, 3, size=(13, 4), sharex=True, sharey=True)
    size, unit = si_scale([points.data, points.twin], points.quantity.unit)
    reach = float(np.abs([points.data, points.twin]).max()) / size or 1.0
    response = f"{points.quantity.capitalize()} ({unit})"
    panels = (
        ("Data", points.data / size, reach, response),
        ("Twin", points.twin / size, reach, response),
        ("Residuals", points.residual, _RESIDUAL_RANGE, RESIDUAL.replace("\n", " ")),
    )
    y_scale = si_axis(axes[0], "y", y.label, y.values, y.unit)
    (xs, column), (ys, row) = (np.unique(each.values, return_inverse=True) for each in (x, y))
    for panel, (title, values, limit, label) in zip(axes, panels, strict=True):
        x_scale = si_axis(panel, "x", x.label, x.values, x.unit)
        norm = Normalize(-limit, limit)
        if len(xs) * len(ys) <= len(values):
            grid = np.full((len(ys), len(xs)), np.nan)
            grid[row, column] = values
            drawn = panel.pcolormesh(xs / x_scale, ys / y_scale, grid, cmap="RdBu_r", norm=norm)
        else:
            area = min(25_000 / len(values), 40)
            places = x.values / x_scale, y.values / y_scale
            drawn = panel.scatter(*places, area, values, marker="s", cmap="RdBu_r", norm=norm, lw=0)
            panel.set_facecolor("0.85")
        panel.set_title(title)
        panel.grid(visible=False)
        figure.colorbar(drawn, ax=panel, label=label)
    return figure


def _against_each_other(points: _Points) -> Figure:
    """Draw the twin against the data, for points that lie on no curve or map."""
    figure, (top, bottom) = new_figure(2, 1, size=(6, 6), sharex=True, height_ratios=(2.5, 1))
    both, unit = np.array([points.data, points.twin]), points.quantity.unit
    size = si_axis(bottom, "x", f"Measured {points.quantity}", both, unit)
    si_axis(top, "y", f"Twin's {points.quantity}", both, unit)
    style = POINTS | {"markersize": 2.5, "capsize": 0, "color": COLOURS[0]}
    top.errorbar(*both / size, points.twin_error / size, points.data_error / size, **style)
    top.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    bottom.plot(points.data / size, points.residual, "o", markersize=2.5, color=COLOURS[0])
    bottom.set_ylabel(RESIDUAL)
    mark_two_errors(bottom)
    return figure
