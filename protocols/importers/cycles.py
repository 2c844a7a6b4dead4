"""Fold raw traces of sines and pulse pairs onto one cycle."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from protocols.analysis.clipping import clipped_level
from protocols.analysis.harmonics import DEFAULT_HARMONICS
from protocols.analysis.mains import MAINS
from protocols.analysis.pickup import at_rest, clean_record
from protocols.analysis.pulse_charges import EDGE_SHARE
from protocols.analysis.sine_fit import SineTrace, fit_harmonics
from protocols.analysis.volume import FEATURE_HARMONICS
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.formats.wording import option
from protocols.importers.channels import Channels
from protocols.importers.pulses import PulsePair, find_pairs
from protocols.importers.shots import sample_bounds
from protocols.measurement import Point
from protocols.signals import Piecewise, Sinusoid
from protocols.units import format_quantity

_NOTABLE_DISTORTION = 0.02
# Fewer periods leave too few residuals near the fundamental to show its noise.
_FEW_PERIODS = 4
_SAMPLES_PER_STAGE = 4
_MAX_BLANKED = 0.9
# One trace can hold thousands of pairs, and is cleaned once for all of them.
_CLEANED: WeakKeyDictionary[Channels, Floats] = WeakKeyDictionary()


def sine_point(channels: Channels, sines: list[SineTrace], warnings: list[str]) -> Point:
    """Return the point of equally driven sine traces, folded onto one period."""
    wanted = channels.options.harmonics or DEFAULT_HARMONICS
    fit = fit_harmonics(sines, wanted, _mains(channels))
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
        "slow noise and drift.": fit.from_residuals and periods < _FEW_PERIODS,
        f"the drive departs from a sine by {distortion:.1%}, which adds to the THD.": (
            distortion > _NOTABLE_DISTORTION
        ),
        f"harmonic {', '.join(map(str, sorted(fit.beating)))} changes during the trace, so the "
        "errors may be too small. A tone of another frequency may lie beside it, or the chip "
        "changes. Record for longer, or at another frequency.": bool(fit.beating),
        "without a drive channel, the phases count from the first sample.": channels.drive is None,
        f"the fitted frequency, {format_quantity(drive.frequency, 'Hz')}, is used instead of the "
        "stated one.": abs((channels.options.frequency or drive.frequency) / drive.frequency - 1)
        > 1e-3,
    }
    warnings += [f"{channels.source}: {finding}" for finding, holds in findings.items() if holds]
    edges = np.linspace(0, 1 / drive.frequency, samples + 1)
    details = {
        "periods": periods,
        "drive_distortion": distortion,
        "drive_is_recorded": channels.drive is not None,
        "mains_overlaps": [list(one) for one in sorted(fit.overlaps)],
    }
    point = channels.point(drive, edges, fit.sample_means(samples), fit.weights, details=details)
    levels = (clipped_level(one.time, one.current, one.drive.frequency) for one in sines)
    return _with_clipping(point, levels)


def pair_point(shots: Sequence[tuple[Channels, PulsePair]]) -> Point:
    """Return the point of equal pulse pairs, each of which is one batch."""
    base, level, width, wait = np.mean(
        [(pair.base, pair.level, pair.width, pair.wait) for _, pair in shots], axis=0
    )
    lead = min(width, *(pair.lead for _, pair in shots))
    tail = min(width, *(pair.tail for _, pair in shots))
    first = shots[0][0]
    blanked = (first.options.blanking or 0.0) / width
    if blanked > _MAX_BLANKED:
        raise InputError(
            f"{first.source}: the pulses last {format_quantity(width, 's')}, and "
            f"{option('blanking')} must leave a tenth of that. Shorten it."
        )
    steps = np.cumsum([0.0, lead, width, wait, width, tail])
    edges, currents = _grid(steps, blanked * width), []
    for part, pair in shots:
        own_steps = [pair.edges[0] - lead, *pair.edges, pair.edges[-1] + tail]
        own_edges = np.interp(edges, steps, own_steps)
        currents.append(_means(part.times, _cleaned(part, pair), own_edges, pair))
    drive = Piecewise(steps[:-1], [base, level, base, level, base])
    labels = {"wait": float(wait), "width": float(width), "amplitude": float(level - base)}
    point = first.point(drive, edges, np.array(currents), labels=labels)
    parts = dict.fromkeys(part for part, _ in shots)
    return _with_clipping(point, (clipped_level(part.times, part.current) for part in parts))


def _mains(channels: Channels) -> tuple[float, ...]:
    stated = channels.options.mains
    return MAINS if stated is None else (stated,)


def _with_clipping(point: Point, levels: Iterable[float | None]) -> Point:
    """Return the point with a warning, if any of its raw traces was clipped at some level."""
    level = next((one for one in levels if one is not None), None)
    if level is None:
        return point
    limit = format_quantity(float(f"{level:.3g}"), point.trace.quantity.unit)
    warning = (
        f"The trace looks clipped at {limit}, where it is flat. Unless the chip itself saturates "
        "so sharply, its metrics are wrong beyond their errors. Record again with a lower gain or "
        "a wider range."
    )
    return replace(point, trace=replace(point.trace, warnings=(*point.trace.warnings, warning)))


def _cleaned(part: Channels, pair: PulsePair) -> Floats:
    """Return the output of a trace of pulses without mains and drift."""
    if part not in _CLEANED:
        is_pulsed = (part.recorded_drive - pair.base) / (pair.level - pair.base) > 0.5
        resting = at_rest(part.times, is_pulsed, pair.transition)
        pairs = find_pairs(part.times, part.recorded_drive)
        cuts = [one.edges[-1] + one.tail for one in pairs[:-1]]
        found = clean_record(
            part.times, part.current, resting=resting, mains=_mains(part), cuts=cuts
        )
        _CLEANED[part] = found.values
    return _CLEANED[part]


def _grid(steps: Floats, blanking: float) -> Floats:
    """Return sample edges that follow falling steps as they follow rising ones."""
    width, wait = steps[2] - steps[1], steps[3] - steps[2]
    delays = np.append(0.0, np.linspace(blanking, width, round(1 / EDGE_SHARE) + 1))
    edges = [np.linspace(steps[0], steps[1], _SAMPLES_PER_STAGE + 1)]
    for start, stop in pairwise(steps[1:]):
        own = start + delays
        if stop - start > 2 * width:
            own = np.append(own, np.linspace(start + width, stop, _SAMPLES_PER_STAGE + 1))
        if stop == steps[-1] and blanking < wait < delays[2]:
            own = np.append(own, start + wait)
        # A sliver of a sample would hold nothing but noise.
        edges += [own[(own == start) | (own < stop - (width - blanking) / 16)], np.array([stop])]
    return np.unique(np.concatenate(edges))


def _means(time: Floats, values: Floats, edges: Floats, pair: PulsePair) -> Floats:
    """Return the mean between neighbouring edges, with each sample held around its own time.

    A real edge begins before it reaches half height. What it has sent by then is moved behind it,
    where an ideal step would have sent it.
    """
    first = max(int(np.searchsorted(time, edges[0])) - 2, 0)
    rows = slice(first, int(np.searchsorted(time, edges[-1])) + 2)
    bounds = sample_bounds(time[rows])
    integral = np.concatenate([[0.0], np.cumsum(values[rows] * np.diff(bounds))])
    totals, steps = np.interp(edges, bounds, integral), np.array(pair.edges)

    def sent_early(moments: Floats, early: Floats) -> Floats:
        now, before, earlier = (np.interp(moments - n * early, bounds, integral) for n in range(3))
        return (now - before) - (before - earlier)

    early = np.minimum(pair.transition, np.diff(steps, prepend=edges[0]) / 4)
    moved = sent_early(steps, early)
    if (echo := steps[3] + pair.wait) < edges[-1]:
        # The first falling edge may still be decaying then. The second shows how much that adds.
        moved[2] -= sent_early(echo, early[2])
    totals[np.abs(edges - steps[:, np.newaxis]).argmin(axis=1)] -= moved
    return np.diff(totals) / np.diff(edges)
