"""One simulation of all measured points, on a twin with trial parameters."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibration.budget import KERNEL_FACTOR, work_of
from calibration.data import temperature_band
from calibration.networks import with_values
from calibration.parameters import TEMPERATURE
from calibration.readings import ReplayedPoint, with_current
from protocols.analysis.noise import estimate_of, mean_and_replicas
from protocols.analysis.rows import grouped
from protocols.arrays import Floats
from protocols.electrodes import Roles
from protocols.observables import Observable
from protocols.signals import Constant, Piecewise
from protocols.stimulus import MAX_SAMPLES, Stimulus
from protocols.trace import Trace
from twin.device import Twin
from twin.settings import TwinSettings

REPEATS = 2
"""The fewest that give an error. Each one must settle, so effort goes into longer averages."""

STEP_SETTLING = 4.5
"""What it costs to settle at one step of a staircase, in units of effort."""

READING_COST = 6e-4
"""Nominal seconds to prepare one acquisition and to read its trace."""

# Keeps a replay's noise apart from that of a run on a twin with the same seed.
_REPLAY = 7_000_001
# In s; long enough that the step between two levels of a staircase adds no current.
_STEP_HOLD = 10.0
# Beyond this many samples of a step, further effort goes into repeats, which visit other traps.
_USUAL_SAMPLES = 16


class Outcome(NamedTuple):
    """The chip's part of each reading, its Monte Carlo variance, and each point's cost in s.

    `scatter` is that variance without the allowance for electrons that were never counted.
    """

    value: Floats
    variance: Floats
    scatter: Floats
    cost: Floats


class Staircase(NamedTuple):
    """Static points of one temperature and one wiring, as the steps of a single stimulus.

    That is several times cheaper than playing each alone, but each step inherits the charges of
    the one before, as on a real chip. `numbers` are the places of its points among all.
    """

    numbers: list[int]
    stimulus: Stimulus


@dataclass(frozen=True)
class SimulationJob:
    """What `simulate` needs; picklable.

    Attributes
    ----------
    efforts
        The cycles or shots to average at each point.
    draw
        Gives each trial its own noise.
    staircases
        Their points are played together, and all others one by one.
    limit
        The cost in s at which an unexpectedly dear trial is cut short.
    """

    twin: TwinSettings
    probes: Sequence[ReplayedPoint]
    values: Mapping[str, float]
    efforts: Floats
    draw: int
    staircases: Sequence[Staircase] = ()
    limit: float = math.inf

    def build_twin(self) -> Twin:
        """Return the twin with the trial's parameters."""
        network = with_values(self.twin.network, self.values)
        return Twin(self.twin.replace(network=network, compression=True), workers=1)

    def stimuli(self) -> Iterator[tuple[list[int], Stimulus]]:
        """Yield what to play, each with the places of the points that it stands for."""
        own_temperature, alone = self.twin.temperature, np.ones(len(self.probes), bool)
        for numbers, stimulus in self.staircases:
            alone[numbers] = False
            fresh = replayed(stimulus, self.values, own_temperature, self.draw, numbers[0])
            yield numbers, _with_efforts(fresh, self.efforts[numbers])
        for number in np.flatnonzero(alone).tolist():
            probe, effort = self.probes[number], self.efforts[number]
            fresh = replayed(probe.stimulus, self.values, own_temperature, self.draw, number)
            counts = {"repeats": REPEATS, "cycles": math.ceil(effort / REPEATS)}
            if probe.is_transient:
                counts = {"repeats": math.ceil(effort)}
            yield [number], fresh.replace(observables=frozenset(), **counts)


def replayed(
    stimulus: Stimulus, values: Mapping[str, float], own_temperature: float, *draw: int
) -> Stimulus:
    """Return a stimulus with fresh noise, no colder than the electron temperature."""
    bath, floor = stimulus.temperature, values.get(TEMPERATURE)
    if bath is None:
        bath = own_temperature if floor is None else floor
    return stimulus.replace(temperature=max(bath, floor or 0.0), draw=(_REPLAY, *draw))


def staircases_of(probes: Sequence[ReplayedPoint]) -> list[Staircase]:
    """Return the staircases that hold all static points."""

    def conditions(number: int) -> tuple[Roles, float | None]:
        stimulus = probes[number].stimulus
        bath = stimulus.temperature
        return stimulus.roles, None if bath is None else temperature_band(bath)

    direct = [number for number, probe in enumerate(probes) if probe.is_direct]
    return [
        Staircase(numbers, _as_steps([probes[number].stimulus for number in numbers]))
        for numbers in grouped(direct, conditions).values()
    ]


def simulate(trial: SimulationJob) -> Outcome:
    """Return the outcome of a trial."""
    twin, count = trial.build_twin(), len(trial.probes)
    bounds = np.cumsum([0, *(len(probe.noise_gain) for probe in trial.probes)])
    value, variance, scatter = np.zeros((3, bounds[-1]))
    cost = np.zeros(count)
    for at, (numbers, stimulus) in enumerate(trial.stimuli()):
        # Points that come after a dear one still get their fair part of the limit.
        limit = max(trial.limit - cost.sum(), trial.limit * len(numbers) / count)
        trace = twin.acquire_within(stimulus, limit / KERNEL_FACTOR)
        spent = work_of(trace) + READING_COST
        if at < len(trial.staircases):
            readings, shares = bounds[numbers], trial.efforts[numbers] + STEP_SETTLING
            value[readings], variance[readings] = _read_steps(trace)
            scatter[readings], cost[numbers] = variance[readings], spent * shares / shares.sum()
            continue
        cost[numbers] = spent
        probe, span = trial.probes[numbers[0]], slice(*bounds[numbers[0] : numbers[0] + 2])
        if probe.chain.bandwidth is not None and not probe.is_direct:
            current = probe.chain.filtered(stimulus, trace.batches[Observable.CURRENT])
            trace = with_current(trace, current)
        value[span], variance[span] = probe.read_simulation(trace)
        scatter[span] = variance[span] - probe.counting_variance(trace)
    return Outcome(value, variance, scatter, cost)


def _with_efforts(staircase: Stimulus, efforts: Floats) -> Stimulus:
    """Give each step of a staircase its effort.

    The twin spends the same work on each sample of a long hold. So more samples average for
    longer, and unlike more repeats they need no settling of their own.
    """
    repeats = REPEATS * math.ceil(efforts.mean() / (REPEATS * _USUAL_SAMPLES))
    most = min(4 * _USUAL_SAMPLES, MAX_SAMPLES // len(efforts))
    samples = np.clip(np.round(efforts / repeats), 1, most)
    places = np.append(0, np.cumsum(samples))
    edges = np.interp(np.arange(places[-1] + 1), places, staircase.edges)
    return staircase.replace(edges=tuple(edges), repeats=repeats)


def _read_steps(trace: Trace) -> tuple[Floats, Floats]:
    """Return the mean of each step of a staircase, and its Monte Carlo variance."""
    starts = np.flatnonzero(trace.edges[:-1] % _STEP_HOLD == 0)
    areas = mean_and_replicas(trace, trace.quantity) * np.diff(trace.edges)
    mean, error = estimate_of(np.add.reduceat(areas, starts, axis=1) / _STEP_HOLD)
    return mean, error**2


def _as_steps(stimuli: Sequence[Stimulus]) -> Stimulus:
    edges = _STEP_HOLD * np.arange(len(stimuli) + 1)
    levels = np.array([[signal.extremes()[0] for signal in each.voltages] for each in stimuli])
    baths = [each.temperature for each in stimuli if each.temperature is not None]
    return Stimulus(
        tuple(
            Piecewise(edges[:-1], column) if np.ptp(column) else Constant(float(column[0]))
            for column in levels.T
        ),
        tuple(edges),
        temperature=float(np.mean(baths)) if baths else None,
        periodic=False,
        roles=stimuli[0].roles,
    )
