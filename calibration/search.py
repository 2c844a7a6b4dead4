"""Plan a fit within its budget, and take its candidates from the scan to the last round.

The scan's best start is led to its minimum by coarse and then by fine rounds. Small rounds then
look for rivals, at the scan's runners-up and along the valley. The last rounds give the errors of
the best solution, from as many points as the budget pays for. What is left of it goes into closer
looks at the rivals that the data have not ruled out by then.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibration.data import Data, Observation
from calibration.networks import JUNCTION, SUBSTRATE
from calibration.parameters import Space
from calibration.prices import TrialPrices
from calibration.refine import Candidate, Descent, Precision, round_size, solving_cost
from calibration.replay import PILOT_TRIALS, Replay, are_slow
from calibration.rivals import (
    Valley,
    closer_cloud,
    disadvantage,
    leader,
    restricted,
    rivals_of,
)
from calibration.surrogate import TrustRegion
from protocols.arrays import Floats

_COARSE = Precision(noise=12.0, is_exact=False)
_FINE = Precision(noise=4.0, is_exact=False)
_LAST = Precision(noise=1.0, is_exact=True)
_FIRST_LOOK = Precision(noise=3.0, is_exact=False)
_CLOSER_LOOK = Precision(noise=0.5, is_exact=False)
_MOST_COARSE_ROUNDS, _MOST_FINE_ROUNDS, _MOST_CLOSER_LOOKS = 8, 3, 4
# The share of what is left that the last round takes: if no rival remains, and if one does.
_LAST_SHARE, _LAST_SHARE_WITH_RIVALS = 0.9, 0.55
_FEWEST_POINTS = 24
# The trials of a look at a possible rival, by the number of parameters that need simulation.
_LOOK_TRIALS = (4, 8, 12, 20, 28, 40)
# On a tight budget the valley is left where a solution is ruled out this many times over.
_HOPELESS = 1.5
# Beyond this reduced chi-square, the model is wrong whatever its parameters.
_NO_FIT = 10.0


class _Allowance(NamedTuple):
    """What a step may spend: a share of the search's budget, but at least some least rounds."""

    share: float
    least_rounds: float


_COARSE_ROUND = _Allowance(0.03, 1.0)
_FINE_ROUND = _Allowance(0.08, 1.5)
_LOOK = _Allowance(0.025, 0.75)
_CLOSER_LOOK_AT_ONE = _Allowance(0.1, 1.5)
_LAST_ROUND = _Allowance(0.3, 3.0)
# The steps that the least budget pays for.
_USUAL_STEPS = (*[_COARSE_ROUND] * 2, _FINE_ROUND, _LAST_ROUND)
_USUAL_STEPS_FOR_RIVALS = (*[_LOOK] * 4, _CLOSER_LOOK_AT_ONE, _CLOSER_LOOK_AT_ONE)


class Found(NamedTuple):
    """What a search found.

    Attributes
    ----------
    best, rivals
        The best candidate, and the others that the data did not rule out.
    data
        The points behind the best.
    is_thorough
        False if the budget ended the look for rivals early.
    """

    best: Candidate
    rivals: Sequence[Candidate]
    data: Data
    is_thorough: bool


def least_search(
    data: Data, space: Space, prices: TrialPrices, *, slow: bool, rivals: bool, random: bool = False
) -> tuple[int, float]:
    """Return the fewest trials that a search makes after the scan, and their cost in s."""
    size = round_size(space.simulated_axes(with_resistance=not slow), of_random_networks=random)
    has_valley = rivals and len(space.axes(JUNCTION, SUBSTRATE)) == 2
    steps = _USUAL_STEPS + _USUAL_STEPS_FOR_RIVALS * has_valley
    few = prices.affordable(data, 0.0, _FEWEST_POINTS)
    least_round = size * prices.trial(few) + solving_cost(len(few.value))
    # Random networks differ so much that averaging each for longer would gain nothing.
    rounds = len(steps) if random else sum(step.least_rounds for step in steps)
    return len(steps) * size, rounds * least_round + PILOT_TRIALS * prices.trial(few)


@dataclass
class Search:
    """Leads starting points to the best solution and its rivals.

    It spends what `replay.account` has left, but for `reserve` s.
    """

    replay: Replay
    space: Space
    prices: TrialPrices
    reserve: float
    generator: np.random.Generator

    def run(self, starts: Sequence[Floats], *, rivals: bool) -> Found:
        """Return what the first start leads to or, with `rivals`, any of them or the valley."""
        replay, account = self.replay, self.replay.account
        slow = are_slow(replay.data, replay.twin, self.space.values(starts[0])).all()
        self._axes = self.space.simulated_axes(with_resistance=not slow)
        self._budget, self._is_thorough = account.left - self.reserve, True
        size = round_size(self._axes, of_random_networks=self._is_random)
        self._descent = self._descent_within(_COARSE_ROUND.share * self._budget, size)
        account.require(3 * self._descent.least_round + self.reserve)
        best = self._settle(
            self._descent.first_cloud(starts[0]), _COARSE, _COARSE_ROUND, _MOST_COARSE_ROUNDS
        )
        best = self._settle(best, _FINE, _FINE_ROUND, _MOST_FINE_ROUNDS)
        others: list[Candidate] = []
        if rivals:
            first, data = best, self._descent.replay.data
            field = [first, *self._look_at_starts(starts[1:])]
            field += self._follow_valley(leader(field, data))
            best = leader(field, data)
            others = [each for each in field if each is not best]
            if best is not first:
                cloud = self._descent.first_cloud(best.solution.position)
                best = self._settle(cloud, _FINE, _FINE_ROUND, _MOST_FINE_ROUNDS)
            others = rivals_of(best, others, data)
        return self._finish(best, others)

    def _descent_within(
        self, budget: float, size: int, kept: Sequence[Observation] = ()
    ) -> Descent:
        """Return a descent on `kept` and the points that `size` trials can play for `budget` s."""
        every = self.replay.data
        allowance = (budget - solving_cost(len(every.value))) / size
        chosen = {*kept, *self.prices.affordable(every, allowance, _FEWEST_POINTS).observations}
        replay = self.replay.on(every.only([one for one in every.observations if one in chosen]))
        return Descent(replay, self.space, self.prices, self._axes, size, self.generator)

    def _last_descent(self) -> Descent:
        """Return the descent of the last rounds. More points matter more there than more trials."""
        account, every, few = self.replay.account, self.replay.data, self._descent.replay.data
        if len(few.observations) == len(every.observations):
            return self._descent
        size, budget = self._descent.size, _LAST_SHARE * (account.left - self.reserve)
        trial, solving = self.prices.trial(every), solving_cost(len(every.value))
        if size * trial + solving > budget and not self._is_random:
            size = _LOOK_TRIALS[len(self._axes)]
            if size * trial + solving < account.most_left - self.reserve:
                budget = math.inf
        descent = self._descent_within(budget, size, few.observations)
        count = len(descent.replay.data.observations)
        is_better = count == len(every.observations) or count > 2 * len(few.observations)
        return descent if is_better else self._descent

    @property
    def _is_random(self) -> bool:
        return self.replay.spread is not None

    def _seconds(self, allowance: _Allowance) -> float:
        least_rounds = 1.0 if self._is_random else allowance.least_rounds
        return max(allowance.share * self._budget, least_rounds * self._descent.least_round)

    @property
    def _spare(self) -> float:
        """The most that can be spent now without starving the last round, in s."""
        return self.replay.account.most_left - self.reserve - self._seconds(_LAST_ROUND)

    def _settle(
        self, start: TrustRegion | Candidate, precision: Precision, step: _Allowance, most: int
    ) -> Candidate:
        """Play a round, and more until the candidate has settled or the budget is spent."""
        budget = self._seconds(step)
        candidate = self._descent.play(start, precision, min(budget, self._spare))
        for _ in range(most - 1):
            if candidate.is_settled or self._spare < budget:
                break
            candidate = self._descent.play(candidate, precision, budget)
        return candidate

    def _look(self, cloud: TrustRegion) -> Candidate | None:
        """Return the outcome of a small round at a possible rival; None if the budget is spent."""
        if self._spare < (budget := self._seconds(_LOOK)):
            self._is_thorough = False
            return None
        return self._descent.play(cloud, _FIRST_LOOK, budget, _LOOK_TRIALS[len(self._axes)])

    def _look_at_starts(self, starts: Sequence[Floats]) -> list[Candidate]:
        looks = (self._look(self._descent.first_cloud(start)) for start in starts)
        return [candidate for candidate in looks if candidate is not None]

    def _follow_valley(self, best: Candidate) -> list[Candidate]:
        valley, data = Valley(self._descent, best.solution.position), self._descent.replay.data
        is_tight = self._seconds(_LOOK) > _LOOK.share * self._budget
        found = []
        for direction in (-1, 1):
            neighbour = best
            for ratio in valley.ratios(direction):
                cloud = valley.cloud_at(ratio, neighbour.solution.position)
                if cloud is None or (candidate := self._look(cloud)) is None:
                    break
                if valley.has_missed(cloud, candidate):
                    cloud = valley.cloud_at(ratio, candidate.solution.position) or cloud
                    candidate = self._look(cloud) or candidate
                found.append(neighbour := candidate)
                if is_tight and disadvantage(candidate.solution, best.solution, data) > _HOPELESS:
                    break
        return found

    def _finish(self, best: Candidate, rivals: list[Candidate]) -> Found:
        """Play the last rounds for the best candidate, and then test its rivals against it."""
        account, descent, few = self.replay.account, self._last_descent(), self._descent.replay.data
        is_contested = rivals and best.solution.mismatch(few) < _NO_FIT
        share = _LAST_SHARE_WITH_RIVALS if is_contested else _LAST_SHARE
        budget = max(share * (account.left - self.reserve), self._seconds(_LAST_ROUND))
        budget = max(budget, descent.least_round)
        before = account.spent
        best = descent.play(best, _LAST, min(budget, account.most_left - self.reserve))
        cost, data = account.spent - before, descent.replay.data
        on_few = restricted(best, data, few)
        rivals = rivals_of(on_few, rivals, few)
        # Among solutions that all miss the data, a closer look would decide nothing.
        for _ in range(_MOST_CLOSER_LOOKS * (best.solution.mismatch(data) < _NO_FIT)):
            rivals = rivals_of(on_few, self._look_closer(rivals), few)
        first, most = leader([on_few, *rivals], few), account.most_left - self.reserve
        if first is not on_few and most > descent.least_round:
            best, rivals = first, [on_few, *(each for each in rivals if each is not first)]
        # A second round replaces the first, and so must not be much less precise.
        elif best.is_settled or most < max(0.6 * cost, descent.least_round):
            return Found(best, rivals, data, self._is_thorough)
        best = descent.play(best, _LAST, min(most, budget))
        rivals = rivals_of(restricted(best, data, few), rivals, few)
        return Found(best, rivals, data, self._is_thorough)

    def _look_closer(self, rivals: Sequence[Candidate]) -> list[Candidate]:
        """Look again at each rival, in a smaller cloud, as far as the budget allows."""
        account, size = self.replay.account, _LOOK_TRIALS[len(self._axes)]
        looks: list[Candidate] = []
        for number, rival in enumerate(rivals):
            spare, least = account.most_left - self.reserve, self._seconds(_LOOK)
            if spare < least:
                return [*looks, *rivals[number:]]
            share = max(spare / (len(rivals) - number), least)
            budget = min(self._seconds(_CLOSER_LOOK_AT_ONE), share)
            looks.append(self._descent.play(closer_cloud(rival), _CLOSER_LOOK, budget, size))
        return looks
