"""The kinds of panel that several studies draw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from protocols.arrays import Floats
from protocols.plots.series import add_legend, draw_curve, palette
from protocols.records import Record
from protocols.trace import Estimate


def substrate_label(substrate: float) -> str:
    """Return a legend entry for C_i in aF."""
    return f"$C_i$ = {substrate:g} aF"


def draw_against_size(
    axes: Any,
    curves: Mapping[float, Mapping[int, Estimate]],
    label: str,
    scale: float = 1.0,
    logarithmic: bool = False,
) -> None:
    """Draw a quantity against L, with a curve for each C_i."""
    for (substrate, curve), colour in zip(curves.items(), palette(len(curves)), strict=True):
        values, errors = np.transpose(list(curve.values())) / scale
        draw_curve(axes, np.array(list(curve)), values, errors, colour, substrate_label(substrate))
    if logarithmic:
        axes.set(xscale="log", yscale="log")
        axes.xaxis.set_minor_locator(NullLocator())
    sizes = sorted({size for curve in curves.values() for size in curve})
    axes.set_xticks(sizes, map(str, sizes))
    axes.set(xlabel="Lattice size L", ylabel=label)
    add_legend(axes)


def draw_distributions(
    axes: Any, samples: Mapping[Any, Sequence[float] | Floats], xlabel: str, ylabel: str
) -> None:
    """Draw a box of quartiles for each named sample, with whiskers at 5 and 95 %."""
    finite = [np.asarray(values)[np.isfinite(values)] for values in samples.values()]
    axes.boxplot(finite, whis=(5, 95), flierprops={"markersize": 2})
    axes.set_xticks(range(1, len(samples) + 1), map(str, samples))
    axes.set(xlabel=xlabel, ylabel=ylabel)


def draw_responses(panels: Any, record: Record, indices: Sequence[int], titles: list[str]) -> None:
    """Draw the waveform above the I-U loop of some points, a column for each."""
    for (waveform, loop), index, title in zip(panels.T, indices, titles, strict=True):
        trace, (colour,) = record.points[index].trace, palette(1)
        current, error = trace.current * 1e12, trace.current_error * 1e12
        draw_curve(waveform, trace.time / trace.edges[-1], current, error, colour)
        waveform.set(title=title, xlabel="Time (periods)", ylabel="Current (pA)")
        closed = np.append(np.arange(len(current)), 0)
        draw_curve(loop, trace.drive[closed] * 1e3, current[closed], error[closed], colour)
        loop.set(xlabel="Input voltage (mV)", ylabel="Current (pA)")


def draw_map(axes: Any, values: Floats, limit: float) -> Any:
    """Draw one value for each particle of a lattice, with the input at the bottom."""
    size = round(len(values) ** 0.5)
    axes.set(xticks=[], yticks=[])
    look = {"origin": "lower", "cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return axes.imshow(values.reshape(size, size), **look)
