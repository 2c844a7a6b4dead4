"""Take a first look at what points cost to simulate, and choose those that a budget pays for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from calibration.budget import KERNEL_FACTOR, Account, network_cost, work_of
from calibration.data import Data, Observation, spaced
from calibration.trial import READING_COST, REPEATS, SimulationJob, staircases_of
from protocols.analysis.rows import grouped
from protocols.stimulus import Stimulus
from twin.device import Twin
from twin.settings import TwinSettings

Price = Callable[[Observation], float]
"""Gives the least that the replay of an observation costs, in s."""

_POINTS_LOOKED_AT = 4
_STEPS_LOOKED_AT = 16
# The look may take this share of the budget, or this many seconds if that is more.
_LOOK_SHARE, _LOOK_SECONDS = 0.03, 0.05
# Nominal seconds for the twin to estimate a cost from a short sample.
_SAMPLING_COST = 0.02

_Kind = tuple[int, bool]


class FirstLook:
    """Prices stimuli by playing them while that is cheap, and by the twin's estimate after that."""

    def __init__(self, twin: Twin, account: Account) -> None:
        self._twin, self._account = twin, account
        self._left = max(_LOOK_SHARE * account.budget, _LOOK_SECONDS)

    def cost(self, stimulus: Stimulus) -> float:
        """Return what a stimulus costs, in s."""
        self._twin.check(stimulus)
        factor = KERNEL_FACTOR * self._twin.cpu_factor(stimulus)
        if factor * self._twin.duration(stimulus) > max(self._left / 4, _SAMPLING_COST):
            self._account.charge(_SAMPLING_COST)
            return factor * self._twin.sampled_duration(stimulus)
        trace = self._twin.acquire_within(stimulus, max(self._left, 4 * _SAMPLING_COST))
        self._left -= work_of(trace)
        self._account.charge(work_of(trace))
        return factor * float(trace.details.get("unshortened_cost", trace.cost))


def price_by_kind(
    data: Data, cost: Callable[[Sequence[Observation]], float], looked_at: int = _POINTS_LOOKED_AT
) -> Price:
    """Price the static and the other points of each record by what `cost` says of a few."""
    prices = {}
    for kind, same in grouped(data.observations, _kind_of).items():
        sample = [same[at] for at in spaced(len(same), looked_at)]
        prices[kind] = cost(sample) / len(sample)
    return lambda observation: prices[_kind_of(observation)]


def total(price: Price, observations: Iterable[Observation]) -> float:
    """Return the price of some observations, in s."""
    return sum(map(price, observations))


def affordable(data: Data, price: Price, allowance: float, fewest: int) -> Data:
    """Return the observations, spread evenly over each record, that `allowance` s pay for.

    Records share the allowance equally, and what a small one leaves goes to the others. They keep
    about `fewest` observations between them, whatever those cost.
    """
    groups = sorted(grouped(data.observations, _kind_of).values(), key=lambda g: total(price, g))
    kept: set[Observation] = set()
    for done, group in enumerate(groups):
        sharing, each = len(groups) - done, price(group[0])
        least = max(-((len(kept) - fewest) // sharing), 1)
        count = min(max(int(min(allowance / sharing / each, len(group))), least), len(group))
        kept.update(group[at] for at in spaced(len(group), count))
        allowance -= count * each
    if len(kept) == len(data.observations):
        return data
    return data.only([each for each in data.observations if each in kept])


@dataclass(frozen=True)
class TrialPrices:
    """What a trial costs at the least effort, in s.

    Attributes
    ----------
    network
        Building its twin.
    together, alone
        Each observation, with static points played as staircases or one by one.
    """

    network: float
    together: Price
    alone: Price

    @classmethod
    def look(
        cls, data: Data, twin: TwinSettings, values: Mapping[str, float], account: Account
    ) -> Self:
        """Return the prices at some values of the parameters."""
        network = network_cost(twin.network)
        look = FirstLook(SimulationJob(twin, (), values, np.empty(0), 0).build_twin(), account)
        account.charge(network)

        def cost(sample: Sequence[Observation], *, swept: bool) -> float:
            probes = [each.probe for each in sample]
            efforts, steps = np.full(len(probes), REPEATS), staircases_of(probes) if swept else ()
            job = SimulationJob(twin, probes, values, efforts, 0, steps)
            return sum(look.cost(stimulus) + READING_COST for _, stimulus in job.stimuli())

        static = data.only([each for each in data.observations if each.probe.is_direct])
        stepped = price_by_kind(static, lambda sample: cost(sample, swept=True), _STEPS_LOOKED_AT)
        alone = price_by_kind(data, lambda sample: cost(sample, swept=False))
        return cls(network, lambda each: (stepped if each.probe.is_direct else alone)(each), alone)

    def trial(self, data: Data, *, swept: bool = True) -> float:
        """Return the price of one trial on some data."""
        return self.network + total(self.together if swept else self.alone, data.observations)

    def affordable(self, data: Data, allowance: float, fewest: int) -> Data:
        """Return the observations that a trial can play for `allowance` s."""
        return affordable(data, self.together, allowance - self.network, fewest)


def _kind_of(observation: Observation) -> _Kind:
    return observation.source, observation.probe.is_direct
