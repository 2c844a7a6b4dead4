"""How far a result may be off because the twin played it faster than real time."""

import math
from typing import NamedTuple

import numpy as np

from protocols.arrays import Floats
from protocols.trace import Trace

HASTE = 4
"""A check plays the same stimulus this many times faster still."""

# Times the root of the number of particles. That covers the bias of THD on uniform lattices:
# 0.000 at 25 particles, 0.005 at 81 and 0.014 at 225. Noise hides so small a bias from the check.
_USUAL_BIAS = 0.001
# A large bias grows with the speed, so the check changes it by three times its size. A little less
# than a third will do, since every harmonic is then given the whole of it as its error.
_BIAS_PER_CHANGE = 0.25
# In standard errors. Noise must not pass the second even once in a sweep of hundreds of points.
_LIKELY, _CERTAIN = 2.0, 8.0


class Bias(NamedTuple):
    """What a check shows, as shares of the response's swing; 0 where noise may explain it."""

    likely: float = 0.0
    certain: float = 0.0


def usual_bias(particles: int, slowing: float, compression: float) -> float:
    """Return the bias to expect where no check shows one, as a share of the response.

    Parameters
    ----------
    slowing
        The time that a cycle was played for, over the least that a compressed one gets.
    compression
        Real time over simulated time.
    """
    return _USUAL_BIAS * math.sqrt(particles / slowing) * (1 - compression**-0.5)


def measured_bias(trace: Trace, faster: Trace) -> Bias:
    """Return the bias that a faster trace betrays."""
    shares = np.diff(trace.edges) / trace.edges[-1]
    changes = (faster.batches[trace.quantity] - trace.batches[trace.quantity]) * np.sqrt(shares)
    scatter = changes - changes.mean(axis=0)
    # Noise drops out of products between different batches, as it is independent.
    pairs = len(changes) * (len(changes) - 1)
    squared_change = _products_of_pairs(changes).sum() / pairs
    its_error = math.sqrt(2 * np.sum(_products_of_pairs(scatter) ** 2)) / pairs
    # A single sample has no swing, so its own size has to serve.
    swing = trace.response - (trace.response @ shares if len(shares) > 1 else 0.0)
    size = math.sqrt(swing**2 @ shares)
    if not size:
        return Bias()
    beyond_noise = (max(squared_change - errors * its_error, 0.0) for errors in (_LIKELY, _CERTAIN))
    return Bias(*(_BIAS_PER_CHANGE * math.sqrt(square) / size for square in beyond_noise))


def _products_of_pairs(rows: Floats) -> Floats:
    products: Floats = np.einsum("as,bs->ab", rows, rows)
    np.fill_diagonal(products, 0.0)
    return products
