"""`nanotwin check`: commission a rig."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
    from instruments.rig import Rig, RigSettings
    from instruments.rig.commissioning import ChainMeasurement, Survey

_MEASURED = {
    "gain": "V/A",
    "offset": "A",
    "noise": "A/sqrt(Hz)",
    "bandwidth": "Hz",
    "stray_capacitance": "F",
}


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
    from instruments.rig import Rig, commissioning
    from nanotwin.loading import load_device

    device = load_device(rig)
    if not isinstance(device, Rig):
        raise InputError(f'{rig} is not a rig file (kind = "rig"); for a twin, use `describe`.')
    settings, measured = device.description, None
    resistance = None if resistor is None else parse_resistor(resistor)
    if resistance is None and (input or output):
        raise InputError("--input and --output name the ends of a resistor; add --resistor.")
    if zero and resistance is None:
        _zero(device, json)
        return
    if resistance is not None:
        roles = commissioning.resistor_roles(settings, input, output)
        voltage = commissioning.probe_voltage(settings, resistance, roles)
    found = commissioning.survey(settings)
    if not json:
        _print_survey(settings, found)
    print_warnings(found.warnings)
    if resistance is not None and not found.faults:
        volts = format_quantity(voltage, "V")
        print_note(f"Measuring from {roles.input} to {roles.output}, with up to {volts}.")
        measured = commissioning.measure_chain(settings, resistance, roles)
        print_warnings(measured.warnings)
    if json:
        print_json(_json_values(settings, found, measured))
    elif measured is not None:
        _print_measurement(measured)
    if found.faults:
        raise DeviceError("\n".join(found.faults.values()))


def _zero(rig: "Rig", json: bool) -> None:
    warnings, names = rig.zero(), list(rig.description.driven)
    if json:
        print_json({"ok": True, "zeroed": names, "warnings": warnings})
    else:
        print_text(f"Confirmed at zero: {', '.join(names)}.")


def parse_resistor(text: str) -> float:
    """Return the value of --resistor, in ohm."""
    try:
        return parse_quantity(text, "Ohm")
    except InputError as error:
        raise InputError(f"--resistor: {error}") from None


def _print_survey(settings: "RigSettings", found: "Survey") -> None:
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
    facts = {"sign": f"{measured.sign:+d}"}
    for name, unit in _MEASURED.items():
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
        text = format_quantity(getattr(measured, name).value, _MEASURED[name])
        if text != "undefined":
            print_text(f'{name} = "{text}"')


def _json_values(
    settings: "RigSettings", found: "Survey", measured: "ChainMeasurement | None"
) -> dict[str, Any]:
    values: dict[str, Any] = {
        "ok": not found.faults,
        "instruments": [
            {
                "name": name,
                "model": table.model,
                "resource": table.resource,
                "identity": found.identities[name],
                "fault": found.faults.get(name),
            }
            for name, table in settings.instruments().items()
        ],
        "electrodes": {name: asdict(output) for name, output in found.outputs.items()},
        "warnings": found.warnings + (measured.warnings if measured else []),
    }
    if measured is not None:
        values["sign"] = measured.sign
        for name in (*_MEASURED, "calibration"):
            values[name], values[f"{name}_error"] = getattr(measured, name)
    return values
