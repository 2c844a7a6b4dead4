"""How a set of controls becomes requests, and how stored points become evaluations again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from protocols.arrays import Floats
from protocols.measurement import Point, Request
from protocols.stimulus import Stimulus
from protocols.trace import Estimate
from protocols.tuning.custom import Custom
from protocols.tuning.search import Measuring
from protocols.tuning.task import Task

SEARCH_STAGES = ("screen", "refine", "recheck")


def with_controls(
    stimulus: Stimulus, names: Sequence[str], levels: Sequence[float], task: Task
) -> Stimulus:
    """Return a task's stimulus with levels in V on the controls that are not the task's inputs."""
    inputs, pairs = task.inputs(), zip(names, levels, strict=True)
    return stimulus.with_signals({name: level for name, level in pairs if name not in inputs})


def _stretched(stimulus: Stimulus, stretch: int) -> dict[str, Any]:
    if not stimulus.periodic:
        return {"repeats": stimulus.repeats * stretch**2}
    return {
        "repeats": stimulus.repeats * stretch,
        "cycles": stimulus.cycles * stretch,
        "settle_cycles": stimulus.settle_cycles and stimulus.settle_cycles * stretch,
    }


@dataclass
class Evaluator:
    """Numbers and labels the evaluations of one run, each with noise of its own.

    `notes` are labels for the next request. A user's function cannot be stored, so its scores
    travel in the record this way.
    """

    task: Task
    controls: Sequence[str]
    seed: int
    notes: dict[str, Any] = field(default_factory=dict)
    count: int = 0

    def measure(
        self, stimuli: Sequence[Stimulus], sets: Sequence[tuple[str, Floats]], stretch: int
    ) -> Measuring[tuple[list[Estimate], float]]:
        """Measure each (stage, controls); return their scores, and the cost in s.

        `stretch` multiplies both the repeats and their length, so it divides the noise.
        """
        first, parts = self.count, len(stimuli)
        requests = [
            request
            for stage, controls in sets
            for request in self._requests(stimuli, stage, controls.tolist(), stretch)
        ]
        points = yield requests
        scores = [
            self.task.score(points[row : row + parts]) for row in range(0, len(points), parts)
        ]
        if isinstance(self.task, Custom):
            self.notes["scores"] = [
                [number, *(part if math.isfinite(part) else None for part in score)]
                for number, score in enumerate(scores, start=first + 1)
            ]
        return scores, sum(point.trace.cost for point in points)

    def _requests(
        self, stimuli: Sequence[Stimulus], stage: str, controls: list[float], stretch: int
    ) -> list[Request]:
        self.count += 1
        labels = {
            "evaluation": self.count,
            "stage": stage,
            "controls": controls,
            "parts": len(stimuli),
        }
        requests = []
        for part, stimulus in enumerate(stimuli):
            played = with_controls(stimulus, self.controls, controls, self.task).replace(
                **_stretched(stimulus, stretch), draw=(self.seed, self.count, part)
            )
            requests.append(Request(played, labels | self.notes))
            self.notes = {}
        return requests


@dataclass(frozen=True)
class Evaluation:
    """One set of controls in V, and the points that it gave for the task's stimuli."""

    number: int
    stage: str
    controls: list[float]
    points: Sequence[Point]
    score: Estimate

    @property
    def control_voltages(self) -> dict[str, float]:
        """The same controls by name."""
        return dict(zip(self.points[0].stimulus.roles.controls, self.controls, strict=True))


def evaluations_of(task: Task, points: Sequence[Point]) -> list[Evaluation]:
    """Return the complete evaluations among the points of a search, with their scores."""
    points = list(points)
    stored = {
        number: Estimate(*(math.nan if part is None else part for part in score))
        for point in points
        for number, *score in point.labels.get("scores", ())
    }
    found = []
    for number, group in groupby(points, lambda point: point.labels["evaluation"]):
        parts = list(group)
        labels = parts[0].labels
        if len(parts) < labels["parts"] or (isinstance(task, Custom) and number not in stored):
            continue
        score = stored.get(number) or task.score(parts)
        found.append(Evaluation(number, labels["stage"], list(labels["controls"]), parts, score))
    return found
