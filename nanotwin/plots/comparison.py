"""Overlays of data and twin, and their residuals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from calibration.comparison import Comparison
from calibration.verdict import Match
from protocols.analysis.pulses import Pulses
from protocols.analysis.rows import grouped
from protocols.plots.style import COLOURS, POINTS, literal, new_figure, si_axis
from protocols.stimulus import ELECTRODES
from protocols.trace import Trace
from protocols.units import format_quantity

_MOST_PANELS = 6
_COLUMNS = 3
_MOST_SAMPLES = 300
_MOST_CURVES = 50
# In pulse widths; a longer wait would squeeze the pulses into lines.
_LONGEST_WAIT = 2.0
_RESIDUAL = "(data − twin)\n/ error"


def figures(comparison: Comparison) -> dict[str, Figure]:
    """Return an overlay for each record, and all residuals together."""
    found = {}
    by_source = grouped(comparison.matches, lambda match: match.observation.source)
    for source, matches in by_source.items():
        name = comparison.data.names[source]
        direct = [match for match in matches if match.observation.probe.is_direct]
        timed = [match for match in matches if not match.observation.probe.is_direct]
        if direct:
            found[f"{name}: data (points) and twin (lines)"] = _curves(direct)
        if timed:
            part = f", {_MOST_PANELS} of {len(timed)}, the worst included"
            title = f"{name}: data (points) and twin (band){part * (len(timed) > _MOST_PANELS)}"
            found[title] = _traces(timed)
    named = {comparison.data.names[source]: matches for source, matches in by_source.items()}
    return found | {"Residuals of all readings": _residuals(named)}


def _levels(match: Match) -> tuple[float, ...]:
    """Return U0 to U6 of a direct current."""
    stimulus = match.observation.probe.stimulus
    return (stimulus.drive.extremes()[0], *stimulus.controls)


def _held(match: Match, swept: int) -> tuple[float, ...]:
    """Return the levels with the swept one at zero, so that they are equal along a curve."""
    return tuple(level * (at != swept) for at, level in enumerate(_levels(match)))


def _curve_name(held: tuple[float, ...], settings: list[tuple[float, ...]]) -> str:
    moved = np.flatnonzero(np.ptp(settings, axis=0))
    if len(moved) == 1:
        return f"{ELECTRODES[moved[0]]} = {format_quantity(held[moved[0]], 'V')}"
    return f"setting {settings.index(held) + 1}"


def _curves(matches: Sequence[Match]) -> Figure:
    """Draw current against the swept voltage: a column for each temperature."""
    columns = grouped(matches, lambda match: float(f"{match.point.trace.temperature:.2g}"))
    if len(columns) > _COLUMNS:
        columns = {math.nan: list(matches)}
    choices = [list(dict.fromkeys(_held(match, at) for match in matches)) for at in range(7)]
    swept, settings = min(enumerate(choices), key=lambda choice: len(choice[1]))
    figure, axes = new_figure(
        2,
        len(columns),
        size=(2 + 4 * len(columns), 5.4),
        squeeze=False,
        sharex=True,
        sharey="row",
        height_ratios=(2.5, 1),
    )
    currents = [[match.observation.value[0], match.value[0]] for match in matches]
    amperes = si_axis(axes[0, 0], "y", "Current", currents, "A")
    axes[1, 0].set_ylabel(_RESIDUAL)
    for (temperature, shown), (top, bottom) in zip(columns.items(), axes.T, strict=True):
        name = f"Control {ELECTRODES[swept]}" if swept else "Bias"
        volts = si_axis(bottom, "x", name, [_levels(match)[swept] for match in matches], "V")
        merged = math.isnan(temperature)
        top.set_title("All temperatures" if merged else format_quantity(temperature, "K"))
        _mark_two_errors(bottom)
        curves = grouped(shown, lambda m: (_held(m, swept), m.point.stimulus.temperature))
        if len(curves) > _MOST_CURVES:
            _draw_curve((top, bottom), shown, swept, (volts, amperes), COLOURS[0], None)
            continue
        for count, ((held, asked), curve) in enumerate(curves.items()):
            label = format_quantity(asked, "K") if merged else _curve_name(held, settings)
            colour = COLOURS[(count if merged else settings.index(held)) % len(COLOURS)]
            _draw_curve((top, bottom), curve, swept, (volts, amperes), colour, label)
        if 1 < len(curves) <= len(COLOURS):
            top.legend(fontsize="small")
    return figure


def _draw_curve(
    panels: tuple[Any, Any],
    curve: list[Match],
    swept: int,
    scales: tuple[float, float],
    colour: str,
    label: str | None,
) -> None:
    """Draw data, twin and residuals; points without a label make no curve, and are not joined."""
    (top, bottom), (volts, amperes) = panels, scales
    curve = sorted(curve, key=lambda match: _levels(match)[swept])
    level = np.array([_levels(match)[swept] for match in curve]) / volts
    measured, measured_error, twin, twin_error = (
        np.array(
            [
                (m.observation.value, m.observation.variance**0.5, m.value, m.variance**0.5)
                for m in curve
            ]
        )[..., 0].T
        / amperes
    )
    top.errorbar(level, measured, measured_error, color=colour, label=label, **POINTS)
    if label is None or len(curve) == 1:
        top.plot(level, twin, "_", color=colour if label else COLOURS[1], zorder=3)
    else:
        top.plot(level, twin, color=colour, linewidth=1)
        low, high = twin - twin_error, twin + twin_error
        top.fill_between(level, low, high, color=colour, alpha=0.25, lw=0)
    bottom.plot(level, [match.residual[0] for match in curve], "o", markersize=3.5, color=colour)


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


def _draw_trace(panel: Any, match: Match) -> None:
    measured, twin = _visible(match.observation.point.trace), _visible(match.point.trace)
    edges, axis = match.point.trace.edges[np.append(_shown(match.point.trace), -1)], "Time"
    if wait := match.point.labels.get("wait"):
        rise, fall = Pulses.of(match.point.stimulus).first
        if (cut := wait - _LONGEST_WAIT * (fall - rise)) > 0:
            axis = "Time, wait shortened"
            for times in (measured[0], edges):
                times -= cut * np.clip((times - fall) / wait, 0, 1)
    seconds = si_axis(panel, "x", axis, measured[0], "s")
    amperes = si_axis(panel, "y", "Current", np.concatenate([measured[1], twin[1]]), "A")
    scales = np.array([[seconds], [amperes], [amperes]])
    panel.errorbar(*measured / scales, color=COLOURS[0], **POINTS | {"markersize": 2.5})
    # Each sample is a mean over its interval, so the twin is drawn in steps.
    edges /= seconds
    current, error = twin[1:] / amperes
    panel.stairs(current, edges, baseline=None, color=COLOURS[1], linewidth=1)
    band = {"baseline": current - error, "fill": True, "color": COLOURS[1], "alpha": 0.3}
    panel.stairs(current + error, edges, **band)
    panel.use_sticky_edges = False
    frequency = match.observation.probe.frequency
    title = f"Point {match.observation.number + 1}"
    title += f", {format_quantity(frequency, 'Hz')}" if frequency else ""
    title += f", wait {format_quantity(wait, 's')}" if wait else ""
    panel.set_title(f"{title}: χ²/n = {np.mean(match.residual**2):.3g}", fontsize="medium")


def _shown(trace: Trace) -> np.ndarray:
    """Return the indices of a few hundred samples, without the spikes at the edges of pulses."""
    widths = np.diff(trace.edges)
    kept = np.flatnonzero(widths > 1e-3 * np.median(widths))
    return kept[:: math.ceil(len(kept) / _MOST_SAMPLES)]


def _visible(trace: Trace) -> np.ndarray:
    samples = np.array([trace.time, trace.current, np.nan_to_num(trace.current_error)])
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
    _mark_two_errors(run)
    run.set(xlabel="Reading", ylabel=_RESIDUAL)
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


def _mark_two_errors(panel: Any) -> None:
    panel.axhspan(-2, 2, color="0.5", alpha=0.15, linewidth=0)
    panel.axhline(0, color="0.4", linewidth=0.8)
