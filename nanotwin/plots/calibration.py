"""The confidence regions of fitted parameters."""

import itertools
import math

import numpy as np
from matplotlib.figure import Figure

from calibration.estimates import Estimates
from protocols.plots.style import COLOURS, POINTS, new_figure, si_axis

_COLUMNS = 3
_MOST_PANELS = 6
_LEVELS = (0.95, 0.68)


def figures(estimates: Estimates) -> dict[str, Figure]:
    """Return the regions of the most strongly correlated pairs of constrained parameters."""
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
