"""Check that the tables of a rig file fit each other."""

import math
from collections.abc import Container
from typing import TYPE_CHECKING

from instruments.drivers import Source
from instruments.drivers.source_meters import SourceMeter
from instruments.rig.limits import Limits
from instruments.rig.readout import READOUTS
from instruments.rig.wiring import AMPLIFIER
from protocols.electrodes import require_known

if TYPE_CHECKING:
    from instruments.rig.settings import RigSettings


def check_rig(rig: "RigSettings") -> None:
    """Raise `ValueError` at the first conflict that can be seen without running a driver."""
    _check_instruments(rig)
    _check_sources(rig)
    _check_meters(rig)
    if taken := rig.wiring.keys() & Limits.model_fields.keys():
        raise ValueError(f"wiring: {taken.pop()!r} is a key of [limits]; choose another name")
    for name in rig.limits.own:
        require_known([name], list(rig.leads), f"limits: unknown key {name!r}")
    check_against_sources(rig, rig.tables.keys() - set(rig.unread_drivers))


def _check_instruments(rig: "RigSettings") -> None:
    roles = {"generator", AMPLIFIER, "switch", "thermometer", "ground", "open", *rig.readouts}
    if taken := roles & rig.sources.keys():
        raise ValueError(f"sources: {taken.pop()!r} names a role; choose another name")
    if rig.temperature is not None and rig.thermometer is not None:
        raise ValueError("temperature: is for a rig without a thermometer; remove one of them")
    seen: dict[str, str] = {}
    for name, table in rig.instruments().items():
        if table.address and (other := seen.setdefault(table.address, name)) != name:
            raise ValueError(f"{other} and {name} have the same resource; correct one of them")


def _check_sources(rig: "RigSettings") -> None:
    names = [name for name, table in rig.tables.items() if issubclass(table.role, Source)]
    seen: dict[tuple[str | None, int], str] = {}
    for electrode, wire in rig.driven.items():
        key = f"wiring.{electrode}"
        if wire.source not in names:
            known = ", ".join(names) or "none"
            raise ValueError(f"{key}: no source is named {wire.source!r}; known: {known}")
        if (other := seen.setdefault((wire.source, wire.channel), electrode)) != electrode:
            raise ValueError(f"{key}: {other} is on the same channel; give each its own")
    # A source without a wire would be neither watched nor ramped down. A read-out, such as a
    # lock-in, may leave its own output unused.
    used = {source for source, _ in seen} | rig.readouts.keys()
    if idle := [name for name in names if name not in used]:
        raise ValueError(f"wiring: no electrode is wired to {idle[0]}; wire it or remove it")


def _check_meters(rig: "RigSettings") -> None:
    if rig.amplifier is None and not rig.readouts:
        raise ValueError(
            "nothing reads the chip; add a table for one of the read-outs "
            + ", ".join(READOUTS.entries())
        )
    meters = [*([AMPLIFIER] if rig.amplifier else []), *rig.readouts]
    for electrode, wire in rig.wiring.items():
        if wire.meter not in (None, *meters):
            raise ValueError(
                f"wiring.{electrode}: no table is named {wire.meter!r}; a lead can be read by "
                f'{" or ".join(meters)}, or be "ground" or "open"'
            )
    if not any(map(rig.leads_on, meters)) or (rig.amplifier and not rig.leads_on(AMPLIFIER)):
        raise ValueError(f'wiring: name the lead that is read, like D = "{meters[0]}"')
    _check_switch(rig)
    for name, table in rig.readouts.items():
        READOUTS.get(table.readout).check_wiring(name, rig)


def _check_switch(rig: "RigSettings") -> None:
    shared = rig.leads_on(AMPLIFIER)
    if rig.switch is None:
        if len(shared) > 1 or shared.keys() & rig.driven.keys():
            raise ValueError(
                f"wiring: the amplifier can read {' and '.join(shared)} only through a "
                "[switch]; without one it takes a single lead, which has no source"
            )
        return
    ports = {wire.port for wire in shared.values()}
    if not shared or None in ports or len(ports) < len(shared):
        raise ValueError(
            "wiring: give each lead on the [switch] a port of its own, like "
            '{ source = "dac", meter = "amplifier", port = 1 }'
        )


def check_against_sources(rig: "RigSettings", loaded: Container[str | None]) -> None:
    """Raise `ValueError` for what the sources cannot give or guard, as far as they are loaded."""
    largest = dict.fromkeys(rig.driven, math.inf)
    for electrode, wire in rig.driven.items():
        if wire.source in loaded:
            driver = rig.source_of(electrode).driver_class
            largest[electrode] = driver.max_voltage
            if wire.channel > (count := driver.channel_count):
                raise ValueError(f"wiring.{electrode}: {wire.source} has no channel above {count}")
            if issubclass(driver, SourceMeter) and wire.source in rig.sources:
                raise ValueError(
                    f"sources.{wire.source}: a source meter needs its compliance set and watched; "
                    f'call its table [{wire.source}], and add readout = "source_meter" and a '
                    "compliance"
                )
    most = max(largest.values(), default=math.inf)
    stated = {f"{name}.voltage": own.voltage for name, own in rig.limits.own.items()}
    for key, limit in ({"voltage": rig.limits.voltage} | stated).items():
        if limit is not None and limit > most:
            raise ValueError(
                f"limits.{key}: {limit:g} V is more than any of the sources gives, {most:g} V, "
                "so it would protect nothing; check its unit, and state what the chip can bear"
            )
