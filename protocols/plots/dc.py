"""Plots of a DC run: I-V curves and the Arrhenius diagram."""

import math

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.rows import Row, grouped
from protocols.constants import BOLTZMANN
from protocols.experiment import Analysis
from protocols.plots.series import add_legend, column, draw_curve, palette, spelled
from protocols.plots.style import COLOURS, new_figure, si_axis
from protocols.records import Record


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return the I-V curves and, for several temperatures, the Arrhenius diagram."""
    plots = {"I-V curves": _curves(record, analysis.points)}
    if len(set(filter(None, analysis.summary["temperatures"]))) > 1:
        plots["Zero-bias conductance"] = _arrhenius_diagram(analysis.summary)
    return plots


def _curves(record: Record, rows: list[Row]) -> Figure:
    figure, axes = new_figure(size=(7.0, 4.6))
    volt = si_axis(axes, "x", "Bias", column(rows, "bias"), "V")
    ampere = si_axis(axes, "y", "Current", column(rows, "current"), "A")
    asked = [point.stimulus.temperature for point in record.points]
    sets = {key: number for number, key in enumerate(grouped(rows, _controls), start=1)}
    curves = grouped(range(len(rows)), lambda index: (asked[index], _controls(rows[index])))
    for (key, indices), colour in zip(curves.items(), palette(len(curves)), strict=True):
        own = [rows[index] for index in indices]
        words = [spelled(own[0]["temperature"], "K")] * (own[0]["temperature"] is not None)
        words += [f"control set {sets[key[1]]}"] * (len(sets) > 1)
        current, error = (column(own, name) / ampere for name in ("current", "current_error"))
        # Joined in the order measured, so that hysteresis shows as a loop.
        draw_curve(axes, column(own, "bias") / volt, current, error, colour, ", ".join(words))
    add_legend(axes)
    return figure


def _controls(row: Row) -> tuple[float, ...]:
    return tuple(row["controls"])


def _arrhenius_diagram(summary: Row) -> Figure:
    figure, axes = new_figure(size=(7.0, 4.2))
    temperature, values, errors, bounds = (
        np.array(summary[key], dtype=float)
        for key in ("temperatures", "conductances", "conductance_errors", "conductance_bounds")
    )
    coldness = 1000 / np.where(temperature > 0, temperature, np.nan)
    siemens = si_axis(axes, "y", "Conductance", [values, bounds], "S")
    sets = np.array(summary.get("control_sets", [1] * len(values)))
    for number, colour in enumerate(palette(sets.max()), start=1):
        own, label = sets == number, f"control set {number}" if sets.max() > 1 else ""
        shown = (values[own] / siemens, errors[own] / siemens)
        draw_curve(axes, coldness[own], *shown, colour, label, line="none")
    if np.isfinite(bounds).any():
        axes.plot(coldness, bounds / siemens, "v", color="grey", label="upper bound")
    if math.isfinite(energy := summary["activation_energy"]):
        fitted = temperature[(values > 0) & (temperature > 0)]
        span = np.array([fitted.min(), fitted.max()])
        line = summary["conductance_prefactor"] * np.exp(-energy / (BOLTZMANN * span))
        value, error = summary["activation_energy_ev"], summary["activation_energy_ev_error"]
        label = f"$E_a$ = {spelled(value, 'eV', error)}"
        axes.plot(1000 / span, line / siemens, color=COLOURS[0], linewidth=1, label=label)
    if np.any(values > 0) or np.any(bounds > 0):
        axes.set_yscale("log")
    axes.set_xlabel("1000 / temperature (1/K)")
    add_legend(axes)
    return figure
