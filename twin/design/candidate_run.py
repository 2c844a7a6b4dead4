"""Simulate one candidate through the public protocols, a step at a time."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

from protocols.analysis.rows import UNKNOWN, Row
from protocols.experiment import Analysis, Experiment
from protocols.experiments.cutoff import Cutoff
from protocols.experiments.paired_pulse import PairedPulse
from protocols.runner import run_experiment
from protocols.trace import Estimate
from twin.design.needs import LEAST_TRACE, Needs
from twin.design.rules import Candidate
from twin.device import Twin

# The precision of the cutoff and of the PPR, and the budget of a point in s.
_ROUGH = (0.04, 0.03, 0.2)
_FINE = (0.02, 0.015, 0.5)
# A stretched exponential fixes its mean time poorly, so a wanted time needs a finer PPR.
_FINER_FOR_A_TIME = 2.5
# The waits are width x 2^k, up to eight times the usual longest: large lattices are slow.
_WAIT_DOUBLINGS = range(-10, 10)
# The cutoff is sought within this factor of its forecast.
_CUTOFF_REACH = 1e3


class Stage(IntEnum):
    """How much of a candidate has been simulated."""

    FORECAST = 0
    CUTOFF = 1
    MEMORY = 2
    CONFIRMED = 3


@dataclass
class CandidateRun:
    """What is known of a candidate, in SI units. `cost` is the twin's count of effort, in s."""

    candidate: Candidate
    needs: Needs
    stage: Stage = Stage.FORECAST
    cutoff_frequency: Estimate = UNKNOWN
    memory: str = "undecided"
    memory_time: Estimate = UNKNOWN
    plateau: Estimate = UNKNOWN
    retained_ppr: Estimate = UNKNOWN
    cost: float = 0.0
    warnings: list[str] = field(default_factory=list)

    @property
    def has_wanted_memory(self) -> bool:
        """Whether the memory is of the wanted kind, and if persistent, strong and lasting."""
        if self.memory != self.needs.memory:
            return False
        if self.memory == "fading":
            return True
        lasts = self.needs.retention is None or self.retained_ppr.value <= -LEAST_TRACE
        return lasts and self.plateau.value <= -LEAST_TRACE

    @property
    def misses(self) -> tuple[float, float]:
        """How far the simulated cutoff and memory time are off, in tolerances."""
        time, error = self.memory_time
        # During the search, any time within one error may meet the need, so that noise drops no
        # good candidate. The confirmed one must meet it at both ends of its error bar.
        ends = [self.needs.memory_time_miss(end) for end in (time - error, time, time + error)]
        memory_time_miss = max(ends) if self.stage is Stage.CONFIRMED else min(ends)
        return self.needs.cutoff_miss(self.cutoff_frequency.value), memory_time_miss

    @property
    def meets_needs(self) -> bool:
        """Whether every need is met by what has been simulated."""
        return self.has_wanted_memory and max(self.misses) <= 1

    def advance_to(self, stage: Stage, workers: int | None) -> None:
        """Simulate every stage up to a given one."""
        while self.stage < stage:
            self.advance(workers)

    def advance(self, workers: int | None) -> None:
        """Simulate the next stage."""
        self.stage = Stage(self.stage + 1)
        is_final = self.stage is Stage.CONFIRMED
        # A candidate that was picked for its luck must prove itself on other noise.
        seed = self.needs.seed if is_final else self.needs.seed ^ 1
        twin = Twin(self.candidate.twin_settings(self.needs), workers=workers, seed=seed)
        cutoff_precision, ppr_precision, budget = _FINE if is_final else _ROUGH
        self.warnings = []
        if self.stage is not Stage.MEMORY:
            self._find_cutoff(twin, cutoff_precision, budget)
        if self.stage is not Stage.CUTOFF:
            self._probe_memory(twin, ppr_precision, budget)

    def _find_cutoff(self, twin: Twin, precision: float, budget: float) -> None:
        forecast = self.candidate.forecast_cutoff(self.needs.resistance)
        reach = (forecast / _CUTOFF_REACH, forecast * _CUTOFF_REACH)
        search = Cutoff(precision=precision, budget=budget, frequency_range=reach)
        self.cutoff_frequency = _estimate(self._run(search, twin).summary, "cutoff_frequency")

    def _probe_memory(self, twin: Twin, precision: float, budget: float) -> None:
        if self.needs.fading_time is not None:
            precision /= _FINER_FOR_A_TIME
        width = self.needs.pulse_width
        waits = [width * 2.0**doublings for doublings in _WAIT_DOUBLINGS]
        pulses = PairedPulse(width=width, wait=waits, precision=precision, budget=budget)
        summary = self._run(pulses, twin).summary
        self.memory = summary["verdict"]
        self.memory_time = _estimate(summary, "memory_time")
        self.plateau = _estimate(summary, "plateau")
        if self.needs.retention is not None:
            late = self._run(pulses.replace(wait=self.needs.retention), twin)
            self.retained_ppr = _estimate(late.points[0], "ppr")

    def _run(self, experiment: Experiment, twin: Twin) -> Analysis:
        record = run_experiment(experiment, twin, None)
        self.cost += sum(point.trace.cost for point in record.points)
        self.warnings += record.analysis.warnings
        return record.analysis


def _estimate(row: Row, key: str) -> Estimate:
    value, error = (row[name] for name in (key, f"{key}_error"))
    return Estimate(*(math.nan if number is None else float(number) for number in (value, error)))
