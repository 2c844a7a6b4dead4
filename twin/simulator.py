"""Simulate one stimulus on one network: within a budget, and with its time compression checked."""

import hashlib
import json
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from protocols.stimulus import Stimulus
from protocols.trace import Trace
from twin.budget import PILOT_SHARE, Attempt, attempts, measured_hop_rate
from twin.compression import HASTE, Bias, measured_bias, usual_bias
from twin.ensemble import Ensemble, OutOfSteps, planned_steps
from twin.kernel import Integers
from twin.model import CompiledNetwork
from twin.readout import read_out
from twin.schedule import Schedule, schedule_for

HURRIED = (
    "The budget was too small for the twin to settle or to follow this stimulus as long as it "
    "should. Take the result as rough, or raise the budget."
)
DISTORTED = (
    "The response changes with the speed at which the twin plays it, so time compression distorts "
    "it, and its errors are widened. Set compression = false in the twin file and raise the "
    "budget, or use a faster stimulus."
)

# Nominal seconds of Python around the kernel, for each acquisition.
_OVERHEAD = 1e-3
# Measured: how much slower than nominal a step is.
_SLOWER_FOR_EACH_WAVE = 0.07
_SLOWER_WHEN_THERMAL = 1.6
_SLOWER_WHEN_PROBING = 2.8  # That of a 3 x 3 lattice; 2.3 for a 9 x 9 one.
_FEWEST_REPEATS_TO_CHECK = 4
# A compressed result that is off by more than this share is played again in real time, if that
# takes less than these nominal seconds. If it does not, one off by the last share gets a warning.
_TOLERATED_BIAS = 0.03
_AFFORDABLE_REAL_TIME = 3.0
_GRAVE_BIAS = 0.1


class Outcome(NamedTuple):
    """A trace, and the charges that it leaves on a twin that carries them."""

    trace: Trace
    charges: Integers | None


@dataclass(frozen=True)
class Simulator:
    """A network in the conditions of one acquisition.

    Attributes
    ----------
    temperature
        In K.
    compress
        Whether slow stimuli may be played faster than real time.
    entropy
        Fixes the random numbers, together with the stimulus.
    charges
        Those to start from, which are left unchanged; None starts every repeat neutral.
    probed
        The particle whose potential the output reads; None if it reads a current.
    """

    model: CompiledNetwork
    temperature: float
    compress: bool
    entropy: tuple[int, ...]
    workers: int
    charges: Integers | None
    probed: int | None

    def schedule(self, stimulus: Stimulus) -> Schedule:
        """Return a stimulus as the kernel plays it."""
        return schedule_for(self.model, stimulus, self.temperature, self.compress)

    def expected_cost(self, stimulus: Stimulus, *, sampled: bool) -> float:
        """Return the nominal seconds of a stimulus, from a guess or from a pilot simulation."""
        schedule = self.schedule(stimulus)
        if sampled:
            schedule.hop_rate = measured_hop_rate(self.model, stimulus, schedule)
        return self._cost(planned_steps(stimulus, schedule))

    def cpu_factor(self, stimulus: Stimulus, schedule: Schedule) -> float:
        """Return the work of an acquisition over its nominal cost."""
        slices = schedule.averaging
        factor = 1 + _SLOWER_FOR_EACH_WAVE * (len(slices.pull) - 1)
        if slices.probe_interval:
            factor *= _SLOWER_WHEN_PROBING
        elif self.model.is_thermal(self.temperature):
            factor *= _SLOWER_WHEN_THERMAL
        return factor * (1 + 1 / HASTE) if _can_be_checked(stimulus, schedule) else factor

    def play(self, stimulus: Stimulus, budget: float = math.inf) -> Outcome:
        """Simulate a stimulus, shortened if its work would exceed `budget` nominal seconds."""
        schedule = self.schedule(stimulus)
        factor = self.cpu_factor(stimulus, schedule)
        steps = max(budget, _OVERHEAD) / factor / self.model.step_cost
        attempt, lost_steps = Attempt(stimulus, schedule), 0
        if math.isinf(budget):
            trace, charges = self._play(attempt)
        else:
            for attempt in attempts(self.model, stimulus, schedule, self.schedule, steps):
                try:
                    trace, charges = self._play(attempt)
                    break
                except OutOfSteps:
                    lost_steps += attempt.most_steps
        spent = trace.details["steps"] + lost_steps
        details, warnings = dict(trace.details), list(trace.warnings)
        if trace.details["compression"] and not schedule.is_static:
            seen = self._seen_bias(attempt, trace)
            is_off = seen.certain > _TOLERATED_BIAS
            if is_off and (exact := self._in_real_time(attempt, steps - spent)):
                trace, charges = exact
                details, warnings = dict(trace.details), list(trace.warnings)
                spent += trace.details["steps"]
            else:
                particles = self.model.electrostatics.network.particles
                usual = usual_bias(particles, attempt.schedule.slowing, details["compression"])
                details["systematic_error"] = max(seen.likely, usual)
                warnings += [DISTORTED] * (seen.certain > _GRAVE_BIAS)
        if attempt.unshortened_steps is not None:
            details |= {
                "shortened": True,
                "unshortened_cost": self._cost(attempt.unshortened_steps),
            }
            warnings += [HURRIED] * attempt.is_hurried
        if factor > 1:
            details["work"] = self._cost(factor * spent)
        trace = replace(trace, cost=self._cost(spent), warnings=tuple(warnings), details=details)
        return Outcome(trace, charges)

    def _seen_bias(self, attempt: Attempt, trace: Trace) -> Bias:
        """Play a compressed trace again, faster still, and return the bias that this betrays."""
        stimulus = attempt.stimulus
        if not _can_be_checked(stimulus, attempt.schedule):
            return Bias()
        dropped = trace.details["settle_cycles"] if stimulus.periodic else None
        again = stimulus.replace(
            draw=(*stimulus.draw, HASTE), settle_cycles=dropped, observables=frozenset()
        )
        # It should take a quarter of the steps, unless a repeat falls into a busier state.
        most_steps = 2 * trace.details["steps"]
        try:
            faster = self._play(Attempt(again, attempt.schedule.hastened(HASTE), most_steps)).trace
        except OutOfSteps:
            return Bias()
        return measured_bias(trace, faster)

    def _in_real_time(self, attempt: Attempt, steps: float) -> Outcome | None:
        """Return the outcome without compression; None if that is not affordable."""
        stimulus, steps = attempt.stimulus, min(steps, _AFFORDABLE_REAL_TIME / self.model.step_cost)
        schedule = Schedule(self.model, stimulus, self.temperature, compress=False)
        schedule.hop_rate = measured_hop_rate(self.model, stimulus, schedule, PILOT_SHARE * steps)
        if 2 * planned_steps(stimulus, schedule) < steps:
            with suppress(OutOfSteps):
                return self._play(Attempt(stimulus, schedule, int(steps)))
        return None

    def _play(self, attempt: Attempt) -> Outcome:
        stimulus, schedule, most_steps, *_ = attempt
        seeds = self._seeds(stimulus)
        ensemble = Ensemble(self.model, stimulus, schedule, seeds, self.workers, most_steps)
        charges = None if self.charges is None else self.charges.copy()
        tally = ensemble.play_fresh() if charges is None else ensemble.play_carried(charges)
        trace = read_out(
            self.model, stimulus, schedule, ensemble, tally, self.temperature, self.probed
        )
        return Outcome(trace, charges)

    def _cost(self, steps: float) -> float:
        return _OVERHEAD + steps * self.model.step_cost

    def _seeds(self, stimulus: Stimulus) -> np.random.SeedSequence:
        # Asking for more observables must not change the trajectories.
        identity = stimulus.to_dict() | {"observables": None}
        digest = hashlib.sha256(json.dumps(identity, default=float).encode()).digest()
        return np.random.SeedSequence((*self.entropy, int.from_bytes(digest)))


def _can_be_checked(stimulus: Stimulus, schedule: Schedule) -> bool:
    """Return whether time is compressed, in enough repeats to tell a bias from noise."""
    enough = stimulus.repeats >= _FEWEST_REPEATS_TO_CHECK
    return enough and not schedule.is_static and schedule.may_compress
