"""Plots of a noise run: the time trace with its histogram, and the spectrum."""

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.rows import Row, all_conditions
from protocols.analysis.spectra import NoiseSpectrum
from protocols.constants import ELEMENTARY_CHARGE
from protocols.measurement import Point
from protocols.plots.series import add_legend, draw_curve, logarithmic_x, palette, spelled
from protocols.plots.style import new_figure, si_axis
from protocols.records import Record
from protocols.results import Analysis

_MOST_TRACES = 6
_MOST_SAMPLES = 20_000


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return the first trace of each condition, and the spectra."""
    conditions = list(zip(record.points, all_conditions(analysis.summary), strict=True))
    return {"Time trace": _traces(conditions[:_MOST_TRACES]), "Spectrum": _spectra(conditions)}


def _label(summary: Row) -> str:
    bias, temperature = summary["bias"], summary["temperature"]
    return spelled(bias, "V") + ("" if temperature is None else f", {spelled(temperature, 'K')}")


def _traces(conditions: list[tuple[Point, Row]]) -> Figure:
    figure, (axes, side) = new_figure(1, 2, size=(7.0, 4.0), sharey=True, width_ratios=(5, 1))
    first = conditions[0][0].trace
    traces = [point.trace.batches[first.quantity][0] for point, _ in conditions]
    second = si_axis(axes, "x", "Time", first.time, "s")
    scale = si_axis(axes, "y", first.quantity.capitalize(), traces, first.quantity.unit)
    block = -(-len(first.time) // _MOST_SAMPLES)
    for values, (_, summary), colour in zip(traces, conditions, palette(len(traces)), strict=True):
        time, shown = (
            each[: len(each) // block * block].reshape(-1, block).mean(axis=1)
            for each in (first.time / second, values / scale)
        )
        axes.plot(time, shown, color=colour, linewidth=0.5, label=_label(summary))
        side.hist(
            shown, 25, orientation="horizontal", color=colour, histtype="stepfilled", alpha=0.7
        )
    side.set(xlabel="Samples", xticks=[])
    add_legend(axes)
    return figure


def _spectra(conditions: list[tuple[Point, Row]]) -> Figure:
    figure, axes = new_figure(size=(7.0, 4.4))
    quantity, is_alone = conditions[0][0].trace.quantity, len(conditions) == 1
    for (point, summary), colour in zip(conditions, palette(len(conditions)), strict=True):
        keys = ("frequencies", "spectral_densities", "spectral_density_errors")
        frequencies, densities, errors = (np.array(summary[key]) for key in keys)
        if is_alone:
            traces = point.trace.batches[quantity]
            whole = NoiseSpectrum(traces, point.stimulus.cycle_time / traces.shape[1])
            bins = (whole.frequencies[2:], whole.density[2:])
            axes.plot(*bins, color="0.75", linewidth=0.5, label="every bin", rasterized=True)
        draw_curve(axes, frequencies, densities, errors, colour, _label(summary))
        if shot_noise := 2 * ELEMENTARY_CHARGE * abs(summary.get("mean_current", 0.0)):
            label = "$2e|I|$" if is_alone else ""
            axes.axhline(shot_noise, color=colour, linestyle="--", linewidth=1, label=label)
        for frequency in summary["mains_frequencies"]:
            axes.plot(frequency, 0.97, "v", color=colour, transform=axes.get_xaxis_transform())
    if any(max(summary["spectral_densities"]) > 0 for _, summary in conditions):
        axes.set_yscale("log")
    logarithmic_x(axes, "Frequency", "Hz")
    axes.set_ylabel(f"Spectral density ({quantity.unit}²/Hz)")
    add_legend(axes)
    return figure
