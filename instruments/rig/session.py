"""The steps of one measurement on a connected rig."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from instruments.rig.cryostat import Cryostat
from instruments.rig.electrodes import run_together
from instruments.rig.playback import Playback
from instruments.rig.rack import Rack
from instruments.rig.readout import MultimeterReadout
from instruments.rig.recording import ScopeReadout
from instruments.rig.settings import RigSettings
from protocols.errors import DeviceError
from protocols.signals import Constant
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import format_quantity

_ZERO_CHECK = Stimulus.on_input(Constant(), (0.0, 0.02), repeats=16)
_SIGNIFICANT = 6.0


class Session:
    """Plays stimuli one after another, leaving the electrodes where each one put them.

    Attributes
    ----------
    details
        The current found at zero volts, once it has been measured.
    """

    def __init__(self, rig: RigSettings, rack: Rack, pause: Callable[[float], None]) -> None:
        self._rig = rig
        self._rack = rack
        self._pause = pause
        self._prepared = False
        self.details: dict[str, Any] = {}
        links = rack.links
        self._scope = rig.scope and ScopeReadout(links, rig, rig.scope, pause)
        self._multimeter = rig.multimeter and MultimeterReadout(
            links["multimeter"], rig.multimeter, rig.amplifier, pause
        )
        self._cryostat = rig.thermometer and Cryostat(links["thermometer"], rig.thermometer, pause)

    def play(self, stimulus: Stimulus, playback: Playback) -> Trace:
        """Return the trace of a stimulus that has been checked."""
        warnings = () if self._prepared else self._prepare(playback)
        if self._cryostat and stimulus.temperature is not None:
            self._cryostat.reach(stimulus.temperature)
        electrodes = self._rack.electrodes
        ramps = [electrodes[name].go_to(setting) for name, setting in playback.settings.items()]
        run_together(ramps, self._pause)
        held = {name: electrode.held() for name, electrode in electrodes.items()}
        trace = self._settle_and_record(stimulus, playback)
        for name, electrode in electrodes.items():
            if electrode.read() != held[name]:
                raise DeviceError(
                    f"The output of {electrode.link} changed during a point, which was not kept."
                )
        temperature = self._rig.temperature
        if self._cryostat:
            temperature = self._cryostat.temperature()
            warnings += self._cryostat.warnings(temperature, stimulus.temperature)
        outputs = {
            name: {"level": found.level, "swing": found.swing} for name, found in held.items()
        }
        return replace(
            trace,
            temperature=temperature,
            warnings=warnings + trace.warnings,
            details={**trace.details, "instrument_outputs": outputs},
        )

    def _settle_and_record(self, stimulus: Stimulus, playback: Playback) -> Trace:
        amplifier = self._rack.links.get("amplifier")
        for _ in range(1 + self._rig.retries):
            started = time.perf_counter()
            self._pause(settling_time(self._rig, stimulus, playback))
            trace = self._record(stimulus, playback)
            # A cut link is the only sign that a mute amplifier may have missed its settings.
            if amplifier is None or not amplifier.was_cut():
                return replace(trace, cost=time.perf_counter() - started)
            self._configure_amplifier()
        raise DeviceError(f"{amplifier} keeps closing its connection, so its gain is unknown.")

    def _configure_amplifier(self) -> None:
        table = self._rig.amplifier
        if link := self._rack.links.get("amplifier"):
            link.call(lambda amplifier: amplifier.configure(table.nominal_gain, table.mode))

    def _record(self, stimulus: Stimulus, playback: Playback) -> Trace:
        if playback.shots is not None and self._scope:
            return self._scope.record(stimulus, playback, playback.shots)
        if playback.shots is None and self._multimeter:
            return self._multimeter.record(stimulus)
        raise DeviceError("The rig has no instrument that can record this stimulus.")

    def _prepare(self, playback: Playback) -> tuple[str, ...]:
        """Bring everything to a known state at 0 V, where ranges and loads can safely change."""
        electrodes = self._rack.electrodes.values()
        self._configure_amplifier()
        run_together([electrode.to_zero() for electrode in electrodes], self._pause)
        for electrode in electrodes:
            self._pause(0.0)
            electrode.prepare()
        # Again, since a line that a mute amplifier has missed would scale all the data.
        self._configure_amplifier()
        warnings = self._check_zero() if playback.shots is None else ()
        self._prepared = True
        return warnings

    def _check_zero(self) -> tuple[str, ...]:
        """Look for an amplifier offset, which no scatter of a direct current would reveal."""
        trace = self._settle_and_record(_ZERO_CHECK, Playback({}, None))
        current, error = float(trace.current[0]), float(trace.current_error[0])
        self.details = {"zero_current": current, "zero_current_error": error}
        if abs(current) <= _SIGNIFICANT * error:
            return ()
        offset = format_quantity(self._rig.amplifier.offset + current, "A")
        return (
            f"With every electrode at 0 V the rig reads {format_quantity(current, 'A', error)}. "
            "All direct currents are shifted by as much, beyond their error bars. "
            f'To remove it, set offset = "{offset}" under [amplifier].',
        )


def settling_time(rig: RigSettings, stimulus: Stimulus, playback: Playback) -> float:
    """Return the wait before the first reading, in s; a burst holds its own settling cycles."""
    in_burst = playback.shots is not None and playback.shots.window.trigger == "external"
    asked = 0.0 if in_burst else (stimulus.settle_cycles or 0) * stimulus.cycle_time
    return max(rig.amplifier.settling, asked)
