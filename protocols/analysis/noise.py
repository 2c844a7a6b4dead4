"""Carry jackknife errors through a calculation, and take the noise out of squared quantities.

A *stack* is an array whose row 0 is a quantity from all batches and whose other rows are its
leave-one-out replicas. Arithmetic on stacks keeps the correlations between their parts.
"""

import math
from collections.abc import Iterable

import numpy as np

from protocols.arrays import Floats
from protocols.observables import Observable
from protocols.trace import Estimate, Trace, jackknife_error

SIGNIFICANCE = 3.0
"""A value counts as different from zero beyond this many standard errors."""

POOR_FIT = 4.0
"""A curve does not describe its points beyond this reduced chi-square."""

ENOUGH_REPEATS = 8
"""An error from fewer repeats is itself uncertain by over a quarter."""


def mean_and_replicas(trace: Trace, observable: Observable | None = None) -> Floats:
    """Return the stack of an observable, by default the output's; shape (1 + batches, samples)."""
    return np.concatenate([trace.mean(observable)[np.newaxis], trace.replicas(observable)])


def estimate_of(stack: Floats) -> Estimate:
    """Return the value and standard error that a stack holds."""
    return Estimate(stack[0], jackknife_error(stack[1:]))


def systematic_share(trace: Trace) -> float:
    """Return the error that averaging does not lower, as a share of the response.

    A twin that compresses time states one.
    """
    return float(trace.details.get("systematic_error") or 0.0)


def noise_share(trace: Trace) -> float:
    """Return the variance of a trace's noise over that which its batches show.

    It is not 1 for a fitted twin, which spreads out two batches of each member so that its errors
    say how far the chip may be from their mean.
    """
    return float(trace.details.get("noise_share", 1.0))


def widened(estimate: Estimate, *errors: Floats | float) -> Estimate:
    """Return an estimate with further independent errors added in quadrature."""
    if not any(np.any(error) for error in errors):
        return estimate
    return Estimate(estimate.value, np.sqrt(estimate.error**2 + sum(one**2 for one in errors)))


def largest_shift(value: Floats | float, others: Iterable[Floats | float]) -> Floats:
    """Return how far the furthest of some other values lies from a value, entry by entry."""
    return np.max([np.abs(other - value) for other in others], axis=0)


def chance_limit(batches: int, looks: int = 1) -> float:
    """Return the standard errors that chance exceeds once in 300 runs, each of so many looks.

    It is Student's quantile, since an error from few batches is itself uncertain.
    """
    from scipy.special import stdtrit

    return float(-stdtrit(max(batches - 1, 2), 1 / 600 / looks))


def upper_bound(estimate: Estimate) -> float | None:
    """Return a bound on the size of a value that cannot be told from zero, and otherwise None."""
    margin = SIGNIFICANCE * estimate.error
    return float(abs(estimate.value) + margin) if abs(estimate.value) <= margin else None


def noise_power(vectors: Floats, noise_share: float = 1.0) -> Floats:
    """Return the stack of what noise adds to the squared norm of a stack of real vectors.

    A single batch says nothing about its noise, and gives zero. With a fitted twin's
    `noise_share`, only what differs between the two batches of a member is noise.
    """
    count = len(vectors) - 1
    if noise_share != 1:
        within = np.sum((vectors[1::2] - vectors[2::2]) ** 2)
        return np.full(count + 1, noise_share * within * (1 - 1 / count) ** 2)
    shifted = vectors[1:] - vectors[1]
    squares = np.sum((shifted - shifted.mean(axis=0)) ** 2, axis=-1)
    whole = squares.sum() * (count - 1) / count
    if count < 3:
        return np.full(count + 1, whole)
    without_each = (squares.sum() * (count - 1) - squares * count) / (count - 2)
    return np.concatenate([[whole], without_each])


def signal_power(vectors: Floats, noise_share: float = 1.0) -> Floats:
    """Return the stack of unbiased squared norms, which noise can make negative."""
    return np.sum(vectors**2, axis=-1) - noise_power(vectors, noise_share)


def root_of(power: Floats) -> Estimate:
    """Return the square root of a stack of powers, with an error that stays honest near zero.

    The root is steep there, so linear propagation fails. Instead, two errors either side of the
    root are made to cover two errors either side of the power.
    """
    value, error = estimate_of(power)
    value = max(float(value), 0.0)
    root = math.sqrt(value)
    if math.isnan(error):
        return Estimate(root, math.nan)
    above = math.sqrt(value + 2 * error) - root
    below = root - math.sqrt(max(value - 2 * error, 0.0))
    return Estimate(root, max(above, below) / 2)


stack_of = mean_and_replicas
"""The released name."""
