"""The exact capacitance between two conducting spheres."""

import math

import numpy as np
from numpy.typing import ArrayLike

from protocols.arrays import Floats
from protocols.constants import VACUUM_PERMITTIVITY


def mutual_capacitance(
    first_radius: ArrayLike, second_radius: ArrayLike, gap: ArrayLike, permittivity: float
) -> Floats:
    """Return the mutual capacitance in F, for radii and a surface gap in m (image series)."""
    first, second = np.asarray(first_radius, dtype=float), np.asarray(second_radius, dtype=float)
    distance = first + second + np.asarray(gap, dtype=float)
    decay = np.arccosh((distance**2 - first**2 - second**2) / (2 * first * second))
    # Terms fall as exp(-n decay): 37 e-foldings exhaust a float64.
    orders = range(1, math.ceil(37 / np.min(decay)) + 2)
    series = sum(-2 * np.exp(-n * decay) / np.expm1(-2 * n * decay) for n in orders)
    prefactor = 4 * math.pi * VACUUM_PERMITTIVITY * permittivity * first * second / distance
    return prefactor * np.sinh(decay) * series
