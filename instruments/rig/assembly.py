"""Make a rig in Python, from QCoDeS parameters, PyMeasure properties or plain functions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from instruments.drivers.bridge import Bridged, BridgedMeter, BridgedSource, BridgedThermometer
from instruments.drivers.handle import Accessor, Handle, Parameter, handle_of, own_unit
from instruments.rig.device import Rig
from instruments.rig.limits import is_in_megavolts
from instruments.rig.settings import RigSettings
from protocols.errors import InputError
from protocols.units import parse_quantity

Keys = Mapping[str, object]

_RESOLUTION = 1e-4


@dataclass(frozen=True)
class Part:
    """An instrument for `make_rig`, as `as_source`, `as_meter` and `as_thermometer` return it."""

    driver: type[Bridged]
    handle: Handle
    attributes: Keys = field(default_factory=dict)
    keys: Keys = field(default_factory=dict)
    wire: Keys = field(default_factory=dict)

    def table(self, lead: str) -> dict[str, object]:
        """Return its table of the rig file."""
        attributes = {"handle": self.handle, "lead": lead, "__module__": self.driver.__module__}
        driver = type(self.driver.__name__, (self.driver,), {**attributes, **self.attributes})
        return {"model": f"{self.handle.name} in {self.handle.unit}", "driver": driver, **self.keys}


def as_source(
    get: Accessor,
    set: Accessor | None = None,
    *,
    unit: str | None = None,
    divider: float = 1.0,
    max_voltage: float | str = math.inf,
    resolution: float | str | None = None,
    switch_on: Callable[[], object] | None = None,
    timeout: float | str | None = None,
) -> Part:
    """Make a source of static voltages, which the rig limits, ramps, reads back and zeroes.

    Parameters
    ----------
    get, set
        A QCoDeS parameter, or a PyMeasure property like ``(keithley, "source_voltage")``, serves
        as both. Otherwise give a function that reads the level from the instrument, and one that
        sets it.
    unit
        Of their values; by default the parameter's own, or else V.
    divider
        The volts at the instrument for each volt at the chip.
    max_voltage, resolution
        The most that it gives, and by how much it may miss a level, by default 0.1 mV; in V at the
        instrument.
    switch_on
        Is called once it is at 0 V, before the first point.
    timeout
        How long a call may take, in s; by default the rig's.
    """
    if set is None and not isinstance(get, Parameter | tuple):
        raise InputError("A source needs two functions: one that reads it, and one that sets it.")
    attributes = {
        "max_voltage": _positive(max_voltage, "max_voltage"),
        "resolution": _positive(_RESOLUTION if resolution is None else resolution, "resolution"),
        "is_coarse": resolution is not None,
        "switch_on": () if switch_on is None else (switch_on,),
    }
    handle = handle_of(get, get if set is None else set, "V", unit)
    return Part(BridgedSource, handle, attributes, {"timeout": timeout}, {"divider": divider})


def as_meter(
    get: Accessor,
    *,
    reads: Literal["current", "voltage"] = "current",
    unit: str | None = None,
    gain: float | str | None = None,
    sign: Literal[1, -1] = 1,
    overload: float | str | None = None,
    reading_time: float | str = 0.02,
    timeout: float | str | None = None,
) -> Part:
    """Make a meter of a static current into its lead, or of that lead's voltage.

    Parameters
    ----------
    get
        A QCoDeS parameter, a PyMeasure property like ``(keithley, "current")``, or a function.
        Each call must take a new reading.
    unit
        Of its values; by default the parameter's own, or else A or V.
    gain, sign
        Of an amplifier before it: in V/A for a current, a plain number for a voltage.
    overload
        The reading from which it, or that amplifier, clips; in A, or in V if it reads volts.
    reading_time, timeout
        About how long a reading takes, and how long it may; in s.
    """
    si_unit = "A" if reads == "current" and gain is None else "V"
    if si_unit == "A" and (unit or own_unit(get)).endswith("V"):
        raise InputError(
            'This meter reads volts. Give the gain of its amplifier, like gain="1e9 V/A", or '
            'reads="voltage".'
        )
    if sign not in (1, -1):
        raise InputError(f"sign is 1 or -1, not {sign!r}.")
    keys = {
        "readout": "meter",
        "reads": reads,
        "gain": sign * (1.0 if gain is None else _positive(gain, "gain", "V/A")),
        "overload": None if overload is None else _positive(overload, "overload", si_unit),
        "reading_time": reading_time,
        "timeout": timeout,
    }
    return Part(BridgedMeter, handle_of(get, None, si_unit, unit), keys=keys)


def as_thermometer(
    get: Accessor, set: Accessor | None = None, *, unit: str | None = None, **keys: object
) -> Part:
    """Make a thermometer from a temperature that is read and, if it has one, its setpoint.

    Without a setpoint, a run waits for the temperature to be changed by hand. `keys` are those of
    a rig file's [thermometer], such as `stable_time`, `tolerance` and `maximum`.
    """
    setpoint = None if set is None else handle_of(None, set, "K", unit)
    return Part(BridgedThermometer, handle_of(get, None, "K", unit), {"setpoint": setpoint}, keys)


def make_rig(
    *,
    limits: Keys,
    wiring: Mapping[str, Part | Sequence[Part] | Keys | str],
    thermometer: Part | Keys | None = None,
    sources: Keys | None = None,
    **tables: object,
) -> Rig:
    """Return an unconnected rig. The arguments are the keys and tables of a rig file.

    A lead in `wiring` may also be an `as_source`, an `as_meter` or a list of both, and the
    `thermometer` an `as_thermometer`.
    """
    sources, wires = dict(sources or {}), dict[str, object]()
    for lead, given in wiring.items():
        if isinstance(given, str | Mapping):
            wires[lead] = given
            continue
        wires[lead] = wire = dict[str, object]()
        for part in given if isinstance(given, list | tuple) else [given]:
            if not isinstance(part, Part) or part.driver is BridgedThermometer:
                raise InputError(f"wiring.{lead}: wrap the instrument in as_source or as_meter.")
            use = "source" if part.driver is BridgedSource else "meter"
            if use in wire:
                raise InputError(f"wiring.{lead}: a lead has one {use}.")
            wire |= {use: f"{lead} {use}", **part.wire}
            (sources if use == "source" else tables)[f"{lead} {use}"] = part.table(lead)
    tables["thermometer"] = (
        thermometer.table("the cryostat") if isinstance(thermometer, Part) else thermometer
    )
    rig = RigSettings(limits=dict(limits), wiring=wires, sources=sources, **tables)
    _check_resolutions(rig)
    return Rig(rig)


def _check_resolutions(rig: RigSettings) -> None:
    """Refuse a resolution that could hide more than a step, or a live electrode."""
    for lead, wire in rig.driven.items():
        table, step = rig.source_of(lead), rig.limits.step * wire.divider
        if table.names_code or not issubclass(source := table.driver_class, BridgedSource):
            continue
        if source.is_coarse and source.resolution > step:
            raise InputError(
                f"wiring.{lead}: a resolution of {source.resolution:g} V is more than the largest "
                f"step of a ramp, {step:g} V. Check its unit, or raise the limit `step`."
            )


def _positive(value: float | str, name: str, unit: str = "V") -> float:
    if unit == "V" and is_in_megavolts(value):
        raise InputError(f'{name} {value!r} is in megavolts; write millivolts like "500 mV".')
    number = parse_quantity(value, unit) if isinstance(value, str) else value
    if not number > 0:
        raise InputError(f"{name} should be above zero, not {value!r}.")
    return float(number)
