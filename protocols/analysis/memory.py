"""Fit a forgetting curve with plateau + size exp(-(t / tau)^beta), and say what it shows."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from protocols.analysis.noise import POOR_FIT, SIGNIFICANCE
from protocols.analysis.rows import UNKNOWN
from protocols.arrays import Floats
from protocols.trace import Estimate

Verdict = Literal["fading", "persistent", "undecided"]

# A ratio this close to zero counts as forgotten.
_NEGLIGIBLE = 0.05
_STRETCH_BOUNDS = (0.2, 2.0)
# Noise-free points would otherwise get infinite weight.
_SMALLEST_ERROR = 1e-4


@dataclass(frozen=True)
class Forgetting:
    """A fitted forgetting curve; NaN for what the data do not fix.

    Attributes
    ----------
    memory_time
        The mean time (tau / beta) Gamma(1 / beta), in s.
    stretch
        The exponent beta. It is held at 1, with no error, for fewer than five waits.
    scatter
        The root-mean-square distance of the ratios from a fitted decay.
    """

    plateau: Estimate = UNKNOWN
    size: Estimate = UNKNOWN
    memory_time: Estimate = UNKNOWN
    stretch: Estimate = UNKNOWN
    reduced_chi_square: float = math.nan
    scatter: float = 0.0

    @property
    def misses(self) -> bool:
        """Whether the ratios stray from the curve beyond their errors, and by enough to matter."""
        # Very precise ratios show that no curve is exactly a stretched exponential.
        return self.reduced_chi_square > POOR_FIT and self.scatter > _NEGLIGIBLE / 2

    def verdict(self, longest_wait: float, width: float) -> Verdict:
        """Say whether the ratio returns to zero, given the longest wait and the pulse width."""
        if self.misses:
            return "undecided"
        level, error = abs(self.plateau.value), self.plateau.error
        remaining = 0.0
        if math.isfinite(self.memory_time.value):
            shape = (self.size.value, self.memory_time.value, self.stretch.value)
            remaining = abs(float(decay(longest_wait, *shape)))
        if error <= _NEGLIGIBLE and level + remaining <= max(_NEGLIGIBLE, 2 * error):
            return "fading"
        # Any curve looks flat over waits that are all very short.
        has_levelled = remaining <= level / 4 and longest_wait >= width
        is_clear = level > _NEGLIGIBLE and level > SIGNIFICANCE * error
        return "persistent" if has_levelled and is_clear else "undecided"


def decay(wait: ArrayLike, size: float, memory_time: float, stretch: float) -> Floats:
    """Return the part of the curve above its plateau, at waits in s."""
    tau = memory_time * stretch / math.gamma(1 / stretch)
    return size * np.exp(-((np.asarray(wait) / tau) ** stretch))


def fit_forgetting(waits: Floats, ratios: Estimate) -> Forgetting:
    """Fit ratios at waits in s. Scatter beyond the stated errors widens those of the fit."""
    known = np.isfinite(ratios.value)
    waits, values, errors = waits[known], ratios.value[known], ratios.error[known]
    distinct = len(set(waits))
    if distinct < 3 or not np.isfinite(errors).all():
        return Forgetting()
    errors = np.maximum(errors, _SMALLEST_ERROR)
    level = float(np.average(values, weights=errors**-2))
    freedom = len(values) - 1
    chi_square = float(np.sum(((values - level) / errors) ** 2))
    # A slow rise can hide in the chi-square of many points, but not from a slope.
    lever = (np.log(waits) - np.average(np.log(waits), weights=errors**-2)) / errors
    trend = abs(lever @ (values / errors)) / np.linalg.norm(lever)
    if chi_square >= freedom + 4 * math.sqrt(2 * freedom) or trend > SIGNIFICANCE:
        return _fit_decay(waits, values, errors, is_stretched=distinct >= 5)
    # What decay is lost in the noise would still pull the short waits off the plateau.
    late = waits >= np.median(waits)
    plateau = float(np.average(values[late], weights=errors[late] ** -2))
    error = math.sqrt(max(chi_square / freedom, 1.0) / np.sum(errors[late] ** -2))
    return Forgetting(Estimate(plateau, error), reduced_chi_square=chi_square / freedom)


def _fit_decay(waits: Floats, values: Floats, errors: Floats, is_stretched: bool) -> Forgetting:
    from scipy.optimize import least_squares

    def misses(terms: Floats) -> Floats:
        plateau, size, log_time, stretch = (*terms, 1.0)[:4]
        return (plateau + decay(waits, size, math.exp(log_time), stretch) - values) / errors

    count = 4 if is_stretched else 3
    shortest, longest = math.log(waits.min()), math.log(waits.max())
    lower = (-1.0, -2.0, shortest - 5, _STRETCH_BOUNDS[0])[:count]
    upper = (1.0, 2.0, longest + 5, _STRETCH_BOUNDS[1])[:count]
    early, late = np.clip(values[[waits.argmin(), waits.argmax()]], -0.99, 0.99)
    fits = [
        least_squares(misses, (late, early - late, log_time, 0.7)[:count], bounds=(lower, upper))
        for log_time in np.linspace(shortest, longest, 4)
    ]
    best = min(fits, key=lambda fit: fit.cost)
    freedom = len(values) - count
    chi_square = 2 * float(best.cost) / freedom if freedom else math.nan
    # A direction that the data leave open gets a huge error; a pseudo-inverse would give it none.
    _, singular, directions = np.linalg.svd(best.jac, full_matrices=False)
    spreads = np.linalg.norm(directions / np.maximum(singular, 1e-9)[:, np.newaxis], axis=0)
    spreads *= math.sqrt(chi_square) if chi_square > 1 else 1.0
    found = [
        Estimate(float(value), float(error)) for value, error in zip(best.x, spreads, strict=True)
    ]
    time = math.exp(found[2].value)
    stretch = found[3] if is_stretched else Estimate(1.0, math.nan)
    scatter = math.sqrt(np.mean((best.fun * errors) ** 2))
    return Forgetting(
        found[0], found[1], Estimate(time, time * found[2].error), stretch, chi_square, scatter
    )
