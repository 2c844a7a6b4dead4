"""One simulation of all measured points, on a twin with trial parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibration.networks import with_values
from calibration.parameters import TEMPERATURE
from calibration.readings import ReplayedPoint, with_current
from protocols.analysis.rows import grouped
from protocols.arrays import Floats
from protocols.signals import Piecewise
from protocols.stimulus import Observable, Stimulus
from twin.device import Twin
from twin.settings import TwinSettings

REPEATS = 2
"""The fewest that give an error. Each one must settle, so effort goes into longer averages."""

# Keeps a replay's noise apart from that of a run on a twin with the same seed.
_REPLAY = 7_000_001
# Seconds; long enough that the step between two levels of a sweep adds no current.
_SWEEP_HOLD = 10.0


class Outcome(NamedTuple):
    """The chip's part of each reading in A, its Monte Carlo variance, and each point's cost.

    `scatter` is that variance without the allowance for electrons that were never counted.
    """

    value: Floats
    variance: Floats
    scatter: Floats
    cost: Floats


@dataclass(frozen=True)
class SimulationJob:
    """What `simulate` needs; picklable.

    Attributes
    ----------
    efforts
        The cycles or shots to average at each point.
    swept
        Whether to play all DC points of one temperature as a single staircase. That is several
        times cheaper, but approximate: each level inherits the charges of the one before.
    """

    twin: TwinSettings
    probes: Sequence[ReplayedPoint]
    values: Mapping[str, float]
    efforts: Floats
    draw: int
    swept: bool


def replayed(
    probe: ReplayedPoint, values: Mapping[str, float], own_temperature: float, *draw: int
) -> Stimulus:
    """Return a probe's stimulus with fresh noise, no colder than the electron temperature."""
    bath, floor = probe.stimulus.temperature, values.get(TEMPERATURE)
    if bath is None:
        bath = own_temperature if floor is None else floor
    return probe.stimulus.replace(temperature=max(bath, floor or 0.0), draw=(_REPLAY, *draw))


def simulate(trial: SimulationJob) -> Outcome:
    """Return the outcome of a trial."""
    network = with_values(trial.twin.network, trial.values)
    twin = Twin(trial.twin.replace(network=network, compression=True), workers=1)
    found: dict[int, Outcome] = {}
    direct = [at for at, probe in enumerate(trial.probes) if trial.swept and probe.is_direct]
    for numbers in grouped(direct, lambda at: _sweep_of(trial.probes[at])).values():
        found |= _play_sweep(twin, trial, numbers)
    outcomes = [found.get(at) or _play_point(twin, trial, at) for at in range(len(trial.probes))]
    return Outcome(*(np.concatenate(part) for part in zip(*outcomes, strict=True)))


def _sweep_of(probe: ReplayedPoint) -> str:
    # Rounding keeps a sweep whole while a thermometer's readings drift.
    bath = probe.stimulus.temperature
    return "" if bath is None else f"{bath:.2g}"


def _play_point(twin: Twin, trial: SimulationJob, number: int) -> Outcome:
    probe, effort = trial.probes[number], trial.efforts[number]
    stimulus = replayed(probe, trial.values, trial.twin.temperature, trial.draw, number)
    counts = {"repeats": REPEATS, "cycles": math.ceil(effort / REPEATS)}
    if probe.is_transient:
        counts = {"repeats": math.ceil(effort)}
    trace = twin.acquire(stimulus.replace(observables=frozenset(), **counts))
    if probe.chain.bandwidth is not None and not probe.is_direct:
        trace = with_current(
            trace, probe.chain.filtered(stimulus, trace.batches[Observable.CURRENT])
        )
    value, variance = probe.read_simulation(trace)
    scatter = variance - probe.counting_variance(trace)
    return Outcome(value, variance, scatter, np.array([trace.cost]))


def _play_sweep(twin: Twin, trial: SimulationJob, numbers: list[int]) -> dict[int, Outcome]:
    stimuli = [trial.probes[number].stimulus for number in numbers]
    edges = _SWEEP_HOLD * np.arange(len(numbers) + 1)
    levels = np.array([[signal.extremes()[0] for signal in each.voltages] for each in stimuli])
    first = replayed(
        trial.probes[numbers[0]], trial.values, trial.twin.temperature, trial.draw, numbers[0]
    )
    sweep = Stimulus(
        tuple(Piecewise(edges[:-1], column) for column in levels.T),
        tuple(edges),
        temperature=first.temperature,
        periodic=False,
        repeats=math.ceil(trial.efforts[numbers].mean()),
        draw=first.draw,
    )
    trace = twin.acquire(sweep)
    values, variances = trace.current[:, np.newaxis], trace.current_error[:, np.newaxis] ** 2
    cost = np.array([trace.cost / len(numbers)])
    return {
        number: Outcome(value, variance, variance, cost)
        for number, value, variance in zip(numbers, values, variances, strict=True)
    }
