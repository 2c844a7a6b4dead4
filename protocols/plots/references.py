"""The course of a run's reference point."""

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.rows import Row
from protocols.observables import Observable
from protocols.plots.series import add_legend, draw_curve
from protocols.plots.style import COLOURS, new_figure, si_axis


def reference_figure(summary: Row, quantity: Observable) -> Figure:
    """Return the references against the points measured before each."""
    figure, axes = new_figure(size=(7.0, 3.6))
    keys = ("references_after", f"reference_{quantity}s", f"reference_{quantity}_errors")
    after, values, errors = (np.array(summary[key], dtype=float) for key in keys)
    scale = si_axis(axes, "y", f"Reference {quantity}", values, quantity.unit)
    draw_curve(axes, after, values / scale, errors / scale, COLOURS[0])
    if between := summary.get("changed_between"):
        axes.axvspan(*between, color=COLOURS[1], alpha=0.2, label="the chip changed")
    axes.set_xlabel("Points measured")
    add_legend(axes)
    return figure
