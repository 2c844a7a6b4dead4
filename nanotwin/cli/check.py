"""`nanotwin check`: commission a rig."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from nanotwin.cli.output import (
    print_facts,
    print_json,
    print_note,
    print_table,
    print_text,
    print_warnings,
)
from protocols.errors import DeviceError, InputError
from protocols.units import format_quantity, parse_quantity

if TYPE_CHECKING:
    from instruments.rig import RigSettings
    from instruments.rig.commissioning import ChainMeasurement, Inspection


def command(
    rig: Path,
    /,
    *,
    zero: bool = False,
    resistor: str | None = None,
    input: str | None = None,
    output: str | None = None,
    json: bool = False,
) -> None:
    """Identify each instrument of a rig and read its outputs, changing none unless asked to.

    Parameters
    ----------
    rig
        The rig file.
    zero
        Ramp every electrode to zero and confirm it. Only the sources and the amplifier must answer.
    resistor
        The value, such as "1 GOhm", of a resistor in place of the chip. Voltages are then applied
        to measure gain, sign, offset, noise and bandwidth.
    input
        The lead that drives the resistor; by default U0, or else the first with a source.
    output
        The lead at the resistor's other end; by default the first whose current is read.
    json
        Print one JSON object in SI units.
    """
    from instruments.rig.resolution import idle_warnings
    from nanotwin.checking import check

    ohms = None if resistor is None else parse_resistor(resistor)
    result = check(rig, zero=zero, resistor=ohms, input=input, output=output, announce=print_note)
    if json:
        print_json(result.to_dict())
    elif result.found is None:
        but = ", but for the sine named above" if idle_warnings(result.settings) else ""
        print_text(f"Confirmed at zero{but}: {', '.join(result.zeroed)}.")
    else:
        _print_inspection(result.settings, result.found)
        if result.measured is not None:
            _print_measurement(result.measured)
    if result.found is not None:
        print_warnings(result.warnings)
        if result.found.faults:
            raise DeviceError("\n".join(result.found.faults.values()))


def parse_resistor(text: str) -> float:
    """Return the value of --resistor, in ohm."""
    try:
        return parse_quantity(text, "Ohm")
    except InputError as error:
        raise InputError(f"--resistor: {error}") from None


def _print_inspection(settings: "RigSettings", found: "Inspection") -> None:
    instruments = [
        (name, table.resource or "", "FAILED" if name in found.faults else found.identities[name])
        for name, table in settings.instruments().items()
    ]
    if settings.amplifier and not settings.amplifier.has_link:
        instruments.append(("amplifier", "set by hand", settings.amplifier.model))
    print_table(("instrument", "resource", "identity"), instruments)
    electrodes = [
        (
            name,
            settings.wiring[name].source,
            "on" if output.enabled else "off",
            format_quantity(output.level, "V"),
            f"+-{format_quantity(output.swing, 'V')}" if output.swing else "none",
            format_quantity(settings.limits.voltage_of(name), "V"),
        )
        for name, output in found.outputs.items()
    ]
    if electrodes:
        print_table(("electrode", "source", "output", "level", "wave", "limit"), electrodes)


def _print_measurement(measured: "ChainMeasurement") -> None:
    from nanotwin.checking import MEASURED_UNITS

    facts = {"sign": f"{measured.sign:+d}"}
    for name, unit in MEASURED_UNITS.items():
        value, error = getattr(measured, name)
        facts[name.replace("_", " ")] = format_quantity(value, unit, error)
    if math.isnan(measured.gain.value):
        ratio = format_quantity(measured.calibration.value, "", measured.calibration.error)
        known = {name: text for name, text in facts.items() if text != "undefined"}
        print_facts({"current read over current expected": ratio} | known, "The meter as measured")
        return
    print_facts(facts, "The amplifier as measured")
    print_text("For the [amplifier] table of the rig file:")
    print_text(f"sign = {measured.sign}")
    print_text(f"calibration = {measured.calibration.value:#.5g}")
    for name in ("offset", "noise", "bandwidth"):
        text = format_quantity(getattr(measured, name).value, MEASURED_UNITS[name])
        if text != "undefined":
            print_text(f'{name} = "{text}"')
