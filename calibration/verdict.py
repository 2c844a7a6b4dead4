"""Decide whether residuals are what the errors of data and twin lead one to expect."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from calibration.data import Observation
from calibration.variances import student_variance, summed
from protocols.analysis.variances import as_gaussian
from protocols.arrays import Floats
from protocols.measurement import Point

FALSE_ALARM = 1e-3
"""The chance, by design, that a true model is said not to fit."""


@dataclass(frozen=True, eq=False)
class Match:
    """One observation beside the twin's answer, in A or V.

    `variance` is the Monte Carlo variance of `value`, with `freedom` degrees of freedom.
    """

    observation: Observation
    point: Point
    value: Floats
    variance: Floats
    freedom: float

    @cached_property
    def residual(self) -> Floats:
        """Data minus twin, in standard errors of that difference."""
        return (self.observation.value - self.value) / np.sqrt(self._total[0])

    @property
    def residual_freedom(self) -> Floats:
        """The degrees of freedom of each residual's Student t distribution."""
        return self._total[1]

    @property
    def is_telling(self) -> np.ndarray:
        """Which readings are not simply zero on both sides, as in Coulomb blockade."""
        return (self.observation.value != 0) | (self.value != 0)

    @cached_property
    def _total(self) -> tuple[Floats, Floats]:
        measured = self.observation
        return summed(measured.variance, measured.freedom, self.variance, self.freedom)


@dataclass(frozen=True)
class Verdict:
    """A chi-square test. `p_value` is the chance that a true model would do as badly."""

    reduced_chi_square: float
    degrees_of_freedom: int
    p_value: float

    @property
    def fits(self) -> bool:
        """Whether the twin describes the data."""
        return self.p_value >= FALSE_ALARM


def judge(matches: Sequence[Match], fitted: int = 0, shifts: Iterable[float] = ()) -> Verdict:
    """Return the verdict on matches, after `fitted` parameters were adjusted to them.

    `shifts` are the numbers of standard errors by which stated values were moved to suit them.
    """
    chi_square = gaussian_square = sum(shift**2 for shift in shifts)
    overlap = 0.0
    count = 0
    for match in matches:
        telling = match.is_telling
        residual, freedom = match.residual[telling], match.residual_freedom[telling]
        count += len(residual)
        chi_square += float(np.sum(residual**2 / student_variance(freedom)))
        gaussian_square += float(np.sum(as_gaussian(residual, freedom) ** 2))
        overlap += _overlap(match.observation, telling)
    degrees = max(count - fitted, 0)
    if not count:
        return Verdict(0.0, 0, 1.0)
    # Correlated readings scatter together, like fewer readings of more weight (Satterthwaite).
    weight = max(overlap / count, 1.0)
    p_value = special.chdtrc(max(degrees, 1) / weight, gaussian_square / weight)
    return Verdict(chi_square / max(degrees, 1), degrees, float(p_value))


def correlation_weight(observations: Sequence[Observation]) -> float:
    """Return how many readings scatter as one, on average; 1 if all are independent."""
    sizes = [len(each.value) for each in observations]
    overlaps = (_overlap(each, np.ones(len(each.value), bool)) for each in observations)
    return sum(overlaps) / sum(sizes)


def _overlap(observation: Observation, telling: np.ndarray) -> float:
    """Return the sum of the squared correlations, less what estimating them adds."""
    if len(telling) == 1:
        return float(telling[0])
    squares = observation.correlation[np.ix_(telling, telling)] ** 2
    chance = (1 - squares) / max(len(observation.point.trace.weights) - 2, 1)
    return max(float(np.sum(squares - chance)), float(len(squares)))
