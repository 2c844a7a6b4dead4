"""Carry jackknife errors through a calculation, and take the noise out of squared quantities.

A *stack* is an array whose row 0 is a quantity from all batches and whose other rows are its
leave-one-out replicas. Arithmetic on stacks keeps the correlations between their parts.
"""

import math

import numpy as np

from protocols.arrays import Floats
from protocols.stimulus import Observable
from protocols.trace import Estimate, Trace, jackknife_error

SIGNIFICANCE = 3.0
"""A value counts as different from zero beyond this many standard errors."""

POOR_FIT = 4.0
"""A curve does not describe its points beyond this reduced chi-square."""

ENOUGH_REPEATS = 8
"""An error from fewer repeats is itself uncertain by over a quarter."""


def mean_and_replicas(trace: Trace, observable: Observable = Observable.CURRENT) -> Floats:
    """Return the mean of an observable and its replicas; shape (1 + batches, samples, ...)."""
    return np.concatenate([trace.mean(observable)[np.newaxis], trace.replicas(observable)])


def estimate_of(stack: Floats) -> Estimate:
    """Return the value and standard error that a stack holds."""
    return Estimate(stack[0], jackknife_error(stack[1:]))


def upper_bound(estimate: Estimate) -> float | None:
    """Return a bound on the size of a value that cannot be told from zero, and otherwise None."""
    margin = SIGNIFICANCE * estimate.error
    return float(abs(estimate.value) + margin) if abs(estimate.value) <= margin else None


def noise_power(vectors: Floats) -> Floats:
    """Return the stack of what noise adds to the squared norm of a stack of real vectors.

    A single batch says nothing about its noise, and gives zero.
    """
    count = len(vectors) - 1
    shifted = vectors[1:] - vectors[1]
    squares = np.sum((shifted - shifted.mean(axis=0)) ** 2, axis=-1)
    whole = squares.sum() * (count - 1) / count
    if count < 3:
        return np.full(count + 1, whole)
    without_each = (squares.sum() * (count - 1) - squares * count) / (count - 2)
    return np.concatenate([[whole], without_each])


def signal_power(vectors: Floats) -> Floats:
    """Return the stack of unbiased squared norms, which noise can make negative."""
    return np.sum(vectors**2, axis=-1) - noise_power(vectors)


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
