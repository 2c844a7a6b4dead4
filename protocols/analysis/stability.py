"""Tell whether a chip stayed the same during a run, from settings that were measured again."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from protocols.analysis.harmonics import resolvable_harmonics, spectrum
from protocols.analysis.noise import SIGNIFICANCE, widened
from protocols.analysis.rows import UNKNOWN, Row, entries, grouped
from protocols.analysis.sine_metrics import frequency_of
from protocols.analysis.static import mean_responses
from protocols.arrays import Floats
from protocols.measurement import Point, Request
from protocols.results import Column
from protocols.signals import Constant, Sinusoid
from protocols.trace import Estimate, jackknife_error
from protocols.units import format_quantity

if TYPE_CHECKING:
    from protocols.analysis.changes import Finding, Series

REFERENCE = "reference"
"""The label of a reference point."""

FALSE_ALARM = 0.02
"""The most that a steady chip with honest errors is called unstable."""

STABILITY_COLUMNS = (
    Column("stable", bool, "", "Whether repeated settings agree; null if none can be compared"),
    Column("relative_change", float, "", "If not, their change as a share of their size"),
    Column("changed_between", list[int], "", "The points, from 1, between which it showed"),
    Column("references_after", list[int], "", "The points measured before each reference"),
    Column("reference_currents", list[float], "A", "Its mean, or its sine's A_1", error=True),
    Column("reference_voltages", list[float], "V", 'The same with read = "voltage"', error=True),
)

# The parts of a sine's response that are compared. The first gets half the chance of an alarm.
_SINE_PARTS = (
    *("fundamental", "fundamental's phase-shifted part", "mean"),
    *("second harmonic", "second harmonic", "third harmonic", "third harmonic"),
)
# No reading is exact to better than this share, not even one without noise.
_ROUNDING = 1e-6
# Errors with more degrees of freedom than this need no help from those of other points.
_WELL_KNOWN = 14


def is_reference(point: Point | Request) -> bool:
    """Tell whether a point is there only to show whether the chip changed."""
    return bool(point.labels.get(REFERENCE))


@dataclass(frozen=True)
class Stability:
    """What the repeated settings of a run say about its chip.

    Attributes
    ----------
    stable
        None if no setting was measured twice with a known error.
    change
        How far they moved, as a share of their size; 0 unless unstable.
    between
        The numbers of the points, without references, between which that showed.
    witnesses
        Two points of one setting that show it.
    """

    stable: bool | None = None
    change: float = 0.0
    between: tuple[int, ...] = ()
    warnings: tuple[str, ...] = ()
    witnesses: tuple[Point, ...] = ()

    def doubt(self, value: float) -> float:
        """Return the error of a derived value that may mix the chip's states: half their change."""
        return abs(value) * self.change / 2

    def widen(self, estimate: Estimate) -> Estimate:
        """Return an estimate with that error added."""
        return widened(estimate, self.doubt(estimate.value))

    def entries(self) -> Row:
        """Return its part of a summary."""
        found = {"relative_change": self.change, "changed_between": list(self.between)}
        return {"stable": self.stable} | (found if self.stable is False else {})


class _Part(NamedTuple):
    """One number of each repeated point, with the size against which its change is judged."""

    name: str
    value: Floats
    error: Floats
    size: Floats


def repeated_settings(points: Sequence[Point]) -> list[list[int]]:
    """Return the indices of the points that share a setting, for each that occurs again."""
    groups = grouped(range(len(points)), lambda index: _setting(points[index]))
    return [group for group in groups.values() if len(group) > 1]


def check_stability(points: Sequence[Point]) -> Stability:
    """Compare the points of a run, references included, that share their setting."""
    groups = [
        known
        for group in repeated_settings(points)
        if len(known := [index for index in group if len(points[index].trace.weights) > 1]) > 1
    ]
    trials = [
        (finding._replace(chance=finding.chance / share), series, part)
        for kind in grouped(groups, lambda group: _has_sine(points[group[0]])).values()
        for share, finding, series, part in _findings(points, kind)
    ]
    if not trials:
        return Stability()
    finding, series, part = min(trials, key=lambda trial: trial[0].chance)
    if finding.chance > FALSE_ALARM:
        return Stability(True, warnings=_blind_reference(points))
    return _describe(points, finding, series, part)


def reference_entries(points: Sequence[Point]) -> Row:
    """Return the references of a run as lists for its summary; nothing if it has none."""
    places = [index for index, point in enumerate(points) if is_reference(point)]
    if not places:
        return {}
    own = [points[index] for index in places]
    name = f"reference_{own[0].trace.quantity}"
    return {
        "references_after": [index - number for number, index in enumerate(places)],
        **entries(name, _response(own)),
    }


def _setting(point: Point) -> Hashable:
    stimulus = point.stimulus
    # A level that was stepped up and down again may differ in its last digits.
    signals = tuple(
        round(signal.level * 1e9) if isinstance(signal, Constant) else (signal, stimulus.cycle_time)
        for signal in stimulus.voltages
    )
    return signals, stimulus.temperature, stimulus.roles.output, stimulus.roles.unconnected


def _has_sine(point: Point) -> bool:
    drive = point.stimulus.drive
    is_sine = isinstance(drive, Sinusoid) and drive.amplitude != 0
    return is_sine and resolvable_harmonics(point.trace, frequency_of(point.stimulus)) >= 3


def _response(points: Sequence[Point]) -> Estimate:
    """Return the mean of each point of one setting or, under a sine, its fundamental."""
    if not _has_sine(points[0]):
        return mean_responses([point.trace for point in points])
    first = _sine_parts(points, [len(points)])[0]
    return Estimate(first.value, first.error)


def _sine_parts(points: Sequence[Point], sizes: Sequence[int]) -> list[_Part]:
    """Return the `_SINE_PARTS` of points that are sorted into settings of these sizes."""
    spectra = [spectrum(one.trace, 3, frequency_of(one.stimulus)) for one in points]
    fundamentals = np.array([each.phasors[0, 0] for each in spectra])
    usual = np.repeat(np.add.reduceat(fundamentals, np.cumsum([0, *sizes[:-1]])), sizes)
    values, errors = [], []
    for each, angle in zip(spectra, np.angle(usual), strict=True):
        # Turned so that the usual fundamental is real, and a change of its size is in one part.
        turned = np.ascontiguousarray(each.phasors * np.exp(-1j * angle)).view(np.float64)
        stack = np.insert(turned, 2, each.offsets, axis=1)
        values.append(stack[0])
        errors.append(np.hypot(jackknife_error(stack[1:]), each.systematic * abs(turned[0, 0])))
    columns = zip(_SINE_PARTS, np.array(values).T, np.array(errors).T, strict=True)
    return [
        _Part(name, value, error, np.maximum(np.abs(value), np.abs(fundamentals)))
        for name, value, error in columns
    ]


def _findings(
    points: Sequence[Point], groups: Sequence[Sequence[int]]
) -> Iterator[tuple[float, "Finding", "Series", _Part]]:
    """Yield the strongest finding in each part of the response, with its share of the chance."""
    from protocols.analysis.changes import Series

    sizes, moments = [len(group) for group in groups], np.concatenate(groups)
    own = [points[index] for index in moments]
    if _has_sine(own[0]):
        parts = _sine_parts(own, sizes)
    else:
        value, error = mean_responses([point.trace for point in own])
        parts = [_Part(str(own[0].trace.quantity), value, error, np.abs(value))]
    settings = np.repeat(np.arange(len(groups)), sizes)
    watched = np.bincount(settings, [is_reference(point) for point in own])[settings] > 0
    weights = np.array([point.trace.weights.sum() * point.stimulus.cycle_time for point in own])
    electrons = np.array([point.trace.resolution for point in own])
    for number, part in enumerate(parts):
        variance, freedom = _variances(own, part.error**2, weights, settings)
        variance += electrons**2 + (_ROUNDING * part.size) ** 2
        # A setting counts if all its values are known, and it shows anything at all.
        is_known = np.bincount(settings, ~np.isfinite(part.value + variance)) == 0
        chosen = (is_known & (np.bincount(settings, variance > 0) > 0))[settings]
        if chosen.any():
            series = Series(settings, moments, part.value, variance, freedom, weights).only(chosen)
            share = 1.0 if len(parts) == 1 else 0.5 / (len(parts) - 1 if number else 1)
            finding = series.strongest_finding(watched[chosen])
            yield share, finding, series, part._replace(size=part.size[chosen])


def _variances(
    points: Sequence[Point], variance: Floats, weights: Floats, settings: np.ndarray
) -> tuple[Floats, Floats]:
    """Return the variances and their degrees of freedom; those from few repeats help each other."""
    from scipy.special import fdtri

    from protocols.analysis.variances import EXACT, moderated

    traces = [point.trace for point in points]
    freedom = np.array(
        [EXACT if one.details.get("stated_error") else len(one.weights) - 1.0 for one in traces]
    )
    # One setting has one noise, so that its variances differ only by how long each was averaged.
    own_freedom = np.bincount(settings, freedom).astype(float)
    density = np.bincount(settings, freedom * variance * weights) / own_freedom
    rough = np.flatnonzero((density > 0) & (own_freedom <= 2 * _WELL_KNOWN))
    usual, pooled = moderated(density[rough], own_freedom[rough])
    # A setting that is plainly noisier than the others keeps its own noise.
    fits = density[rough] < usual * fdtri(own_freedom[rough], pooled, 0.99)
    gained = np.ones_like(density)
    density[rough[fits]], gained[rough[fits]] = usual[fits], (pooled / own_freedom[rough])[fits]
    is_rough = freedom <= _WELL_KNOWN
    return np.where(is_rough, density[settings] / weights, variance), freedom * gained[settings]


def _describe(
    points: Sequence[Point], finding: "Finding", series: "Series", part: _Part
) -> Stability:
    """Return when and by how much the chip changed, from the settings that show it."""
    first, last = _clearest_interval(series, finding.witnesses)
    shift = Estimate(
        series.value[last] - series.value[first],
        math.sqrt(series.variance[first] + series.variance[last]),
    )
    numbers = np.cumsum([not is_reference(point) for point in points])
    start, end = (int(series.moment[each]) for each in (first, last))
    between = (max(int(numbers[start]), 1), max(int(numbers[end]), 1))
    change = _relative_change(series, finding.witnesses, part.size)
    unit, clock = points[start].trace.quantity.unit, ""
    if (earlier := points[start].timestamp) and (later := points[end].timestamp):
        clock = f" ({earlier[:19].replace('T', ' ')} to {later[11:19]} UTC)"
    is_watched = is_reference(points[start]) or is_reference(points[end])
    warning = (
        f"The chip changed between points {between[0]} and {between[1]}{clock}: the {part.name} "
        f"{'of the reference' if is_watched else f'at {_voltages(points[start])}'} went from "
        f"{format_quantity(series.value[first], unit)} to "
        f"{format_quantity(series.value[last], unit)}, by "
        f"{format_quantity(shift.value, unit, shift.error)}. What should agree differs by "
        f"{100 * change:.3g} %, so derived values have widened errors. "
        + (
            "Look for drift or a charge jump."
            if is_watched
            else "Look for drift, a charge jump or hysteresis."
        )
    )
    return Stability(False, change, between, (warning,), (points[start], points[end]))


def _clearest_interval(series: "Series", witnesses: np.ndarray) -> tuple[int, int]:
    """Return two values of one setting, close in time if that shows the change as well."""
    value, variance = series.value, series.variance
    jumps = np.abs(np.diff(value))[witnesses] / np.sqrt(variance[:-1] + variance[1:])[witnesses]
    spans = np.diff(series.moment)[witnesses]
    is_clear = jumps >= min(max(SIGNIFICANCE, jumps.max() / 2), jumps.max())
    first = int(witnesses[np.lexsort((-jumps, spans, ~is_clear))[0]])
    own = np.flatnonzero(series.setting == series.setting[first])
    if len(own) > 3:
        # A straight line that fits better than the step means a drift, all through the run.
        slope = np.polyfit(series.moment[own], value[own], 1)
        off_line = value[own] - np.polyval(slope, series.moment[own])
        off_step = value[own] - np.where(
            own <= first, series.steps[0][first], series.steps[1][first]
        )
        if np.sum(off_line**2) < np.sum(off_step**2) / 1.5:
            return int(own[0]), int(own[-1])
    return first, first + 1


def _relative_change(series: "Series", witnesses: np.ndarray, size: Floats) -> float:
    """Return the root-mean-square change of the settings that show it, over their size."""
    starts = np.flatnonzero(np.diff(series.setting, prepend=-1))
    counts = np.bincount(series.setting)
    spread = np.maximum.reduceat(series.value, starts) - np.minimum.reduceat(series.value, starts)
    # Noise alone spreads a long series by about this much.
    noise = np.sqrt(8 * np.log(counts / 2) * np.bincount(series.setting, series.variance) / counts)
    moves = np.maximum(spread - noise, 0.0)
    steps = np.abs(series.steps[1][witnesses] - series.steps[0][witnesses])
    np.maximum.at(moves, series.setting[witnesses], steps)
    sizes = (np.maximum.reduceat(size, starts) + np.minimum.reduceat(size, starts)) / 2
    shown = np.unique(series.setting[witnesses])
    return min(float(np.linalg.norm(moves[shown]) / np.linalg.norm(sizes[shown])), 2.0)


def _voltages(point: Point) -> str:
    levels = [(name, level) for name, level in point.stimulus.levels.items() if level]
    named = ", ".join(f"{name} = {format_quantity(level, 'V')}" for name, level in levels[:3])
    return (named or "0 V") + ", ..." * (len(levels) > 3)


def _blind_reference(points: Sequence[Point]) -> tuple[str, ...]:
    references = [point for point in points if is_reference(point)]
    value, error = _response(references) if references else UNKNOWN
    if not np.all(np.abs(value) <= SIGNIFICANCE * error):
        return ()
    return (
        "The reference shows no signal, so it would miss most changes of the chip. Give "
        "`reference` voltages at which a current flows.",
    )
