"""The rig as a `Device`: it checks, plays, and always ends at zero volts."""

import atexit
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import cached_property
from types import TracebackType
from typing import Any, Self

from instruments.rig.abilities import capabilities_of
from instruments.rig.cryostat import check_temperature
from instruments.rig.duration import point_time, ramp_time
from instruments.rig.electrodes import shut_down
from instruments.rig.interrupts import Interrupts
from instruments.rig.link import warn
from instruments.rig.playback import Playback, check_wiring, plan_playback
from instruments.rig.rack import WAY_TO_ZERO, Rack
from instruments.rig.readout import Readout, readouts_of
from instruments.rig.resolution import idle_warnings
from instruments.rig.session import Session
from instruments.rig.settings import RigSettings
from instruments.rig.stored import restated, stored_values
from instruments.rig.wiring import AMPLIFIER
from protocols.device import Capabilities, Device, require_bearable_duration
from protocols.errors import DeviceError, InterruptedAtZero
from protocols.outline import Outline
from protocols.stimulus import Stimulus
from protocols.trace import Trace

_REMEDY = f"Mend the fault, then {WAY_TO_ZERO}; or ramp down by hand."


class Rig(Device):
    """The instruments of a rig file. Nothing is touched until it is entered.

    Entering locks and identifies the instruments and changes no output. Leaving ramps every
    electrode to zero, and raises `DeviceError` naming any for which that is not confirmed.
    A driver that the rig file names is run only when something needs it: `outline` does not.
    """

    def __init__(self, description: RigSettings) -> None:
        self.description = description
        self._interrupts = Interrupts((Rig.__enter__, Rig.acquire, Rig.zero, Rig.__exit__))
        self._lock = ExitStack()
        self._rack: Rack | None = None
        self._session: Session | None = None
        self._details: dict[str, Any] = {}

    def __repr__(self) -> str:
        electrodes = self.outline().capabilities.electrodes
        pairs = ", ".join(f"{electrode.name} {electrode.limit:g}" for electrode in electrodes)
        return f"<Rig limited to {pairs} V>"

    @cached_property
    def readouts(self) -> list[Readout]:
        """Its ways to measure."""
        self.description.load_drivers()
        return readouts_of(self.description)

    @cached_property
    def capabilities(self) -> Capabilities:
        """What the wiring, the limits and the sources allow."""
        return capabilities_of(self.description, self.readouts)

    def outline(self) -> Outline:
        """Return its capabilities and settings, without running a driver that its file names."""
        rig = self.description
        if not (unread := rig.unread_drivers):
            return Outline(self.capabilities, self.settings(), tuple(idle_warnings(rig)))
        warning = (
            f"The driver named for {' and '.join(unread)} was not run, so the range of its "
            "instrument is not taken into account here. A dry run, a check and a run do run it."
        )
        return Outline(
            capabilities_of(rig, readouts_of(rig), unread), stored_values(rig), (warning,)
        )

    def settings(self) -> dict[str, Any]:
        """Return the rig file's values in SI units, less its timeouts, and its signal chain."""
        rig = self.description
        chains = [one.signal_chain() for one in self.readouts if one.readings()]
        chain = chains[0] if len(chains) == 1 and not rig.amplifier else rig.signal_chain()
        return stored_values(rig) | {"signal_chain": chain.model_dump(mode="json")}

    def restate(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return a record's settings, at the present gain: a run may be resumed at another."""
        return restated(self.description, stored, self.settings())

    def details(self) -> dict[str, Any]:
        """Return each instrument's identity, and warnings on the outputs that were found live."""
        return self._details | (self._session.details if self._session else {})

    def check(self, stimulus: Stimulus) -> None:
        """Raise `LimitError` unless the limits and every instrument allow the stimulus."""
        self.plan(stimulus)

    def plan(self, stimulus: Stimulus) -> Playback:
        """Return the read-out and each source's output for a stimulus, or raise `LimitError`."""
        readouts = self.readouts
        check_wiring(self.description, stimulus, readouts)
        super().check(stimulus)
        check_temperature(self.description, stimulus.temperature)
        return plan_playback(self.description, stimulus, readouts)

    def duration(self, stimulus: Stimulus, previous: Stimulus | None = None) -> float:
        """Estimate the time in s, with ramps from the `previous` stimulus or else from zero."""
        before = {} if previous is None else self.plan(previous).settings
        return point_time(self.description, stimulus, self.plan(stimulus), previous, before)

    def duration_after(self, stimulus: Stimulus, previous: Stimulus | None) -> float:
        """Estimate the time in s, with the ramps from the point before."""
        return self.duration(stimulus, previous)

    def ramp_down_time(self, stimulus: Stimulus) -> float:
        """Estimate the time from a stimulus back to 0 V, in s."""
        return ramp_time(self.description, self.plan(stimulus).settings, {})

    def resolves(self, stimulus: Stimulus) -> bool:
        """Tell whether the read-out is fast enough to show the chip."""
        return not self.plan(stimulus).readout.signal_chain(stimulus).hides_chip(stimulus)

    def acquire(self, stimulus: Stimulus) -> Trace:
        """Ramp to a stimulus and measure it; the electrodes then stay where they are."""
        playback = self.plan(stimulus)
        require_bearable_duration(point_time(self.description, stimulus, playback, None, {}))
        if self._session is None:
            raise DeviceError("The rig is not connected; use it inside a `with` block.")
        self._interrupts.rearm()
        self._interrupts.pause()
        return self._session.play(stimulus, playback)

    def zero(self) -> list[str]:
        """Ramp every electrode to zero from wherever it is, or raise `DeviceError`.

        Only the sources and the amplifier need to answer. Returns a sentence on each electrode
        that was found live.
        """
        rig = self.description
        needed = {AMPLIFIER, *(wire.source for wire in rig.driven.values())}
        self._enter(needed)
        self.__exit__(None, None, None)
        return list(self._details["warnings"])

    def __enter__(self) -> Self:
        self._enter(set(self.description.tables))
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._interrupts.hold()
        try:
            if isinstance(error, KeyboardInterrupt):
                warn("Ramping every electrode to zero; this cannot be interrupted.")
            failures = self._ramp_down()
            if failures:
                # Said while signals are held, since one more Ctrl-C could replace the error below.
                warn(f"Not confirmed at zero, and perhaps still live: {', '.join(failures)}.")
        finally:
            self._details, self._rack, self._session = self.details(), None, None
            atexit.unregister(self._leave_at_exit)
            self._lock.close()
            interrupted = self._interrupts.restore()
        if failures:
            cause = (
                [str(error).removesuffix(f"\n{_REMEDY}")] if isinstance(error, Exception) else []
            )
            live = [f"{name} may still be live: {reason}" for name, reason in failures.items()]
            raise DeviceError("\n".join([*cause, *live, _REMEDY])) from error
        if interrupted and error is None:
            raise InterruptedAtZero

    def _enter(self, needed: set[str | None]) -> None:
        if self._rack is not None:
            raise DeviceError("The rig is in use already; leave its `with` block first.")
        rack = Rack(self.description, self._interrupts.pause)
        self._lock.enter_context(rack.locked())
        self._rack = rack
        try:
            self._interrupts.install()
            atexit.register(self._leave_at_exit)
            self._connect(rack, [name for name in rack.links if name in needed])
        except BaseException as error:
            self.__exit__(type(error), error, error.__traceback__)
            raise

    def _leave_at_exit(self) -> None:
        """Ramp down for a program that ends without having left the rig."""
        self.__exit__(None, None, None)

    def _connect(self, rack: Rack, names: list[str]) -> None:
        try:
            rack.connect(names, may_halt=True)
        except KeyboardInterrupt:
            for fault in rack.faults.values():
                warn(fault)
            raise
        finally:
            warnings = [f"{sentence} It is ramped down from there." for sentence in rack.live]
            warnings += idle_warnings(self.description)
            for warning in warnings:
                warn(warning)
        if rack.faults:
            raise DeviceError(
                "\n".join([*rack.faults.values(), *([_REMEDY] if rack.unread else [])])
            )
        identities = {name: rack.links[name].identity for name in names}
        self._details = {"instruments": identities, "warnings": warnings}
        self._session = Session(self.description, rack, self.readouts)

    def _ramp_down(self) -> dict[str, str]:
        """Return the reason for each electrode that is not confirmed at zero."""
        while self._rack is not None:
            # Debuggers and notebooks can raise this without a signal.
            with suppress(KeyboardInterrupt):
                return shut_down(self._rack.electrodes, self._rack.pause) | self._unbias(self._rack)
        return {}

    def _unbias(self, rack: Rack) -> dict[str, str]:
        """Take any bias off the amplifier's leads, unless a point has done so already."""
        if self._session is not None and not self._session.is_prepared:
            try:
                rack.configure_amplifier()
            except DeviceError as error:
                return dict.fromkeys(self.description.leads_on(AMPLIFIER), str(error))
        return {}
