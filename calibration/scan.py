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
from calibration.setup_effects import Setup
from calibration.trial import Outcome
from protocols.arrays import Floats

_MOST_POINTS = 48
_FEWEST_POINTS = 12
# Half-widths of the first box, in coordinates; the current follows C_ij most sharply.
_REACH = {JUNCTION: math.log(4.5), SUBSTRATE: math.log(4.5), RESISTANCE: math.log(4.5)}
_REACH[TEMPERATURE] = math.log(10)
_SHARPNESS = {JUNCTION: 1.0, SUBSTRATE: 0.4, RESISTANCE: 0.7, TEMPERATURE: 0.25}
# For each generation: its parents, its half-width in ln C_ij, and the relative blur of the data.
_GENERATIONS = ((6, 0.25, 0.10), (4, 0.12, 0.06), (2, 0.06, 0.04))
_FIRST_BLUR = 0.15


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
    replay, outcome = _affordable(replay, values, allowance)
    judge = _Judge(replay, space, slow)
    reach = np.array([_REACH[space.names[axis]] for axis in axes])
    sharpness = np.array([_SHARPNESS[space.names[axis]] for axis in axes])
    ranked = space.start[np.newaxis]
    stages = [(1, _FIRST_BLUR, _FIRST_BLUR), *_GENERATIONS] if axes else [(1, 0.0, _FIRST_BLUR)]
    for number, (count, width, blur) in enumerate(stages):
        parents = _distinct(ranked, axes, sharpness / (width or 1), count)
        size = populations[number] // len(parents)
        box = width / sharpness if number else reach
        positions = np.vstack([_around(at, axes, box, size, space, generator) for at in parents])
        if number:
            replay.aim(outcome, judge.blurred(blur) / 2, allowance)
        outcome = replay.run([space.values(position) for position in positions], swept=True)
        ranked = judge.ranked(positions, outcome, blur, 2 * width)
    return ranked[0]


def _populations(dimensions: int) -> list[int]:
    first = (1, 48, 128, 256, 384)[dimensions]
    return [first, first * 9 // 16, first * 3 // 8, first // 4]


def _affordable(
    replay: Replay, values: dict[str, float], allowance: float
) -> tuple[Replay, Outcome]:
    """Return a replay of as many of the points as a trial can pay for, and one outcome of it."""
    every = replay.data.observations

    def tried(count: int) -> tuple[Replay, Outcome]:
        fewer = replay.on(replay.data.only([every[at] for at in spaced(len(every), count)]))
        return fewer, fewer.run([values], swept=True)

    fewer, outcome = tried(_MOST_POINTS)
    count = len(fewer.data.observations)
    affordable = max(int(count * allowance / max(outcome.cost.sum(), 1e-9)), _FEWEST_POINTS)
    return tried(affordable) if affordable < count else (fewer, outcome)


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
        self.setup = Setup(replay.data)
        added = {OFFSET: self.setup.per_offset, STRAY: self.setup.per_stray}
        self.added_axes = space.axes(OFFSET, STRAY)
        names = [space.names[axis] for axis in self.added_axes]
        columns = [added[space.free[at].name] * space.free[at].slope(0) for at in self.added_axes]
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

    def ranked(self, positions: Floats, outcome: Outcome, blur: float, slack: float) -> Floats:
        """Return the positions, best first, with their linear parameters adjusted."""
        weight = self.blurred(blur) ** -0.5
        target = self._explained(self.target, weight)[1] * weight
        scores, adjusted = [], positions.copy()
        for position, chip, variance in zip(adjusted, outcome.value, outcome.variance, strict=True):
            gain = self.space.values(position).get(GAIN, 1.0)
            model = self._explained(gain * chip, weight)[1] * weight
            best = model @ target / (model @ model) if model.any() else 1.0
            factor = gain * self._rescale(position, best, slack)
            added, residual = self._explained(self.target - factor * chip, weight)
            position[self.added_axes] = added
            # Taking off the trial's own noise keeps quiet trials from looking better than they are.
            scores.append(np.sum((residual**2 - factor**2 * variance) * weight**2))
        return np.clip(adjusted[np.argsort(scores)], *self.space.limits)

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
        return added, readings - self.columns @ added
