"""Fold raw traces of sines and pulse pairs onto one cycle."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from protocols.analysis.harmonics import DEFAULT_HARMONICS
from protocols.analysis.volume import FEATURE_HARMONICS
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.importers.channels import Channels
from protocols.importers.pulses import PulsePair
from protocols.importers.shots import sample_bounds
from protocols.importers.sine import SineTrace, fit_harmonics
from protocols.measurement import Point
from protocols.signals import Piecewise, Sinusoid
from protocols.units import format_quantity

_NOTABLE_DISTORTION = 0.02
_SAMPLES_PER_STAGE = 4
_MAX_BLANKED = 0.9


def sine_point(channels: Channels, sines: list[SineTrace], warnings: list[str]) -> Point:
    """Return the point of equally driven sine traces, folded onto one period."""
    wanted = channels.options.harmonics or DEFAULT_HARMONICS
    fit = fit_harmonics(sines, wanted)
    fitted = [(one.drive.amplitude, one.drive.frequency, one.drive.offset) for one in sines]
    drive = Sinusoid(*np.mean(fitted, axis=0).tolist())
    # The grid must not seem to resolve harmonics that the file did not.
    samples = (
        max(40, 4 * wanted + 4)
        if fit.count >= max(wanted, FEATURE_HARMONICS)
        else 2 * fit.count + 2
    )
    periods, distortion = sum(one.periods for one in sines), max(one.distortion for one in sines)
    findings = {
        f"its samples resolve only {fit.count} of {wanted} harmonics.": fit.count < wanted,
        f"with {periods:.1f} periods, the errors come from the residuals of the fit, and may miss "
        "slow noise.": fit.from_residuals,
        f"the drive departs from a sine by {distortion:.1%}, which adds to the THD.": (
            distortion > _NOTABLE_DISTORTION
        ),
        "without a drive channel, the phases count from the first sample.": channels.drive is None,
        f"the fitted frequency, {format_quantity(drive.frequency, 'Hz')}, is used instead of the "
        "stated one.": abs((channels.options.frequency or drive.frequency) / drive.frequency - 1)
        > 1e-3,
    }
    warnings += [f"{channels.source}: {finding}" for finding, holds in findings.items() if holds]
    edges = np.linspace(0, 1 / drive.frequency, samples + 1)
    details = {"periods": periods, "drive_distortion": distortion}
    return channels.point(drive, edges, fit.sample_means(samples), fit.weights, details=details)


def pair_point(shots: Sequence[tuple[Channels, PulsePair]]) -> Point:
    """Return the point of equal pulse pairs, each of which is one batch."""
    base, level, width, wait = np.mean(
        [(pair.base, pair.level, pair.width, pair.wait) for _, pair in shots], axis=0
    )
    lead = min(width, *(pair.edges[0] - part.times[0] for part, pair in shots))
    tail = min(width, *(part.times[-1] - pair.edges[-1] for part, pair in shots))
    first = shots[0][0]
    blanked = (first.options.blanking or 0.0) / width
    if blanked > _MAX_BLANKED:
        raise InputError(
            f"{first.source}: the pulses last {format_quantity(width, 's')}, and --blanking must "
            "leave a tenth of that. Shorten it."
        )
    currents = []
    for part, pair in shots:
        own_steps = [pair.edges[0] - lead, *pair.edges, pair.edges[-1] + tail]
        currents.append(_means(part.times, part.current, _grid(own_steps, blanked)))
    steps = np.cumsum([0.0, lead, width, wait, width, tail]).tolist()
    drive = Piecewise(steps[:-1], [base, level, base, level, base])
    labels = {"wait": float(wait), "width": float(width), "amplitude": float(level - base)}
    return first.point(drive, _grid(steps, blanked), np.array(currents), labels=labels)


def _grid(steps: list[float], blanked: float) -> Floats:
    """Return sample edges on the steps, and where the blanked share of each pulse ends."""
    if blanked:
        ends = [rise + blanked * (fall - rise) for rise, fall in (steps[1:3], steps[3:5])]
        steps = sorted(steps + ends)
    stages = [np.linspace(*pair, _SAMPLES_PER_STAGE, endpoint=False) for pair in pairwise(steps)]
    return np.append(stages, steps[-1])


def _means(time: Floats, values: Floats, edges: Floats) -> Floats:
    """Return the mean between neighbouring edges, with each sample held around its own time."""
    first = max(int(np.searchsorted(time, edges[0])) - 2, 0)
    rows = slice(first, int(np.searchsorted(time, edges[-1])) + 2)
    bounds = sample_bounds(time[rows])
    integral = np.concatenate([[0.0], np.cumsum(values[rows] * np.diff(bounds))])
    return np.diff(np.interp(edges, bounds, integral)) / np.diff(edges)
