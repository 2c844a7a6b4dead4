"""The plot of a waveform run."""

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.rows import temperature_of
from protocols.experiment import Analysis
from protocols.plots.series import add_legend, draw_curve, palette, spelled
from protocols.plots.style import new_figure, si_axis
from protocols.records import Record


def figures(record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return the drive and the output current against time."""
    points, first = record.points, record.points[0].trace
    figure, (drive, output) = new_figure(2, size=(9.0, 5.4), sharex=True, height_ratios=(1, 2))
    second = si_axis(output, "x", "Time", first.time, "s")
    volt = si_axis(drive, "y", "Input voltage", first.drive, "V")
    currents = np.concatenate([point.trace.current for point in points])
    ampere = si_axis(output, "y", "Output current", currents, "A")
    drive.plot(first.time / second, first.drive / volt, color="black", linewidth=1)
    for point, colour in zip(points, palette(len(points)), strict=True):
        trace = point.trace
        label = spelled(temperature_of(point), "K") if len(points) > 1 else ""
        current, error = trace.current / ampere, trace.current_error / ampere
        draw_curve(output, trace.time / second, current, error, colour, label)
    add_legend(output)
    return {"Drive and output": figure}
