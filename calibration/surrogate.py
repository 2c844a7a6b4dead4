"""A smooth local model of the twin: a quadratic regression over a cloud of noisy trials.

Finite differences of Monte Carlo results are mostly noise. A regression averages that noise, and
its residuals tell how far it can be trusted.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from calibration.networks import RESISTANCE
from calibration.parameters import Space
from calibration.trial import Outcome
from protocols.arrays import Floats


@dataclass(frozen=True, eq=False)
class Cloud:
    """A region of positions: `centre` + `shape` @ u on the simulated `axes`, with u of order 1."""

    centre: Floats
    axes: list[int]
    shape: Floats

    @property
    def size(self) -> int:
        """The trials that a quadratic over it needs; even."""
        return (4, 16, 24, 36, 48)[len(self.axes)]

    def local(self, positions: Floats) -> Floats:
        """Return u of each position."""
        return (positions - self.centre)[..., self.axes] @ np.linalg.inv(self.shape).T

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        """Return positions in mirrored pairs, which keep slopes and curvatures apart."""
        positions = np.tile(self.centre, (count, 1))
        if self.axes:
            even = qmc.Halton(len(self.axes), seed=generator).random(count // 2)
            half = math.sqrt(3) * (2 * even - 1)
            positions[:, self.axes] += np.vstack([half, -half]) @ self.shape.T
        return positions


class Surrogate:
    """The chip's part of every reading, near a cloud.

    Attributes
    ----------
    noise
        The Monte Carlo variance of one trial, in A^2.
    roughness
        The variance that neither the quadratic nor that noise explains: kinks of the staircase,
        or the differences between random networks.
    residuals
        What the regression leaves of each trial, scaled so that R^T R is their covariance.
    """

    def __init__(
        self, space: Space, cloud: Cloud, positions: Floats, outcome: Outcome, slow: Floats
    ) -> None:
        """Regress an outcome; `slow` is 1 for readings that go as 1 / R, and 0 for the rest."""
        self.cloud, self._slow, self._resistance = cloud, slow, space.axes(RESISTANCE)
        terms = _terms(cloud.local(positions))
        self._inverse = np.linalg.pinv(terms)
        scaled = outcome.value / np.array([self._scale(position) for position in positions])
        self._coefficients = self._inverse @ scaled
        freedom = len(positions) - terms.shape[1]
        self.residuals = (scaled - terms @ self._coefficients) / math.sqrt(freedom)
        self.scatter = np.sum(self.residuals**2, axis=0)
        self.noise = outcome.variance.mean(axis=0)
        # Both variances are estimates; an excess within their own errors is not roughness.
        doubt = 1.5 * math.sqrt(2 / freedom + 2 / len(positions))
        excess = self.scatter - self.noise
        self.roughness = np.where(excess > doubt * self.noise, excess, 0.0)

    def chip(self, position: Floats) -> Floats:
        """Return the predicted readings, in A."""
        return self._scale(position) * (_terms(self.cloud.local(position)) @ self._coefficients)

    def influence(self, position: Floats) -> Floats:
        """Return the weight of each trial in the prediction at a position."""
        return _terms(self.cloud.local(position)) @ self._inverse

    def leverage(self, position: Floats) -> float:
        """Return the variance of the prediction, as a share of that of one trial."""
        return float(np.sum(self.influence(position) ** 2))

    def _scale(self, position: Floats) -> Floats:
        # Exact for direct current: R only sets the unit of time.
        return np.exp(-self._slow * np.sum((position - self.cloud.centre)[self._resistance]))


def _terms(local: Floats) -> Floats:
    first, second = np.triu_indices(local.shape[-1])
    ones = np.ones((*local.shape[:-1], 1))
    return np.concatenate([ones, local, local[..., first] * local[..., second]], axis=-1)
