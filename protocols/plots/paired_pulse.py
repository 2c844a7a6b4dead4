"""Plots of a paired-pulse run: the forgetting curve and the trapped charge."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from protocols.analysis.memory import decay
from protocols.analysis.noise import estimate_of
from protocols.analysis.pulses import Pulses
from protocols.analysis.rows import Row, all_conditions
from protocols.experiment import Analysis
from protocols.observables import Observable
from protocols.plots.series import (
    add_legend,
    by_temperature,
    column,
    draw_curve,
    logarithmic_x,
    palette,
    spelled,
)
from protocols.plots.style import COLOURS, new_figure
from protocols.records import Record

_NAMES = {"ppr": "PPR of the potentials", "output_ppr": "Output PPR"}


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return the forgetting curve and, where charges were recorded, their map."""
    plots = {"Forgetting curve": _forgetting_curve(analysis)}
    for point, row in zip(record.points, analysis.points, strict=True):
        if Observable.CHARGES in point.trace.batches:
            charges = Pulses.of(point.stimulus).trapped_charges(point.trace)
            figure = _charge_map(*estimate_of(charges), record.details.get("positions"))
            figure.axes[0].set_title(f"{spelled(row['wait'], 's')} after the first pulse")
            return plots | {"Trapped charge": figure}
    return plots


def _forgetting_curve(analysis: Analysis) -> Figure:
    summaries = all_conditions(analysis.summary)
    curves = by_temperature(analysis.points, len(summaries) > 1)
    # The two ratios are different quantities, so they never share a panel.
    keys = list(dict.fromkeys([summaries[0]["fitted"], "output_ppr"]))
    figure, panels = new_figure(1, len(keys), squeeze=False)
    for axes, key in zip(panels.flat, keys, strict=True):
        axes.axhline(0.0, color="grey", linewidth=0.8)
        colours = palette(len(curves))
        for (label, rows), summary, colour in zip(curves.items(), summaries, colours, strict=False):
            waits, ratios = column(rows, "wait"), column(rows, key)
            draw_curve(axes, waits, ratios, column(rows, f"{key}_error"), colour, line="none")
            if key == summary["fitted"]:
                _draw_fit(axes, summary, np.geomspace(waits.min(), waits.max(), 200), colour, label)
        waits = column(analysis.points, "wait")
        axes.set_xlim(waits.min() / 1.6, waits.max() * 1.6)
        axes.set_ylabel(_NAMES[key])
        logarithmic_x(axes, "Wait", "s")
        add_legend(axes)
    return figure


def _draw_fit(axes: Any, summary: Row, waits: np.ndarray, colour: Any, label: str) -> None:
    curve = np.full_like(waits, summary["plateau"])
    lines = [f"{label} {summary['verdict']}".strip()]
    lines.append(f"plateau {spelled(summary['plateau'], '', summary['plateau_error'])}")
    if math.isfinite(time := summary["memory_time"]):
        curve += decay(waits, summary["decay_size"], time, summary["stretch"])
        lines.append(f"memory time {spelled(time, 's', summary['memory_time_error'])}")
    axes.plot(waits, curve, color=colour, linewidth=1, label="\n".join(lines))


def _charge_map(charges: np.ndarray, errors: np.ndarray, positions: Any) -> Figure:
    figure, axes = new_figure(size=(6.0, 4.8))
    label = "Mean charge left behind (e)"
    if positions is None:
        axes.bar(np.arange(len(charges)), charges, yerr=errors, capsize=2, color=COLOURS[0])
        axes.set(xlabel="Particle", ylabel=label)
    else:
        x, y = np.transpose(positions)
        limit = max(float(np.abs(charges).max()), 0.01)
        look = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": "grey"}
        dots = axes.scatter(x, y, s=min(40_000 / len(x), 1500), c=charges, linewidths=0.5, **look)
        if np.isfinite(errors).all():
            label += f"; errors up to {errors.max():.2g}"
        figure.colorbar(dots, label=label)
        axes.set(xlabel="Column", ylabel="Row", aspect="equal")
        axes.set(xlim=(x.min() - 0.6, x.max() + 0.6), ylim=(y.min() - 0.6, y.max() + 0.6))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
