"""Fit mains pick-up and slow drift along with the response, wherever a raw trace exists."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocols.analysis.mains import MAINS, MainsSearch, Overlap
from protocols.analysis.raw import Stretch, harmonic_basis, stretches
from protocols.analysis.raw_fit import Fit, polynomials, solve
from protocols.arrays import Floats
from protocols.signals import Sinusoid

FITTED_HARMONICS = 15
"""More than are reported, so that the next ones do not leak into them."""

_MAX_DRIFT_DEGREE = 5
_BINS_PER_CYCLE = 8
_PERIODS_PER_STRETCH = 4
# A slope from less than this share of a shot would add more noise than it removes drift.
_LEAST_REST = 0.3
_LEAST_BINS_AT_REST = 32
# In s. A longer trace may repeat its pulses in step with the mains, which then never averages out.
_MANY_SHOTS = 0.5
_BENDS_PER_SECOND = 4
_MAX_BENDS = 20


def resolved_harmonics(samples_per_period: float, wanted: int) -> int:
    """Return how many harmonics to fit: the wanted ones and some more, if the samples allow."""
    return min(max(wanted, FITTED_HARMONICS), int(samples_per_period + 1e-6 - 1) // 2)


def sine_stretches(time: Floats, values: Floats, frequency: float, count: int) -> list[Stretch]:
    """Return the stretches in which to fit `count` harmonics of a frequency in Hz."""
    finest = 1 / (_BINS_PER_CYCLE * frequency * max(count, FITTED_HARMONICS))
    return stretches(time, values, finest, _PERIODS_PER_STRETCH / frequency)


def fit_sine(
    stretch: Stretch,
    drive: Sinusoid,
    count: int,
    mains: Sequence[float] = MAINS,
    *,
    is_one_of_many: bool = False,
) -> tuple[Fit, set[Overlap]]:
    """Fit `count` harmonics of the drive's phase together with drift and mains.

    Parameters
    ----------
    is_one_of_many
        Whether it is one of many shots that start at any phase of the mains. Pick-up too weak to
        be seen then averages out, and shows in their scatter; otherwise it must be fitted too.
    """
    angles = 2 * math.pi * drive.frequency * stretch.time + drive.phase
    periods = stretch.duration * drive.frequency
    # Within about one period, a ramp is just a sawtooth, which the harmonics describe.
    degree = min(max(int(periods / 2), 1), _MAX_DRIFT_DEGREE) if periods > 1.1 else 0
    signal = 1 + 2 * count
    degree = min(degree, max(len(angles) - signal - 1, 0))
    design = harmonic_basis(angles, count, polynomials(stretch, degree))
    search = MainsSearch(Fit.of(stretch, design, signal, degree), mains, drive.frequency)
    search.add_visible_lines()
    if not is_one_of_many:
        search.add_lines_that_would_leak()
    return search.with_free_frequency(), search.overlaps(is_one_of_many)


class Cleaned(NamedTuple):
    """A raw trace without mains and drift, and the harmonics that may still hold some mains."""

    values: Floats
    overlaps: set[Overlap]


def clean_record(
    time: Floats,
    values: Floats,
    *,
    frequency: float | None = None,
    resting: NDArray[np.bool_] | None = None,
    mains: Sequence[float] = MAINS,
    cuts: Sequence[float] = (),
) -> Cleaned:
    """Take mains pick-up and drift out of one of many shots, whose scatter then gives the errors.

    Parameters
    ----------
    time
        Of each value, in s; rising.
    frequency
        Of a sine that drives the response, in Hz. Its harmonics are fitted at the same time.
    resting
        For any other drive: the samples at which the response is back at its baseline. Only these
        are fitted. With neither, nothing is known to be pick-up, and nothing is taken out.
    mains
        The nominal frequencies to look for, in Hz.
    cuts
        If the trace holds many shots of pulses: the times that part them, in s. Each shot then
        bears its own share of the fit's error, so that their scatter shows it.
    """
    cleaned, overlaps = np.array(values, dtype=float), set()
    if frequency is not None:
        periods = max((time[-1] - time[0]) * frequency, 1.0)
        count = resolved_harmonics(len(time) / periods, 0)
        for stretch in sine_stretches(time, values, frequency, count) if count else ():
            fit, found = fit_sine(
                stretch, Sinusoid(1.0, frequency), count, mains, is_one_of_many=True
            )
            own = time[stretch.rows]
            cleaned[stretch.rows] -= fit.drift_at(own) + fit.mains_at(own)
            overlaps |= found
    elif resting is not None:
        finest = min(float(time[-1] - time[0]) / 2000, 1e-3)
        for stretch in stretches(time, np.where(resting, values, np.nan), finest, finest):
            cleaned[stretch.rows] -= _pickup_at_rest(stretch, time[stretch.rows], mains, cuts)
    return Cleaned(cleaned, overlaps)


def at_rest(time: Floats, is_pulsed: NDArray[np.bool_], lead: float = 0.0) -> NDArray[np.bool_]:
    """Return the samples from a pulse's width after its end until `lead` s before the next one."""
    changes = np.diff(is_pulsed.astype(np.int8), prepend=0, append=0)
    starts, stops = time[np.flatnonzero(changes > 0)], time[np.flatnonzero(changes < 0) - 1]
    begun = np.searchsorted(starts - lead, time, side="right")
    return time > np.append(-math.inf, np.maximum.accumulate(2 * stops - starts))[begun]


def _pickup_at_rest(
    stretch: Stretch, time: Floats, mains: Sequence[float], cuts: Sequence[float]
) -> Floats:
    """Return the mains and the linear drift at some times, from the bins that are not NaN."""
    kept = np.isfinite(stretch.values)
    if kept.sum() < _LEAST_BINS_AT_REST:
        return np.zeros(len(time))
    rest = replace(stretch, time=stretch.time[kept], values=stretch.values[kept])
    # Seen only between the pulses, a curved drift would pass for lines at multiples of their rate.
    degree = min(max(int(rest.duration * _BENDS_PER_SECOND), 1), _MAX_BENDS, len(rest.time) // 16)
    design = np.vstack([np.ones(len(rest.time)), polynomials(rest, degree)])
    search = MainsSearch(Fit.of(rest, design, signal=1, drift=degree), mains)
    search.add_visible_lines()
    if rest.duration > _MANY_SHOTS:
        search.add_lines_that_would_leak()
    fit = search.with_free_frequency()
    pickup = _mains_by_shot(fit, time, cuts)
    if rest.duration < _LEAST_REST * stretch.duration:
        return pickup
    # Only a straight line is safe to carry across the pulses.
    quiet = replace(rest, values=fit.residuals + fit.terms[: 1 + degree] @ design)
    return pickup + Fit.of(quiet, design[:2], signal=1, drift=1).drift_at(time)


def _mains_by_shot(fit: Fit, time: Floats, cuts: Sequence[float]) -> Floats:
    """Return the mains as each shot's own rest tells it; on average, that is the whole fit's."""
    inner = [cut for cut in cuts if time[0] < cut < time[-1]]
    if not (inner and fit.frequencies):
        return fit.mains_at(time)
    shots = np.searchsorted(inner, fit.stretch.time)
    moments = np.array(
        [np.bincount(shots, row, len(inner) + 1) for row in fit.design * fit.residuals]
    )
    shifts = (len(inner) + 1) * solve(fit.gram, moments.astype(float)).T
    times = np.split(time, np.searchsorted(time, inner))
    return np.concatenate(
        [
            replace(fit, terms=fit.terms + shift).mains_at(own)
            for shift, own in zip(shifts, times, strict=True)
        ]
    )
