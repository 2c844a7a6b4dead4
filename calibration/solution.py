"""Fit a surrogate to the data, and find the errors of that fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from calibration.data import Data
from calibration.parameters import Space
from calibration.setup_effects import ChainCorrections
from calibration.surrogate import Surrogate
from protocols.arrays import Floats

TRUST_RADIUS = 2.0
"""How far from its centre a surrogate is believed, in widths of its cloud."""

_STEP = 1e-6
_MOST_STEPS = 40
# A slope counts only if it exceeds its Monte Carlo noise by this many standard deviations.
_SIGNIFICANCE = 3.5


@dataclass(frozen=True, eq=False)
class Solution:
    """The best position within a surrogate's trust region.

    Attributes
    ----------
    covariance
        Of the coordinates, from the errors of the data and of the simulation.
    slope_noise
        What noise in the slopes adds to chi-square over one width of the cloud.
    roughness
        The surrogate's, as it shows in the readings.
    improvement
        The fall of chi-square from the cloud's centre, over the reduced chi-square that is left.
    trial_noise
        The typical Monte Carlo variance of one trial, over that of the data.
    is_rough
        Whether the surrogate's roughness outweighs the errors of data and trials.
    misfit, misfit_noise
        Model minus data at the position, and the variance that the trials leave in that.
    """

    position: Floats
    covariance: Floats
    slope_noise: float
    roughness: Floats
    improvement: float
    trial_noise: float
    is_rough: bool
    misfit: Floats
    misfit_noise: Floats

    def mismatch(self, data: Data) -> float:
        """Return its chi-square for each reading of the data that it was fitted to."""
        return float(np.mean(self.misfit**2 / (data.variance + self.misfit_noise)))


def solve(surrogate: Surrogate, setup: ChainCorrections, space: Space) -> Solution:
    """Return the weighted least-squares fit of a surrogate."""
    data, cloud = setup.data, surrogate.cloud
    gain = setup.gains(space.values(cloud.centre))
    of_trial = surrogate.noise + surrogate.roughness
    of_model = surrogate.leverage(cloud.centre) * of_trial + surrogate.roughness
    weight = (data.variance + gain**2 * of_model) ** -0.5
    start, prior_widths = space.start, space.prior_widths

    def weighted(position: Floats) -> Floats:
        """Return the residuals, and then the shifts of the stated values that make them least."""
        misfit = _misfit(position, surrogate, setup, space)
        shifts = setup.shifts(-misfit, weight)
        return np.append((misfit + setup.doubt_columns @ shifts) * weight, shifts)

    # A penalty keeps the fit inside the trust region; it must outweigh a chi-square of any size.
    wall = 30 * np.linalg.norm(weighted(cloud.centre)) + 30

    def residuals(position: Floats) -> Floats:
        beyond = max(float(np.linalg.norm(cloud.local(position))) - TRUST_RADIUS, 0.0)
        prior = (position - start) / prior_widths
        return np.concatenate([weighted(position), prior, [wall * beyond**2]])

    position = optimize.least_squares(
        residuals, cloud.centre, bounds=space.limits, x_scale="jac", max_nfev=_MOST_STEPS
    ).x
    slopes = _slopes(weighted, position)
    noise = surrogate.slope_noise(position, gain * weight)
    pull = slopes[: len(weight)] * weight[:, np.newaxis]
    scatter = _gradient_covariance(pull, surrogate, setup, position, gain)
    most_noise = _most_noise(of_trial * weight**2)
    information = _information(slopes.T @ slopes, noise, most_noise, scatter, prior_widths)
    in_cloud = cloud.shape.T @ noise[np.ix_(cloud.axes, cloud.axes)] @ cloud.shape
    before, after = (float(np.sum(residuals(at) ** 2)) for at in (cloud.centre, position))
    trial_noise, roughness = gain**2 * surrogate.noise, gain**2 * surrogate.roughness
    return Solution(
        position,
        _inverse(information + np.diag(prior_widths**-2.0)),
        float(np.trace(in_cloud)) / max(len(cloud.axes), 1),
        roughness,
        (before - after) / max(after / len(weight), 1.0),
        float(np.median(trial_noise / data.variance)),
        bool(np.mean(roughness / (data.variance + trial_noise)) > 1),
        weighted(position)[: len(weight)] / weight,
        gain**2 * surrogate.leverage(position) * surrogate.scatter + roughness,
    )


def _misfit(
    position: Floats, surrogate: Surrogate, setup: ChainCorrections, space: Space
) -> Floats:
    return setup.readings(surrogate.chip(position), space.values(position)) - setup.data.value


def _slopes(function: Callable[[Floats], Floats], position: Floats) -> Floats:
    """Return the Jacobian of a smooth, noiseless function."""
    here = function(position)
    steps = _STEP * np.eye(len(position))
    return np.column_stack([(function(position + step) - here) / _STEP for step in steps])


def _gradient_covariance(
    pull: Floats, surrogate: Surrogate, setup: ChainCorrections, position: Floats, gain: Floats
) -> Floats:
    """Return the covariance of `pull`.T @ misfit, with the correlations between readings.

    The weights of the fit ignore those correlations, which is harmless as long as its errors
    do not (a sandwich estimate).
    """
    data = setup.data
    scaled = pull * np.sqrt(data.variance)[:, np.newaxis]
    measured = scaled.T @ scaled
    for span, each in zip(data.spans, data.observations, strict=True):
        if len(each.value) > 1:
            measured += scaled[span].T @ (each.correlation - np.eye(len(each.value))) @ scaled[span]
    stated = setup.doubt_columns.T @ pull
    leverage = surrogate.leverage(position)
    simulated = (pull.T * gain**2 * leverage * surrogate.noise) @ pull
    share = surrogate.roughness / np.where(surrogate.scatter > 0, surrogate.scatter, 1.0)
    rough = (surrogate.residuals * gain * np.sqrt(share * (1 + leverage))) @ pull
    return measured + stated.T @ stated + simulated + rough.T @ rough


def _most_noise(variances: Floats) -> float:
    """Return the largest share of noise in a real curvature, given each reading's part in it."""
    count = variances.sum() ** 2 / np.sum(variances**2) if np.any(variances**2) else 1.0
    # An upper quantile of chi-square over its mean, by Wilson and Hilferty.
    spread = 2 / (9 * count)
    return float((1 - spread + _SIGNIFICANCE * np.sqrt(spread)) ** -3)


def _information(
    curvature: Floats, noise: Floats, most_noise: float, scatter: Floats, prior_widths: Floats
) -> Floats:
    """Return the inverse covariance, without the curvature that noisy slopes only pretend."""
    ridge = np.diag(1e-6 * prior_widths**-2.0 + 1e-12 * np.diag(curvature))
    noise_share, directions = linalg.eigh(noise, curvature + ridge)
    real = np.where(noise_share < most_noise, 1 - noise_share, 0.0)
    back = curvature @ directions
    true_curvature = (back * real) @ back.T
    return true_curvature @ _inverse(scatter + ridge) @ true_curvature


def _inverse(matrix: Floats) -> Floats:
    """Invert a positive definite matrix whose diagonal spans many orders of magnitude."""
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.linalg.inv(matrix * scale + 1e-13 * np.eye(len(matrix))) * scale
