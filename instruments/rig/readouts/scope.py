"""Record drive and response with a scope, in single shots that are averaged in software."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from instruments.drivers import Capture, Generator, Scope
from instruments.drivers.roles import SCREEN_HEADROOM
from instruments.rig.batches import Batches
from instruments.rig.instrument_settings import ReadoutTable
from instruments.rig.link import Link, LinkError, with_retries
from instruments.rig.outputs import ChannelOutput, refusal
from instruments.rig.rack import Rack
from instruments.rig.readout import Readout, varies
from instruments.rig.recording import cycle_mean, sine_delay, times_of, without_pickup
from instruments.rig.shots import Shots, plan_shots
from instruments.rig.waves import burst, free_sine, phase_of, runs_free
from protocols.analysis.mains import Overlap
from protocols.errors import DeviceError
from protocols.settings import Count
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import format_quantity

_WIDENING = 4.0
_WORTH_NARROWING = 2.5
_FEWEST_STEPS = 4
# Room to find the phase of a sine, in periods.
_PHASE_MARGIN = 0.55
# The recorded drive over the one asked for: beyond the first it is remarked on, then refused.
_DRIVE_AS_ASKED = (0.95, 1.05)
_DRIVE_TOLERATED = (0.6, 1.2)
_POLL_INTERVAL = 0.005
# A guess at arming a scope and fetching two channels over a network, in s.
_SHOT_OVERHEAD = 0.1


class ScopeTable(ReadoutTable):
    """The scope, whose drive channel taps the generator before any divider."""

    role = Scope

    drive_channel: Count = 1
    response_channel: Count = 2

    @property
    def bits(self) -> int:
        """The resolution of its converter."""
        return int(self.driver_class.bits)

    def check_against_driver(self) -> None:
        """Require two channels that the model has."""
        super().check_against_driver()
        channels = {self.drive_channel, self.response_channel}
        if len(channels) < 2 or max(channels) > self.driver_class.channel_count:
            raise ValueError(
                "drive_channel and response_channel are two of 1 to "
                f"{self.driver_class.channel_count}"
            )


@dataclass(frozen=True)
class _Plan:
    """How one stimulus is recorded. The generator's output is empty if the drive is static."""

    stimulus: Stimulus
    generator: ChannelOutput
    shots: Shots


class ScopeReadout(Readout[ScopeTable]):
    """Plays a varying drive on a generator, and fits the screen to the response."""

    name = "scope"
    Table = ScopeTable
    uses_amplifier = True
    direct_reading = None
    records_waves = True

    _last_plan: _Plan | None = None

    def check(self, stimulus: Stimulus) -> None:
        """Refuse what the generator cannot play or the scope cannot hold."""
        self._plan(stimulus)

    def outputs(self, stimulus: Stimulus) -> dict[str, ChannelOutput]:
        """Return the generator's wave, if the drive varies."""
        output = self._plan(stimulus).generator
        return {} if output.wave is None else {str(stimulus.roles.input): output}

    def settling_time(self, stimulus: Stimulus) -> float:
        """Return the wait that was asked for, in s; a burst holds its own settling cycles."""
        in_burst = self._plan(stimulus).shots.window.trigger == "external"
        return 0.0 if in_burst else super().settling_time(stimulus)

    def duration(self, stimulus: Stimulus) -> float:
        """Return the time of all shots, in s."""
        plan = self._plan(stimulus)
        window = plan.shots.window
        rest = self._amplifier_settling if window.trigger == "external" else 0.0
        shot = max(window.start, 0.0) + window.length + plan.generator.return_time
        return stimulus.repeats * plan.shots.count * (shot + max(_SHOT_OVERHEAD, rest))

    def prepare(self, rack: Rack) -> None:
        """Start from a screen that shows the amplifier's whole range."""
        self._rack = rack
        self._scope: Link[Scope] = rack.links[self.key]
        self._full_span = min(2.2 * rack.amplifier.table.rating().saturation, self._model.max_span)
        self._span = self._full_span
        self._configured: tuple[object, object] = (None, None)
        self._burst_ends = -math.inf

    def acquire(self, stimulus: Stimulus, rack: Rack) -> Trace:
        """Return the mean of all shots, with the drive as it was recorded."""
        plan, edges, divider = self._plan(stimulus), stimulus.grid, self._divider(stimulus)
        batches, drive, ratio = Batches(stimulus), np.zeros(len(edges) - 1), 1.0
        shots, has_wave = plan.shots, plan.generator.wave is not None
        total, overlaps = stimulus.repeats * shots.count, set[Overlap]()
        for number in range(total):
            driven, response = self._ranged_shot(plan, narrow=number == 0)
            delay = shots.delay
            if has_wave and runs_free(stimulus) and isinstance(stimulus.drive, Sinusoid):
                # Noise shifts a trigger on a slow slope, and may even put it on the wrong one.
                delay = sine_delay(driven, stimulus.drive, delay)
            if has_wave:
                ratio = self._drive_ratio(driven, stimulus, delay, shots.cycles)
            starts = delay + stimulus.cycle_time * np.arange(shots.cycles)
            current = rack.amplifier.to_current(response.volts)
            current, found = without_pickup(stimulus, response, current, delay)
            overlaps |= found
            batches.add(
                number // shots.count, cycle_mean(response, current, starts, edges), shots.cycles
            )
            drive += cycle_mean(driven, driven.volts, starts, edges) / divider / total
        details: dict[str, object] = {
            "shots": total,
            "cycles_per_shot": shots.cycles,
            "scope_interval": response.interval,
            "scope_span": self._span,
        }
        if overlaps:
            details["mains_overlaps"] = [list(overlap) for overlap in sorted(overlaps)]
        trace = batches.trace(drive if has_wave else None)
        return replace(trace, warnings=self._warnings(stimulus, response, ratio), details=details)

    @property
    def _model(self) -> type[Scope]:
        return self.table.driver_class

    @property
    def _step(self) -> float:
        """The height of one step of the converter on the response's channel, in V."""
        return self._span / 2**self._model.bits

    @property
    def _amplifier_settling(self) -> float:
        return self.amplifier.settling if self.amplifier else 0.0

    def _divider(self, stimulus: Stimulus) -> float:
        wire = self.rig.driven.get(str(stimulus.roles.input))
        return wire.divider if wire else 1.0

    def _plan(self, stimulus: Stimulus) -> _Plan:
        if self._last_plan is None or self._last_plan.stimulus is not stimulus:
            self._last_plan = _Plan(stimulus, *self._output_and_shots(stimulus))
        return self._last_plan

    def _output_and_shots(self, stimulus: Stimulus) -> tuple[ChannelOutput, Shots]:
        drive, electrode, scope = stimulus.drive, str(stimulus.roles.input), self._model
        if not varies(stimulus):
            return ChannelOutput(), plan_shots(scope, stimulus, "now")
        if runs_free(stimulus) and isinstance(drive, Sinusoid):
            output = self._visible(free_sine(self.rig, electrode, drive))
            delay = (-phase_of(drive) / (2 * math.pi)) % 1 / drive.frequency
            margin = _PHASE_MARGIN / drive.frequency
            if scope.triggers_on(output.level, output.swing):
                return output, plan_shots(scope, stimulus, "drive", delay, margin, output.level)
            # The recorded drive tells where the cycles start, so any moment will do.
            return output, plan_shots(scope, stimulus, "now", delay, margin)
        settle = stimulus.settle_cycles or 0
        if stimulus.periodic and stimulus.settle_cycles is None:
            settle = max(math.ceil(self._amplifier_settling / stimulus.cycle_time), 1)
        shots = plan_shots(scope, stimulus, "external", settle * stimulus.cycle_time)
        return self._visible(burst(self.rig, electrode, stimulus, settle + shots.cycles)), shots

    def _visible(self, output: ChannelOutput) -> ChannelOutput:
        """Return a wave, unless it is lost between two steps of the drive's channel."""
        step = self._model.span_for(output.level, output.swing) / 2**self._model.bits
        if output.swing < step / 2:
            raise refusal(
                f"The scope cannot see a wave of +-{format_quantity(output.swing, 'V')} on an "
                f"offset of {format_quantity(output.level, 'V')} at the generator. Raise the "
                "amplitude, or lower the offset."
            )
        return output

    def _ranged_shot(self, plan: _Plan, narrow: bool) -> tuple[Capture, Capture]:
        while True:
            driven, response = with_retries(
                lambda: self._shot(plan), self.rig.retries, self._rack.pause
            )
            if response.clipped:
                if self._span >= self._full_span:
                    raise self._rack.amplifier.overload()
                self._span, narrow = min(_WIDENING * self._span, self._full_span), False
                continue
            peak = float(np.abs(response.volts).max()) + self._step
            fitted = max(2 * SCREEN_HEADROOM * peak, self._model.min_span)
            if not narrow or fitted * _WORTH_NARROWING > self._span:
                return driven, response
            self._span = fitted

    def _shot(self, plan: _Plan) -> tuple[Capture, Capture]:
        window, table, setting = plan.shots.window, self.table, plan.generator
        self._rack.pause(max(self._burst_ends - time.perf_counter(), 0.0))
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
        lasts, is_burst = max(window.start, 0.0) + window.length, window.trigger == "external"
        if is_burst:
            generator: Link[Generator] = self._rack.electrodes[str(plan.stimulus.roles.input)].link
            self._burst_ends = time.perf_counter() + lasts + setting.return_time
            generator.once(lambda generator: generator.fire())
        self._await_record(2 * lasts + self._scope.timeout, is_burst)
        if is_burst:
            # A message that changes the wave would cut its way back short, with a step.
            self._rack.pause(setting.return_time)
            self._burst_ends = time.perf_counter() + self._rack.amplifier.table.settling
        driven = self._scope.once(lambda scope: scope.fetch(table.drive_channel, window))
        response = self._scope.once(lambda scope: scope.fetch(table.response_channel, window))
        self._configured = wanted
        return driven, response

    def _fit_screen(self, scope: Scope, setting: ChannelOutput) -> None:
        span = scope.span_for(setting.level, setting.swing)
        scope.set_channel(self.table.drive_channel, setting.level, span)
        scope.set_channel(self.table.response_channel, 0.0, self._span)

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
            self._rack.pause(_POLL_INTERVAL)

    def _drive_ratio(self, driven: Capture, stimulus: Stimulus, delay: float, cycles: int) -> float:
        """Return the size of the recorded drive over that asked for, unless it is far from 1."""
        times = times_of(driven) - delay
        played = (times >= 0) & (times < cycles * stimulus.cycle_time)
        asked = self._divider(stimulus) * stimulus.drive.at(times[played] % stimulus.cycle_time)
        asked -= asked.mean()
        # A record that falls between two very short pulses cannot tell.
        ratio = float(asked @ driven.volts[played] / (asked @ asked)) if np.ptp(asked) else 1.0
        if driven.clipped or not _DRIVE_TOLERATED[0] < ratio < _DRIVE_TOLERATED[1]:
            size = "off the screen" if driven.clipped else f"{ratio:.2f} times as large as asked"
            raise DeviceError(
                f"The drive recorded on channel {self.table.drive_channel} is {size}. "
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
        step, chain = self._step, self.rig.signal_chain(self._rack.amplifier.table)
        # Noise of half a step turns rounding from a bias into scatter.
        noise = chain.gain * chain.noise * math.sqrt(math.pi / 2 * (chain.bandwidth or 0.0))
        if np.abs(response.volts).max() < _FEWEST_STEPS * step and noise < step / 2:
            warnings.append(
                f"The response spans fewer than {_FEWEST_STEPS} steps of the scope, so rounding "
                "may exceed the error bars. Raise the amplifier's gain."
            )
        return tuple(warnings)
