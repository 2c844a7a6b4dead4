"""Run many trials, spending Monte Carlo effort where it is needed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.data import Data
from calibration.networks import JUNCTION, RESISTANCE
from calibration.readings import ReplayedPoint
from calibration.trial import REPEATS, Outcome, SimulationJob, simulate
from protocols.arrays import Floats
from protocols.measurement import Mapper
from protocols.signals import Piecewise
from twin.settings import Spread, TwinSettings

_MOST_GROWTH = 16.0
_MOST_EFFORT = 1e6
# A drive this much slower than the diffusion of charge across the network sees no delay.
_SLOWNESS = 1e3
_DRAWS_APART = 1_000_000
_PILOT_TRIALS = 4
_PILOT_ROUNDS = 3


def is_slow(probe: ReplayedPoint, twin: TwinSettings, values: Mapping[str, float]) -> bool:
    """Return whether the network follows a probe without delay, so that I goes as 1 / R."""
    shortest = probe.stimulus.cycle_time
    if any(isinstance(signal, Piecewise) for signal in probe.stimulus.voltages):
        shortest = float(np.diff(probe.windows).min())
    relaxation = values[RESISTANCE] * values[JUNCTION] * twin.network.particles
    return probe.is_direct or shortest > _SLOWNESS * relaxation


@dataclass
class Replay:
    """Simulates all points of some data, with an effort for each that it adapts.

    With a `spread`, every trial is a new random network. `tick` is called after each trial.
    """

    data: Data
    twin: TwinSettings
    mapper: Mapper
    tick: Callable[[], None]
    spread: Spread | None = None
    draws: int = 0

    def __post_init__(self) -> None:
        self.efforts = np.full(len(self.data.probes), float(REPEATS))

    def run(self, trials: Sequence[Mapping[str, float]], *, swept: bool) -> Outcome:
        """Return the outcomes at several sets of values, stacked, each with its own noise."""
        direct = np.array([probe.is_direct for probe in self.data.probes])
        if swept and direct.any():
            self.efforts[direct] = np.ceil(self.efforts[direct].mean())
        first, self.draws = self.draws, self.draws + len(trials)
        tasks = [
            SimulationJob(
                self._realisation(draw), self.data.probes, values, self.efforts, draw, swept
            )
            for draw, values in enumerate(trials, start=first)
        ]
        outcomes = []
        for outcome in self.mapper(simulate, tasks):
            outcomes.append(outcome)
            self.tick()
        return Outcome(*(np.array(part) for part in zip(*outcomes, strict=True)))

    def aim(self, last: Outcome, variance: Floats, allowance: float) -> float:
        """Set the efforts that give `variance` in each reading, within `allowance` s a trial.

        Returns the factor by which the Monte Carlo variance is expected to change.
        """
        ratio = self.data.for_points(last.variance.mean(axis=0) / variance)
        cost = np.maximum(last.cost.mean(axis=0), 1e-9)
        wanted = cost * np.clip(ratio, 1 / _MOST_GROWTH, _MOST_GROWTH)
        # Cheap points get all they want, and the dear ones share what is left equally.
        rising = np.sort(wanted)
        left = allowance - np.concatenate([[0.0], np.cumsum(rising)[:-1]])
        ceiling = np.max(left / np.arange(len(rising), 0, -1))
        before, efforts = self.efforts, self.efforts * np.minimum(wanted, ceiling) / cost
        self.efforts = np.clip(REPEATS * np.round(efforts / REPEATS), REPEATS, _MOST_EFFORT)
        return float(np.median(before / self.efforts))

    def pilot(self, values: Mapping[str, float], variance: Floats, allowance: float) -> Outcome:
        """Raise the efforts until one more `aim` can reach `variance`; return the last outcome."""
        outcome = self.run([values] * _PILOT_TRIALS, swept=True)
        for _ in range(_PILOT_ROUNDS):
            if self.data.for_points(outcome.variance.mean(axis=0) / variance).max() < _MOST_GROWTH:
                break
            self.aim(outcome, variance * _MOST_GROWTH / 4, allowance)
            outcome = self.run([values] * _PILOT_TRIALS, swept=True)
        return outcome

    def on(self, data: Data, spread: Spread | None = None) -> "Replay":
        """Return a replay of other data or of random networks, whose noise is unrelated."""
        return replace(self, data=data, spread=spread, draws=self.draws + _DRAWS_APART)

    def _realisation(self, draw: int) -> TwinSettings:
        if self.spread is None:
            return self.twin
        spread = self.spread.replace(seed=(self.twin.seed * 2**24 + draw) % 2**63)
        return self.twin.replace(network=self.twin.network.replace(spread=spread))
