"""Measure one point, averaging until it is as precise as asked or its budget is spent."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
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
# Counts are whole and settling is paid again, so a last round may end this far past the budget.
_MAX_OVERRUN = 1.4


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
    in_one_round
        Whether the first look alone decides how much follows. The point then cannot stop on a lucky
        error, and settles only once more; it makes no claim to have reached a precision.
    """

    statistic: Callable[[Trace], Estimate]
    precision: float
    budget: float
    floor: float = 0.0
    grow: Literal["cycles", "repeats"] = "cycles"
    in_one_round: bool = False

    def shortfall(self, trace: Trace) -> float:
        """Return the factor by which the averaging must still grow; 1 or less when it is met."""
        value, error = self.statistic(trace.without_disagreement())
        if error == 0:
            return 0.0
        allowed = max(self.precision * abs(value), self.floor)
        if not (allowed > 0 and math.isfinite(error)):
            return math.inf
        # Unlike a power, a product of floats gives infinity where it overflows.
        ratio = float(error) / float(allowed)
        return ratio * ratio


@dataclass(frozen=True)
class Request:
    """One point to measure.

    Attributes
    ----------
    labels
        JSON values that the analysis gets back with it.
    prepare
        Takes looks at the device that are not recorded, and returns the request with the goal and
        labels that they call for; picklable. It may play only what the experiment's envelope holds.
    """

    stimulus: Stimulus
    labels: Mapping[str, Any] = field(default_factory=dict)
    goal: Goal | None = None
    prepare: Callable[["Request", Device], "Request"] | None = None


@dataclass(frozen=True)
class Point:
    """One measured point: the stimulus as first asked for, and all that was averaged.

    Attributes
    ----------
    reached
        Whether its goal was met; None if it had none, or one of a single round.
    timestamp
        When it was finished, in ISO 8601 and UTC; None for a simulation.
    """

    stimulus: Stimulus
    trace: Trace
    labels: Mapping[str, Any] = field(default_factory=dict)
    reached: bool | None = None
    timestamp: str | None = None

    @property
    def measured_temperature(self) -> float | None:
        """The temperature that the device found, in K; None if it was only told one."""
        return None if self.trace.details.get("temperature_is_stated") else self.trace.temperature


def measure(device: Device, request: Request) -> Point:
    """Acquire a request on an entered device, in as many rounds as its goal needs."""
    if request.prepare is not None:
        request = request.prepare(request, device)
    first, goal = request.stimulus, request.goal
    if goal is None:
        return Point(first, device.acquire(first), request.labels, None, _timestamp(device))
    trace = device.acquire_within(first, goal.budget)
    work, shortfall = _work(trace), goal.shortfall(trace)
    grown = goal.grow if first.periodic else "repeats"
    first_count = taken = getattr(first, grown)
    for round_number in range(1, 2 if goal.in_one_round else _MAX_ROUNDS):
        affordable = goal.budget / work if work > 0 else math.inf
        if shortfall <= 1 or affordable < _OVERSHOOT or not device.resolves(first):
            break
        if trace.details.get("shortened"):
            break  # The device has already fitted it to the budget.
        growth = shortfall if goal.in_one_round else min(shortfall * _OVERSHOOT, _MAX_GROWTH)
        count = math.ceil(taken * (min(growth, affordable) - 1))
        if grown == "repeats":
            # Whole multiples keep the batches equally heavy.
            count = first_count * math.ceil(count / first_count)
        more = first.replace(draw=(*first.draw, -round_number), **{grown: count})
        latest = device.acquire_within(more, _MAX_OVERRUN * goal.budget - work)
        trace, work = trace.merged(latest), work + _work(latest)
        taken, shortfall = taken + count, goal.shortfall(trace)
    reached = None if goal.in_one_round else shortfall <= 1
    return Point(first, trace, request.labels, reached, _timestamp(device))


def _work(trace: Trace) -> float:
    """Return the seconds that a trace took, where its device knows better than `cost`."""
    return float(trace.details.get("work", trace.cost))


def _timestamp(device: Device) -> str | None:
    if device.capabilities.simulated:
        return None
    return datetime.now(UTC).isoformat(timespec="milliseconds")
