"""Variances that were estimated from few repeats, and deviations that are judged by them."""

import math

import numpy as np
from scipy import optimize, special

from protocols.arrays import Floats

EXACT = 1e6
"""The degrees of freedom of an error that is stated rather than estimated."""

_FEWEST_TO_POOL = 6


def moderated(variance: Floats, freedom: Floats) -> tuple[Floats, Floats]:
    """Pull positive variance estimates towards each other as far as their scatter allows.

    This is empirical Bayes with a scaled inverse chi-square prior, fitted by the moments of the
    logarithms. Without it, a point whose few repeats happened to agree would rule the fit.
    Returns the new variances and their degrees of freedom.
    """
    if len(variance) < _FEWEST_TO_POOL:
        return variance, freedom
    logarithms = np.log(variance) - _mean_logarithm(freedom)
    # One standard error more of their scatter errs on the side of pooling too little.
    scatter = logarithms.var(ddof=1) * (1 + math.sqrt(2 / (len(variance) - 1)))
    excess = scatter - special.polygamma(1, freedom / 2).mean()
    # The prior is fitted to these same estimates, and its error is common to them all.
    most = float(freedom.sum()) / 4

    def surplus(prior_freedom: float) -> float:
        return float(special.polygamma(1, prior_freedom / 2) - excess)

    prior_freedom = most if surplus(most) >= 0 else optimize.brentq(surplus, 1e-4, most)
    prior = math.exp(logarithms.mean() + float(_mean_logarithm(np.array(prior_freedom))))
    total = freedom + prior_freedom
    return (freedom * variance + prior_freedom * prior) / total, total


def as_gaussian(residual: Floats, freedom: Floats) -> Floats:
    """Return the standard normal deviations that are as rare as these values of Student's t."""
    tail = np.maximum(special.stdtr(freedom, -np.abs(residual)), 1e-300)
    return -np.sign(residual) * special.ndtri(tail)


def _mean_logarithm(freedom: Floats) -> Floats:
    return special.digamma(freedom / 2) - np.log(freedom / 2)
