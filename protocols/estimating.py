"""Forecast how long a run takes, from a sample of its points. No hardware is touched."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import islice
from statistics import fmean, stdev
from typing import TypeVar

from protocols.device import Device
from protocols.experiment import Experiment
from protocols.measurement import Goal, Point, Request, measure
from protocols.stimulus import Stimulus
from protocols.trace import Trace

# All in s.
_START_AND_END = 2.5
_STORING_A_POINT = 5e-4
_COST_OF_A_SAMPLE = 0.2
# A search whose groups are this small is followed step by step.
_SMALL_GROUP = 4
_LEAST_SAMPLES = 12
_MOST_RAMPS = 500
_GOOD_ENOUGH = 0.1

T = TypeVar("T")
Sampler = Callable[[Request], tuple[float, Point]]
"""Measures a request briefly; returns the seconds that it would take in full, and the point."""


@dataclass(frozen=True)
class Forecast:
    """The size of a run.

    Attributes
    ----------
    expected_duration
        In s, to about a factor of two. It leaves out heating and cooling.
    assumptions
        What else it rests on, as sentences.
    """

    points: int
    expected_duration: float
    assumptions: tuple[str, ...] = ()


def forecast(
    experiment: Experiment, device: Device, stand_in: Device | None = None, patience: float = 4.0
) -> Forecast:
    """Return the size of a run, sampling for about `patience` seconds.

    A simulated device is timed. Hardware states its own times, and `stand_in` is a rehearsal of it
    that shows how much averaging the experiment's precision will need.
    """
    capabilities = device.capabilities
    points = experiment.expected_points(capabilities)
    if capabilities.simulated:
        seconds, assumptions = _simulation_time(experiment, device, patience), tuple[str, ...]()
    else:
        seconds, assumptions = _hardware_time(experiment, device, stand_in, patience)
    return Forecast(points, _START_AND_END + points * _STORING_A_POINT + seconds, assumptions)


def longest_duration(experiment: Experiment, device: Device) -> float:
    """Return roughly what a run takes if every point spends its whole budget, in s; quickly."""
    group = _requests(experiment, device, None, 0.0)
    chosen = _spread(group, _LEAST_SAMPLES)
    costs = [device.duration(one.stimulus) + (one.goal.budget if one.goal else 0) for one in chosen]
    return experiment.expected_cost(device.capabilities, fmean(costs or [0.0]))


def _requests(
    experiment: Experiment, device: Device, simulation: Device | None, patience: float
) -> Sequence[Request]:
    """Return requests like those of the whole run."""
    foreseen = experiment.foreseen(device.capabilities, simulation, patience)
    return next(experiment.plan(device.capabilities), ()) if foreseen is None else foreseen


def _simulation_time(experiment: Experiment, device: Device, patience: float) -> float:
    def sample(request: Request) -> tuple[float, Point]:
        brief, goal = _shortened(request.stimulus, device), request.goal
        brief_goal = goal and replace(goal, budget=min(goal.budget, _COST_OF_A_SAMPLE))
        started = time.perf_counter()
        point = measure(device, Request(brief, request.labels, brief_goal))
        seconds = time.perf_counter() - started
        growth = device.duration(request.stimulus) / (device.duration(brief) or math.inf)
        if goal is not None:
            if uncut := point.trace.details.get("unshortened_cost"):
                # The sample's small budget made the device cut it short, settling included.
                growth *= uncut / point.trace.cost
            growth = _growth(goal, point.trace, at_least=growth)
        return seconds * max(growth, 1.0), replace(point, stimulus=request.stimulus, reached=None)

    plan, spent = experiment.plan(device.capabilities), 0.0
    group = next(plan, ())
    with _left_as_found(device):
        # The first call loads the compiled kernel, which later ones need not.
        for request in group[:1]:
            device.acquire_within(request.stimulus.replace(repeats=1, cycles=1), 1e-3)
        foreseen = experiment.foreseen(device.capabilities, device, patience)
        deadline = time.monotonic() + patience
        while not foreseen and 0 < len(group) <= _SMALL_GROUP:
            if spent and time.monotonic() > deadline:
                break
            seconds, points = zip(*map(sample, group), strict=True)
            spent += sum(seconds)
            try:
                group = plan.send(points)
            except StopIteration:
                return spent
        typical = _mean_of_a_sample(foreseen or group, sample, deadline)
    return max(experiment.expected_cost(device.capabilities, typical), spent)


def _hardware_time(
    experiment: Experiment, device: Device, stand_in: Device | None, patience: float
) -> tuple[float, tuple[str, ...]]:
    with nullcontext() if stand_in is None else _left_as_found(stand_in):
        group = _requests(experiment, device, stand_in, patience)
    steps = list(zip(group, [None, *(request.stimulus for request in group)], strict=False))
    first_looks = [
        device.duration_after(request.stimulus, previous)
        for request, previous in _spread(steps, _MOST_RAMPS)
    ]
    typical, assumptions = fmean(first_looks or [0.0]), []
    if any(request.goal for request in group):
        longest = f"a point may spend up to its budget of {experiment.budget:g} s"
        if stand_in is None:
            assumptions.append(f"This counts one look at each point; if it is noisy, {longest}.")
        else:
            typical += _further_averaging(group, stand_in, patience)
            assumptions.append(
                f"The averaging is what the twin needs; on a noisier chip {longest}."
            )
    if experiment.temperature or len({request.stimulus.temperature for request in group}) > 1:
        assumptions.append("Heating and cooling are not counted.")
    return experiment.expected_cost(device.capabilities, typical), tuple(assumptions)


def _further_averaging(group: Sequence[Request], stand_in: Device, patience: float) -> float:
    """Return the mean seconds that a point is averaged for beyond its first look."""

    def sample(request: Request) -> tuple[float, Point]:
        point = measure(stand_in, Request(request.stimulus))
        goal, trace = request.goal, point.trace
        if goal is None or not stand_in.resolves(request.stimulus):
            return 0.0, point
        return trace.cost * (_growth(goal, trace) - 1), point

    with _left_as_found(stand_in):
        return _mean_of_a_sample(group, sample, time.monotonic() + patience)


def _growth(goal: Goal, trace: Trace, at_least: float = 1.0) -> float:
    """Return how many times as long as a trace the averaging will be, within the goal's budget."""
    affordable = goal.budget / trace.cost if trace.cost > 0 else 1.0
    return max(min(max(goal.shortfall(trace), at_least), affordable), 1.0)


def _mean_of_a_sample(group: Sequence[Request], sample: Sampler, deadline: float) -> float:
    seconds: list[float] = []
    for index in _scattered(len(group)):
        seconds.append(sample(group[index])[0])
        is_known = len(seconds) >= _LEAST_SAMPLES and (
            stdev(seconds) <= _GOOD_ENOUGH * fmean(seconds) * math.sqrt(len(seconds))
        )
        if is_known or time.monotonic() > deadline:
            break
    return fmean(seconds or [0.0])


def _scattered(count: int) -> Iterator[int]:
    """Yield each index once, such that the first few are spread over the whole run."""
    # A stride of the golden ratio does not fall into step with the rows of a map.
    stride = max(round(0.618 * count), 1)
    while math.gcd(stride, count) > 1:
        stride += 1
    return ((count // 3 + step * stride) % count for step in range(count))


def _spread(items: Sequence[T], most: int) -> list[T]:
    return [items[index] for index in islice(_scattered(len(items)), most)]


def _shortened(stimulus: Stimulus, device: Device) -> Stimulus:
    """Return a stimulus with no more averaging than a sample may cost."""
    for count, least in (("cycles", 1), ("repeats", 8)):
        while (
            getattr(stimulus, count) >= 2 * least and device.duration(stimulus) > _COST_OF_A_SAMPLE
        ):
            stimulus = stimulus.replace(**{count: getattr(stimulus, count) // 2})
    return stimulus


@contextmanager
def _left_as_found(simulation: Device) -> Iterator[None]:
    state = simulation.save_state()
    try:
        with simulation:
            yield
    finally:
        simulation.restore_state(state)
