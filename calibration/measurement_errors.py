"""Give measured readings their errors: from repeats, from an error column, or by assumption."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibration.readings import ReplayedPoint, freedom_of
from calibration.variances import summed
from protocols.analysis.variances import EXACT, moderated
from protocols.arrays import Floats
from protocols.measurement import Point
from protocols.trace import jackknife_error

ASSUMED_SHARE, ASSUMED_FLOOR = 0.02, 0.01
"""The error of a reading that has none: these shares of itself and of the typical reading."""

# The kernel works in single precision, so even a noiseless reading is not exact.
_ROUNDING = 1e-5
# Nothing resolves so small a current or voltage; it keeps weights finite on all-zero data.
_UNRESOLVED = 1e-24
_FEWEST_FOR_CORRELATION = 5


class AddedErrors(NamedTuple):
    """What the user adds to every error in quadrature: in A or V, and relative."""

    noise: float
    tolerance: float


@dataclass(frozen=True, eq=False)
class ReadPoint:
    """A measured point with the readings of its mean and of each jackknife replica."""

    point: Point
    probe: ReplayedPoint
    stack: Floats

    @property
    def size(self) -> int:
        """The number of readings."""
        return self.stack.shape[1]


class ReadingErrors(NamedTuple):
    """The variances of one point's readings, their degrees of freedom and their correlation."""

    variance: Floats
    freedom: Floats
    correlation: Floats
    is_assumed: bool


def estimate_errors(points: Sequence[ReadPoint], user: AddedErrors) -> list[ReadingErrors]:
    """Return the errors of points that were read in the same way, such as those of one record."""
    value = np.concatenate([each.stack[0] for each in points])
    variance, freedom, unknown = _variances(points)
    added = user.noise**2 + (user.tolerance**2 + _ROUNDING**2) * value**2 + _UNRESOLVED**2
    floor = ASSUMED_FLOOR**2 * np.mean(value**2)
    if user.noise:
        unknown[:] = False
    elif user.tolerance:
        added[unknown] += user.tolerance**2 * floor / ASSUMED_SHARE**2
        unknown[:] = False
    added[unknown] += (ASSUMED_SHARE * value[unknown]) ** 2 + floor
    total, freedom = summed(variance, freedom, added, EXACT)
    scattered_share, ends = variance / total, np.cumsum([each.size for each in points])
    spans = (slice(end - each.size, end) for each, end in zip(points, ends, strict=True))
    return [
        ReadingErrors(
            total[span],
            freedom[span],
            _correlation(each.stack, scattered_share[span]),
            bool(unknown[span].any()),
        )
        for each, span in zip(points, spans, strict=True)
    ]


def _variances(points: Sequence[ReadPoint]) -> tuple[Floats, Floats, np.ndarray]:
    """Return each reading's variance, its degrees of freedom, and whether it is unknown."""
    columns = []
    for each in points:
        trace, probe, stack = each.point.trace, each.probe, each.stack
        scatter, counting = jackknife_error(stack[1:]) ** 2, probe.counting_variance(trace)
        if len(trace.weights) < 2:
            # One repeat has no scatter, but counted electrons still have their shot noise.
            counting += probe.electron_current(trace) * np.abs(stack[0]).max() * probe.noise_gain
        stated = trace.details.get("stated_error") or len(trace.weights) < 2
        freedom = np.full(len(scatter), EXACT if stated else max(freedom_of(trace), 1.0))
        # The variance that white noise of unit density would leave; it puts all readings on a par.
        white = probe.noise_gain / (trace.weights.sum() * each.point.stimulus.cycle_time)
        columns.append([np.nan_to_num(scatter), freedom, white, counting])
    variance, freedom, white, counting = np.concatenate(columns, axis=1)
    pooled = (variance > 0) & (freedom < EXACT)
    density, freedom[pooled] = moderated(variance[pooled] / white[pooled], freedom[pooled])
    variance[pooled] = density * white[pooled]
    variance, freedom = summed(variance, freedom, counting, EXACT)
    missing = variance == 0
    if missing.any() and not missing.all():
        # An error of zero among others is rounding or blockade, not perfect knowledge.
        several = np.concatenate([[len(each.stack) > 2] * each.size for each in points])
        variance[missing & several] = variance[~missing].min()
    return variance, freedom, variance == 0


def _correlation(stack: Floats, scattered_share: Floats) -> Floats:
    """Return the correlation of a point's readings; only their scatter is correlated."""
    if stack.shape[1] == 1 or len(stack) - 1 < _FEWEST_FOR_CORRELATION:
        return np.eye(stack.shape[1])
    deviations = stack[1:] - stack[1:].mean(axis=0)
    lengths = np.linalg.norm(deviations, axis=0)
    unit = deviations / np.where(lengths > 0, lengths, 1.0) * np.sqrt(scattered_share)
    correlation = unit.T @ unit
    np.fill_diagonal(correlation, 1.0)
    return correlation
