"""By how much a simulated amplifier and leads change the result that the bare chip would give."""

import math
from dataclasses import replace

import numpy as np

from protocols.analysis.harmonics import DEFAULT_HARMONICS, resolvable_harmonics, spectrum
from protocols.analysis.stated_chain import StatedChain
from protocols.arrays import Floats
from protocols.observables import Observable
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import format_quantity

# Changes by these shares are worth a warning: of a sine's metrics, and of any other trace (rms).
_NOTABLE_IN_METRICS = 0.02
_NOTABLE_IN_TRACE = 0.1
# The change of a smaller THD than this is taken as a share of this.
_LEAST_THD = 0.05


def distortion_warning(
    stimulus: Stimulus, chip: Trace, recorded: Floats, chain: StatedChain
) -> str | None:
    """Return a sentence if a chain turns the chip's current into a noticeably different one.

    `recorded` holds the mean of each sample behind the chain, without noise and offset, in A.
    """
    parts = {
        "a stray capacitance of {}": (chain.stray_capacitance, "F"),
        "an amplifier bandwidth of {}": (chain.bandwidth, "Hz"),
    }
    causes = [words.format(format_quantity(*size)) for words, size in parts.items() if size[0]]
    if not causes or not np.ptp(stimulus.drive.extremes()):
        return None
    if isinstance(drive := stimulus.drive, Sinusoid) and stimulus.periodic:
        change = _change_of_metrics(chip, recorded, drive.frequency)
        remedy = "Quote the corrected values, or lower the frequency"
    else:
        change = _change_of_trace(chip, recorded)
        remedy = "The output PPR is corrected for that, but a waveform is not. A slower drive helps"
    return change and f"Behind {' and '.join(causes)}, {change}. {remedy}."


def _change_of_metrics(chip: Trace, recorded: Floats, frequency: float) -> str | None:
    count = min(DEFAULT_HARMONICS, resolvable_harmonics(chip, frequency))
    if count < 1:
        return None
    own, seen = (
        spectrum(
            replace(chip, batches={Observable.CURRENT: mean[np.newaxis]}, weights=np.ones(1)),
            count,
            frequency,
        )
        for mean in (chip.current, recorded)
    )
    thd, seen_thd = own.thd.value, seen.thd.value
    if abs(seen_thd - thd) > _NOTABLE_IN_METRICS * max(thd, _LEAST_THD):
        return f"the recorded THD is {seen_thd:.3f}, where the chip's own is {thd:.3f}"
    swing, seen_swing = own.swing.value, seen.swing.value
    if abs(seen_swing - swing) <= _NOTABLE_IN_METRICS * swing:
        return None
    if not swing:
        return "all of the recorded current bypasses the chip"
    return f"the recorded admittance is {seen_swing / swing:.3g} times the chip's own"


def _change_of_trace(chip: Trace, recorded: Floats) -> str | None:
    size, change = (
        math.sqrt(np.average(values**2, weights=np.diff(chip.edges)))
        for values in (chip.current, recorded - chip.current)
    )
    if change <= _NOTABLE_IN_TRACE * size:
        return None
    if not size:
        return "all of the recorded current bypasses the chip"
    return f"the recorded current differs from the chip's own by {change / size:.0%} (rms)"
