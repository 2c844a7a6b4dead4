"""The `tune` protocol: a search that the ordinary runner checks, records and resumes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.experiment import Analysis, Plan
from protocols.measurement import Point
from protocols.results import Chart, Curve
from protocols.stimulus import Stimulus
from protocols.trace import Estimate
from protocols.tuning.box import Box, search_box
from protocols.tuning.custom import Custom
from protocols.tuning.evaluations import Evaluator, with_controls
from protocols.tuning.outcome import COLUMNS, SUMMARY_COLUMNS, outcome
from protocols.tuning.search import RECHECK_STRETCH, Budget, Measuring, Search
from protocols.tuning.settings import MAX_EVALUATIONS, SearchSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

_LOCAL_EVALUATIONS = 60
_SCREENING = 0.4
_RECHECKS = 45
_LATER_LOOKS = 1.2
# The closing measurements get this share of a time limit, or of the search's effort.
_CLOSING_SHARE = 0.25


class Tune(SearchSettings):
    """Search the control voltages for the best score on a task.

    `controls` are the untuned levels: the baseline, and what electrodes that are not tuned keep.
    `repeats` applies to each evaluation of the search, and `precision` to the reported score.
    """

    columns = COLUMNS
    summary_columns = SUMMARY_COLUMNS

    protocol: Literal["tune"] = "tune"

    def plan(self, capabilities: Capabilities) -> Plan:
        capabilities = self._seen_as(capabilities)
        box = search_box(self, capabilities)
        stimuli = self._stimuli(capabilities, final=False)
        evaluator = Evaluator(
            self.task, box.names, self.seed, {"threshold": capabilities.threshold}
        )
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
        """Yield the task's stimuli at the box's telling corners, and at the untuned controls."""
        capabilities = self._seen_as(capabilities)
        box = search_box(self, capabilities)
        extremes = [box.untuned, *box.corners()]
        for stimulus, controls in product(self._stimuli(capabilities, final=False), extremes):
            yield with_controls(stimulus, box.names, controls.tolist(), self.task)
        for stimulus, row in product(self._stimuli(capabilities, final=True), (0, 1, -1)):
            yield with_controls(stimulus, box.names, extremes[row].tolist(), self.task)

    def expected_points(self, capabilities: Capabilities) -> int:
        capabilities = self._seen_as(capabilities)
        box = search_box(self, capabilities)
        searched = self.evaluations or self._usual_evaluations()
        closing = len(box.closing_sets(box.lower))
        return (searched + closing) * len(self._stimuli(capabilities, final=False))

    def expected_cost(self, capabilities: Capabilities, point_cost: float) -> float:
        searched = self._evaluations()
        # About a fifth of a short search is rechecks, and some of its later looks are longer.
        effort = _LATER_LOOKS * searched + (RECHECK_STRETCH**2 - 1) * min(searched / 5, _RECHECKS)
        box = search_box(self, self._seen_as(capabilities))
        effort += max(
            _CLOSING_SHARE * effort, len(box.closing_sets(box.lower)) * RECHECK_STRETCH**2
        )
        parts = len(self._stimuli(self._seen_as(capabilities), final=False))
        return min(effort * parts * point_cost, self.time_limit or math.inf)

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.tune import figures

        return figures(self.task, record, analysis)

    def charts(self) -> Sequence[Chart]:
        return [Curve("Progress", "evaluation", "score", by=("stage",), joined=False)]

    def analyse(self, points: Sequence[Point]) -> Analysis:
        return outcome(self.task, self.target, points)

    def can_analyse_replay(self, *, is_whole: bool) -> bool:
        # A record cannot hold the user's function that would score the replay.
        return is_whole and not isinstance(self.task, Custom)

    def unused_start(self, capabilities: Capabilities) -> dict[str, tuple[float, float]]:
        """Return the level in `start` and the one played, in V, of untuned controls that differ."""
        if self.start is None:
            return {}
        capabilities = self._seen_as(capabilities)
        box = search_box(self, capabilities)
        start = self.control_voltages_on(capabilities, self.start, key="start").values()
        levels = zip(start, box.untuned.tolist(), strict=True)
        return {
            box.names[place]: pair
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
        if self.hold_voltages:
            changes["hold_voltages"] = True
        played = self.task.stimuli(capabilities, self.roles(capabilities), final=final)
        return [each.replace(**changes) for each in played]

    def _evaluations(self) -> int:
        return self.evaluations or (
            MAX_EVALUATIONS if self.time_limit else self._usual_evaluations()
        )

    def _usual_evaluations(self) -> int:
        return self.task.default_evaluations if self.start is None else _LOCAL_EVALUATIONS


def _played_time(stimuli: Sequence[Stimulus]) -> float:
    return sum(stimulus.cycle_time * stimulus.cycles for stimulus in stimuli)
