"""What a search found, judged by its closing measurements alone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from protocols.analysis.rows import UNKNOWN, entries, grouped
from protocols.experiment import Analysis
from protocols.measurement import Point
from protocols.stimulus import ELECTRODES
from protocols.trace import Estimate
from protocols.tuning.evaluations import SEARCH_STAGES, Evaluation, evaluations_of
from protocols.tuning.search import clears, merit
from protocols.tuning.task import Task
from protocols.units import format_quantity

_UNITS = {
    "controls": "V",
    "threshold": "V",
    "drift": "V",
    "input_levels": "V",
    "bias": "V",
    "drive_amplitude": "V",
    "current": "A",
    "decision_current": "A",
    "amplitudes": "A",
    "frequency": "Hz",
    "cost": "s",
}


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
    return Analysis(list(map(_row, evaluations)), summary, _warnings(summary, tuned), _UNITS)


def _row(evaluation: Evaluation) -> dict[str, Any]:
    return {
        "evaluation": evaluation.number,
        "stage": evaluation.stage,
        **entries("score", evaluation.score),
        "controls": evaluation.controls,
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
            "electrode": ELECTRODES[1 + int(np.abs(shift).argmax())],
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
