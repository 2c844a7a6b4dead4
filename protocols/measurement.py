"""Measure one point, averaging until it is as precise as asked or its budget is spent."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from protocols.device import Device
from protocols.stimulus import Stimulus
from protocols.trace import Estimate, Trace

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""Like the built-in `map`, lazy and in order; a cluster offers one for picklable functions."""

# Aiming a little past the goal usually saves a further round and its settling.
_OVERSHOOT = 1.25
# An error from a short look is too rough to extrapolate further than this.
_MAX_GROWTH = 64.0
_MAX_ROUNDS = 12


@dataclass(frozen=True)
class Goal:
    """When to stop averaging.

    Attributes
    ----------
    statistic
        Gives the number whose error matters; picklable.
    precision
        The relative standard error to reach.
    budget
        The most to spend on the point, in seconds of `Trace.cost`.
    floor
        An absolute error that is good enough, for values near zero.
    grow
        Which count of the stimulus to raise. Single shots always raise their repeats.
    """

    statistic: Callable[[Trace], Estimate]
    precision: float
    budget: float
    floor: float = 0.0
    grow: Literal["cycles", "repeats"] = "cycles"

    def shortfall(self, trace: Trace) -> float:
        """Return the factor by which the averaging must still grow; 1 or less when it is met."""
        value, error = self.statistic(trace)
        if error == 0:
            return 0.0
        allowed = max(self.precision * abs(value), self.floor)
        return float(error / allowed) ** 2 if allowed > 0 and math.isfinite(error) else math.inf


@dataclass(frozen=True)
class Request:
    """One point to measure. `labels` are JSON values that the analysis gets back with it."""

    stimulus: Stimulus
    labels: Mapping[str, Any] = field(default_factory=dict)
    goal: Goal | None = None


@dataclass(frozen=True)
class Point:
    """One measured point: the stimulus as first asked for, and all that was averaged.

    `reached` says whether its goal was met, and is None if it had none.
    """

    stimulus: Stimulus
    trace: Trace
    labels: Mapping[str, Any] = field(default_factory=dict)
    reached: bool | None = None


def measure(device: Device, request: Request) -> Point:
    """Acquire a request on an entered device, in as many rounds as its goal needs."""
    first, goal = request.stimulus, request.goal
    trace = device.acquire(first)
    if goal is None:
        return Point(first, trace, request.labels)
    grown = goal.grow if first.periodic else "repeats"
    first_count = taken = getattr(first, grown)
    for round_number in range(1, _MAX_ROUNDS):
        shortfall = goal.shortfall(trace)
        affordable = goal.budget / trace.cost if trace.cost > 0 else math.inf
        if shortfall <= 1 or affordable < _OVERSHOOT or not device.resolves(first):
            break
        growth = min(shortfall * _OVERSHOOT, _MAX_GROWTH, affordable)
        count = math.ceil(taken * (growth - 1))
        if grown == "repeats":
            # Whole multiples keep the batches equally heavy.
            count = first_count * math.ceil(count / first_count)
        more = first.replace(draw=(*first.draw, -round_number), **{grown: count})
        trace = trace.merged(device.acquire(more))
        taken += count
    return Point(first, trace, request.labels, goal.shortfall(trace) <= 1)
