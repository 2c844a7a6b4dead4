"""A rack of emulated instruments around one chip."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, Self

from instruments.virtual import rig_file
from instruments.virtual.bench import LogEntry, Wiring
from instruments.virtual.chip import Chip
from instruments.virtual.emulator import Emulator
from instruments.virtual.faults import Fault, FaultPlan, Injection, Message
from instruments.virtual.generator import Generator
from instruments.virtual.gs200 import GS200
from instruments.virtual.lakeshore import LakeShore336, LakeShore372
from instruments.virtual.qdac2 import QDAC2
from instruments.virtual.scope import Scope
from instruments.virtual.server import HOST, Server
from instruments.virtual.sr570 import SR570
from instruments.virtual.voltmeter import Voltmeter
from protocols.device import Device
from protocols.errors import DeviceError, InputError
from protocols.stimulus import CONTROLS, ELECTRODES

_THERMOMETERS = {"372": LakeShore372, "336": LakeShore336}


class VirtualLab:
    """Serves the default rack as SCPI instruments on free loopback ports, inside a ``with`` block.

    Parameters
    ----------
    chip
        Any device; a twin should have ``memory="carried"``.
    controls, thermometer
        Six GS200 or one QDAC-II; a Lake Shore 372 or 336.
    temperature
        Where the cryostat starts, in K; by default the chip's own, or else 0.1 K.
    seed
        Fixes the instruments' noise.
    log_file
        A new CSV file that gets the whole voltage log as it grows.
    history
        How many of the latest messages, faults and changes of voltage stay in memory.
    input_resistance
        Whether the current lifts the output electrode through the amplifier's input resistance.
    """

    def __init__(
        self,
        chip: Device,
        *,
        controls: Literal["gs200", "qdac2"] = "gs200",
        thermometer: Literal["372", "336"] = "372",
        temperature: float | None = None,
        seed: int = 0,
        log_file: Path | str | None = None,
        history: int = 50_000,
        input_resistance: bool = False,
    ) -> None:
        if controls not in ("gs200", "qdac2") or thermometer not in _THERMOMETERS:
            raise InputError('controls is "gs200" or "qdac2", and thermometer "372" or "336".')
        own = chip.settings().get("temperature", 0.1)
        self._device, self._thermometer, self._log_file = chip, thermometer, log_file
        self._faults = FaultPlan(history)
        self._bench = Wiring(float(own if temperature is None else temperature), history)
        self._chip = Chip(chip, self._faults, seed, input_resistance)
        self._emulators = self._rack(controls)
        self._running: Server | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._device)
            self._chip.warm_up(self._bench.setup())
            if self._log_file:
                stack.enter_context(self._bench.logging_to(Path(self._log_file)))
            self._running = Server(self._emulators, self._faults)
            stack.callback(self._running.close)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()
        self._running = None

    @property
    def resources(self) -> dict[str, str]:
        """The VISA resource of each instrument, by name."""
        if self._running is None:
            raise DeviceError("The virtual lab is not running; use it in a `with` block.")
        ports = self._running.ports
        return {name: f"TCPIP::{HOST}::{port}::SOCKET" for name, port in ports.items()}

    def rig_values(self) -> dict[str, Any]:
        """Return the values of its rig file."""
        threshold = self._device.capabilities.threshold
        return rig_file.rig_values(self.resources, self._thermometer, threshold)

    def write_rig(self, path: Path | str) -> None:
        """Write its rig file, which appears whole or not at all, and replaces nothing."""
        rig_file.write(Path(path), self.rig_values())

    def send(self, instrument: str, message: str) -> str | None:
        """Give an instrument a message without a socket or faults, and return its reply."""
        emulator = self._emulators[self._known(instrument)]
        self._catch_up()
        reply = emulator.execute(message.encode("latin-1"))
        return None if reply is None else reply.decode("latin-1")

    def levels(self) -> dict[str, float]:
        """Return the present voltage on each electrode, in V; for a waveform, its peak."""
        self._catch_up()
        return self._bench.levels()

    @property
    def voltage_log(self) -> list[LogEntry]:
        """The latest changes of a voltage on the chip, in order."""
        self._catch_up()
        return self._bench.log

    def peak_voltage(self, electrode: str | None = None) -> float:
        """Return the largest magnitude that an electrode, or any, has had, in V."""
        self._catch_up()
        peaks = self._bench.peaks
        return max(peaks.values()) if electrode is None else peaks.get(electrode, 0.0)

    @property
    def messages(self) -> list[Message]:
        """The latest messages received on a socket, in order."""
        self._catch_up()
        return self._faults.messages

    @property
    def faults_struck(self) -> list[tuple[Fault, Message]]:
        """Each injected fault that has struck, with the message that it struck."""
        self._catch_up()
        return self._faults.struck

    def inject(
        self,
        fault: Fault | str,
        *,
        after: int = 0,
        instrument: str | None = None,
        match: str = "",
        count: int | None = 1,
    ) -> None:
        """Let `after` messages pass, and then strike `count` of them; None strikes for ever.

        Only messages to `instrument` that contain `match`, in any letter case, are counted.
        """
        if fault not in list(Fault):
            raise InputError(f"{fault!r} is not a fault; choose from {', '.join(Fault)}.")
        if after < 0 or (count is not None and count < 1):
            raise InputError("A fault's after is 0 or more, and its count 1 or more.")
        self._catch_up()
        name = instrument and self._known(instrument)
        self._faults.add(Injection(Fault(fault), after, name, match, count))

    def clear_faults(self) -> None:
        """Cancel all faults, and revive dead instruments."""
        self._catch_up()
        self._faults.clear()

    def _catch_up(self) -> None:
        if self._running:
            self._running.catch_up()

    def _known(self, instrument: str) -> str:
        if instrument not in (names := self._emulators):
            raise InputError(f"The lab has no {instrument!r}; choose from {', '.join(names)}.")
        return instrument

    def _rack(self, controls: str) -> dict[str, Emulator]:
        bench, chip = self._bench, self._chip
        sources: dict[str, Emulator] = {ELECTRODES[n]: GS200(bench, n) for n in CONTROLS}
        return ({"controls": QDAC2(bench)} if controls == "qdac2" else sources) | {
            "generator": Generator(bench),
            "amplifier": SR570(bench),
            "scope": Scope(bench, chip, self._faults),
            "voltmeter": Voltmeter(bench, chip),
            "thermometer": _THERMOMETERS[self._thermometer](bench),
        }
