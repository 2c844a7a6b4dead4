"""The steps of one measurement on a connected rig."""

import time
from collections.abc import Sequence
from dataclasses import replace

from instruments.rig.cryostat import Cryostat
from instruments.rig.electrodes import move, run_together
from instruments.rig.link import warn
from instruments.rig.playback import Playback
from instruments.rig.rack import Rack
from instruments.rig.readout import Readout
from instruments.rig.settings import RigSettings
from instruments.rig.wiring import AMPLIFIER
from protocols.errors import DeviceError
from protocols.observables import Observable
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import format_quantity

_ZERO_CHECK_TIME = 0.02
_ZERO_CHECK_REPEATS = 16
_SIGNIFICANT = 6.0


class Session:
    """Plays stimuli one after another, leaving the electrodes where each one put them.

    Attributes
    ----------
    details
        The current found at zero volts, once it has been measured.
    is_prepared
        Whether sources, amplifier and read-outs have been set up, as the first point does.
    """

    def __init__(self, rig: RigSettings, rack: Rack, readouts: Sequence[Readout]) -> None:
        self._rig = rig
        self._rack = rack
        self._readouts = readouts
        self._switched_to: str | None = None
        self.is_prepared = False
        self.details: dict[str, float] = {}
        self._cryostat = rig.thermometer and Cryostat(
            rack.links["thermometer"], rig.thermometer, rack.pause
        )

    def play(self, stimulus: Stimulus, playback: Playback) -> Trace:
        """Return the trace of a stimulus that has been checked."""
        warnings = () if self.is_prepared else self._prepare(stimulus, playback.readout)
        self._route(stimulus, playback.readout)
        self._reach_temperature(stimulus)
        electrodes, pause = self._rack.electrodes, self._rack.pause
        move(electrodes, playback.settings, pause, inwards_first=self._rig.limits.has_difference)
        held = {name: electrode.held() for name, electrode in electrodes.items()}
        trace = self._settle_and_acquire(stimulus, playback.readout)
        for readout in self._readouts:
            if readout is not playback.readout:
                readout.vouch(self._rack)
        for name, electrode in electrodes.items():
            if electrode.read() != held[name]:
                raise DeviceError(
                    f"The output of {electrode.link} changed during a point, which was not kept."
                )
        outputs = {name: {"level": one.level, "swing": one.swing} for name, one in held.items()}
        details = {**trace.details, **playback.readout.details(stimulus)}
        details |= {"readout": playback.readout.key, "instrument_outputs": outputs}
        temperature = self._rig.temperature
        if self._cryostat:
            temperature = self._cryostat.temperature()
            warnings += self._cryostat.warnings(temperature, stimulus.temperature)
        else:
            details["temperature_is_stated"] = True
        warnings += playback.warnings + trace.warnings
        return replace(trace, temperature=temperature, warnings=warnings, details=details)

    def _prepare(self, stimulus: Stimulus, readout: Readout) -> tuple[str, ...]:
        """Bring everything to a known state at 0 V, where ranges and loads can safely change."""
        rack, electrodes = self._rack, self._rack.electrodes.values()
        rack.configure_amplifier()
        for slow in filter(None, [electrode.pace_warning() for electrode in electrodes]):
            warn(slow)
        self._to_zero()
        for electrode in electrodes:
            rack.pause(0.0)
            electrode.prepare()
        # Again, since a line that a mute amplifier has missed would scale all the data.
        rack.configure_amplifier()
        for each in self._readouts:
            each.prepare(rack)
        self._route(stimulus, readout)
        checks = readout.amplifier is not None and readout.checks_offset
        warnings = self._check_zero(stimulus, readout) if checks else ()
        self.is_prepared = True
        return warnings

    def _to_zero(self) -> None:
        ramps = [electrode.to_zero() for electrode in self._rack.electrodes.values()]
        run_together(ramps, self._rack.pause)

    def _route(self, stimulus: Stimulus, readout: Readout) -> None:
        """Have the switch, if there is one, put the right lead on the amplifier."""
        if self._rig.switch is None:
            return
        wanted = stimulus.roles.output if readout.amplifier else ""
        if wanted != self._switched_to:
            # A lead that changes between its source and the amplifier must not feel it.
            self._to_zero()
            self._await_filters()
            self._switched_to, wire = None, self._rig.leads_on(AMPLIFIER).get(wanted)
            self._rack.links["switch"].call(lambda switch: switch.select(wire and wire.port))
            self._switched_to = wanted

    def _reach_temperature(self, stimulus: Stimulus) -> None:
        cryostat, target = self._cryostat, stimulus.temperature
        if cryostat and target is not None and not cryostat.holds(target):
            if not stimulus.hold_voltages:
                self._to_zero()
            cryostat.reach(target)

    def _await_filters(self) -> None:
        settled_at = max((one.settled_at for one in self._rack.electrodes.values()), default=0.0)
        self._rack.pause(max(settled_at - time.perf_counter(), 0.0))

    def _settle_and_acquire(self, stimulus: Stimulus, readout: Readout) -> Trace:
        rack, started = self._rack, time.perf_counter()
        self._await_filters()
        wait = readout.settling_time(stimulus)
        if readout.amplifier is None:
            rack.pause(wait)
            trace = readout.acquire(stimulus, rack)
            if trace.quantity is Observable.CURRENT:
                trace = readout.signal_chain(stimulus).annotate(stimulus, trace)
        else:
            trace = rack.amplifier.measure(stimulus, wait, lambda one: readout.acquire(one, rack))
        return replace(trace, cost=time.perf_counter() - started)

    def _check_zero(self, first: Stimulus, readout: Readout) -> tuple[str, ...]:
        """Look for an amplifier offset, which no scatter of a direct current would reveal."""
        edges = (0.0, _ZERO_CHECK_TIME)
        at_zero = Stimulus.by_name(first.roles, {}, edges, repeats=_ZERO_CHECK_REPEATS)
        trace = self._settle_and_acquire(at_zero, readout)
        current, error = float(trace.current[0]), float(trace.current_error[0])
        self.details = {"zero_current": current, "zero_current_error": error}
        if abs(current) <= _SIGNIFICANT * error:
            return ()
        offset = format_quantity(self._rack.amplifier.table.offset + current, "A")
        return (
            f"With every electrode at 0 V the rig reads {format_quantity(current, 'A', error)}. "
            "All direct currents are shifted by as much, beyond their error bars. "
            f'To remove it, set offset = "{offset}" under [amplifier].',
        )
