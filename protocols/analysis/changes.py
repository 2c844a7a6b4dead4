"""Test whether values that should agree do: the statistics behind a run's `stable`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from protocols.analysis.variances import as_gaussian
from protocols.arrays import Floats

Indices = NDArray[np.int64]

# Thousands of comparisons would expose errors that are merely a tenth too small. So however many
# there are, their mean squared deviation must reach this many squared errors.
_LEAST_MEAN_SQUARE = 1.5
# How the chance of a false alarm is shared between the tests.
_STEP_SHARE, _OUTLIER_SHARE, _SCATTER_SHARE = 0.8, 0.1, 0.1


class Finding(NamedTuple):
    """The outcome of a test.

    Attributes
    ----------
    chance
        That noise alone gives a finding as strong, in this test or in any other; may exceed 1.
    witnesses
        The values that show it best, each standing for the step to the next in its series.
    """

    chance: float
    witnesses: Indices


@dataclass(frozen=True, eq=False)
class Series:
    """Values of settings that were each measured several times, sorted by setting and then time.

    Attributes
    ----------
    setting, moment
        The number of each value's setting, from 0, and its place in the run.
    variance, freedom
        Of each value, and the degrees of freedom of that estimate.
    weight
        How long each was averaged.
    """

    setting: Indices
    moment: Indices
    value: Floats
    variance: Floats
    freedom: Floats
    weight: Floats

    def only(self, chosen: NDArray[np.bool_]) -> "Series":
        """Return the series of some whole settings."""
        parts = (self.moment, self.value, self.variance, self.freedom, self.weight)
        numbers = np.unique(self.setting[chosen], return_inverse=True)[1]
        return Series(numbers, *(part[chosen] for part in parts))  # type: ignore[arg-type]

    @cached_property
    def has_next(self) -> NDArray[np.bool_]:
        """Whether a later value of the same setting follows."""
        return np.append(np.diff(self.setting) == 0, False)

    @cached_property
    def steps(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The mean up to each value, the mean after it, their difference's error and deviate."""
        return self._contrast(self._running)

    def strongest_finding(self, is_reference: NDArray[np.bool_]) -> Finding:
        """Return the strongest sign of a step in time, of one odd value, or of too much scatter."""
        kinds = [kind for kind in (is_reference, ~is_reference) if kind.any()]
        findings = []
        for kind in kinds:
            chance, witnesses = self.only(kind)._step()
            share = _STEP_SHARE / len(kinds)
            findings.append(Finding(chance / share, np.flatnonzero(kind)[witnesses]))
        # The deviate of each value from the others of its setting.
        odd, sizes = self._contrast(self._terms)[3], np.bincount(self.setting)[self.setting]
        count, oddest = int(self.has_next.sum()), int(np.argmax(np.abs(odd)))
        looks = np.sum(np.where(sizes == 2, 0.5, 1.0))
        alone = np.array([oddest if self.has_next[oddest] else oddest - 1])
        findings.append(
            Finding(2 * special.ndtr(-abs(odd[oddest])) * looks / _OUTLIER_SHARE, alone)
        )
        if (squares := np.sum(odd**2 * (1 - 1 / sizes))) > _LEAST_MEAN_SQUARE * count:
            chance = special.chdtrc(count, squares) / _SCATTER_SHARE
            findings.append(Finding(chance, np.flatnonzero(self.has_next)))
        return min(findings, key=lambda finding: finding.chance)

    @cached_property
    def _terms(self) -> Floats:
        """What sums to the weighted mean of any values, its variance, and that one's freedom."""
        # Scaling each setting by itself keeps its digits in running sums over all of them.
        weight = self.weight / self._of_setting(self.weight)
        variance = weight**2 * self.variance / self._scale**2
        deviation = weight * (self.value - self._centre) / self._scale
        return np.array([weight, deviation, variance, variance**2 / self.freedom])

    @cached_property
    def _running(self) -> Floats:
        sums = np.cumsum(self._terms, axis=1)
        first = np.searchsorted(self.setting, self.setting)
        return sums - (sums - self._terms)[:, first]

    @cached_property
    def _centre(self) -> Floats:
        return self._of_setting(self.weight * self.value) / self._of_setting(self.weight)

    @cached_property
    def _scale(self) -> Floats:
        return np.sqrt(self._of_setting(self.variance + (self.value - self._centre) ** 2 * 1e-4))

    def _of_setting(self, values: Floats) -> Floats:
        return np.bincount(self.setting, values).astype(float)[self.setting]

    def _contrast(self, part: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Compare a part of each setting's values, given by its sums, with the rest."""
        rest = np.array([self._of_setting(term) for term in self._terms]) - part
        with np.errstate(divide="ignore", invalid="ignore"):
            first, second = part[1] / part[0], rest[1] / rest[0]
            variance = part[2] / part[0] ** 2 + rest[2] / rest[0] ** 2
            # Welch and Satterthwaite's degrees of freedom, which rounding must not push below one.
            doubt = np.abs(part[3]) / part[0] ** 4 + np.abs(rest[3]) / rest[0] ** 4
            freedom = np.clip(np.nan_to_num(variance**2 / doubt), 1.0, 1e6)
            error = np.sqrt(variance)
            deviate = np.nan_to_num(as_gaussian((second - first) / error, freedom))
        means = (self._centre + self._scale * mean for mean in (first, second))
        return next(means), next(means), self._scale * error, deviate

    def _step(self) -> Finding:
        """Try a step at every moment, on all settings measured both before and after it."""
        splits = np.flatnonzero(self.has_next)
        deviates, times = self.steps[3][splits], np.sort(self.moment)
        opens, closes = (np.searchsorted(times, self.moment[each]) for each in (splits, splits + 1))

        def while_open(values: Floats) -> Floats:
            changes = np.bincount(opens, values, len(times)) - np.bincount(
                closes, values, len(times)
            )
            return np.cumsum(changes)

        count, total, squares = map(while_open, (np.ones(len(splits)), deviates, deviates**2))
        count = np.maximum(count, 1)
        # Settings may all move one way, as under an offset, or each its own, as under a gain.
        either_way = np.where(
            squares > _LEAST_MEAN_SQUARE * count, special.chdtrc(count, squares), 1
        )
        one_way = 2 * special.ndtr(-np.abs(total) / np.sqrt(count))
        one_way[(total / count) ** 2 < _LEAST_MEAN_SQUARE - 1] = 1.0
        chances = np.minimum(either_way, one_way) * np.where(count > 1, 2, 1)
        # Where several chances underflow to zero, the larger deviation tells the moment.
        best = np.lexsort((-squares, chances))[0]
        return Finding(
            float(chances[best]) * self._independent_looks(splits, count[opens]),
            splits[(opens <= best) & (best < closes)] if squares[best] > 0 else splits[:1],
        )

    def _independent_looks(self, splits: Indices, company: Floats) -> float:
        """Return how many independent tests a scan for a step amounts to.

        Neighbouring moments share most of their values. Each split counts by the part that it
        renews of its setting's two means, among the `company` of settings that are tested with it.
        """
        before = splits + 1 - np.searchsorted(self.setting, self.setting[splits])
        after = np.bincount(self.setting)[self.setting[splits]] - before
        return min(len(splits), 1 + 3 * float(np.sum((1 / before + 1 / after) / company)))
