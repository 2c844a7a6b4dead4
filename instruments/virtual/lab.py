"""A rack of emulated instruments around one chip."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from instruments.virtual import rig_file
from instruments.virtual.bench import Wiring
from instruments.virtual.chip import Chip
from instruments.virtual.drift import Change, Drift
from instruments.virtual.faults import Fault, FaultPlan, Injection, Message
from instruments.virtual.racks import Room, build, find_rack
from instruments.virtual.roles import choose_roles, gates_of
from instruments.virtual.server import HOST, Server
from instruments.virtual.voltage_log import LogEntry
from protocols.device import Device
from protocols.errors import DeviceError, InputError
from protocols.units import parse_quantity

_USUAL_TEMPERATURE = 0.1


class VirtualLab:
    """Serves a rack as SCPI instruments on free loopback ports, inside a ``with`` block.

    Parameters
    ----------
    chip
        Any device; a twin should have ``memory="carried"``.
    input, output, floating, read
        How its electrodes are wired, as in an experiment. The others are the controls.
    rack, model, extras
        "scope", "source-meter" (model "2450" or "2400") or "lock-in" ("SR860" or "SR830"), which
        can also have an "amplifier" and a "generator".
    controls, thermometer
        "gs200", "qdac2" or "none"; "372", "336" or "none". By default, what the rack has.
    temperature
        Where the cryostat starts, in K; by default the chip's own, or else 0.1 K.
    stray_capacitance, amplifier_bandwidth
        From the input line to the output line, and in place of the amplifier's own: in F and Hz,
        or as texts with units.
    input_resistance
        Whether a static current lifts the output through the amplifier's input resistance.
    drift, jumps
        How the chip changes from each point to the next, and after so many points: each a
        `Change`, or a text such as "5 pA". A point is a reading at new voltages or a new
        temperature, counted from the first away from 0 V.
    seed
        Fixes the instruments' noise.
    log_file
        A new CSV file that gets the whole voltage log as it grows.
    history
        How many of the latest messages, faults and changes of voltage stay in memory.

    Attributes
    ----------
    roles
        Which electrode is wired as what.
    """

    def __init__(
        self,
        chip: Device,
        *,
        input: str | None = None,
        output: str | None = None,
        floating: Sequence[str] = (),
        read: str = "current",
        rack: str = "scope",
        model: str | None = None,
        extras: Collection[str] = (),
        controls: str | None = None,
        thermometer: str | None = None,
        temperature: float | None = None,
        stray_capacitance: float | str | None = None,
        amplifier_bandwidth: float | str | None = None,
        input_resistance: bool = False,
        drift: Change | str | None = None,
        jumps: Mapping[int, Change | str] | None = None,
        seed: int = 0,
        log_file: Path | str | None = None,
        history: int = 50_000,
    ) -> None:
        chosen = find_rack(rack).chosen(model, controls, thermometer, extras)
        self.roles = choose_roles(chip, input, output, floating, read)
        if temperature is None:
            temperature = chip.settings().get("temperature", _USUAL_TEMPERATURE)
        self._device, self._log_file = chip, log_file
        self._stray = _size(stray_capacitance, "F", "A stray capacitance")
        self._faults = FaultPlan(history)
        self._bench = Wiring(self.roles, float(temperature), history)
        self._drift = Drift(self.roles.electrodes, drift, jumps)
        self._chip = Chip(
            chip,
            self.roles,
            self._faults,
            self._drift,
            seed=seed,
            stray_capacitance=self._stray,
            loaded=input_resistance,
        )
        bandwidth = _size(amplifier_bandwidth, "Hz", "An amplifier's bandwidth")
        if amplifier_bandwidth is not None and not bandwidth:
            raise InputError("An amplifier's bandwidth is above 0 Hz.")
        self._slots = build(Room(self._bench, self._chip, self._faults, chosen, bandwidth or None))
        self._emulators = {slot.name: slot.emulator for slot in self._slots}
        self._running: Server | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._device)
            self._chip.warm_up(self._bench.setup())
            if self._log_file:
                stack.enter_context(self._bench.log.writing_to(Path(self._log_file)))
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
        bath = None if "thermometer" in self._emulators else self._bench.temperature.target
        stated = {
            "threshold": (self._device.capabilities.threshold, "V"),
            "temperature": (bath, "K"),
            "stray_capacitance": (self._stray, "F"),
        }
        return {
            "kind": "rig",
            **{key: f"{value!r} {unit}" for key, (value, unit) in stated.items() if value},
            **rig_file.rig_values(self._slots, self.resources, self.roles, gates_of(self._device)),
        }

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
        return self._bench.log.entries

    def peak_voltage(self, electrode: str | None = None) -> float:
        """Return the largest magnitude that an electrode, or any, has had, in V."""
        self._catch_up()
        peaks = self._bench.log.peaks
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

    def jump(self, size: Change | str) -> None:
        """Change the chip for good from the next reading on, by "5 pA", "10 %" or "U1=3 mV"."""
        self._drift.jump(size)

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


def _size(given: float | str | None, unit: str, what: str) -> float:
    """Return a quantity of zero or more in its SI unit; 0 for None."""
    size = parse_quantity(given, unit) if isinstance(given, str) else float(given or 0)
    if not 0 <= size < math.inf:
        raise InputError(f"{what} is a finite size of 0 {unit} or more, not {given}.")
    return size
