"""Overlays of data and twin, and their residuals."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibration.comparison import Comparison
from calibration.verdict import Match
from nanotwin.plots.comparison_static import RESIDUAL, mark_two_errors, static_figures
from protocols.analysis.rows import grouped
from protocols.plots.style import COLOURS, POINTS, literal, new_figure, si_axis
from protocols.signals import Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import format_quantity

_MOST_PANELS = 6
_COLUMNS = 3
_MOST_SAMPLES = 300
# A rest is drawn no longer than this many times the rest of the trace, which it would squeeze.
_LONGEST_REST = 1.0


def figures(comparison: Comparison) -> dict[str, Figure]:
    """Return an overlay for each record, and all residuals together."""
    found = {}
    by_source = grouped(comparison.matches, lambda match: match.observation.source)
    for source, matches in by_source.items():
        name = comparison.data.names[source]
        static = [match for match in matches if match.observation.probe.is_direct]
        timed = [match for match in matches if not match.observation.probe.is_direct]
        for title, figure in static_figures(static).items():
            found[f"{name}: {title}"] = figure
        if _is_modulated_sweep(timed):
            for title, figure in static_figures(timed).items():
                found[f"{name}: mean under the sine, {title}"] = figure
        if timed:
            part = f", {_MOST_PANELS} of {len(timed)}, the worst included"
            title = f"{name}: data (points) and twin (band){part * (len(timed) > _MOST_PANELS)}"
            found[title] = _traces(timed)
    named = {comparison.data.names[source]: matches for source, matches in by_source.items()}
    return found | {"Residuals of all readings": _residuals(named)}


def _is_modulated_sweep(matches: Sequence[Match]) -> bool:
    """Tell whether many points share one sine and differ in their static voltages."""
    probes = [match.observation.probe for match in matches]
    if len(probes) <= _MOST_PANELS or not all(probe.harmonics for probe in probes):
        return False
    drives = (probe.stimulus.drive for probe in probes)
    return len({(one.amplitude, one.frequency) for one in drives if isinstance(one, Sinusoid)}) == 1


def _traces(matches: Sequence[Match]) -> Figure:
    """Draw one cycle of some points, from the first to the last."""
    chosen = set(np.linspace(0, len(matches) - 1, _MOST_PANELS - 1).round().astype(int).tolist())
    by_misfit = sorted(range(len(matches)), key=lambda at: -np.mean(matches[at].residual ** 2))
    chosen |= set([at for at in by_misfit if at not in chosen][: _MOST_PANELS - len(chosen)])
    columns = min(len(chosen), _COLUMNS)
    rows = math.ceil(len(chosen) / columns)
    figure, axes = new_figure(rows, columns, size=(1.5 + 3.2 * columns, 3.2 * rows), squeeze=False)
    for panel, at in zip(axes.flat, sorted(chosen), strict=False):
        _draw_trace(panel, matches[at])
    for panel in axes.flat[len(chosen) :]:
        panel.set_visible(False)
    return figure


def _draw_trace(panel: Axes, match: Match) -> None:
    measured, twin = _visible(match.observation.point.trace), _visible(match.point.trace)
    edges, axis = match.point.trace.edges[np.append(_shown(match.point.trace), -1)], "Time"
    rest_start, rest = _longest_rest(match.point.stimulus)
    if (cut := rest - _LONGEST_REST * (edges[-1] - rest)) > 0:
        axis = "Time, wait shortened"
        for times in (measured[0], edges):
            times -= cut * np.clip((times - rest_start) / rest, 0, 1)
    for times in (measured[0], edges):
        times += match.observation.start or 0.0
    quantity = match.observation.probe.quantity
    seconds = si_axis(panel, "x", axis, measured[0], "s")
    shown = np.concatenate([measured[1], twin[1]])
    size = si_axis(panel, "y", quantity.capitalize(), shown, quantity.unit)
    scales = np.array([[seconds], [size], [size]])
    style = POINTS.copy()
    style.update(markersize=2.5, color=COLOURS[0])
    panel.errorbar(*measured / scales, **style)
    # Each sample is a mean over its interval, so the twin is drawn in steps.
    edges /= seconds
    response, error = twin[1:] / size
    panel.stairs(response, edges, baseline=None, color=COLOURS[1], linewidth=1)
    band = {"baseline": response - error, "fill": True, "color": COLOURS[1], "alpha": 0.3}
    panel.stairs(response + error, edges, **band)
    panel.use_sticky_edges = False
    panel.locator_params(axis="x", nbins=4)
    frequency, wait = match.observation.probe.frequency, match.point.labels.get("wait")
    title = f"Point {match.observation.number + 1}"
    title += f", {format_quantity(frequency, 'Hz')}" if frequency else ""
    title += f", wait {format_quantity(wait, 's')}" if wait else ""
    panel.set_title(f"{title}: χ²/n = {np.mean(match.residual**2):.3g}", fontsize="medium")


def _longest_rest(stimulus: Stimulus) -> tuple[float, float]:
    """Return the start and length of the longest hold between two steps of the drive, in s."""
    drive = stimulus.drive
    if not isinstance(drive, Piecewise) or drive.interpolation != "hold":
        return 0.0, 0.0
    steps = drive.times[1:][np.diff(drive.levels) != 0]
    if len(steps) < 3:
        return 0.0, 0.0
    longest = int(np.diff(steps).argmax())
    return float(steps[longest]), float(steps[longest + 1] - steps[longest])


def _shown(trace: Trace) -> np.ndarray:
    """Return the indices of a few hundred samples, without the spikes at the edges of pulses."""
    widths = np.diff(trace.edges)
    kept = np.flatnonzero(widths > 1e-3 * np.median(widths))
    return kept[:: math.ceil(len(kept) / _MOST_SAMPLES)]


def _visible(trace: Trace) -> np.ndarray:
    samples = np.array([trace.time, trace.response, np.nan_to_num(trace.response_error)])
    return samples[:, _shown(trace)]


def _residuals(records: Mapping[str, Sequence[Match]]) -> Figure:
    figure, (run, histogram) = new_figure(1, 2, size=(10, 3.4), sharey=True, width_ratios=(3, 1))
    parts = [
        np.concatenate([match.residual[match.is_telling] for match in own])
        for own in records.values()
    ]
    first = 1
    for name, part in zip(records, parts, strict=True):
        run.plot(first + np.arange(len(part)), part, "o", markersize=3, label=literal(name))
        first += len(part)
    mark_two_errors(run)
    run.set(xlabel="Reading", ylabel=RESIDUAL)
    if 1 < len(parts) <= len(COLOURS):
        run.legend(fontsize="small")
    residuals = np.concatenate(parts)
    reach = max(4.0, 1.05 * float(np.abs(residuals).max(initial=0.0)))
    bins = np.linspace(-reach, reach, 22)
    histogram.hist(residuals, bins, orientation="horizontal", alpha=0.6)
    deviation = np.linspace(-4, 4, 100)
    expected = np.exp(-(deviation**2) / 2) * min((bins[1] - bins[0]) / math.sqrt(math.tau), 1.0)
    histogram.plot(len(residuals) * expected, deviation, color="black", lw=1, label="expected")
    histogram.set_xlabel("Readings")
    histogram.legend(fontsize="small")
    return figure
