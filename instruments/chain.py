"""What the wiring, the current amplifier and the digitiser do to any device's current."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from instruments.distortion import distortion_warning
from instruments.filters import low_pass, low_pass_smooth, noise_of_mean
from instruments.wrapper import DeviceWrapper
from protocols.analysis.stated_chain import KEY, StatedChain, stated_values
from protocols.arrays import Floats
from protocols.device import Capabilities, Device
from protocols.electrodes import Ability
from protocols.observables import Observable
from protocols.settings import Amperes, Farads, Hertz, Integer, Seed, Settings, Volts, quantity
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import format_quantity

# A digitiser that chooses its own range leaves this much room above the peak.
_HEADROOM = 1.5
# Single readings stray this many standard deviations from their mean.
_NOISE_CREST = 4.0
_RISE_TIME_IN_PERIODS = 0.35


class ChainSettings(Settings):
    """The path from the output electrode to the stored number. The defaults change nothing.

    Attributes
    ----------
    gain
        Magnitude of the amplifier's gain, in V/A.
    bandwidth
        Its -3 dB frequency (one pole), in Hz; None is unlimited.
    noise
        Its white input noise, one-sided, in A/sqrt(Hz).
    offset
        The current that the trace shows when none flows, in A.
    saturation
        The largest magnitude of its output, in V; None is unlimited.
    bits
        The digitiser's resolution; None has no steps. Static levels are read without steps,
        as by a voltmeter.
    full_scale
        The largest magnitude that the digitiser reads, in V; None fits it to the signal.
    stray_capacitance
        From the input line to the output line, in F.
    bandwidth_error, stray_capacitance_error
        How well those two are known: standard errors in Hz and F, for the corrected metrics.
    seed
        Fixes the noise, together with the stimulus.
    """

    gain: Annotated[float, Field(gt=0), quantity("V/A")] = 1e9
    bandwidth: Hertz | None = None
    noise: Annotated[float, Field(ge=0), quantity("A/sqrt(Hz)")] = 0.0
    offset: Amperes = 0.0
    saturation: Annotated[Volts, Field(gt=0)] | None = None
    bits: Annotated[Integer, Field(ge=2, le=32)] | None = None
    full_scale: Annotated[Volts, Field(gt=0)] | None = None
    stray_capacitance: Farads = 0.0
    bandwidth_error: Annotated[float, Field(ge=0), quantity("Hz")] | None = None
    stray_capacitance_error: Farads | None = None
    seed: Seed = 0

    @property
    def largest_current(self) -> float:
        """The magnitude at which the amplifier or the digitiser clips, in A."""
        return min(self.saturation or math.inf, self.full_scale or math.inf) / self.gain

    @property
    def stated(self) -> StatedChain:
        """The part that the analysis corrects for."""
        return StatedChain(**stated_values({KEY: vars(self)}))

    def noiseless(self) -> Self:
        """Return the deterministic part: no noise and no digitiser steps."""
        return self.replace(noise=0.0, bits=None)

    def respond(self, stimulus: Stimulus, current: Floats) -> Floats:
        """Return a chip's current with stray pick-up, bandwidth and offset, before clipping.

        `current` holds sample means in A, with the stimulus's samples on its last axis.
        """
        return self.filtered(stimulus, current) + self._stray_current(stimulus) + self.offset

    def _stray_current(self, stimulus: Stimulus) -> Floats:
        """Return the sample means of C dU/dt behind the amplifier, in A."""
        drive, capacitance = stimulus.drive, self.stray_capacitance
        if stimulus.roles.input is None or not capacitance:
            return np.zeros(len(stimulus.edges) - 1)
        if self.bandwidth and isinstance(drive, Piecewise) and drive.interpolation == "hold":
            # A step sends its charge at once, not evenly over a sample. Behind one pole, the
            # slope of a voltage is its lead over the filtered one, divided by the time constant.
            knots = np.union1d(stimulus.grid, np.clip(drive.times, 0.0, stimulus.cycle_time))
            levels = drive.at(knots[:-1])
            start = None if stimulus.periodic else levels[:1]
            lead = (levels - low_pass(levels, knots, self.bandwidth, start)) * np.diff(knots)
            areas = np.add.reduceat(lead, np.searchsorted(knots, stimulus.grid[:-1]))
            return capacitance * 2 * math.pi * self.bandwidth * areas / np.diff(stimulus.grid)
        return self.filtered(stimulus, capacitance * stimulus.slope(stimulus.roles.input))

    def filtered(self, stimulus: Stimulus, current: Floats) -> Floats:
        """Return sample means, on the last axis, as the amplifier's bandwidth leaves them."""
        if self.bandwidth is None:
            return current
        edges = stimulus.grid
        if not stimulus.periodic:
            return low_pass(current, edges, self.bandwidth, current[..., :1])
        even = np.allclose(np.diff(edges), edges[1], rtol=1e-6, atol=0)
        if even and not isinstance(stimulus.drive, Piecewise):
            return low_pass_smooth(current, edges[-1], self.bandwidth)
        return low_pass(current, edges, self.bandwidth, None)

    def reading_noise(self, stimulus: Stimulus) -> Floats:
        """Return the amplifier's noise in each sample of a single cycle, in A rms."""
        return self.noise * noise_of_mean(np.diff(stimulus.grid), self.bandwidth)

    def hides_chip(self, stimulus: Stimulus) -> bool:
        """Tell whether the drive is too fast for the amplifier to show the chip's response."""
        drive = stimulus.drive
        if self.bandwidth is None or np.ptp(drive.extremes()) == 0:
            return False
        if isinstance(drive, Sinusoid):
            return drive.frequency > self.bandwidth
        return _shortest_feature(stimulus) * self.bandwidth < _RISE_TIME_IN_PERIODS

    def bandwidth_warning(self, stimulus: Stimulus) -> str | None:
        """Return a sentence if the amplifier's bandwidth shapes the result."""
        drive, bandwidth = stimulus.drive, format_quantity(self.bandwidth, "Hz")
        if self.hides_chip(stimulus):
            return (
                f"The drive is too fast for the amplifier's bandwidth of {bandwidth}, so this "
                "measures the amplifier, not the chip. Slow the drive, or use a lower gain or a "
                "faster amplifier."
            )
        if isinstance(drive, Sinusoid) and 5 * drive.frequency > (self.bandwidth or math.inf):
            return (
                f"The fifth harmonic lies above the amplifier's bandwidth of {bandwidth}, which "
                "lowers and delays the harmonics."
            )
        return None

    def annotate(self, stimulus: Stimulus, trace: Trace) -> Trace:
        """Return a trace that passed this chain, with what its analysis and its reader need."""
        stated = {**trace.details.get(KEY, {}), **stated_values({KEY: vars(self)})}
        return replace(
            trace,
            warnings=(*trace.warnings, *filter(None, [self.bandwidth_warning(stimulus)])),
            details={**trace.details, KEY: stated},
        )


class SignalChain(DeviceWrapper):
    """A device as seen through an amplifier and a digitiser: only its current, and imperfectly.

    Each trace's ``details["signal_chain"]`` holds "peak_current" (A, of single readings, before
    clipping), "largest_current" (A, None if unlimited), "clipped", and "distortion": a sentence if
    the bandwidth and the stray capacitance change the result noticeably, and otherwise None.
    """

    def __init__(self, device: Device, chain: ChainSettings) -> None:
        super().__init__(device)
        self.chain = chain

    @property
    def capabilities(self) -> Capabilities:
        """The inner device's, without what an amplifier cannot see."""
        inner = self.device.capabilities
        electrodes = [
            replace(one, abilities=one.abilities - {Ability.READ_VOLTAGE})
            for one in inner.electrodes
        ]
        return replace(
            inner, electrodes=tuple(electrodes), observables=frozenset({Observable.CURRENT})
        )

    def settings(self) -> dict[str, Any]:
        """Return the chain's settings and the inner device's."""
        return {
            "kind": "signal_chain",
            "signal_chain": self.chain.model_dump(mode="json"),
            "device": self.device.settings(),
        }

    def restate(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return stored settings with the inner device's as this version would write them."""
        inner = stored.get("device")
        return {**stored, "device": self.device.restate(inner)} if inner else dict(stored)

    def resolves(self, stimulus: Stimulus) -> bool:
        """Tell whether the amplifier is fast enough to show the chip."""
        return not self.chain.hides_chip(stimulus)

    def acquire(self, stimulus: Stimulus) -> Trace:
        """Play the stimulus on the inner device and pass its current through the chain."""
        self.check(stimulus)
        return self.observe(stimulus, self.device.acquire(stimulus))

    def acquire_within(self, stimulus: Stimulus, budget: float) -> Trace:
        """Like `acquire`, within a budget in s for the inner device."""
        self.check(stimulus)
        return self.observe(stimulus, self.device.acquire_within(stimulus, budget))

    def observe(self, stimulus: Stimulus, trace: Trace) -> Trace:
        """Return a trace of the inner device as the chain would have recorded it."""
        chain, generator = self.chain, self._generator(stimulus)
        current = chain.respond(stimulus, trace.batches[Observable.CURRENT])
        mean = np.average(current, axis=0, weights=trace.weights)
        peak = float(np.max(np.abs(mean) + _NOISE_CREST * chain.reading_noise(stimulus)))
        averaging = np.sqrt(trace.weights)[:, np.newaxis]
        if chain.noise:
            white = generator.standard_normal(current.shape) / np.sqrt(2 * np.diff(trace.edges))
            steady = stimulus.replace(periodic=True)
            current = current + chain.filtered(steady, chain.noise * white) / averaging
        if chain.bits and peak and not isinstance(stimulus.drive, Constant):
            dither = generator.standard_normal(current.shape) / averaging
            current = self._digitised(stimulus, current, peak, dither)
        largest = chain.largest_current
        distortion = None
        if not chain.hides_chip(stimulus):
            distortion = distortion_warning(stimulus, trace, mean - chain.offset, chain.stated)
        report = {
            "peak_current": peak,
            "largest_current": largest if math.isfinite(largest) else None,
            "clipped": peak > largest,
            "distortion": distortion,
        }
        recorded = replace(
            trace,
            batches={Observable.CURRENT: np.clip(current, -largest, largest)},
            warnings=(*trace.warnings, *filter(None, [self._clipping_warning(peak)])),
            details={**trace.details, KEY: report},
        )
        return chain.annotate(stimulus, recorded)

    def _generator(self, stimulus: Stimulus) -> np.random.Generator:
        digest = hashlib.sha256(json.dumps(stimulus.to_dict(), sort_keys=True).encode()).digest()
        return np.random.default_rng([self.chain.seed, int.from_bytes(digest[:16])])

    def _digitised(
        self, stimulus: Stimulus, current: Floats, peak: float, dither: Floats
    ) -> Floats:
        chain = self.chain
        reach = chain.full_scale / chain.gain if chain.full_scale else _HEADROOM * peak
        step = 2 * reach / 2.0 ** (chain.bits or 0)
        # Noise of about a step turns rounding from a bias into noise that averages away.
        bias = np.exp(-2 * (math.pi * chain.reading_noise(stimulus) / step) ** 2)
        rounding = step * np.round(current / step) - current
        return current + bias * rounding + step * np.sqrt((1 - bias**2) / 12) * dither

    def _clipping_warning(self, peak: float) -> str | None:
        largest = self.chain.largest_current
        if peak <= largest:
            return None
        return (
            f"The current is clipped at {format_quantity(largest, 'A')}, the most that the "
            "amplifier and digitiser pass. Lower the gain or the drive."
        )


def _shortest_feature(stimulus: Stimulus) -> float:
    """Return the shortest time that the drive spends above or below its middle level, in s."""
    drive = stimulus.drive
    if not isinstance(drive, Piecewise):
        return math.inf
    high = drive.levels > np.mean(drive.extremes())
    crossings = drive.times[1:][high[1:] != high[:-1]]
    return float(np.diff(crossings).min(initial=stimulus.cycle_time))
