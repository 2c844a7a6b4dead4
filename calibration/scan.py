"""Find the right valley: cheap, noisy trials over a wide box, then ever closer around the best.

A Coulomb staircase has a false minimum for every way of matching its steps wrongly, so several
distinct candidates are kept until the trials are precise enough to tell them apart.
"""

import math

import numpy as np
from scipy.stats import qmc

from calibration.data import spaced
from calibration.networks import JUNCTION, RESISTANCE, SUBSTRATE
from calibration.parameters import GAIN, OFFSET, STRAY, TEMPERATURE, Space
from calibration.replay import Replay, is_slow
from calibration.setup_effects import ChainCorrections
from calibration.trial import Outcome
from protocols.arrays import Floats

_MOST_POINTS = 40
_FEWEST_POINTS = 12
# Half-widths of the first box, in coordinates; the current follows C_ij most sharply.
_REACH = {JUNCTION: math.log(4.5), SUBSTRATE: math.log(4.5), RESISTANCE: math.log(4.5)}
_REACH[TEMPERATURE] = math.log(10)
_SHARPNESS = {JUNCTION: 1.0, SUBSTRATE: 0.4, RESISTANCE: 0.7, TEMPERATURE: 0.25}
# For each generation: its parents, its half-width in ln C_ij, and the relative blur of the data.
_GENERATIONS = ((6, 0.25, 0.12), (4, 0.12, 0.08), (2, 0.06, 0.06))
_FIRST_BLUR = 0.15
_BEST_FEW = 8
_NOISE = 12.0
# The most of its own noise that a trial is forgiven, in units of a reading's weighted variance.
_MOST_FORGIVEN = 2.0


def scan_size(space: Space) -> int:
    """Return about how many trials `scan` makes."""
    return sum(_populations(len(space.axes(JUNCTION, SUBSTRATE, TEMPERATURE))))


def scan(replay: Replay, space: Space, budget: float, generator: np.random.Generator) -> Floats:
    """Return the most promising position, spending about `budget` seconds of simulation."""
    values = space.values(space.start)
    slow = all(is_slow(probe, replay.twin, values) for probe in replay.data.probes)
    axes = space.axes(JUNCTION, SUBSTRATE, TEMPERATURE, *(() if slow else (RESISTANCE,)))
    populations = _populations(len(axes))
    allowance = budget / sum(populations)
    replay = _affordable(replay, values, allowance)
    judge = _Judge(replay, space, slow)
    # A sweep is precise enough at the least effort, and its noise says little before R is known.
    first_aim = judge.enough(_FIRST_BLUR)
    first_aim[replay.data.for_readings([each.is_direct for each in replay.data.probes]) > 0] = (
        np.inf
    )
    replay.aim(replay.pilot(values, first_aim, allowance), first_aim, allowance)
    reach = np.array([_REACH[space.names[axis]] for axis in axes])
    sharpness = np.array([_SHARPNESS[space.names[axis]] for axis in axes])
    ranked = space.start[np.newaxis]
    stages = [(1, _FIRST_BLUR, _FIRST_BLUR), *_GENERATIONS] if axes else [(1, 0.0, _FIRST_BLUR)]
    for number, (count, width, blur) in enumerate(stages):
        parents = _distinct(ranked, axes, sharpness / (width or 1), count)
        size = populations[number] // len(parents)
        box = width / sharpness if number else reach
        positions = np.vstack([_around(at, axes, box, size, space, generator) for at in parents])
        outcome = replay.run([space.values(position) for position in positions], swept=True)
        ranked, best_few = judge.ranked(positions, outcome, blur, 2 * width)
        replay.aim(best_few, judge.enough(blur), allowance)
    return ranked[0]


def _populations(dimensions: int) -> list[int]:
    first = (2, 40, 112, 224, 320)[dimensions]
    return [first, first // 2, first // 3, first // 6]


def _affordable(replay: Replay, values: dict[str, float], allowance: float) -> Replay:
    """Return a replay of as many of the points as a trial can pay for."""
    every = replay.data.observations

    def of_some(count: int) -> Replay:
        return replay.on(replay.data.only([every[at] for at in spaced(len(every), count)]))

    cost = float(of_some(_MOST_POINTS).run([values], swept=True).cost.mean())
    return of_some(min(max(int(allowance / cost), _FEWEST_POINTS), _MOST_POINTS))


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
    """Scores trials, each with the best values of the parameters that act linearly."""

    def __init__(self, replay: Replay, space: Space, slow: bool) -> None:
        self.data, self.space, self.slow = replay.data, space, slow
        self.setup = ChainCorrections(replay.data)
        added = {OFFSET: self.setup.per_offset, STRAY: self.setup.per_stray}
        self.added_axes = space.axes(OFFSET, STRAY)
        names = [space.names[axis] for axis in self.added_axes]
        columns = [added[space.free[at].name] * space.free[at].value(1.0) for at in self.added_axes]
        self.columns = np.reshape(columns, (len(names), len(self.data.value))).T
        self.background = self.setup.readings(0.0, {**space.held, **dict.fromkeys(names, 0.0)})
        self.target = self.data.value - self.background
        self.signal = self._explained(self.target, np.ones(len(self.target)))[1]

    def blurred(self, blur: float) -> Floats:
        """Return the data's variances, widened so that a near miss still scores well."""
        squares = self.signal**2
        sources = self.data.for_readings([each.source for each in self.data.observations])
        typical = np.zeros(len(squares))
        for source in np.unique(sources):
            typical[sources == source] = np.mean(np.abs(self.signal[sources == source])) ** 2
        return self.data.variance + blur**2 * (squares + typical / 4)

    def enough(self, blur: float) -> Floats:
        """Return the Monte Carlo variance at which trials can be ranked."""
        return self.blurred(blur) + _NOISE * self.data.variance

    def ranked(
        self, positions: Floats, outcome: Outcome, blur: float, slack: float
    ) -> tuple[Floats, Outcome]:
        """Return the positions, best first, with their linear parameters adjusted.

        With them comes the outcome of the best few, as it would be at their adjusted values.
        """
        # The trials' typical noise, since each one's own would favour the noisy.
        noise = np.minimum(np.median(outcome.variance, axis=0), self.enough(blur))
        weight = (self.blurred(blur) + noise) ** -0.5
        target = self._explained(self.target, weight)[1] * weight
        scores, factors, adjusted = [], [], positions.copy()
        for position, chip, scatter in zip(adjusted, outcome.value, outcome.scatter, strict=True):
            gain = self.space.values(position).get(GAIN, 1.0)
            model = self._explained(gain * chip, weight)[1] * weight
            best = float(model @ target / (model @ model)) if model.any() else 1.0
            factor = gain * self._rescale(position, best, slack)
            added, residual = self._explained(self.target - factor * chip, weight)
            position[self.added_axes] = added
            factors.append([factor])
            # Taking off the trial's own noise keeps quiet trials from looking better than they are.
            # Without a cap, the noisiest would win by luck.
            forgiven = np.minimum(scatter * (factor * weight) ** 2, _MOST_FORGIVEN)
            scores.append(np.sum((residual * weight) ** 2 - forgiven))
        order = np.argsort(scores)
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
        added = np.linalg.lstsq(self.columns * weight[:, np.newaxis], readings * weight)[0]
        return np.asarray(added, np.float64), readings - self.columns @ added
