"""The `tune` protocol: a search that the ordinary runner checks, records and resumes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.errors import did_you_mean
from protocols.experiment import Analysis, Experiment, Plan
from protocols.measurement import Point
from protocols.settings import Count, Number, Seconds, Seed, Voltage, Volts, source_file
from protocols.stimulus import CONTROLS, ControlName, Stimulus
from protocols.trace import Estimate
from protocols.tuning.box import Box, search_box
from protocols.tuning.custom import Custom
from protocols.tuning.evaluations import Evaluator, with_controls
from protocols.tuning.gates import Gate
from protocols.tuning.outcome import outcome
from protocols.tuning.search import RECHECK_STRETCH, Budget, Measuring, Search
from protocols.tuning.sequences import SequenceTask
from protocols.tuning.shapes import HarmonicPattern, TargetWaveform

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

AnyTask = Gate | HarmonicPattern | TargetWaveform | SequenceTask | Custom

MAX_EVALUATIONS = 25_000
_KINDS = [kind for task in get_args(AnyTask) for kind in get_args(task.__annotations__["kind"])]
_LOCAL_EVALUATIONS = 60
_OWN_TASK = Custom(kind="custom")
_SCREENING = 0.4
# The closing measurements get this share of a time limit, or of the search's effort.
_CLOSING_SHARE = 0.25


def _as_task(value: Any) -> Any:
    """Take a kind alone for its table, and name the known kinds when it is misspelt."""
    if isinstance(value, AnyTask):
        return value
    table = value if isinstance(value, Mapping) else {"kind": value}
    kind = table.get("kind")
    if isinstance(kind, str) and kind.lower() in _KINDS:
        return {**table, "kind": kind.lower()}
    fault = "kind is missing" if kind is None else f"kind {repr(kind)[:40]} is unknown"
    hint = did_you_mean(kind or "", _KINDS)
    raise ValueError(f"{fault}; {hint}known kinds: {', '.join(_KINDS)}")


class Tune(Experiment):
    """Search the control voltages for the best score on a task.

    `controls` are the untuned levels: the baseline, and what electrodes that are not tuned keep.
    `repeats` applies to each evaluation of the search, and `precision` to the reported score.
    """

    protocol: Literal["tune"] = "tune"
    task: Annotated[AnyTask, Field(discriminator="kind"), BeforeValidator(_as_task)] = _OWN_TASK
    """By default a place for the scoring function that `nanotwin.tune` is given."""
    evaluations: Annotated[Count, Field(le=MAX_EVALUATIONS)] | None = None
    """The most sets of controls that the search measures; the closing measurements are extra."""
    time_limit: Seconds | None = None
    """The most `Trace.cost` that the whole run spends."""
    target: Number | None = None
    """The score to reach, which also ends the search early; by default the task's own test."""
    electrodes: Annotated[tuple[ControlName, ...], Field(min_length=2)] | None = None
    """The controls to tune; by default all that the task and the device leave free."""
    control_range: Voltage | None = None
    """The largest magnitude of a tuned voltage; by default 3 thresholds, or the device's limit."""
    start: Annotated[tuple[Voltage, ...], Field(min_length=6, max_length=6)] | None = None
    """Controls to refine locally, instead of screening the whole range."""
    step: Voltage | None = None
    """The first standard deviation of CMA-ES."""
    screening: Annotated[Number, Field(ge=0, le=1)] | None = None
    """The share of the budget spent on random sets: 0.4, or 0 with a start; 1 is random search."""
    drift: Annotated[Volts, Field(ge=1e-5)] = 1e-3
    """The shift of each control at which the score's sensitivity is measured."""
    threshold: Annotated[Volts, Field(gt=0)] | None = None
    """What one threshold means in this search; by default the device's own."""
    seed: Seed = 0

    @model_validator(mode="after")
    def _can_be_scored(self, info: ValidationInfo) -> Self:
        if source_file(info) and isinstance(self.task, Custom):
            raise ValueError('task: add one such as task = "xor"; custom ones are made in Python')
        if len(self.temperatures()) > 1:
            raise ValueError("temperature: a search runs at one temperature; give a single value")
        if self.repeats is not None and not 2 <= self.repeats <= 1_000_000:
            raise ValueError("repeats: a search needs errors, so give 2 to 1,000,000 repeats")
        return self

    def plan(self, capabilities: Capabilities) -> Plan:
        capabilities = self._seen_as(capabilities)
        box = search_box(self, capabilities)
        stimuli = self._stimuli(capabilities, final=False)
        evaluator = Evaluator(self.task, self.seed, {"threshold": capabilities.threshold})
        budget = Budget(self._evaluations(), (self.time_limit or math.inf) * (1 - _CLOSING_SHARE))

        def evaluate(stage: str, sets: Sequence[Floats], stretch: int) -> Measuring[list[Estimate]]:
            staged = [(stage, box.controls(voltages)) for voltages in sets]
            scores, cost = yield from evaluator.measure(stimuli, staged, stretch)
            budget.spend(len(sets), stretch, cost)
            return scores

        usual = _SCREENING if box.start is None else 0.0
        screening = usual if self.screening is None else self.screening
        random = np.random.default_rng(self.seed)
        search = Search(evaluate, budget, box, screening, self.target, random)
        best = yield from search.run()
        yield from self._close(evaluator, capabilities, box, best, budget)

    def envelope(self, capabilities: Capabilities) -> Iterator[Stimulus]:
        """Yield the task's stimuli at every corner of the box, and at the untuned controls."""
        capabilities = self._seen_as(capabilities)
        box = search_box(self, capabilities)
        extremes = [box.untuned, *box.corners()]
        for stimulus, controls in product(self._stimuli(capabilities, final=False), extremes):
            yield with_controls(stimulus, controls.tolist(), self.task)
        for stimulus, row in product(self._stimuli(capabilities, final=True), (0, 1, -1)):
            yield with_controls(stimulus, extremes[row].tolist(), self.task)

    def expected_points(self, capabilities: Capabilities) -> int:
        capabilities = self._seen_as(capabilities)
        box = search_box(self, capabilities)
        searched = self.evaluations or self._usual_evaluations()
        closing = len(box.closing_sets(box.lower))
        return (searched + closing) * len(self._stimuli(capabilities, final=False))

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.tune import figures

        return figures(record, analysis)

    def analyse(self, points: Sequence[Point]) -> Analysis:
        return outcome(self.task, self.target, points)

    def unused_start(self, capabilities: Capabilities) -> dict[int, tuple[float, float]]:
        """Return the level in `start` and the one played, in V, of untuned controls that differ."""
        if self.start is None:
            return {}
        capabilities = self._seen_as(capabilities)
        box = search_box(self, capabilities)
        levels = zip(map(capabilities.volts, self.start), box.untuned.tolist(), strict=True)
        return {
            CONTROLS[place]: pair
            for place, pair in enumerate(levels)
            if place not in box.free and not math.isclose(*pair, abs_tol=1e-6)
        }

    def _close(
        self,
        evaluator: Evaluator,
        capabilities: Capabilities,
        box: Box,
        best: Floats,
        budget: Budget,
    ) -> Plan:
        """Measure the winner, its drifted neighbours and the baselines afresh."""
        stimuli = self._stimuli(capabilities, final=True)
        sets = box.closing_sets(best)
        length = _played_time(stimuli) / _played_time(self._stimuli(capabilities, final=False))
        unit_time = budget.unit_time * length
        effort = max(
            _CLOSING_SHARE * budget.effort_spent / (len(sets) * length), RECHECK_STRETCH**2
        )
        if self.precision is not None:
            pilot = [("pilot", box.controls(best))]
            [(score, error)], cost = yield from evaluator.measure(stimuli, pilot, RECHECK_STRETCH)
            budget.spend(0, 0, cost)
            unit_time = cost / RECHECK_STRETCH**2
            # The error of so short a look is rough, hence the factor of two to spare.
            needed = 2 * (RECHECK_STRETCH * error / (self.precision * score)) ** 2 if score else 0
            affordable = self.budget * len(stimuli) / unit_time if unit_time else effort
            effort = min(max(effort, (np.nan_to_num(needed) ** 0.5 + 1) ** 2), affordable)
        if self.time_limit is not None and unit_time:
            effort = min(effort, (self.time_limit - budget.time_spent) / (len(sets) * unit_time))
        yield from evaluator.measure(stimuli, sets, math.isqrt(int(max(effort, 1))))
        if evaluator.notes:
            # Only a further request can carry the last scores of a user's function.
            yield from evaluator.measure(stimuli, [("rest", box.untuned)], 1)

    def _seen_as(self, capabilities: Capabilities) -> Capabilities:
        return replace(capabilities, threshold=self.threshold or capabilities.threshold)

    def _stimuli(self, capabilities: Capabilities, *, final: bool) -> list[Stimulus]:
        changes: dict[str, Any] = {"repeats": self.repeats} if self.repeats else {}
        if self.temperature:
            changes["temperature"] = self.temperature[0]
        return [each.replace(**changes) for each in self.task.stimuli(capabilities, final=final)]

    def _evaluations(self) -> int:
        return self.evaluations or (
            MAX_EVALUATIONS if self.time_limit else self._usual_evaluations()
        )

    def _usual_evaluations(self) -> int:
        return self.task.default_evaluations if self.start is None else _LOCAL_EVALUATIONS


def _played_time(stimuli: Sequence[Stimulus]) -> float:
    return sum(stimulus.cycle_time * stimulus.cycles for stimulus in stimuli)
