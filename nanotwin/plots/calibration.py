"""The confidence regions of fitted parameters."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from calibration.estimates import Estimates
from protocols.plots.style import COLOURS, POINTS, new_figure, si_axis

_COLUMNS = 3
_MOST_PANELS = 6
_LEVELS = (0.95, 0.68)


def figures(estimates: Estimates, rivals: Sequence[Mapping[str, float]] = ()) -> dict[str, Figure]:
    """Return the regions of the most strongly correlated pairs of constrained parameters."""
    if rivals:
        return {"Solutions that the data cannot tell apart": _solutions(estimates, rivals)}
    names = estimates.free_names
    known = [at for at, name in enumerate(names) if estimates.parameters[name].constrained]
    pairs = sorted(itertools.combinations(known, 2), key=lambda at: -abs(estimates.correlation[at]))
    if not (pairs := sorted(pairs[:_MOST_PANELS])):
        return {}
    columns = min(len(pairs), _COLUMNS)
    rows = math.ceil(len(pairs) / columns)
    figure, axes = new_figure(rows, columns, size=(1 + 3.1 * columns, 3.1 * rows), squeeze=False)
    angle = np.linspace(0, math.tau, 121)
    for panel, pair in zip(axes.flat, pairs, strict=False):
        centre, errors = np.zeros(2), np.zeros(2)
        for side, (which, at) in enumerate(zip("xy", pair, strict=True)):
            fitted, label = (
                estimates.parameters[names[at]],
                names[at].replace("_", " ").capitalize(),
            )
            scale = si_axis(panel, which, label, [fitted.value, fitted.error], fitted.unit or "1")
            centre[side], errors[side] = fitted.value / scale, fitted.error / scale
        lag = math.acos(min(max(estimates.correlation[pair], -1.0), 1.0))
        outline = errors * np.column_stack([np.cos(angle), np.cos(angle + lag)])
        for level in _LEVELS:
            radius = math.sqrt(-2 * math.log(1 - level))
            panel.fill(*(centre + radius * outline).T, color=COLOURS[0], alpha=0.22, linewidth=0)
        panel.errorbar(*centre, errors[1], errors[0], color="black", **POINTS)
        panel.locator_params(nbins=4)
        panel.ticklabel_format(useOffset=False)
    for panel in axes.flat[len(pairs) :]:
        panel.set_visible(False)
    return {"Confidence regions of 68 % and 95 %, with standard errors": figure}


def _solutions(best: Estimates, rivals: Sequence[Mapping[str, float]]) -> Figure:
    """Draw each parameter of each solution; ellipses would not describe separate minima."""
    names = best.free_names
    figure, axes = new_figure(1, len(names), size=(1 + 2.6 * len(names), 3.1), squeeze=False)
    labels = ["best", *(f"rival {number + 1}" for number in range(len(rivals)))]
    for panel, name in zip(axes.flat, names, strict=True):
        fitted, label = best.parameters[name], name.replace("_", " ").capitalize()
        values = np.array([fitted.value, *(rival[name] for rival in rivals)])
        scale = si_axis(panel, "y", label, values, fitted.unit or "1")
        error = fitted.error / scale if math.isfinite(fitted.error) else None
        panel.errorbar(labels[0], values[0] / scale, error, color=COLOURS[0], **POINTS)
        panel.plot(labels[1:], values[1:] / scale, "o", color=COLOURS[1])
        panel.margins(x=0.15)
        panel.tick_params("x", labelrotation=45)
    return figure
