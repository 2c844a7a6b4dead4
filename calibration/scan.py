"""Find the right valley: cheap, noisy trials over a wide box, then ever closer around the best.

A Coulomb staircase has a false minimum for every way of matching its steps wrongly, so several
distinct candidates are kept until the trials are precise enough to tell them apart.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from calibration.data import Data
from calibration.networks import JUNCTION, PLAIN, RESISTANCE, SUBSTRATE
from calibration.parameters import GAIN, OFFSET, STRAY, TEMPERATURE, Space
from calibration.prices import TrialPrices, affordable
from calibration.replay import PILOT_TRIALS, Replay, are_slow
from calibration.setup_effects import ChainCorrections
from calibration.trial import Outcome
from protocols.arrays import Floats


class _Generation(NamedTuple):
    """One pass of the scan.

    Attributes
    ----------
    parents
        How many of the best distinct trials so far it searches around.
    width
        The half-width of the box around each, in ln C_ij.
    blur
        A relative error added to the data, so that a trial near a narrow valley still scores well.
    share
        Its trials, relative to those of the first generation.
    """

    parents: int
    width: float
    blur: float
    share: float


# The first generation fills the whole first box instead of one of its `width`.
_GENERATIONS = (
    _Generation(parents=1, width=0.15, blur=0.15, share=1.0),
    _Generation(parents=6, width=0.25, blur=0.12, share=1 / 2),
    _Generation(parents=4, width=0.12, blur=0.08, share=1 / 3),
    _Generation(parents=2, width=0.06, blur=0.06, share=1 / 6),
)
# The trials of the first generation, by the number of parameters that need simulation.
_FIRST_TRIALS = (2, 40, 112, 224, 320, 448)
# A tight budget may cut the trials down to this share, but not to less than these seconds' worth.
_FEWEST_TRIALS, _LEAST_SCAN = 0.5, 2.5
_FEWEST_POINTS, _MOST_POINTS = 12, 40
# The first box reaches this factor to either side of the start.
_REACH = {JUNCTION: 4.5, SUBSTRATE: 4.5, RESISTANCE: 4.5, PLAIN: 4.5, TEMPERATURE: 10.0}
# How strongly the current follows each parameter, relative to C_ij. Boxes are narrower for more.
_SHARPNESS = {JUNCTION: 1.0, SUBSTRATE: 0.4, RESISTANCE: 0.7, PLAIN: 2.0, TEMPERATURE: 0.25}
# The best trials of a generation, whose noise and cost set the effort of the next.
_BEST_FEW = 8
# A trial may have this many times the variance of the data, besides that of the blur.
_NOISE = 12.0
# The most that a trial's own noise takes off the squared residual of one reading.
_MOST_FORGIVEN = 2.0
# A runner-up is worth following if its score is within this much of the best one.
_CLOSE_SCORE = 10.0
_MOST_STARTS = 3
# Far from the start, trials can be much dearer than expected. These factors cut that short.
_DEAREST_TRIAL, _DEAREST_GENERATION = 8.0, 1.3


def least_scan(data: Data, space: Space, prices: TrialPrices, *, slow: bool) -> tuple[int, float]:
    """Return the fewest trials that a scan makes, and their cost in s."""
    trials = sum(_populations(_axes(space, slow))) + PILOT_TRIALS
    cost = trials * prices.trial(prices.affordable(data, 0.0, _FEWEST_POINTS))
    share = min(max(_LEAST_SCAN / cost, _FEWEST_TRIALS), 1.0)
    return round(share * trials), share * cost


def scan(
    replay: Replay, space: Space, prices: TrialPrices, budget: float, generator: np.random.Generator
) -> list[Floats]:
    """Return the most promising position and its close runners-up, for about `budget` s."""
    values, account = space.values(space.start), replay.account
    slow = bool(are_slow(replay.data, replay.twin, values).all())
    axes, end = _axes(space, slow), account.spent + budget
    populations = _populations(axes)
    allowance = budget / (sum(populations) + PILOT_TRIALS)
    few = affordable(replay.data, lambda _: 1.0, _MOST_POINTS, _FEWEST_POINTS)
    replay = replay.on(prices.affordable(few, allowance, _FEWEST_POINTS))
    judge, least = _Judge(replay, space, slow), prices.trial(replay.data)
    limit = _DEAREST_TRIAL * max(allowance, least)
    # Static points stay at the least effort for now: their noise depends on R, which is unknown.
    is_direct = replay.data.for_readings([each.is_direct for each in replay.data.probes])
    aim = np.where(is_direct, np.inf, judge.enough(_GENERATIONS[0].blur))
    last = replay.pilot(values, aim, allowance, limit)
    reach = np.log([_REACH[space.names[axis]] for axis in axes])
    sharpness = np.array([_SHARPNESS[space.names[axis]] for axis in axes])
    ranked = space.start[np.newaxis]
    close: list[Floats] = []
    for number, generation in enumerate(_GENERATIONS[: len(populations)]):
        allowance = (end - account.spent) / sum(populations[number:])
        replay.aim(last, aim, allowance)
        count = populations[number] * min(max(allowance / least, _FEWEST_TRIALS), 1.0)
        parents = _distinct(ranked, axes, sharpness / generation.width, generation.parents)
        box = generation.width / sharpness if number else reach
        size = max(int(count) // len(parents), 2)
        families = [_around(parent, axes, box, size, space, generator) for parent in parents]
        # With the families taking turns, a generation that has to end early still covers them all.
        positions = np.stack(families, axis=1).reshape(-1, len(space.free))
        stop_at = _DEAREST_GENERATION * count * max(allowance, least)
        trials = [space.values(position) for position in positions]
        outcome = replay.run(trials, swept=True, limit=limit, stop_at=stop_at)
        positions, slack = positions[: len(outcome.value)], 2 * generation.width
        ranked, last = judge.ranked(positions, outcome, generation.blur, slack)
        aim = judge.enough(generation.blur)
        # The last two generations are precise enough to say which runners-up are close.
        close = [ranked[judge.scores < judge.scores[0] + _CLOSE_SCORE], *close[:1]]
    apart = sharpness / _GENERATIONS[1].width
    return _distinct(np.vstack(close), axes, apart, _MOST_STARTS) if axes else [ranked[0]]


def _axes(space: Space, slow: bool) -> list[int]:
    """Return the coordinates that need trials. On slow data R is a plain factor, and needs none."""
    return space.simulated_axes(with_resistance=not slow)


def _populations(axes: list[int]) -> list[int]:
    generations = _GENERATIONS if axes else _GENERATIONS[:1]
    return [int(_FIRST_TRIALS[len(axes)] * generation.share) for generation in generations]


def _distinct(ranked: Floats, axes: list[int], scale: Floats, count: int) -> list[Floats]:
    """Return the first `count` positions that lie outside each other's boxes."""
    chosen: list[Floats] = []
    for position in ranked:
        if all(np.abs((position - other)[axes] * scale).max() > 1 for other in chosen):
            chosen.append(position)
        if len(chosen) == count:
            break
    return chosen


def _around(
    centre: Floats,
    axes: list[int],
    box: Floats,
    count: int,
    space: Space,
    generator: np.random.Generator,
) -> Floats:
    """Return a position, and others spread evenly over the part of its box within the bounds."""
    positions = np.tile(centre, (count, 1))
    if axes:
        lowest, highest = (limit[axes] for limit in space.limits)
        low, high = np.maximum(centre[axes] - box, lowest), np.minimum(centre[axes] + box, highest)
        even = qmc.Halton(len(axes), seed=generator).random(count - 1)
        positions[1:, axes] = low + even * (high - low)
    return positions


class _Judge:
    """Scores trials, each with the best values of the parameters that act linearly.

    Attributes
    ----------
    scores
        The blurred chi-squares of the trials that were last ranked, best first.
    """

    def __init__(self, replay: Replay, space: Space, slow: bool) -> None:
        self.data, self.space, self.slow = replay.data, space, slow
        self.setup = ChainCorrections(replay.data, space.all_names)
        added = {OFFSET: self.setup.per_offset, STRAY: self.setup.per_stray}
        self.added_axes = space.axes(OFFSET, STRAY)
        names = [space.names[axis] for axis in self.added_axes]
        columns = [added[space.free[at].name] * space.free[at].value(1.0) for at in self.added_axes]
        self.columns = np.reshape(
            [*columns, *self.setup.doubts.values()], (-1, len(self.data.value))
        ).T
        self.background = self.setup.readings(0.0, {**space.held, **dict.fromkeys(names, 0.0)})
        self.target = self.data.value - self.background
        self.signal = self._explained(self.target, self.data.variance**-0.5)[1]
        self.scores = np.empty(0)

    def blurred(self, blur: float) -> Floats:
        """Return the data's variances, widened so that a near miss still scores well."""
        sources = self.data.for_readings([each.source for each in self.data.observations])
        kinds = 2 * sources + self.data.is_current
        typical = np.zeros(len(kinds))
        for kind in np.unique(kinds):
            typical[kinds == kind] = np.mean(np.abs(self.signal[kinds == kind]))
        return self.data.variance + blur**2 * (self.signal**2 + typical**2 / 4)

    def enough(self, blur: float) -> Floats:
        """Return the Monte Carlo variance at which trials can be ranked."""
        return self.blurred(blur) + _NOISE * self.data.variance

    def ranked(
        self, positions: Floats, outcome: Outcome, blur: float, slack: float
    ) -> tuple[Floats, Outcome]:
        """Return the positions, best first, with their linear parameters adjusted.

        With them comes the outcome of the best few, as it would be at their adjusted values.
        `slack` is the most by which ln R is adjusted on data that are not slow.
        """
        # The trials' typical noise, since each one's own would favour the noisy.
        noise = np.minimum(np.median(outcome.variance, axis=0), self.enough(blur))
        weight = (self.blurred(blur) + noise) ** -0.5
        target = self._explained(self.target, weight)[1] * weight
        scores, factors, adjusted = [], [], positions.copy()
        for position, chip, scatter in zip(adjusted, outcome.value, outcome.scatter, strict=True):
            gain = self.space.values(position).get(GAIN, 1.0)
            model = self._explained(gain * chip * self.data.is_current, weight)[1] * weight
            best = float(model @ target / (model @ model)) if model.any() else 1.0
            factor = (gain * self._rescale(position, best, slack)) ** self.data.is_current
            added, residual = self._explained(self.target - factor * chip, weight)
            position[self.added_axes] = added
            factors.append(factor)
            # Taking off the trial's own noise keeps quiet trials from looking better than they are.
            # Without a cap, the noisiest would win by luck.
            forgiven = np.minimum(scatter * (factor * weight) ** 2, _MOST_FORGIVEN)
            scores.append(np.sum((residual * weight) ** 2 - forgiven))
        order = np.argsort(scores)
        self.scores = np.array(scores)[order]
        scaled = outcome._replace(
            value=outcome.value * factors,
            variance=outcome.variance * np.square(factors),
            scatter=outcome.scatter * np.square(factors),
        )
        best_few = Outcome(*(part[order[:_BEST_FEW]] for part in scaled))
        return np.clip(adjusted[order], *self.space.limits), best_few

    def _rescale(self, position: Floats, factor: float, slack: float) -> float:
        """Move the gain or R to multiply the current by about `factor`; return what it does."""
        axes = self.space.axes(GAIN) or self.space.axes(RESISTANCE)
        if not axes or factor <= 0:
            return 1.0
        axis, change = axes[0], math.log(factor)
        sign = 1 if self.space.names[axis] == GAIN else -1
        if sign < 0 and not self.slow:
            # A fast current follows 1 / R only roughly, which is good for small steps alone.
            change = min(max(change, -slack), slack)
        lowest, highest = (limit[axis] for limit in self.space.limits)
        before = position[axis]
        position[axis] = min(max(before + sign * change, lowest), highest)
        return math.exp(sign * (position[axis] - before))

    def _explained(self, readings: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """Return the coordinates of offset and stray capacitance, and what they leave."""
        # One more row for each stated value holds it to within about its error.
        free = len(self.added_axes)
        priors = np.eye(self.columns.shape[1])[free:]
        matrix = np.vstack([self.columns * weight[:, np.newaxis], priors])
        added = np.linalg.lstsq(matrix, np.append(readings * weight, np.zeros(len(priors))))[0]
        return np.asarray(added[:free], np.float64), readings - self.columns @ added
