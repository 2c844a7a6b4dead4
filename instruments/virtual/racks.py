"""The racks that the virtual lab can serve: which instruments, wired to what."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

from instruments.virtual.bench import Wiring
from instruments.virtual.chip import Chip
from instruments.virtual.emulator import Emulator
from instruments.virtual.faults import FaultPlan
from instruments.virtual.generator import Generator
from instruments.virtual.gs200 import GS200
from instruments.virtual.keithley2400 import Keithley2400
from instruments.virtual.keithley2450 import Keithley2450
from instruments.virtual.lakeshore import LakeShore336, LakeShore372
from instruments.virtual.lock_in import Cables
from instruments.virtual.qdac2 import QDAC2
from instruments.virtual.scope import Scope
from instruments.virtual.sr570 import SR570
from instruments.virtual.sr830 import SR830
from instruments.virtual.sr860 import SR860
from instruments.virtual.voltmeter import Voltmeter
from protocols.errors import InputError
from protocols.observables import Observable

Keys = Mapping[str, str | float]

_THERMOMETERS = {"372": LakeShore372, "336": LakeShore336}
_SOURCE_METERS = {"2450": Keithley2450, "2400": Keithley2400}
# The SR830's steps of 2 mV, and its smallest sine of 4 mV, are too coarse without a divider.
_LOCK_INS = {"SR860": (SR860, 1.0), "SR830": (SR830, 10.0)}
# The chip is simulated while the reply of a meter is awaited.
_PATIENCE = "20 s"
# A source is named after its electrode, unless that word has a meaning in a lab or a rig file.
_TAKEN_NAMES = {
    *("generator", "amplifier", "scope", "voltmeter", "multimeter", "thermometer"),
    *("source_meter", "lock_in", "switch", "ground", "open"),
}


@dataclass(frozen=True)
class Slot:
    """One instrument in a rack, and what the rig file says of it.

    Attributes
    ----------
    name
        In the lab.
    table, keys
        The path of its table in the rig file, and that table's keys besides the resource.
    wires
        For each electrode that it is plugged into, its keys in [wiring].
    """

    name: str
    emulator: Emulator
    table: tuple[str, ...]
    keys: Keys
    wires: Mapping[str, Keys] = field(default_factory=dict)


@dataclass(frozen=True)
class Room:
    """What the instruments of a rack are built around, and the choices made for it."""

    bench: Wiring
    chip: Chip
    faults: FaultPlan
    rack: "Rack"
    amplifier_bandwidth: float | None = None

    @property
    def input(self) -> str:
        """The electrode that is driven."""
        return str(self.bench.roles.input)

    @property
    def output(self) -> str:
        """The electrode that is read."""
        return self.bench.roles.output

    @property
    def reads_voltage(self) -> bool:
        """Whether the output floats, and goes straight to a meter."""
        return self.bench.roles.read is Observable.VOLTAGE


Part = Callable[[Room], Iterator[Slot]]


@dataclass(frozen=True)
class Rack:
    """A set of instruments.

    Attributes
    ----------
    parts
        Those that it always has, besides the controls' sources and the thermometer.
    models
        Of its main instrument; the first is the one in use.
    controls, thermometer
        Their models, or "none".
    extras
        The parts that can be added, by name.
    """

    parts: tuple[Part, ...]
    models: tuple[str, ...] = ()
    controls: str = "gs200"
    thermometer: str = "372"
    extras: Mapping[str, tuple[Part, ...]] = field(default_factory=dict)

    def chosen(
        self,
        model: str | None,
        controls: str | None,
        thermometer: str | None,
        extras: Collection[str],
    ) -> "Rack":
        """Return it with other models and further parts; None keeps what it has."""
        for name in extras:
            _require_choice("an addition to this rack", name, self.extras)
        if model is not None:
            _require_choice("a model of this rack", model.upper(), self.models)
        added = [part for name in self.extras if name in extras for part in self.extras[name]]
        rack = replace(
            self,
            parts=(*added, *self.parts),
            models=self.models if model is None else (model.upper(),),
            controls=controls or self.controls,
            thermometer=thermometer or self.thermometer,
        )
        _require_choice("a source of the controls", rack.controls, ("gs200", "qdac2", "none"))
        _require_choice("a thermometer", rack.thermometer, (*_THERMOMETERS, "none"))
        return rack


def find_rack(name: str) -> Rack:
    """Return the rack of that name, or raise `InputError` with the names there are."""
    _require_choice("a rack", name, RACKS)
    return RACKS[name]


def build(room: Room) -> list[Slot]:
    """Return the instruments of a room's rack."""
    slots = [slot for part in (_controls, *room.rack.parts, _thermometer) for slot in part(room)]
    if room.amplifier_bandwidth and not any(isinstance(slot.emulator, SR570) for slot in slots):
        raise InputError("This rack has no amplifier, so there is no bandwidth to set.")
    return slots


def _require_choice(what: str, given: str, choices: Collection[str]) -> None:
    if given not in choices:
        known = f"choose from {', '.join(choices)}" if choices else "it has no such choice"
        raise InputError(f"{given!r} is not {what}; {known}.")


def _controls(room: Room) -> Iterator[Slot]:
    controls = room.bench.roles.controls
    if room.rack.controls == "gs200":
        for electrode in controls:
            name = f"{electrode}.source" if electrode in _TAKEN_NAMES else electrode
            wires = {electrode: {"source": name}}
            yield Slot(
                name, GS200(room.bench, electrode), ("sources", name), {"model": "GS200"}, wires
            )
    elif room.rack.controls == "qdac2":
        for unit, first in enumerate(range(0, len(controls), QDAC2.channels), 1):
            name, own = f"controls{unit if unit > 1 else ''}", controls[first:][: QDAC2.channels]
            yield Slot(
                name,
                QDAC2(room.bench, own),
                ("sources", name),
                {"model": "QDAC-II"},
                {lead: {"source": name, "channel": n} for n, lead in enumerate(own, 1)},
            )


def _thermometer(room: Room) -> Iterator[Slot]:
    if (model := room.rack.thermometer) in _THERMOMETERS:
        keys = {"model": f"Lake Shore {model}", "stable_time": "0.1 s", "message_gap": "0 s"}
        yield Slot("thermometer", _THERMOMETERS[model](room.bench), ("thermometer",), keys)


def _generator(room: Room) -> Iterator[Slot]:
    wires: dict[str, Keys] = {room.input: {"source": "generator", "channel": 1}}
    yield Slot("generator", Generator(room.bench), ("generator",), {"model": "33522B"}, wires)


def _amplifier(room: Room) -> Iterator[Slot]:
    if room.reads_voltage:
        return
    # 20 kHz passes the harmonics of 1 kHz, and its noise lets averages see below a scope step.
    keys = {"model": "SR570", "sensitivity": "100 nA/V", "mode": "high_bandwidth"}
    keys["noise"] = "100 fA/sqrt(Hz)"
    if room.amplifier_bandwidth:
        keys["bandwidth"] = f"{room.amplifier_bandwidth!r} Hz"
    emulator = SR570(room.bench, room.amplifier_bandwidth)
    yield Slot("amplifier", emulator, ("amplifier",), keys, {room.output: {"meter": "amplifier"}})


def _scope(room: Room) -> Iterator[Slot]:
    # Its input of 1 MOhm would short a floating electrode.
    if not room.reads_voltage:
        keys: Keys = {
            "model": "DSO-X 3024T",
            "drive_channel": 1,
            "response_channel": 2,
            "timeout": _PATIENCE,
        }
        yield Slot("scope", Scope(room.bench, room.chip, room.faults), ("scope",), keys)


def _voltmeter(room: Room) -> Iterator[Slot]:
    keys: Keys = {"model": "34465A", "line_cycles": 10, "timeout": _PATIENCE}
    wires = {room.output: {"meter": "multimeter"}} if room.reads_voltage else {}
    yield Slot("voltmeter", Voltmeter(room.bench, room.chip), ("multimeter",), keys, wires)


def _source_meter(room: Room) -> Iterator[Slot]:
    if room.reads_voltage:
        raise InputError("A source meter reads a current; choose another rack for a voltage.")
    name, model = "source_meter", room.rack.models[0]
    yield Slot(
        name,
        _SOURCE_METERS[model](room.bench, room.chip),
        (name,),
        {"model": f"Keithley {model}", "compliance": "1 uA", "timeout": _PATIENCE},
        {room.input: {"source": name}, room.output: {"meter": name}},
    )


def _lock_in(room: Room) -> Iterator[Slot]:
    name, model = "lock_in", room.rack.models[0]
    emulator, divider = _LOCK_INS[model]
    drives = _generator not in room.rack.parts
    amplified = _amplifier in room.rack.parts and not room.reads_voltage
    cables = Cables(
        "voltage" if amplified or room.reads_voltage else "current", divider if drives else None
    )
    wires: dict[str, Keys] = {room.input: {"source": name, "divider": divider}} if drives else {}
    keys: dict[str, str | float] = {"model": model, "timeout": _PATIENCE}
    if room.reads_voltage:
        keys["reads"] = "voltage"
    if drives and emulator is SR830:
        keys["adds_aux"] = True
    yield Slot(
        name,
        emulator(room.bench, room.chip, room.faults, cables),
        (name,),
        keys,
        wires if amplified else wires | {room.output: {"meter": name}},
    )


RACKS = {
    "scope": Rack((_generator, _amplifier, _scope, _voltmeter)),
    "source-meter": Rack((_source_meter,), tuple(_SOURCE_METERS), "none", "none"),
    "lock-in": Rack(
        (_lock_in,),
        tuple(_LOCK_INS),
        extras={"generator": (_generator,), "amplifier": (_amplifier, _voltmeter)},
    ),
}
