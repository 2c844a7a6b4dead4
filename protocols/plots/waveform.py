"""The plot of a waveform run."""

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.rows import temperature_of
from protocols.experiment import Analysis
from protocols.plots.series import add_legend, column, draw_curve, palette, spelled
from protocols.plots.style import literal, new_figure, si_axis
from protocols.records import Record


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return every voltage that moves, and the output, against time."""
    points, first = record.points, record.points[0].trace
    stimulus, quantity = points[0].stimulus, first.quantity
    figure, (drive, output) = new_figure(2, size=(9.0, 5.4), sharex=True, height_ratios=(1, 2))
    second = si_axis(output, "x", "Time", first.time, "s")
    waves = {
        name: first.drive if name == stimulus.roles.input else signal.mean(first.edges)
        for name, signal in stimulus.signals.items()
        if name == stimulus.roles.input or np.ptp(signal.extremes())
    }
    words = "Voltage" if len(waves) > 1 else "Input voltage"
    volt = si_axis(drive, "y", words, list(waves.values()), "V")
    colours = palette(len(waves)) if len(waves) > 1 else ["black"]
    for (name, levels), colour in zip(waves.items(), colours, strict=True):
        label = literal(name) if len(waves) > 1 else ""
        drive.plot(first.time / second, levels / volt, color=colour, linewidth=1, label=label)
    if len(waves) > 1:
        drive.legend(fontsize="small", ncols=-(-len(waves) // 6), loc=(1.01, 0.0))
    responses = np.concatenate([point.trace.response for point in points])
    scale = si_axis(output, "y", f"Output {quantity}", responses, quantity.unit)
    errors = column(analysis.points, f"{quantity}_error")
    starts = np.cumsum([len(point.trace.drive) for point in points])[:-1]
    for point, error, colour in zip(
        points, np.split(errors, starts), palette(len(points)), strict=True
    ):
        trace = point.trace
        label = spelled(temperature_of(point), "K") if len(points) > 1 else ""
        draw_curve(
            output, trace.time / second, trace.response / scale, error / scale, colour, label
        )
    add_legend(output)
    return {"Drive and output": figure}
