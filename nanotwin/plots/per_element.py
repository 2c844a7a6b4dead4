"""Pictures of a fit of every element: predicted against measured, and maps of the network."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from calibration.per_element.fit import ChipFit
from nanotwin.plots.network import node_places
from protocols.arrays import Floats
from protocols.plots.style import COLOURS, POINTS, literal, new_figure, si_scale
from twin.sensitivity import Flags

_UNKNOWN = "0.78"


def figures(fit: ChipFit) -> dict[str, Figure]:
    """Return the plots of a fit, by title."""
    return {"Predicted against measured": _currents(fit), "What the data determine": _maps(fit)}


def _currents(fit: ChipFit) -> Figure:
    figure, (both, misses) = new_figure(1, 2, size=(11, 4.8))
    test = fit.hold_out
    scale, unit = si_scale(np.append(test.points.current, fit.shown.current), "A")
    measured, (predicted, error) = test.points.current / scale, np.divide(test.prediction, scale)
    shown, uniform = fit.shown.current / scale, test.uniform / scale
    both.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    both.plot(
        shown, fit.shown_current / scale, ".", color=_UNKNOWN, label=f"{len(shown)} fitted points"
    )
    label = f"Held out, uniform twin: miss {test.uniform_miss:.2g}"
    both.plot(measured, uniform, "x", color=COLOURS[1], markersize=4, label=label)
    label = f"Held out, this twin: miss {test.miss:.2g}"
    both.errorbar(measured, predicted, error, color=COLOURS[0], label=label, **POINTS)
    both.set(xlabel=f"Measured current ({unit})", ylabel=f"Predicted current ({unit})")
    both.legend(loc="upper left")
    misses.axhline(0, color="0.4", linewidth=0.8)
    errors = np.hypot(error, test.points.error / scale)
    misses.errorbar(measured, predicted - measured, errors, color=COLOURS[0], **POINTS)
    misses.set(xlabel=f"Measured current ({unit})", ylabel=f"Predicted − measured ({unit})")
    misses.set_title(f"Held-out points: {test.coverage:.0%} within two errors", fontsize="medium")
    return figure


def _maps(fit: ChipFit) -> Figure:
    """Colour the determined elements alone, since the value of any other is arbitrary."""
    figure, (left, right) = new_figure(1, 2, size=(12, 6.8))
    circuit, mean, known = fit.model.circuit, fit.estimates.mean, fit.estimates.is_determined
    places = node_places(fit.model.network)
    sizes, sized = np.exp(mean[circuit.capacitances]) / 1e-18, known[circuit.capacitances]
    ohms, junctions = np.exp(mean[circuit.resistances]) / 1e6, slice(circuit.junctions)
    substrate = slice(-circuit.particles, None)
    _junctions(left, fit, places, ohms, known[circuit.resistances], "Resistance (MΩ)")
    offsets = ScalarMappable(Normalize(-0.5, 0.5), "hsv")
    _particles(
        left, places, mean[circuit.offsets], known[circuit.offsets], offsets, "Offset charge (e)"
    )
    _junctions(right, fit, places, sizes[junctions], sized[junctions], "Junction capacitance (aF)")
    colours = _colours(sizes[substrate][sized[substrate]], "plasma")
    _particles(
        right, places, sizes[substrate], sized[substrate], colours, "Substrate capacitance (aF)"
    )
    for axes, title in ((left, "Resistances and offset charges"), (right, "Capacitances")):
        for name, place in zip(
            fit.model.network.electrodes, places[circuit.particles :], strict=True
        ):
            if np.isfinite(place).all():
                box = {"boxstyle": "square", "facecolor": "0.3", "edgecolor": "none"}
                axes.annotate(
                    literal(name), place, color="white", ha="center", va="center", bbox=box
                )
        axes.set_title(title)
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.08)
        axes.set_axis_off()
    key = {
        "Determined (in colour)": Line2D([], [], color=COLOURS[2], linewidth=5),
        "Not determined": Line2D([], [], color=_UNKNOWN, marker="o", markerfacecolor="white"),
        "Added by the fit": Line2D([], [], color=_UNKNOWN, linestyle="dashed"),
    }
    labels = list(key)[: 2 + bool(fit.model.added)]
    figure.legend([key[label] for label in labels], labels, loc="outside lower right", ncols=3)
    return figure


def _colours(values: Floats, name: str) -> ScalarMappable:
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    return ScalarMappable(LogNorm(low / 1.1, high * 1.1), name)


def _colour_bar(axes: Axes, colours: ScalarMappable, label: str, location: str) -> None:
    bar = axes.figure.colorbar(
        colours, ax=axes, label=label, location=location, shrink=0.7, aspect=30
    )
    if isinstance(colours.norm, LogNorm):
        bar.set_ticks(np.geomspace(*colours.get_clim(), 5).tolist())
        bar.long_axis.set_major_formatter("{x:.3g}")
        bar.minorticks_off()


def _junctions(
    axes: Axes, fit: ChipFit, places: Floats, values: Floats, known: Flags, label: str
) -> None:
    circuit = fit.model.circuit
    lines, added = (
        places[circuit.links[: circuit.junctions]],
        fit.model.is_added[circuit.resistances],
    )
    for chosen, style in ((~known & ~added, "solid"), (added, "dashed")):
        axes.add_collection(LineCollection(list(lines[chosen]), colors=_UNKNOWN, linestyles=style))
    if known.any():
        colours = _colours(values[known], "viridis")
        painted = LineCollection(
            list(lines[known]), colors=colours.to_rgba(values[known]), linewidths=5
        )
        axes.add_collection(painted)
        _colour_bar(axes, colours, label, "bottom")


def _particles(
    axes: Axes, places: Floats, values: Floats, known: Flags, colours: ScalarMappable, label: str
) -> None:
    places, size = places[: len(values)], min(420, 10_000 / len(values))
    faces = np.where(known[:, np.newaxis], colours.to_rgba(values), 1.0)
    edges = ["0.2" if flag else _UNKNOWN for flag in known]
    axes.scatter(places[:, 0], places[:, 1], s=size, c=faces, edgecolors=edges, zorder=3)
    if len(values) <= 50:
        for number, place in enumerate(places):
            axes.annotate(
                f"p{number}", place, (10, 10), textcoords="offset points", fontsize=7, color="0.35"
            )
    if known.any():
        _colour_bar(axes, colours, label, "right")
