"""Plots of control sweeps: the THD distribution, the feature cloud, and comparisons."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from protocols.analysis.rows import Row, grouped
from protocols.experiment import Analysis
from protocols.plots.series import add_legend, column, draw_curve, palette, spelled
from protocols.plots.style import COLOURS, literal, new_figure
from protocols.records import Record

_CONDITIONS = {"frequency": "Hz", "temperature": "K"}
_MAX_ERROR_BARS = 60


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return the THD distribution, and the second and third harmonics of each control set."""
    figure, (histogram, *planes) = new_figure(1, 3, size=(12.5, 4.0))
    several = {key: len(record.experiment.get(key) or ()) > 1 for key in _CONDITIONS}
    sweeps = grouped(analysis.points, lambda row: _condition(row, several))
    prefix = "corrected_" * all("corrected_thd" in row for row in analysis.points)
    distortions = column(analysis.points, f"{prefix}thd")
    bins = _bins(distortions[np.isfinite(distortions)])
    for (label, rows), colour in zip(sweeps.items(), palette(len(sweeps)), strict=True):
        counts, _ = np.histogram(np.minimum(column(rows, f"{prefix}thd"), bins[-1]), bins)
        histogram.stairs(counts, bins, color=colour, label=label, fill=True, alpha=0.6)
        for order, axes in enumerate(planes, start=2):
            _draw_plane(axes, rows, prefix, order, colour)
    overflow = "; the last bin holds all above it" if np.any(distortions > bins[-1]) else ""
    title = "Distortion of the chip alone" if prefix else "Distortion"
    histogram.set(xlabel=f"THD{overflow}", ylabel="Control sets", title=title)
    histogram.yaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(histogram)
    return {"THD and harmonic features": figure}


def comparison_figures(analysis: Analysis) -> dict[str, Figure]:
    """Return the volumes that `compare_sweeps` found, and how their ratios change with gamma."""
    rows, gammas = analysis.points, np.array(analysis.summary["gammas"])
    figure, (bars, lines) = new_figure(1, 2, size=(11.0, max(4.0, 0.4 * len(rows))))
    places, unit = np.arange(len(rows)), rows[0]["effective_volume"] or np.nan
    names = [literal(row["name"]) for row in rows]
    for key, label, shift, colour in (
        ("effective_volume", "measured", -0.2, COLOURS[0]),
        ("noise_volume", "noise alone", 0.2, "grey"),
    ):
        values, errors = column(rows, key) / unit, column(rows, f"{key}_error") / unit
        bars.barh(places + shift, values, 0.4, xerr=errors, capsize=2, color=colour, label=label)
    bars.set_yticks(places, names)
    bars.invert_yaxis()
    bars.set_xlabel(
        f"$V_\\mathrm{{eff}}$ relative to the first, at γ = {analysis.summary['gamma']:g}"
    )
    for row, name, colour in zip(rows, names, palette(len(rows)), strict=True):
        ratios, spreads = np.array(row["gamma_ratios"]), np.array(row["gamma_ratio_errors"])
        draw_curve(lines, gammas, ratios, spreads, colour, name)
    lines.set_xlim(gammas[0] / 1.2, gammas[-1] * 1.2)
    lines.set(xscale="log", xlabel="γ", ylabel="$V_\\mathrm{eff}$ relative to the first")
    lines.set_xticks(gammas, [f"{gamma:g}" for gamma in gammas])
    lines.set_xticks([], minor=True)
    add_legend(bars)
    add_legend(lines)
    return {"Effective volumes": figure}


def _condition(row: Row, several: dict[str, bool]) -> str:
    return ", ".join(spelled(row[key], unit) for key, unit in _CONDITIONS.items() if several[key])


def _bins(values: np.ndarray) -> np.ndarray:
    """Return histogram bins that a few sets with a tiny fundamental cannot stretch."""
    top = min(values.max(), 2 * np.percentile(values, 95)) if values.size else 1.0
    return np.linspace(0.0, top or 1.0, int(np.clip(2 * np.sqrt(values.size), 10, 60)) + 1)


def _draw_plane(axes: Any, rows: list[Row], prefix: str, order: int, colour: Any) -> None:
    pair = slice(2 * order - 4, 2 * order - 2)
    cosine, sine = column(rows, f"{prefix}features")[:, pair].T
    # Bars on every point would hide a large cloud.
    across, up = column(rows[:_MAX_ERROR_BARS], f"{prefix}feature_errors")[:, pair].T
    barred = (cosine[: len(up)], sine[: len(up)])
    axes.errorbar(*barred, up, across, fmt="none", color=colour, alpha=0.35, elinewidth=0.8)
    size = np.clip(4000 / len(cosine), 2, 16)
    axes.scatter(cosine, sine, s=size, color=colour, alpha=0.7, linewidths=0, rasterized=True)
    ratio, angle = f"(A_{order}/A_1)", rf"(\phi_{order} - {order}\phi_1)"
    axes.set(xlabel=rf"${ratio}\,\cos{angle}$", ylabel=rf"${ratio}\,\sin{angle}$")
    axes.set_title(f"Harmonic {order}")
    axes.set_aspect("equal", adjustable="datalim")
