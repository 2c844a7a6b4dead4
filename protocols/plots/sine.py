"""Plots of a sine run: waveform, I-U loop, spectrum and Bode diagram."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from protocols.analysis.crossing import PARTS
from protocols.analysis.rows import Row, grouped
from protocols.experiment import Analysis
from protocols.plots.series import (
    add_legend,
    column,
    draw_curve,
    logarithmic_x,
    palette,
    spelled,
)
from protocols.plots.style import COLOURS, new_figure, si_axis
from protocols.records import Record
from protocols.trace import Trace

_MAX_RESPONSES = 3
_CONDITIONS = {"frequency": "Hz", "amplitude": "V", "temperature": "K"}


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return the response at up to three points, and curves over frequency and amplitude."""
    rows = analysis.points
    shown = np.unique(np.linspace(0, len(rows) - 1, _MAX_RESPONSES).round().astype(int))
    figure, axes = new_figure(len(shown), 3, size=(12.5, 0.6 + 3 * len(shown)), squeeze=False)
    for index, panels in zip(shown, axes, strict=True):
        _draw_response(panels, record.points[index].trace, rows[index])
    plots = {"Waveform, I-U loop and spectrum": figure}
    varied = [key for key in _CONDITIONS if np.size(record.experiment.get(key) or ()) > 1]
    for key, title in (("frequency", "Bode diagram"), ("amplitude", "Amplitude sweep")):
        if key in varied and len({row[key] for row in rows}) > 1:
            plots[title] = _sweep_diagram(rows, key, [other for other in varied if other != key])
    return plots


def _condition(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(spelled(row[key], _CONDITIONS[key]) for key in keys if row[key] is not None)


def _draw_response(panels: Sequence[Any], trace: Trace, row: Row) -> None:
    waveform, loop, spectrum = panels
    name, unit = trace.quantity.capitalize(), trace.quantity.unit
    waveform.set_title(f"Output at {_condition(row, list(_CONDITIONS))}")
    time = trace.time / si_axis(waveform, "x", "Time", trace.time, "s")
    scale = si_axis(waveform, "y", name, trace.response, unit)
    response, error = trace.response / scale, trace.response_error / scale
    parts = [part for part in PARTS if part in trace.batches]
    draw_curve(waveform, time, response, error, COLOURS[0], "total" if parts else "")
    for part, colour in zip(parts, COLOURS[1:], strict=False):
        label = part.removesuffix("_current")
        waveform.plot(time, trace.mean(part) / scale, color=colour, linewidth=1, label=label)
    add_legend(waveform)

    loop.set_title("I-U loop" if unit == "A" else "Output against input")
    drive = trace.drive / si_axis(loop, "x", "Input voltage", trace.drive, "V")
    si_axis(loop, "y", name, trace.response, unit)
    closed = np.append(np.arange(len(drive)), 0)
    draw_curve(loop, drive[closed], response[closed], error[closed], COLOURS[0])
    _draw_spectrum(spectrum, row, unit)


def _draw_spectrum(axes: Any, row: Row, unit: str) -> None:
    title = f"THD {spelled(row['thd'], '', row['thd_error'])}"
    series = {"": "recorded", "corrected_": "chip alone"} if "corrected_thd" in row else {"": ""}
    if len(series) > 1:
        title += f"; chip alone {spelled(row['corrected_thd'], '', row['corrected_thd_error'])}"
    axes.set_title(title, fontsize="medium" if len(series) > 1 else None)
    scale, width = si_axis(axes, "y", "Amplitude", row["amplitudes"], unit), 0.8 / len(series)
    for place, ((prefix, label), colour) in enumerate(zip(series.items(), COLOURS, strict=False)):
        heights, errors = (
            np.array(row[prefix + key]) / scale for key in ("amplitudes", "amplitude_errors")
        )
        orders = np.arange(1, len(heights) + 1) - 0.4 + (place + 0.5) * width
        axes.bar(orders, heights, width, yerr=errors, capsize=2, color=colour, label=label)
    axes.set_xlabel("Harmonic")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_ylim(bottom=0)
    add_legend(axes)


def _sweep_diagram(rows: Sequence[Row], swept: str, others: Sequence[str]) -> Figure:
    """Draw size, phase and THD against frequency or amplitude: the chip's own, where known."""
    figure, (size, phase, distortion) = new_figure(1, 3, size=(12.5, 3.6), sharex=True)
    is_corrected = all("corrected_thd" in row for row in rows)
    prefix, words = ("corrected_", ", chip alone") if is_corrected else ("", "")
    if "admittance" in rows[0]:
        ratio = f"{prefix}admittance"
        scale = si_axis(size, "y", f"Admittance{words}", column(rows, ratio), "S")
    else:
        ratio, scale = "voltage_ratio", 1.0
        size.set_ylabel("Output swing over input amplitude")
    unit = 1.0
    for axes in (size, phase, distortion) if swept == "amplitude" else ():
        unit = si_axis(axes, "x", "Amplitude", column(rows, swept), "V")
    curves = grouped(sorted(rows, key=lambda row: row[swept]), lambda row: _condition(row, others))
    for (label, own), colour in zip(curves.items(), palette(len(curves)), strict=True):
        x, is_first = column(own, swept) / unit, label == next(iter(curves))
        values, errors = (column(own, key) / scale for key in (ratio, f"{ratio}_error"))
        draw_curve(size, x, values, errors, colour, label)
        angles, spreads = (
            np.array([row[prefix + key][0] for row in own]) for key in ("phases", "phase_errors")
        )
        draw_curve(phase, x, angles, spreads, colour)
        draw_curve(
            distortion, x, column(own, f"{prefix}thd"), column(own, f"{prefix}thd_error"), colour
        )
        extras = {"thd_floor": (":", "noise floor")} | (
            {"thd": ("--", "as recorded")} if is_corrected else {}
        )
        for key, (line, name) in extras.items():
            distortion.plot(x, column(own, key), line, color=colour, label=name * is_first)
    if column(rows, ratio).max() > 10 * column(rows, ratio).min() > 0:
        size.set_yscale("log")
    phase.set_ylabel(f"Phase 1{words} (rad)" if words else "Phase of the fundamental (rad)")
    distortion.set_ylabel(f"THD{words}")
    distortion.set_ylim(bottom=0)
    for axes in (size, phase, distortion):
        if swept == "frequency":
            logarithmic_x(axes, "Frequency", "Hz")
        add_legend(axes)
    return figure
