"""The mean responses of many points at once, since a map holds up to 100,000."""

from collections.abc import Sequence

import numpy as np

from protocols.analysis.noise import SIGNIFICANCE
from protocols.analysis.partial import lacks_mean
from protocols.analysis.rows import Row, grouped, temperature_of, voltages_of
from protocols.measurement import Point
from protocols.trace import Estimate, Trace, jackknife_error


def mean_responses(traces: Sequence[Trace]) -> Estimate:
    """Return `mean_response` of each trace, as two arrays."""
    value, error = np.empty((2, len(traces)))
    batches = [trace.batches[trace.quantity] for trace in traces]
    for alike in grouped(range(len(traces)), lambda index: batches[index].shape).values():
        widths = np.diff([traces[index].edges for index in alike])
        shares = widths / widths.sum(axis=1, keepdims=True)
        means = np.einsum("pbs,ps->bp", np.array([batches[index] for index in alike]), shares)
        weights = np.array([traces[index].weights for index in alike]).T
        total = weights.sum(axis=0)
        value[alike] = mean = (means * weights).sum(axis=0) / total
        leverage = weights / (total - weights) if len(means) > 1 else 0.0
        error[alike] = jackknife_error(mean + (mean - means) * leverage)
    electron = np.array([trace.resolution for trace in traces])
    error = np.where(np.abs(value) < SIGNIFICANCE * electron, np.fmax(error, electron), error)
    unseen = np.array([lacks_mean(trace) for trace in traces], dtype=bool)
    return Estimate(np.where(unseen, np.nan, value), np.where(unseen, np.nan, error))


def static_rows(points: Sequence[Point]) -> list[Row]:
    """Return the voltages, temperature and response of each point."""
    values, errors = mean_responses([point.trace for point in points])
    return [
        {
            "voltages": voltages_of(point),
            "temperature": temperature_of(point),
            str(point.trace.quantity): value,
            f"{point.trace.quantity}_error": error,
        }
        for point, value, error in zip(points, values.tolist(), errors.tolist(), strict=True)
    ]
