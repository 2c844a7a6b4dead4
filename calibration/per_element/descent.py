"""Improve one set of elements by stochastic Gauss-Newton steps.

Each round simulates a few points with two walkers. The derivatives of one meet the misses of the
other, since noise that both shared would pull the fit towards networks that are merely quiet.
"""

import math
from typing import NamedTuple

import numpy as np

from calibration.per_element.model import Prior
from calibration.per_element.points import Points
from protocols.arrays import Floats
from twin.algebra import solve
from twin.sensitivity import Circuit, Walk, quiet_shares, respond

BATCH = 48
"""The points of one round."""

# Rounds that only measure the curvature, before the first step; and those that it averages over.
_WARM_UP, _CURVATURE_ROUNDS = 4, 20
# In prior widths.
_LONGEST_STEP = 0.7
_DAMPING = 4.0
# The width of the shared factors in their logarithm, and the reach of one step along them.
_FACTOR_WIDTH, _FACTOR_STEP = 1.5, 0.1
_OUTLIER = 3.0
# No fit misses by less than this share of the points' scales, and the prior never weighs nothing.
_LEAST_LEVEL = 0.02
_AVERAGED_SHARE = 0.2


class Schedule(NamedTuple):
    """How a descent cools down.

    Attributes
    ----------
    hops
        Of each walker, for each junction of the network.
    rate
        The share of a full step that is taken, at first and at the end.
    stiffness
        How many times the prior counts, at first and at the end. While the offset charges are
        wrong, a stiff prior keeps resistances from imitating them.
    blind
        Whether every walker gets random offset charges, which leaves no local minima.
    """

    rounds: int
    hops: float
    rate: tuple[float, float] = (0.5, 0.08)
    stiffness: tuple[float, float] = (25.0, 2.0)
    blind: bool = False

    def walk(self, circuit: Circuit) -> Walk:
        """Return the walk of each point."""
        size = circuit.junctions + 2
        return Walk(math.ceil(max(self.hops * size, 100)), size + 10, memory=max(0.6 * size, 10))

    def round_cost(self, circuit: Circuit, points: Points) -> float:
        """Return the nominal seconds of one round."""
        algebra = 1e-3 + 3e-11 * circuit.size**3
        return algebra + BATCH * self.walk(circuit).cost(circuit, points.conditions)

    def cost(self, circuit: Circuit, points: Points) -> float:
        """Return the nominal seconds of a descent."""
        return (self.rounds + _WARM_UP + 2) * self.round_cost(circuit, points)


def descend(
    circuit: Circuit,
    prior: Prior,
    points: Points,
    elements: Floats,
    schedule: Schedule,
    generator: np.random.Generator,
) -> Floats:
    """Return the elements at the end of a descent that starts from `elements`."""
    weight, walk = len(points) / BATCH, schedule.walk(circuit)
    points = points.sample(BATCH * schedule.rounds, generator)
    shares = quiet_shares(circuit, elements, points.conditions, generator)
    visits = BATCH * (schedule.rounds + _WARM_UP)
    passes = [generator.permutation(len(points)) for _ in range(visits // len(points) + 1)]
    batches = np.concatenate(passes)[:visits].reshape(-1, BATCH)
    stepper, ends, (first, last) = _Stepper(prior), [], schedule.stiffness
    for number, rows in enumerate(batches, start=-_WARM_UP):
        batch = points[rows]
        blur = generator.random((BATCH, 2, circuit.particles)) if schedule.blind else None
        found = respond(
            circuit,
            elements,
            batch.conditions,
            walk,
            generator,
            shares=shares[rows],
            extra_offsets=blur,
        )
        misses = _misses(found.current, batch)
        slopes = found.derivative / batch.scale[:, np.newaxis, np.newaxis]
        if schedule.blind:
            slopes[..., circuit.offsets] = 0
        sizes = np.linalg.norm(slopes * prior.width, axis=2, keepdims=True) + 1e-12
        # A walker that met a rare trap has a wild derivative.
        slopes *= np.minimum(1, _OUTLIER * np.quantile(sizes, 0.7) / sizes)
        if number >= 0:
            cooled = float(np.clip((number / schedule.rounds - 0.4) / 0.6, 0, 1))
            gradient = weight / 2 * np.einsum("pwe,pw->e", slopes, misses[:, ::-1])
            stiffness = first ** (1 - cooled) * last**cooled
            rate = float(np.interp(cooled, [0, 1], schedule.rate))
            elements = elements + stepper.step(elements, gradient, stiffness, rate)
            ends.append(elements)
        # Only now: a curvature that shared this round's noise would bias its step.
        stepper.learn(slopes.mean(axis=1) * math.sqrt(weight), misses)
    return np.mean(ends[-math.ceil(_AVERAGED_SHARE * len(ends)) :], axis=0)


def loss_of(
    circuit: Circuit, points: Points, elements: Floats, walk: Walk, generator: np.random.Generator
) -> float:
    """Return the mean squared miss, in units of the points' scales, without the walkers' noise."""
    shares = quiet_shares(circuit, elements, points.conditions, generator)
    found = respond(circuit, elements, points.conditions, walk, generator, shares=shares)
    misses = _misses(found.current, points)
    return max(float(np.mean(misses[:, 0] * misses[:, 1])), 1e-6)


class _Stepper:
    """Keeps running means of the curvature and of the squared miss, and turns them into steps."""

    def __init__(self, prior: Prior) -> None:
        self._prior, self._rounds, self._level = prior, 0, 0.0
        self._curvature = np.zeros((len(prior.width),) * 2)
        self._factors = prior.means.T @ prior.means / _FACTOR_WIDTH**2
        reach = np.diag(prior.width**2) + _FACTOR_STEP**2 * prior.kinds.T @ prior.kinds
        self._damping = _DAMPING * solve(reach, np.eye(len(reach)))

    def learn(self, slopes: Floats, misses: Floats) -> None:
        self._rounds += 1
        share = 1 / min(self._rounds, _CURVATURE_ROUNDS)
        self._curvature += share * (slopes.T @ slopes - self._curvature)
        self._level += share * (float(np.mean(misses[:, 0] * misses[:, 1])) - self._level)

    def step(self, elements: Floats, gradient: Floats, stiffness: float, rate: float) -> Floats:
        prior, level = self._prior, max(self._level, _LEAST_LEVEL**2)
        precision = level * (stiffness * prior.scatter_precision + self._factors)
        gradient = gradient + precision @ (elements - prior.centre)
        matrix = self._curvature + precision + level * self._damping
        # An early curvature rests on few points, and is trusted less.
        matrix[np.diag_indices_from(matrix)] += self._curvature.diagonal() * 5 / self._rounds**2
        if prior.is_uniform:
            kinds = prior.kinds
            step = -rate * kinds.T @ solve(kinds @ matrix @ kinds.T, kinds @ gradient)
        else:
            step = -rate * solve(matrix, gradient)
        return step / max(1.0, float(np.abs(step / prior.width).max()) / _LONGEST_STEP)


def _misses(simulated: Floats, points: Points) -> Floats:
    """Return misses of which no wild one, from a trap or a bad reading, outweighs the others."""
    measured, scale = points.current[:, np.newaxis], points.scale[:, np.newaxis]
    misses = (simulated - measured) / scale
    # Where most points are blocked, a large miss of a current that both call large is not wild.
    agreed = np.minimum(np.abs(simulated), np.abs(measured)) / scale
    limit = _OUTLIER * np.quantile(np.abs(misses), 0.8) + _LEAST_LEVEL + agreed
    return np.clip(misses, -limit, limit)
