"""Run many trials, spending Monte Carlo effort where it is needed."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from calibration.budget import Account, network_cost
from calibration.data import Data
from calibration.networks import relaxation_time
from calibration.readings import ReplayedPoint
from calibration.trial import (
    REPEATS,
    STEP_SETTLING,
    Outcome,
    SimulationJob,
    simulate,
    staircases_of,
)
from protocols.arrays import Floats
from protocols.measurement import Mapper
from protocols.signals import Piecewise, Sinusoid
from twin.settings import Spread, TwinSettings

# A variance from a short look is too rough to change the effort by more than this factor at once.
_MOST_GROWTH = 16.0
_MOST_EFFORT = 1e6
# A drive this much slower than the diffusion of charge across the network sees no delay.
_SLOWNESS = 1e3
# In s. Cutting a trial short takes a look ahead of its own, which does not pay below this cost.
_NEVER_CUT_SHORT = 0.5
PILOT_TRIALS = 3
_PILOT_ROUNDS = 3


def are_slow(data: Data, twin: TwinSettings, values: Mapping[str, float]) -> Floats:
    """Return 1 for each point that the network follows without delay, and 0 for the others.

    There R only sets the clock: a current goes as 1 / R, and a voltage does not depend on it.
    """
    if all(probe.is_direct for probe in data.probes):
        return np.ones(len(data.probes))
    slowest = _SLOWNESS * relaxation_time(twin.network, values)
    return np.array([float(_shortest_time(probe) > slowest) for probe in data.probes])


def _shortest_time(probe: ReplayedPoint) -> float:
    if probe.is_direct:
        return math.inf
    signals = probe.stimulus.voltages
    periods = [1 / signal.frequency for signal in signals if isinstance(signal, Sinusoid)]
    if any(isinstance(signal, Piecewise) for signal in signals):
        periods.append(float(np.diff(probe.windows).min()))
    return min([probe.stimulus.cycle_time, *periods])


@dataclass
class Replay:
    """Simulates all points of some data, with an effort for each that it adapts.

    Every trial is charged to `account`, and `tick` is called after it. With a `spread`, every
    trial is a new random network. `draws` numbers the trials, so that no two share their noise.
    """

    data: Data
    twin: TwinSettings
    mapper: Mapper
    tick: Callable[[], None]
    account: Account = field(default_factory=Account)
    spread: Spread | None = None
    draws: Iterator[int] = field(default_factory=count)

    def __post_init__(self) -> None:
        self.efforts = np.full(len(self.data.probes), float(REPEATS))
        self._staircases = staircases_of(self.data.probes)
        self._is_direct = np.array([probe.is_direct for probe in self.data.probes])
        # The work before averaging begins, in units of effort: a cycle for each repeat.
        self._own_settling = REPEATS * np.array(
            [not p.is_transient for p in self.data.probes], float
        )
        self._settling = self._own_settling

    def run(
        self,
        trials: Sequence[Mapping[str, float]],
        *,
        swept: bool,
        limit: float = math.inf,
        stop_at: float = math.inf,
    ) -> Outcome:
        """Return the outcomes at several sets of values, stacked, each with its own noise.

        With `swept`, static points are played as staircases. A trial is cut short at a cost of
        `limit` s, and the later ones are left out once all have cost `stop_at` s.
        """
        staircases = self._staircases if swept else []
        self._settling = np.where(self._is_direct & swept, STEP_SETTLING, self._own_settling)
        limit = max(limit, _NEVER_CUT_SHORT)
        probes, efforts = self.data.probes, self.efforts.copy()
        tasks = [
            SimulationJob(self._realisation(draw), probes, values, efforts, draw, staircases, limit)
            for values, draw in zip(trials, self.draws, strict=False)
        ]
        outcomes, before = [], self.account.spent
        building = network_cost(self.twin.network)
        for outcome in self.mapper(simulate, tasks):
            outcomes.append(outcome)
            self.account.charge(building + outcome.cost.sum())
            self.tick()
            if self.account.spent - before > stop_at:
                break
        return Outcome(*(np.array(part) for part in zip(*outcomes, strict=True)))

    def aim(self, last: Outcome, variance: Floats, allowance: float) -> None:
        """Set the efforts that give `variance` in each reading, within `allowance` s a trial."""
        ratio = self.data.for_points(last.variance.mean(axis=0) / variance)
        unit_cost = np.maximum(last.cost.mean(axis=0), 1e-9) / (self.efforts + self._settling)
        wanted = self.efforts * np.clip(ratio, 1 / _MOST_GROWTH, _MOST_GROWTH)
        least = unit_cost @ (REPEATS + self._settling)
        left = allowance - network_cost(self.twin.network) - least
        extra = unit_cost * np.maximum(wanted - REPEATS, 0.0)
        # Cheap points get all the extra effort they want, and the dear ones share the rest equally.
        rising = np.sort(extra)
        shared = left - np.concatenate([[0.0], np.cumsum(rising)[:-1]])
        ceiling = max(np.max(shared / np.arange(len(rising), 0, -1)), 0.0)
        efforts = REPEATS + np.minimum(extra, ceiling) / unit_cost
        self.efforts = np.clip(REPEATS * np.round(efforts / REPEATS), REPEATS, _MOST_EFFORT)

    def pilot(
        self, values: Mapping[str, float], variance: Floats, allowance: float, limit: float
    ) -> Outcome:
        """Raise the efforts until one more `aim` can reach `variance`; return the last outcome."""
        outcome = self.run([values] * PILOT_TRIALS, swept=True, limit=limit)
        for _ in range(_PILOT_ROUNDS):
            shortfall = self.data.for_points(outcome.variance.mean(axis=0) / variance).max()
            if min(shortfall, allowance / outcome.cost.mean(axis=0).sum()) < _MOST_GROWTH:
                break
            self.aim(outcome, variance * _MOST_GROWTH / 4, allowance / 4)
            outcome = self.run([values] * PILOT_TRIALS, swept=True, limit=limit)
        return outcome

    def on(self, data: Data) -> "Replay":
        """Return a replay of other data, on the same account."""
        return replace(self, data=data)

    def _realisation(self, draw: int) -> TwinSettings:
        if self.spread is None:
            return self.twin
        spread = self.spread.replace(seed=(self.twin.seed * 2**24 + draw) % 2**63)
        return self.twin.replace(network=self.twin.network.replace(spread=spread))
