"""Gaussian-process regression: what can be predicted from a survey without any physics."""

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from protocols.arrays import Floats

_MOST_FOR_TUNING = 1000


class GaussianProcess:
    """A Matern 5/2 kernel with one length for each voltage, plus a plane and the stated errors.

    The lengths, both amplitudes and a further noise maximise the marginal likelihood.
    """

    def __init__(self, voltages: Floats, current: Floats, error: Floats) -> None:
        self._spread, self._size = voltages.std(axis=0), current.std()
        self._inputs = voltages / self._spread
        values, noise = current / self._size, (error / self._size) ** 2
        few = slice(_MOST_FOR_TUNING)
        start = np.log([1.0, 0.3, 0.01, *[3.0] * voltages.shape[1]])
        self._logs = optimize.minimize(
            _surprise,
            start,
            (self._inputs[few], values[few], noise[few]),
            method="L-BFGS-B",
            jac=True,
            bounds=[(-12, 8)] * len(start),
            options={"maxiter": 25, "ftol": 1e-5},
        ).x
        covariance = sum(_kernels(self._logs, self._inputs, self._inputs)[:2])
        covariance += np.diag(noise + np.exp(self._logs[2]))
        self._weights = linalg.solve(covariance, values, assume_a="pos")

    def __call__(self, voltages: Floats) -> Floats:
        """Return the predicted currents."""
        curved, plane, _ = _kernels(self._logs, voltages / self._spread, self._inputs)
        return (curved + plane) @ self._weights * self._size


def _kernels(logs: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the Matern part, the plane's part, and the former's slope by a squared distance."""
    lengths = np.exp(logs[3:])
    distance = np.sqrt(5) * cdist(first / lengths, second / lengths)
    decay = np.exp(logs[0] - distance)
    plane = np.exp(logs[1]) * (1 + first @ second.T)
    return decay * (1 + distance + distance**2 / 3), plane, decay * (1 + distance) * 5 / 3


def _surprise(logs: Floats, inputs: Floats, values: Floats, noise: Floats) -> tuple[float, Floats]:
    """Return minus the logarithm of the marginal likelihood, and its gradient."""
    curved, plane, slope = _kernels(logs, inputs, inputs)
    factor = linalg.cho_factor(curved + plane + np.diag(noise + np.exp(logs[2])))
    weights = linalg.cho_solve(factor, values)
    pull = (linalg.cho_solve(factor, np.eye(len(values))) - np.outer(weights, weights)) / 2
    scaled, bent = inputs / np.exp(logs[3:]), pull * slope
    by_length = 2 * (bent.sum(axis=1) @ scaled**2 - np.sum(scaled * (bent @ scaled), axis=0))
    by_amplitude = [np.sum(pull * curved), np.sum(pull * plane), np.trace(pull) * np.exp(logs[2])]
    surprise = values @ weights / 2 + np.log(factor[0].diagonal()).sum()
    return float(surprise), np.array([*by_amplitude, *by_length])
