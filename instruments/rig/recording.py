"""Record drive and response with the scope, and average them onto a stimulus's samples."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from instruments.drivers import Capture, Scope
from instruments.drivers.roles import SCREEN_HEADROOM
from instruments.rig.instrument_settings import ScopeTable
from instruments.rig.link import Link, LinkError, with_retries
from instruments.rig.playback import ChannelOutput, Playback, Shots, phase_of
from instruments.rig.readout import Batches, overload, to_current
from instruments.rig.settings import RigSettings
from protocols.arrays import Floats
from protocols.errors import DeviceError
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace

_WIDENING = 4.0
_WORTH_NARROWING = 2.5
_FEWEST_STEPS = 4
# The recorded drive over the one asked for: beyond the first it is remarked on, then refused.
_DRIVE_AS_ASKED = (0.95, 1.05)
_DRIVE_TOLERATED = (0.6, 1.2)
_POLL_INTERVAL = 0.005


def cycle_mean(capture: Capture, values: Floats, starts: Floats, edges: Floats) -> Floats:
    """Return the mean of a record's values in each sample, over cycles that begin at `starts` s.

    Each value stands for one interval of the record, centred on its time.
    """
    positions = (starts[:, np.newaxis] + edges - capture.start) / capture.interval + 0.5
    if positions[0, 0] < -0.5 or positions[-1, -1] > len(values) + 0.5:
        raise LinkError("The scope's record does not cover the cycles that were played.")
    positions = np.clip(positions, 0, len(values))
    totals = np.concatenate([[0.0], np.cumsum(values)])
    areas, widths = (
        np.diff(np.interp(positions, np.arange(len(totals)), totals)),
        np.diff(positions),
    )
    # A difference of running sums has no digits left for a very short sample.
    nearest = values[np.minimum(positions[:, :-1].astype(int), len(values) - 1)]
    return np.divide(areas, widths, out=nearest, where=widths > 1e-3).mean(axis=0)


def times_of(capture: Capture) -> Floats:
    """Return the time of each point after the trigger, in s."""
    return capture.start + capture.interval * np.arange(len(capture.volts))


def sine_delay(capture: Capture, drive: Sinusoid, expected: float) -> float:
    """Return the start of a cycle nearest to `expected` s, from the phase of the recorded drive."""
    turning = 2 * math.pi * drive.frequency
    first = turning * (capture.start - expected) + phase_of(drive)
    fit = _sine_fit(first, turning * capture.interval, len(capture.volts))
    in_phase, ahead, _ = fit @ capture.volts
    return expected - math.atan2(ahead, in_phase) / turning


# All shots of a point share it.
@lru_cache(1)
def _sine_fit(first: float, step: float, count: int) -> Floats:
    """Return the matrix that gives the sine, cosine and constant in values at even angles."""
    angle = first + step * np.arange(count)
    basis = np.stack([np.sin(angle), np.cos(angle), np.ones_like(angle)])
    return np.linalg.inv(basis @ basis.T) @ basis


class ScopeReadout:
    """Takes single shots and averages them in software, fitting the screen to the response."""

    def __init__(
        self,
        links: Mapping[str, Link[Any]],
        rig: RigSettings,
        table: ScopeTable,
        pause: Callable[[float], None],
    ) -> None:
        self._scope: Link[Scope] = links["scope"]
        self._generator = links.get(rig.wiring["U0"].source) if "U0" in rig.wiring else None
        self._divider = rig.wiring["U0"].divider if "U0" in rig.wiring else 1.0
        self._rig = rig
        self._table = table
        self._pause = pause
        self._model: type[Scope] = table.driver_class
        self._full_span = min(2.2 * rig.amplifier.rating().saturation, self._model.max_span)
        self._span = self._full_span
        self._configured: tuple[object, object] = (None, None)
        self._burst_ends = -math.inf

    def record(self, stimulus: Stimulus, playback: Playback, shots: Shots) -> Trace:
        """Return the response to a stimulus whose settings have been applied."""
        setting, edges = playback.settings.get("U0", ChannelOutput()), stimulus.grid
        batches, drive, ratio = Batches(stimulus), np.zeros(len(edges) - 1), 1.0
        total = stimulus.repeats * shots.count
        for number in range(total):
            driven, response = self._ranged_shot(setting, shots, narrow=number == 0)
            delay = shots.delay
            if shots.window.trigger == "drive" and isinstance(stimulus.drive, Sinusoid):
                # Noise shifts a trigger on a slow slope, and may even put it on the wrong one.
                delay = sine_delay(driven, stimulus.drive, delay)
            if setting.wave is not None:
                ratio = self._drive_ratio(driven, stimulus, delay, shots.cycles)
            starts = delay + stimulus.cycle_time * np.arange(shots.cycles)
            current = to_current(self._rig.amplifier, response.volts)
            batches.add(
                number // shots.count, cycle_mean(response, current, starts, edges), shots.cycles
            )
            drive += cycle_mean(driven, driven.volts, starts, edges) / self._divider / total
        details = {
            "readout": "scope",
            "shots": total,
            "cycles_per_shot": shots.cycles,
            "scope_interval": response.interval,
            "scope_span": self._span,
        }
        trace = batches.trace(None if setting.wave is None else drive)
        return replace(trace, warnings=self._warnings(stimulus, response, ratio), details=details)

    def _ranged_shot(
        self, setting: ChannelOutput, shots: Shots, narrow: bool
    ) -> tuple[Capture, Capture]:
        while True:
            driven, response = with_retries(
                lambda: self._shot(setting, shots), self._rig.retries, self._pause
            )
            if response.clipped:
                if self._span >= self._full_span:
                    raise overload(self._rig.amplifier)
                self._span, narrow = min(_WIDENING * self._span, self._full_span), False
                continue
            to_current(self._rig.amplifier, response.volts)
            peak = float(np.abs(response.volts).max()) + self._span / 2**self._model.bits
            fitted = max(2 * SCREEN_HEADROOM * peak, self._model.min_span)
            if not narrow or fitted * _WORTH_NARROWING > self._span:
                return driven, response
            self._span = fitted

    def _shot(self, setting: ChannelOutput, shots: Shots) -> tuple[Capture, Capture]:
        window, table = shots.window, self._table
        if window.trigger == "drive" and not self._model.triggers_on(setting.level, setting.swing):
            # The recorded drive tells where the cycles start, so any moment will do.
            window = replace(window, trigger="now")
        self._pause(max(self._burst_ends - time.perf_counter(), 0.0))
        # After a fault everything is set again, since the scope may have been restarted.
        screen, timing = self._configured
        self._configured = (None, None)
        wanted = ((setting.level, setting.swing, self._span), window)
        if screen != wanted[0]:
            self._scope.once(lambda scope: self._fit_screen(scope, setting))
        # The range of trigger levels depends on the screen.
        if (screen, timing) != wanted:
            self._scope.once(lambda scope: scope.set_window(window, table.drive_channel))
        self._scope.once(lambda scope: scope.arm(window, self._scope.timeout + window.length))
        lasts = max(window.start, 0.0) + window.length
        if window.trigger == "external" and self._generator is not None:
            self._burst_ends = time.perf_counter() + lasts
            self._generator.once(lambda generator: generator.fire())
        self._await_record(2 * lasts + self._scope.timeout, window.trigger == "external")
        if window.trigger == "external":
            self._burst_ends = time.perf_counter() + self._rig.amplifier.settling
        driven = self._scope.once(lambda scope: scope.fetch(table.drive_channel, window))
        response = self._scope.once(lambda scope: scope.fetch(table.response_channel, window))
        self._configured = wanted
        return driven, response

    def _fit_screen(self, scope: Scope, setting: ChannelOutput) -> None:
        span = scope.span_for(setting.level, setting.swing)
        scope.set_channel(self._table.drive_channel, setting.level, span)
        scope.set_channel(self._table.response_channel, 0.0, self._span)

    def _await_record(self, patience: float, external: bool) -> None:
        deadline = time.perf_counter() + patience
        while True:
            late = time.perf_counter() > deadline
            if self._scope.once(lambda scope: scope.finished()):
                return
            if late:
                cable = (
                    "trigger output to its external trigger"
                    if external
                    else "output to its drive channel"
                )
                raise LinkError(
                    f"{self._scope} saw no trigger. Check the cable from the generator's {cable}."
                )
            self._pause(_POLL_INTERVAL)

    def _drive_ratio(self, driven: Capture, stimulus: Stimulus, delay: float, cycles: int) -> float:
        """Return the size of the recorded drive over that asked for, unless it is far from 1."""
        times = times_of(driven) - delay
        played = (times >= 0) & (times < cycles * stimulus.cycle_time)
        asked = self._divider * stimulus.drive.at(times[played] % stimulus.cycle_time)
        asked -= asked.mean()
        # A record that falls between two very short pulses cannot tell.
        ratio = float(asked @ driven.volts[played] / (asked @ asked)) if np.ptp(asked) else 1.0
        if driven.clipped or not _DRIVE_TOLERATED[0] < ratio < _DRIVE_TOLERATED[1]:
            size = "off the screen" if driven.clipped else f"{ratio:.2f} times as large as asked"
            raise DeviceError(
                f"The drive recorded on channel {self._table.drive_channel} is {size}. "
                "Check the generator, and that this channel taps it before any divider, with no "
                "50 Ohm termination. The point was not kept."
            )
        return ratio

    def _warnings(self, stimulus: Stimulus, response: Capture, ratio: float) -> tuple[str, ...]:
        warnings = []
        if not _DRIVE_AS_ASKED[0] < ratio < _DRIVE_AS_ASKED[1]:
            warnings.append(f"The recorded drive is about {ratio:.1f} times as large as asked.")
        if np.diff(stimulus.grid).min() < response.interval * (1 - 1e-6):
            warnings.append(
                "Some samples are shorter than the scope's own, so they are not resolved."
            )
        step, chain = self._span / 2**self._model.bits, self._rig.signal_chain()
        # Noise of half a step turns rounding from a bias into scatter.
        noise = chain.gain * chain.noise * math.sqrt(math.pi / 2 * (chain.bandwidth or 0.0))
        if np.abs(response.volts).max() < _FEWEST_STEPS * step and noise < step / 2:
            warnings.append(
                f"The response spans fewer than {_FEWEST_STEPS} steps of the scope, so rounding "
                "may exceed the error bars. Raise the amplifier's gain."
            )
        return tuple(warnings)
