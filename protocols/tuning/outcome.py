"""What a search found, judged by its closing measurements alone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from protocols.analysis.rows import CONTROLS_COLUMN, UNKNOWN, entries, grouped, moment_of
from protocols.measurement import Point
from protocols.results import Analysis, Column
from protocols.trace import Estimate
from protocols.tuning.evaluations import SEARCH_STAGES, Evaluation, evaluations_of
from protocols.tuning.search import merit
from protocols.tuning.task import Task, clears
from protocols.units import format_quantity

COLUMNS = (
    Column("evaluation", int, "", "Its number"),
    Column("stage", str, "", "The step of the search, or the kind of closing measurement"),
    Column("score", float, "", "Higher is better", error=True),
    CONTROLS_COLUMN,
)
SUMMARY_COLUMNS = (
    Column("task", str, "", "Its kind"),
    CONTROLS_COLUMN,
    Column("control_voltages", dict[str, float], "V", "The same by name, as `controls` takes them"),
    Column("score", float, "", "At those controls, measured after the search", error=True),
    Column("untuned_score", float, "", "At the controls of the file", error=True),
    Column("start_score", float, "", "At the start of a refinement", error=True),
    Column("target", str, "", "The test of success"),
    Column("reached", bool, "", "Its verdict"),
    Column("evaluations", int, "", "The sets of controls that the search measured"),
    Column("cost", float, "s", "Of the whole run"),
    Column("threshold", float, "V", "What one threshold meant"),
    Column("drift", float, "V", "The shift of each control in `drift_table`"),
    Column("drift_sensitivity", float, "", "The largest loss of score to that shift", error=True),
    Column("input_levels", list[float], "V", "Gates: the voltages for false and true"),
    Column("decision_current", float, "A", "Gates: halfway between the false and true outputs"),
    Column("decision_voltage", float, "V", 'The same with read = "voltage"'),
    Column("margin", float, "", "Gates: the least lead of true over false, in standard errors"),
    Column("frequency", float, "Hz", "Sine tasks: of the drive"),
    Column("drive_amplitude", float, "V", "Sine tasks: its peak value"),
    Column("amplitudes", list[float], "A", "Sine tasks: the harmonics of the output", error=True),
    Column("memoryless_score", float, "", "Sequences: of a cubic of the present input", error=True),
    Column("memory_gain", float, "", "Sequences: the score less that one, paired", error=True),
    Column("beats_memoryless", bool, "", "Sequences: whether that gain clears 0.01"),
)
_TRUTH_TABLE_UNITS = {"bias": "V", "voltages": "V", "current": "A", "voltage": "V"}


def outcome(task: Task, target: float | None, points: Sequence[Point]) -> Analysis:
    """Return a row for each evaluation, and the verdict."""
    evaluations = evaluations_of(task, points)
    stages = grouped(evaluations, lambda evaluation: evaluation.stage)
    tuned, start, untuned = (stages.get(name, [None])[0] for name in ("tuned", "start", "untuned"))
    searched = [each for each in evaluations if each.stage in SEARCH_STAGES]
    trusted = stages.get("recheck") or searched
    best = tuned or max(trusted, key=lambda each: merit(each.score), default=None)
    aim = task.aim() if target is None else target
    summary: dict[str, Any] = {
        "task": task.kind,
        "controls": best.controls if best else None,
        "control_voltages": best.control_voltages if best else None,
        **entries("score", tuned.score if tuned else UNKNOWN),
        **entries("untuned_score", untuned.score if untuned else UNKNOWN),
        **(entries("start_score", start.score) if start else {}),
        "target": f"a score of {aim:g} or more" if isinstance(aim, float) else aim,
        "reached": _reached(task, aim, tuned),
        "evaluations": len(searched),
        "cost": sum(point.trace.cost for each in evaluations for point in each.points),
        "threshold": points[0].labels.get("threshold") if len(points) else None,
    }
    if tuned and untuned:
        summary |= task.findings(tuned.points, untuned.points)
        summary |= _drift(tuned, stages["drift"])
    units = _TRUTH_TABLE_UNITS | ({"amplitudes": points[0].trace.quantity.unit} if points else {})
    rows, warnings = (
        list(map(_row, evaluations)),
        _warnings(summary, tuned) + task.warnings(summary),
    )
    return Analysis(rows, summary, warnings, units, COLUMNS, SUMMARY_COLUMNS)


def _row(evaluation: Evaluation) -> dict[str, Any]:
    return {
        "evaluation": evaluation.number,
        "stage": evaluation.stage,
        **entries("score", evaluation.score),
        "controls": evaluation.controls,
        **moment_of(evaluation.points[-1]),
    }


def _reached(task: Task, aim: float | str | None, tuned: Evaluation | None) -> bool | None:
    if tuned is None or aim is None:
        return None
    return task.passes(tuned.points) if isinstance(aim, str) else clears(tuned.score, aim)


def _drift(tuned: Evaluation, drifted: Sequence[Evaluation]) -> dict[str, Any]:
    """Return the change of the score when each control drifts, and the worst of them."""
    shifts = np.array([each.controls for each in drifted]) - tuned.controls
    changes = [
        {
            "electrode": list(tuned.control_voltages)[int(np.abs(shift).argmax())],
            "drift": round(float(shift.sum()), 9),
            "score_change": each.score.value - tuned.score.value,
            "score_change_error": math.hypot(each.score.error, tuned.score.error),
        }
        for shift, each in zip(shifts, drifted, strict=True)
    ]
    _, worst = min(
        zip(drifted, changes, strict=True), key=lambda pair: merit(Estimate(pair[0].score.value, 0))
    )
    return {
        "drift": abs(worst["drift"]),
        "drift_sensitivity": -worst["score_change"],
        "drift_sensitivity_error": worst["score_change_error"],
        "drift_table": changes,
    }


def _warnings(summary: dict[str, Any], tuned: Evaluation | None) -> list[str]:
    if tuned is None:
        return [
            "The search has not finished: its controls are the best so far, and no fresh "
            "measurement has scored them. Resume it for a score."
        ]
    if summary["reached"] is False:
        return [
            f"The target ({summary['target']}) was not reached; the score is "
            f"{format_quantity(tuned.score.value, '', tuned.score.error)}. Try more evaluations "
            "or repeats, another seed, or other input voltages."
        ]
    if math.isnan(tuned.score.value):
        return ["The tuned controls have no finite score. Check the scoring function."]
    return []
