"""The plot of a cutoff search."""

import math

from matplotlib.figure import Figure

from protocols.analysis.rows import all_conditions
from protocols.experiment import Analysis
from protocols.plots.series import (
    add_legend,
    by_temperature,
    column,
    draw_curve,
    logarithmic_x,
    spelled,
)
from protocols.plots.style import COLOURS, new_figure, si_axis
from protocols.records import Record

_MAX_PANELS = 6
_PARTS = ("tunnel", "displacement")


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return the two currents against frequency, for each of the first temperatures."""
    summaries = all_conditions(analysis.summary)[:_MAX_PANELS]
    searches = by_temperature(analysis.points, len(summaries) > 1)
    figure, panels = new_figure(len(summaries), squeeze=False)
    for axes, summary, (label, rows) in zip(panels.flat, summaries, searches.items(), strict=False):
        rows = sorted(rows, key=lambda row: row["frequency"])
        swings = [column(rows, f"{part}_swing") for part in _PARTS]
        ampere = si_axis(axes, "y", "Standard deviation of current", swings, "A")
        for part, swing, colour in zip(_PARTS, swings, COLOURS, strict=False):
            error = column(rows, f"{part}_swing_error") / ampere
            draw_curve(axes, column(rows, "frequency"), swing / ampere, error, colour, part)
        cutoff, spread = summary["cutoff_frequency"], summary["cutoff_frequency_error"]
        if math.isfinite(cutoff):
            axes.axvline(cutoff, color="grey", linewidth=1)
        if math.isfinite(spread) and spread < cutoff:
            axes.axvspan(cutoff - spread, cutoff + spread, color="grey", alpha=0.2)
        axes.set_title(f"Cutoff {spelled(cutoff, 'Hz', spread)}{label and f' at {label}'}")
        logarithmic_x(axes, "Frequency", "Hz")
        add_legend(axes)
    return {"Tunnel and displacement currents": figure}
