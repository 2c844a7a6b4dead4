"""Warnings on what still distorts the output PPR after its corrections."""

import math
from collections.abc import Sequence

import numpy as np

from protocols.analysis.noise import SIGNIFICANCE, chance_limit, estimate_of
from protocols.analysis.pulses import Pulses
from protocols.analysis.stated_chain import StatedChain, may_hide_effects
from protocols.measurement import Point
from protocols.observables import Observable
from protocols.units import format_quantity

# Shares of the charge of both pulses: what never matters, and what does if its noise is unknown.
_NEGLIGIBLE = 5e-4
_NOTABLE = 0.02
# A rest of so many pulse widths makes a twin's start-up a small part of its baseline.
_LONG_REST = 10.0


def output_warnings(points: Sequence[Point], blanking: float) -> list[str]:
    """Return warnings on the output charges of some points; `blanking` is in s."""
    pulses = [Pulses.of(point.stimulus, blanking) for point in points]
    return _leftover_warning(points, pulses) + _start_warning(points, pulses)


def _leftover_warning(points: Sequence[Point], timings: Sequence[Pulses]) -> list[str]:
    """Warn if charge flows after the pulses, at one wait or at all together, and that matters."""
    scores, suspects = [], []
    for point, pulses in zip(points, timings, strict=True):
        trace = point.trace
        if not may_hide_effects(trace) or Observable.POTENTIALS in trace.batches:
            continue
        charges, error = pulses.charges(trace), pulses.output_ppr(trace).error
        left, noise = estimate_of(charges.unexplained)
        total = float(np.abs(charges.pulses[:, 0]).sum())
        # A stated capacitance is only so exact, and the error of the ratio counts that.
        noise = math.hypot(noise, StatedChain.of(trace).stray.error * pulses.height)
        noise = float(np.maximum(noise, _NEGLIGIBLE * total / 4))
        limit = _NOTABLE * total if math.isnan(noise) else noise * chance_limit(len(trace.weights))
        scores.append(left / limit if limit else 0.0)
        if abs(left) > total * np.fmax(error / 2, _NEGLIGIBLE):
            suspects.append(
                (abs(scores[-1]), charges.after[0], charges.pulses[1, 0], pulses.height)
            )
    if not suspects:
        return []
    score, left, during, height = max(suspects)
    together = abs(sum(scores)) / math.sqrt(len(scores))
    if max(together, score * chance_limit(32) / chance_limit(32, len(scores))) <= 1:
        return []
    capacitance = -left / height
    stray = f" (about {_rounded(capacitance, 'F')}, not stated)" if capacitance > 0 else ""
    return [
        f"{_rounded(left, 'C')} reaches the output after the second pulse, against "
        f"{_rounded(during, 'C')} during it. Stray capacitance{stray}, drift or a slow amplifier "
        "then distorts the output PPR, unless the chip itself discharges; its error has been "
        "widened. State `stray_capacitance` and the amplifier's `bandwidth` in the rig file or on "
        "import, or use wider pulses."
    ]


def _start_warning(points: Sequence[Point], timings: Sequence[Pulses]) -> list[str]:
    """Warn where a simulation that starts neutral spends a short rest on settling."""
    for point, pulses in zip(points, timings, strict=True):
        rise, fall = pulses.first
        if Observable.POTENTIALS not in point.trace.batches or rise >= _LONG_REST * (fall - rise):
            continue
        charges = pulses.charges(point.trace)
        level, noise = estimate_of(charges.baseline)
        is_large = abs(level) * (fall - rise) > _NOTABLE * np.abs(charges.pulses[:, 0]).sum()
        if is_large and abs(level) > (SIGNIFICANCE + 1) * noise:
            return [
                "The output is not zero before the first pulse. That baseline is subtracted, but "
                "it includes any settling from the start of the shot. Set `rest` to "
                f"{_LONG_REST:g} widths or more for a reliable output PPR."
            ]
    return []


def _rounded(value: float, unit: str) -> str:
    return format_quantity(float(f"{value:.2g}"), unit)
