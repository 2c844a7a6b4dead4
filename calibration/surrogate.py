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
class TrustRegion:
    """A region of positions: `centre` + `shape` @ u on the simulated `axes`, with u of order 1."""

    centre: Floats
    axes: list[int]
    shape: Floats

    @property
    def size(self) -> int:
        """The trials that a quadratic over it needs; even."""
        return (4, 16, 24, 36, 48, 64)[len(self.axes)]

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
    """The chip's part of every reading (in A or V), near a cloud of trials.

    Attributes
    ----------
    noise
        The Monte Carlo variance of one trial.
    roughness
        The variance that neither the quadratic nor that noise explains: kinks of the staircase,
        or the differences between random networks.
    residuals
        What the regression leaves of each trial, scaled so that R^T R is their covariance.
    """

    def __init__(
        self, space: Space, cloud: TrustRegion, positions: Floats, outcome: Outcome, slow: Floats
    ) -> None:
        """Regress an outcome; `slow` is 1 for readings that go as 1 / R, and 0 for the rest."""
        self.cloud, self._slow, self._resistance = cloud, slow, space.axes(RESISTANCE)
        plane, bends = _terms(cloud.local(positions))
        self._to_plane = np.linalg.pinv(plane)
        self._bends_in_plane = self._to_plane @ bends
        bends = bends - plane @ self._bends_in_plane
        self._to_bends = np.linalg.pinv(bends)
        scaled = outcome.value / np.array([self._scale(position) for position in positions])
        self._plane, curvature = self._to_plane @ scaled, self._to_bends @ scaled
        freedom = len(positions) - plane.shape[1] - bends.shape[1]
        self.residuals = (scaled - plane @ self._plane - bends @ curvature) / math.sqrt(freedom)
        self.scatter = np.sum(self.residuals**2, axis=0)
        self.noise = outcome.variance.mean(axis=0)
        # Both variances are estimates; an excess within their own errors is not roughness.
        doubt = 1.5 * math.sqrt(2 / freedom + 2 / len(positions))
        excess = self.scatter - self.noise
        self.roughness = np.where(excess > doubt * self.noise, excess, 0.0)
        # A curvature is kept only as far as it stands out of the noise (James-Stein).
        seen = np.sum((bends @ curvature) ** 2, axis=0)
        by_chance = bends.shape[1] * (self.noise + self.roughness)
        self._kept = 1 - np.divide(by_chance, seen, out=np.ones_like(seen), where=seen > by_chance)
        self._curvature = curvature * self._kept
        # The value at the centre takes it in full: many slight bends can add up to a bias.
        self._plane -= self._bends_in_plane @ curvature

    def chip(self, position: Floats) -> Floats:
        """Return the predicted readings."""
        plane, bends = _terms(self.cloud.local(position))
        return self._scale(position) * (plane @ self._plane + bends @ self._curvature)

    def leverage(self, position: Floats) -> Floats:
        """Return the variance of each predicted reading, as a share of that of one trial."""
        plane, bends = self._influence(position)
        return plane @ plane + self._kept * (2 * plane @ bends + bends @ bends)

    def slope_noise(self, position: Floats, weight: Floats) -> Floats:
        """Return what noise adds to J^T J, for the Jacobian J of the readings times `weight`."""
        # The influence is quadratic, so a central difference is exact.
        ahead = [self._influence(position + step) for step in np.eye(len(position))]
        behind = [self._influence(position - step) for step in np.eye(len(position))]
        plane, bends = np.moveaxis((np.array(ahead) - behind) / 2, 1, 0)
        variance = (self.noise + self.roughness) * weight**2
        return plane @ plane.T * variance.sum() + bends @ bends.T * (variance @ self._kept)

    def _influence(self, position: Floats) -> tuple[Floats, Floats]:
        """Return the weight of each trial in a prediction: through the plane, and the bends."""
        plane, bends = _terms(self.cloud.local(position))
        to_plane = self._to_plane - self._bends_in_plane @ self._to_bends
        return plane @ to_plane, bends @ self._to_bends

    def _scale(self, position: Floats) -> Floats:
        # Exact for direct current: R only sets the unit of time.
        return np.exp(-self._slow * np.sum((position - self.cloud.centre)[self._resistance]))


def _terms(local: Floats) -> tuple[Floats, Floats]:
    """Return 1 and u, and the products of pairs of u."""
    first, second = np.triu_indices(local.shape[-1])
    ones = np.ones((*local.shape[:-1], 1))
    return np.concatenate([ones, local], axis=-1), local[..., first] * local[..., second]
