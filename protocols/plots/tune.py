"""Plots of a search: its progress, and the response at the tuned controls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.rows import grouped
from protocols.experiment import Analysis
from protocols.measurement import Point
from protocols.observables import Observable
from protocols.plots.style import COLOURS, POINTS, new_figure, si_axis
from protocols.records import Record
from protocols.tuning.sequences import SequenceTask
from protocols.tuning.shapes import HarmonicPattern, TargetWaveform
from protocols.tuning.task import Task

_SYMBOLS_SHOWN = 48
_MEMORYLESS = "cubic of the input, no memory"
_BARS: dict[str, Any] = {"capsize": 3, "width": 0.6}


def figures(task: Task, record: Record, analysis: Analysis) -> dict[str, Figure]:
    """Return the progress of a search and, once it has finished, its best response."""
    plots = {"Progress": _progress(analysis.points)}
    stages = grouped(record.points, lambda point: point.labels["stage"])
    if not any(row["stage"] == "untuned" for row in analysis.points):
        return plots
    summary, tuned = analysis.summary, stages["tuned"]
    quantity = tuned[0].trace.quantity
    if "truth_table" in summary:
        plots["Truth table"] = _truth_table(summary, quantity)
    elif isinstance(task, SequenceTask):
        plots["Unseen symbols"] = _predictions(task, tuned[0])
        plots["Scores beside no memory"] = _sequence_scores(summary)
    else:
        target = task.wanted() if isinstance(task, TargetWaveform) else None
        plots["Best response"] = _response(tuned, stages["untuned"], target)
    if isinstance(task, HarmonicPattern):
        plots["Harmonics"] = _harmonics(summary, task, quantity.unit)
    plots["Sensitivity to drift"] = _drift(summary)
    return plots


def _progress(rows: Sequence[dict[str, Any]]) -> Figure:
    figure, axes = new_figure()
    stages = grouped(rows, lambda row: row["stage"])
    rough = {"fmt": ".", "markersize": 2.5, "alpha": 0.5}
    looks = {
        "screen": ("random sets", {**rough, "color": "0.45"}),
        "refine": ("CMA-ES", {**rough, "color": COLOURS[5]}),
        "recheck": ("measured again", {**POINTS, "color": COLOURS[0]}),
        "tuned": ("tuned, fresh", {**POINTS, "color": COLOURS[1], "markersize": 6}),
        "start": ("start, fresh", {**POINTS, "color": COLOURS[2], "fmt": "s"}),
        "untuned": ("untuned, fresh", {**POINTS, "color": "black", "fmt": "s"}),
    }
    for stage, (label, look) in looks.items():
        if found := stages.get(stage):
            numbers, scores, errors = np.array(
                [[row["evaluation"], row["score"], row["score_error"]] for row in found]
            ).T
            shown = np.isfinite(scores)
            bars = errors[shown] if "capsize" in look else None
            axes.errorbar(numbers[shown], scores[shown], bars, label=label, **look)
    axes.set(xlabel="Evaluation", ylabel="Score (higher is better)")
    if rows:
        figure.legend(loc="outside lower center", ncols=3, fontsize="small", frameon=False)
    return figure


def _truth_table(summary: dict[str, Any], quantity: Observable) -> Figure:
    figure, axes = new_figure()
    rows = summary["truth_table"]
    currents, errors = np.array([[row[quantity], row[f"{quantity}_error"]] for row in rows]).T
    scale = si_axis(axes, "y", f"Output {quantity}", currents, quantity.unit)
    for output, label in enumerate(("should be false", "should be true")):
        places = np.flatnonzero([row["output"] == output for row in rows])
        look = POINTS | {"markersize": 6, "label": label}
        axes.errorbar(places, currents[places] / scale, errors[places] / scale, **look)
    axes.axhline(summary[f"decision_{quantity}"] / scale, color="0.4", ls="--", label="decision")
    axes.set_xticks(range(len(rows)), ["{}, {}".format(*row["inputs"]) for row in rows])
    axes.set_xlim(-0.5, len(rows) - 0.5)
    axes.set_xlabel(
        f"Inputs of {summary['task'].upper()} ({summary['first_input']}, {summary['second_input']})"
    )
    figure.legend(loc="outside lower center", ncols=3, fontsize="small", frameon=False)
    return figure


def _response(tuned: Sequence[Point], untuned: Sequence[Point], target: Any) -> Figure:
    """Plot the first stimulus against time or, for direct currents, each stimulus as a point."""
    figure, axes = new_figure()
    direct = all(len(point.trace.drive) == 1 for point in tuned)
    curves = {
        label: np.hstack([[each.trace.response, each.trace.response_error] for each in shown])
        for label, points in (("tuned", tuned), ("untuned", untuned))
        for shown in [points if direct else points[:1]]
    }
    if direct:
        places = np.arange(1.0, len(tuned) + 1)
        axes.set_xlabel("Stimulus")
        axes.locator_params(axis="x", integer=True)
    else:
        places = tuned[0].trace.time / si_axis(axes, "x", "Time", tuned[0].trace.time, "s")
    quantity, values = tuned[0].trace.quantity, [curve[0] for curve in curves.values()]
    scale = si_axis(axes, "y", f"Output {quantity}", values, quantity.unit)
    for label, (current, error) in curves.items():
        axes.errorbar(places, current / scale, error / scale, label=label, **POINTS)
    if target is not None:
        current = curves["tuned"][0] / scale
        fitted = current.mean() + target * (current @ target)
        axes.plot(places, fitted, color="black", label="target, scaled")
    figure.legend(loc="outside lower center", ncols=3, fontsize="small", frameon=False)
    return figure


def _harmonics(summary: dict[str, Any], task: HarmonicPattern, unit: str) -> Figure:
    figure, axes = new_figure()
    scale = si_axis(axes, "y", "Amplitude", summary["amplitudes"], unit)
    amplitudes, errors = np.array([summary["amplitudes"], summary["amplitude_errors"]]) / scale
    orders, wanted = np.arange(1, len(amplitudes) + 1), task.wanted()
    axes.bar(orders, amplitudes, yerr=errors, label="tuned", **_BARS)
    axes.plot(orders, wanted * (amplitudes @ wanted), "x", color=COLOURS[1], label="target, scaled")
    axes.set(xlabel="Harmonic", xticks=orders)
    axes.legend(fontsize="small")
    return figure


def _predictions(task: SequenceTask, point: Point) -> Figure:
    figure, axes = new_figure()
    sources = {"raw": "raw output, scaled", "readout": "linear readout", "memoryless": _MEMORYLESS}
    for source, label in sources.items():
        predicted, wanted = task.prediction(point, source)
        axes.plot(predicted[:_SYMBOLS_SHOWN], "o-", markersize=3, linewidth=0.8, label=label)
    axes.plot(wanted[:_SYMBOLS_SHOWN], color="black", drawstyle="steps-mid", lw=1, label="target")
    axes.set(xlabel="Symbol", ylabel="Value (no unit)")
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    return figure


def _sequence_scores(summary: dict[str, Any]) -> Figure:
    figure, axes = new_figure()
    labels = {
        "raw": "raw output, tuned",
        "linear_readout": "linear readout, tuned",
        "untuned_raw": "raw output, untuned",
        "untuned_linear_readout": "linear readout, untuned",
        "memoryless": _MEMORYLESS,
    }
    scores, errors = ([summary[f"{key}_score{end}"] for key in labels] for end in ("", "_error"))
    colours = [*COLOURS[:2], "0.6", "0.6", COLOURS[2]]
    axes.barh(list(labels.values()), scores, 0.6, xerr=errors, capsize=3, color=colours)
    axes.axvline(summary["memoryless_score"], color=COLOURS[2], ls="--", linewidth=1)
    axes.invert_yaxis()
    axes.set_xlabel("R² on unseen symbols")
    return figure


def _drift(summary: dict[str, Any]) -> Figure:
    figure, axes = new_figure()
    for drift, rows in grouped(summary["drift_table"], lambda row: row["drift"]).items():
        changes, errors = np.array(
            [[row["score_change"], row["score_change_error"]] for row in rows]
        ).T
        places = np.arange(len(rows)) + 0.1 * np.sign(drift)
        axes.errorbar(places, changes, errors, label=f"{drift * 1e3:+g} mV", **POINTS)
        axes.set_xticks(range(len(rows)), [row["electrode"] for row in rows])
    axes.axhline(0, color="0.4", linewidth=0.8)
    axes.set(xlabel="Drifting control", ylabel="Change of the score")
    axes.legend(fontsize="small")
    return figure
