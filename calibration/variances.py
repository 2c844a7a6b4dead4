"""Variances that were estimated from few repeats, and what follows from their own uncertainty."""

import numpy as np

from protocols.arrays import Floats


def summed(
    first: Floats, first_freedom: Floats, second: Floats, second_freedom: Floats | float
) -> tuple[Floats, Floats]:
    """Return the sum of two variance estimates and its Welch-Satterthwaite degrees of freedom."""
    total = first + second
    share = np.divide(first, total, out=np.zeros_like(total), where=total > 0)
    return total, 1 / (share**2 / first_freedom + (1 - share) ** 2 / second_freedom)


def student_variance(freedom: Floats) -> Floats:
    """Return the variance of Student's t; below three degrees of freedom, that at three."""
    enough = np.maximum(freedom, 3.0)
    return enough / (enough - 2)
