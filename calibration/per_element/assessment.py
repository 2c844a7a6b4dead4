"""Judge a fit by the points that it has not seen, and find which elements the data determine."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from calibration.per_element.model import OFFSET_WIDTH, Model, wrapped
from calibration.per_element.points import Points
from calibration.verdict import Verdict
from protocols.arrays import Floats
from protocols.trace import Estimate
from twin.algebra import invert
from twin.sensitivity import Circuit, Flags, Walk, quiet_shares, respond
from twin.sensitivity_prediction import MemberCurrents

LARGEST_UNEXPLAINED = 0.25
"""A twin that misses by more, the noise of the data aside, does not explain them."""

# Wrong layouts and local minima leave more than this, and their elements mean nothing.
_CLOSE = 0.05
# Members that were fitted as a team scatter more than their mean misses.
_ERROR_SCALES = np.geomspace(0.4, 100, 300)
# With a miss above this, a constant would do nearly as well, however noisy the data are.
_USELESS_MISS = 0.8
# A direction counts only as far as its curvature exceeds this many times that of the noise.
_NOISE_EDGE = 3.0
_WALKERS, _SENSED_POINTS = 8, 1000
# An element is determined if its error is below this share of what was assumed beforehand.
_DETERMINED = 0.4


@dataclass(frozen=True, eq=False)
class HoldOut:
    """Points that no fit had seen, beside what the members and the uniform twin say, in A."""

    points: Points
    members: MemberCurrents
    uniform: Floats

    @cached_property
    def error_scale(self) -> float:
        """The factor on the members' spread that makes errors as large as the misses are."""
        return self._scale_from(np.ones(len(self.points), bool))

    @property
    def prediction(self) -> Estimate:
        """The twin's currents and their errors."""
        return self.members.prediction(self.error_scale)

    @property
    def miss(self) -> float:
        """The root mean square of the differences, over the standard deviation of the currents."""
        return miss_of(self.prediction.value, self.points.current)

    @property
    def miss_error(self) -> float:
        """The standard error of `miss`."""
        return miss_error_of(self.prediction.value, self.points.current)

    @property
    def uniform_miss(self) -> float:
        """The miss of the three-parameter twin."""
        return miss_of(self.uniform, self.points.current)

    @property
    def noise_miss(self) -> float:
        """The miss that the errors of the data alone would give."""
        return miss_of(self.points.current + self.points.error, self.points.current)

    @property
    def coverage(self) -> float:
        """The share within two errors; those of each half are scaled on the other half."""
        half = np.arange(len(self.points)) % 2 == 0
        inside = [self._residuals(self._scale_from(~part))[part] <= 2 for part in (half, ~half)]
        return float(np.concatenate(inside).mean())

    @property
    def explains(self) -> bool:
        """Whether the twin predicts these points well enough to be of use."""
        return self._unexplained <= LARGEST_UNEXPLAINED and self.miss < _USELESS_MISS

    @property
    def is_close(self) -> bool:
        """Whether it misses by so little that its network may well be the chip's own."""
        return self.explains and self._unexplained <= _CLOSE

    @property
    def _unexplained(self) -> float:
        return float(np.sqrt(max(self.miss**2 - self.noise_miss**2, 0.0)))

    @property
    def verdict(self) -> Verdict:
        """The chi-square against the errors of the data and the members' unscaled spread."""
        squares = self._residuals(1.0) ** 2
        chance = float(special.chdtrc(len(squares), squares.sum()))
        return Verdict(float(squares.mean()), len(squares), chance)

    @property
    def level(self) -> float:
        """The mean squared miss, in units of the points' scales."""
        misses = (self.prediction.value - self.points.current) / self.points.scale
        return float(np.mean(misses**2))

    def _residuals(self, error_scale: float) -> Floats:
        value, error = self.members.prediction(error_scale)
        return np.abs(value - self.points.current) / np.hypot(error, self.points.error)

    def _scale_from(self, chosen: Flags) -> float:
        """Return the least scale with unit mean square residuals, of which none counts past 4."""
        for scale in _ERROR_SCALES:
            if np.mean(np.minimum(self._residuals(scale)[chosen], 4) ** 2) <= 1:
                break
        return float(scale)


def miss_of(predicted: Floats, measured: Floats) -> float:
    """Return the root-mean-square difference, over the standard deviation of what was measured."""
    difference = np.sqrt(np.mean((predicted - measured) ** 2))
    return float(difference / (np.std(measured) or np.abs(measured).max() or difference or 1.0))


def miss_error_of(predicted: Floats, measured: Floats) -> float:
    """Return the standard error of `miss_of`, by resampling the points."""
    draws = np.random.default_rng(0).integers(len(measured), size=(200, len(measured)))
    return float(np.std([miss_of(predicted[rows], measured[rows]) for rows in draws]))


def sensing_walk(circuit: Circuit, points: Points, budget: float) -> tuple[Walk, float]:
    """Return the walk of `information` for a budget, and its cost, both in nominal seconds."""
    size = circuit.junctions + 2
    walk = Walk(60 * size, size + 10, memory=max(size, 10), walkers=_WALKERS)
    count = min(len(points), _SENSED_POINTS)
    share = np.clip(budget / (count * walk.cost(circuit, points.conditions)), 0.05, 1)
    walk = walk._replace(hops=int(walk.hops * share) + 30)
    return walk, count * walk.cost(circuit, points.conditions)


def information(
    circuit: Circuit, points: Points, walk: Walk, elements: Floats, generator: np.random.Generator
) -> Floats:
    """Return the curvature of the loss, without what the noise of the derivatives would feign."""
    sensed = points.sample(_SENSED_POINTS, generator)
    shares = quiet_shares(circuit, elements, sensed.conditions, generator)
    found = respond(circuit, elements, sensed.conditions, walk, generator, shares=shares)
    slopes = found.derivative / sensed.scale[:, np.newaxis, np.newaxis]
    mean = slopes.mean(axis=1)
    scatter = (slopes - mean[:, np.newaxis]).reshape(-1, circuit.size)
    noise = scatter.T @ scatter / (walk.walkers * (walk.walkers - 1))
    noise += (1e-6 * noise.diagonal().mean() + 1e-12) * np.eye(circuit.size)
    ratios, directions = linalg.eigh(mean.T @ mean, noise)
    axes = noise @ directions
    return (axes * np.maximum(ratios - _NOISE_EDGE, 0)) @ axes.T * len(points) / len(sensed)


@dataclass(frozen=True, eq=False)
class ElementEstimates:
    """The mean of the members, in the units of a circuit's elements, with its covariance.

    The covariance adds the members' scatter to the width of the minimum that the best one is in.
    """

    mean: Floats
    covariance: Floats
    is_determined: Flags
    is_trusted: bool

    @classmethod
    def of(cls, model: Model, members: Floats, curvature: Floats, trusted: bool) -> Self:
        """Estimate from the members' elements; `curvature` is that of the log-likelihood.

        Unless the network is `trusted` to be the chip's, no element counts as determined.
        """
        prior, offsets = model.prior, model.circuit.offsets
        mean = members.mean(axis=0)
        mean[offsets] = np.angle(np.exp(2j * np.pi * members[:, offsets]).sum(axis=0)) / (2 * np.pi)
        deviations = members - mean
        deviations[:, offsets] = wrapped(deviations[:, offsets])
        assumed = prior.scatter_precision + prior.means.T @ prior.means
        assumed += np.diag(prior.is_offset / OFFSET_WIDTH**2)
        covariance = invert(curvature + assumed)
        covariance += deviations.T @ deviations / (len(members) - 1)
        is_narrow = np.sqrt(covariance.diagonal()) < _DETERMINED * prior.width
        return cls(mean, covariance, is_narrow & trusted, trusted)

    @property
    def error(self) -> Floats:
        """The standard error of each element."""
        return np.sqrt(self.covariance.diagonal())
