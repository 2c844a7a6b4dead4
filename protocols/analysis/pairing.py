"""Errors of volumes that were reached with the same control sets.

A set that throws one chip's harmonics far out tends to do so for a similar chip. The luck of the
draw is then common to their volumes, and largely cancels in a ratio.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.trace import Estimate

Numbers = NDArray[np.intp]

# Voltages that agree to so many decimals of a volt are the same.
_DECIMALS = 7
# Two rows are always a stretched copy of any other two.
_FEWEST_TO_SEE_A_STRETCH = 4
# Of a voltage's spread: room for a file that holds rounded values.
_STRETCH_TOLERANCE = 1e-2
_DERIVATIVE_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class JointVolumes:
    """The V_eff of several sweeps on one radius, with the correlations between their errors.

    Attributes
    ----------
    influences
        The volume that each control set alone covers, less the sweep's mean of that; shape
        (sweeps, control sets). A set that sweeps share has one column, and one that a sweep lacks
        counts 0 there. Leaving a set out lowers the volume by that much, so these are the
        jackknife's replicas.
    measured
        Whether each sweep holds each set; same shape.
    own_errors
        The part of each error that no other sweep shares.
    """

    names: tuple[str, ...]
    volumes: Floats
    influences: Floats
    measured: NDArray[np.bool_]
    own_errors: Floats

    @cached_property
    def covariance(self) -> Floats:
        """Of the volumes; shape (sweeps, sweeps)."""
        return self.influences @ self.influences.T + np.diag(self.own_errors**2)

    def are_paired(self, first: str, second: str) -> bool:
        """Tell whether two sweeps share most of the control sets of the smaller one."""
        one, other = self.measured[self._places([first, second])]
        return bool(2 * np.sum(one & other) > min(one.sum(), other.sum()))

    def ratio(self, upper: str | Sequence[str], lower: str | Sequence[str]) -> Estimate:
        """Return one volume over another; several names stand for the mean of their volumes."""
        above, below = self._mean_of(upper), self._mean_of(lower)
        divisor = self.volumes[below > 0] @ below[below > 0]
        if not divisor > 0:
            return Estimate(np.nan, np.nan)
        value = float(self.volumes[above > 0] @ above[above > 0] / divisor)
        return Estimate(value, self._error((above - value * below) / divisor))

    def estimate(self, function: Callable[[Mapping[str, float]], float]) -> Estimate:
        """Return a smooth function of the volumes by name, with its error to first order."""

        def at(volumes: Floats) -> float:
            return float(function(dict(zip(self.names, volumes.tolist(), strict=True))))

        steps = _DERIVATIVE_STEP * self.volumes
        changes = np.array([at(self.volumes + by) - at(self.volumes - by) for by in np.diag(steps)])
        slopes = np.divide(changes, 2 * steps, out=np.zeros_like(steps), where=steps > 0)
        return Estimate(at(self.volumes), self._error(slopes))

    def _error(self, slopes: Floats) -> float:
        # A sweep without a volume must not spoil the results that do not use it.
        used = slopes != 0
        shared, own = slopes[used] @ self.influences[used], (slopes * self.own_errors)[used]
        return float(np.sqrt(shared @ shared + own @ own))

    def _mean_of(self, names: str | Sequence[str]) -> Floats:
        places = self._places([names] if isinstance(names, str) else names)
        return np.bincount(places, minlength=len(self.names)) / len(places)

    def _places(self, names: Sequence[str]) -> list[int]:
        if not names or not set(names) <= set(self.names):
            raise InputError(f"Name some of the sweeps {list(self.names)}, not {list(names)}.")
        return [self.names.index(name) for name in names]


def number_sets(sweeps: Sequence[Floats]) -> list[Numbers]:
    """Number the rows of voltages of each sweep, such that shared control sets share a number.

    Sets are shared if their voltages are equal, in any order. They also are if one sweep holds the
    draws of another in the same order, stretched or shifted: one seed gives that with another
    `control_range`, or on a chip with another threshold.
    """
    known: dict[tuple[tuple[float, ...], int], int] = {}
    numbered: list[Numbers] = []
    for place, sets in enumerate(sweeps):
        models = [earlier for earlier in range(place) if _same_draws(sweeps[earlier], sets)]
        copied = max((numbered[earlier] for earlier in models), key=len, default=np.empty(0))
        visits: Counter[tuple[float, ...]] = Counter()
        numbers, unused = [], sum(map(len, numbered))
        for row, voltages in enumerate(map(tuple, np.round(sets, _DECIMALS).tolist())):
            visits[voltages] += 1
            key = (voltages, visits[voltages])
            number = copied[row] if row < len(copied) else known.get(key, unused + row)
            # Rows without voltages say nothing about what they share.
            if voltages:
                known.setdefault(key, number)
            numbers.append(number)
        numbered.append(np.array(numbers, dtype=np.intp))
    used = np.unique(np.concatenate(numbered))
    return [np.searchsorted(used, numbers) for numbers in numbered]


def _same_draws(first: Floats, second: Floats) -> bool:
    """Tell whether some control runs through the same draws in both, as far as both go."""
    count = min(len(first), len(second))
    if count < _FEWEST_TO_SEE_A_STRETCH:
        return False
    one, other = _standardised(first[:count]), _standardised(second[:count])
    matches = [np.any(np.abs(other - draws).max(axis=1) < _STRETCH_TOLERANCE) for draws in one]
    # Controls that only one of them sweeps do not undo the pairing of the others.
    return bool(2 * sum(matches) > min(len(one), len(other)) > 0)


def _standardised(sets: Floats) -> Floats:
    """Return a row for each control that moves, with a mean of 0 and a spread of 1."""
    moving = sets.T[np.ptp(sets, axis=0) > 10.0**-_DECIMALS]
    return (moving - moving.mean(axis=1, keepdims=True)) / moving.std(axis=1, keepdims=True)
