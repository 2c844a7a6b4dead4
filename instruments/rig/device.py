"""The rig as a `Device`: it checks, plays, and always ends at zero volts."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from types import TracebackType
from typing import Any, Self

from instruments.rig.cryostat import check_temperature
from instruments.rig.duration import estimate_duration
from instruments.rig.electrodes import shut_down
from instruments.rig.interrupts import Interrupts
from instruments.rig.link import warn
from instruments.rig.playback import Playback, check_sources, plan_playback
from instruments.rig.rack import Rack
from instruments.rig.session import Session
from instruments.rig.settings import RigSettings
from protocols.device import Capabilities, Device
from protocols.errors import DeviceError
from protocols.stimulus import ELECTRODES, Stimulus
from protocols.trace import Trace

# Whole periods of both 50 and 60 Hz mains.
_FIRST_TIME = 0.1
# These change no result, and raising one is often what lets a stopped run be resumed.
_PATIENCE: dict[str, Any] = {
    "timeout": True,
    "retries": True,
    "sources": {"__all__": {"timeout"}},
    **{name: {"timeout"} for name in ("generator", "amplifier", "scope", "multimeter")},
    "thermometer": {"timeout", "max_wait", "message_gap"},
}


class Rig(Device):
    """The instruments of a rig file. Nothing is touched until it is entered.

    Entering locks and identifies the instruments and changes no output. Leaving ramps every
    electrode to zero, and raises `DeviceError` naming any for which that is not confirmed.
    """

    def __init__(self, description: RigSettings) -> None:
        self.description = description
        self._chain = description.signal_chain()
        self._voltage_limits = tuple(map(description.reach, ELECTRODES))
        self._interrupts = Interrupts((Rig.__enter__, Rig.acquire, Rig.__exit__))
        self._lock = ExitStack()
        self._rack: Rack | None = None
        self._session: Session | None = None
        self._details: dict[str, Any] = {}

    def __repr__(self) -> str:
        limits = ", ".join(f"{limit:g}" for limit in self._voltage_limits)
        return f"<Rig: U0 to U7 limited to {limits} V>"

    @property
    def capabilities(self) -> Capabilities:
        """What the limits and the sources allow; only the current can be seen."""
        limits, threshold = self._voltage_limits, self.description.threshold
        return Capabilities(voltage_limits=limits, threshold=threshold, first_time=_FIRST_TIME)

    def settings(self) -> dict[str, Any]:
        """Return the rig file's values in SI units, less its timeouts, and its signal chain."""
        chain = self._chain.model_dump(mode="json")
        return self.description.model_dump(mode="json", exclude=_PATIENCE) | {"signal_chain": chain}

    def details(self) -> dict[str, Any]:
        """Return each instrument's identity, and warnings on the outputs that were found live."""
        return self._details | (self._session.details if self._session else {})

    def check(self, stimulus: Stimulus) -> None:
        """Raise `LimitError` unless the limits and every instrument allow the stimulus."""
        self._plan(stimulus)

    def duration(self, stimulus: Stimulus, previous: Stimulus | None = None) -> float:
        """Estimate the time in s, with ramps from the `previous` stimulus or else from zero."""
        return estimate_duration(self.description, stimulus, previous)

    def resolves(self, stimulus: Stimulus) -> bool:
        """Tell whether the amplifier is fast enough to show the chip."""
        return not self._chain.hides_chip(stimulus)

    def acquire(self, stimulus: Stimulus) -> Trace:
        """Ramp to a stimulus and measure it; the electrodes then stay where they are."""
        playback = self._plan(stimulus)
        if self._session is None:
            raise DeviceError("The rig is not connected; use it inside a `with` block.")
        self._interrupts.rearm()
        self._interrupts.pause()
        trace = self._session.play(stimulus, playback)
        if warning := self._chain.bandwidth_warning(stimulus):
            return replace(trace, warnings=(*trace.warnings, warning))
        return trace

    def __enter__(self) -> Self:
        if self._rack is not None:
            raise DeviceError("The rig is in use already; leave its `with` block first.")
        rack = Rack(self.description, self._interrupts.pause)
        self._lock.enter_context(rack.locked())
        self._rack = rack
        try:
            self._interrupts.install()
            self._connect(rack)
        except BaseException as error:
            self.__exit__(type(error), error, error.__traceback__)
            raise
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
            self._lock.close()
            interrupted = self._interrupts.restore()
        if failures:
            cause = [str(error)] if isinstance(error, Exception) else []
            remedy = (
                "Ramp it down by hand, or mend the link and start a run, which ramps from there."
            )
            live = [f"{name} may still be live: {reason}" for name, reason in failures.items()]
            raise DeviceError("\n".join([*cause, *live, remedy])) from error
        if interrupted and error is None:
            raise KeyboardInterrupt

    def _plan(self, stimulus: Stimulus) -> Playback:
        check_sources(self.description, stimulus)
        super().check(stimulus)
        check_temperature(self.description, stimulus.temperature)
        return plan_playback(self.description, stimulus)

    def _connect(self, rack: Rack) -> None:
        try:
            rack.connect()
        except KeyboardInterrupt:
            for fault in rack.faults.values():
                warn(fault)
            raise
        finally:
            warnings = [f"{sentence} It is ramped down from there." for sentence in rack.live]
            for warning in warnings:
                warn(warning)
        if rack.faults:
            raise DeviceError("\n".join(rack.faults.values()))
        identities = {name: link.identity for name, link in rack.links.items()}
        self._details = {"instruments": identities, "warnings": warnings}
        self._session = Session(self.description, rack, self._interrupts.pause)

    def _ramp_down(self) -> dict[str, str]:
        while self._rack is not None:
            # Debuggers and notebooks can raise this without a signal.
            with suppress(KeyboardInterrupt):
                return shut_down(self._rack.electrodes, self._interrupts.pause)
        return {}
