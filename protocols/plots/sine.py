"""Plots of a sine run: waveform, I-U loop, spectrum and Bode diagram."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from protocols.analysis.crossing import PARTS
from protocols.analysis.rows import Row
from protocols.experiment import Analysis
from protocols.plots.series import (
    add_legend,
    by_temperature,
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


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return the response at up to three points and, for several frequencies, the Bode diagram."""
    rows = analysis.points
    shown = np.unique(np.linspace(0, len(rows) - 1, _MAX_RESPONSES).round().astype(int))
    figure, axes = new_figure(len(shown), 3, size=(12.5, 0.6 + 3 * len(shown)), squeeze=False)
    for index, panels in zip(shown, axes, strict=True):
        _draw_response(panels, record.points[index].trace, rows[index])
    plots = {"Waveform, I-U loop and spectrum": figure}
    if len({row["frequency"] for row in rows}) > 1:
        several = len(record.experiment.get("temperature") or ()) > 1
        plots["Bode diagram"] = _bode_diagram(rows, several)
    return plots


def _draw_response(panels: Sequence[Any], trace: Trace, row: Row) -> None:
    waveform, loop, spectrum = panels
    temperature = "" if row["temperature"] is None else f", {spelled(row['temperature'], 'K')}"
    waveform.set_title(f"Output at {spelled(row['frequency'], 'Hz')}{temperature}")
    time = trace.time / si_axis(waveform, "x", "Time", trace.time, "s")
    ampere = si_axis(waveform, "y", "Current", trace.current, "A")
    current, error = trace.current / ampere, trace.current_error / ampere
    parts = [part for part in PARTS if part in trace.batches]
    draw_curve(waveform, time, current, error, COLOURS[0], "total" if parts else "")
    for part, colour in zip(parts, COLOURS[1:], strict=False):
        label = part.removesuffix("_current")
        waveform.plot(time, trace.mean(part) / ampere, color=colour, linewidth=1, label=label)
    add_legend(waveform)

    loop.set_title("I-U loop")
    drive = trace.drive / si_axis(loop, "x", "Input voltage", trace.drive, "V")
    si_axis(loop, "y", "Current", trace.current, "A")
    closed = np.append(np.arange(len(drive)), 0)
    draw_curve(loop, drive[closed], current[closed], error[closed], COLOURS[0])
    _draw_spectrum(spectrum, row)


def _draw_spectrum(axes: Any, row: Row) -> None:
    axes.set_title(f"THD {spelled(row['thd'], '', row['thd_error'])}")
    ampere = si_axis(axes, "y", "Amplitude", row["amplitudes"], "A")
    heights, errors = (np.array(row[key]) / ampere for key in ("amplitudes", "amplitude_errors"))
    axes.bar(np.arange(1, len(heights) + 1), heights, yerr=errors, capsize=2, color=COLOURS[0])
    axes.set_xlabel("Harmonic")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_ylim(bottom=0)


def _bode_diagram(rows: Sequence[Row], several_temperatures: bool) -> Figure:
    figure, (size, phase, distortion) = new_figure(1, 3, size=(12.5, 3.6), sharex=True)
    siemens = si_axis(size, "y", "Admittance", column(rows, "admittance"), "S")
    curves = by_temperature(sorted(rows, key=lambda row: row["frequency"]), several_temperatures)
    for (label, own), colour in zip(curves.items(), palette(len(curves)), strict=True):
        frequency = column(own, "frequency")
        values, errors = (column(own, key) / siemens for key in ("admittance", "admittance_error"))
        draw_curve(size, frequency, values, errors, colour, label)
        angles = np.array([(row["phases"][0], row["phase_errors"][0]) for row in own])
        draw_curve(phase, frequency, angles[:, 0], angles[:, 1], colour)
        draw_curve(distortion, frequency, column(own, "thd"), column(own, "thd_error"), colour)
        floor_label = "noise floor" if label == next(iter(curves)) else ""
        distortion.plot(frequency, column(own, "thd_floor"), ":", color=colour, label=floor_label)
    admittances = column(rows, "admittance")
    if admittances.max() > 10 * admittances.min() > 0:
        size.set_yscale("log")
    phase.set_ylabel("Phase of the fundamental (rad)")
    distortion.set_ylabel("THD")
    distortion.set_ylim(bottom=0)
    for axes in (size, phase, distortion):
        logarithmic_x(axes, "Frequency", "Hz")
        add_legend(axes)
    return figure
