"""`nanotwin check`: commission a rig."""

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
    from instruments.rig import RigSettings
    from instruments.rig.commissioning import ChainMeasurement, Survey

_MEASURED = {
    "gain": "V/A",
    "offset": "A",
    "noise": "A/sqrt(Hz)",
    "bandwidth": "Hz",
    "stray_capacitance": "F",
}


def command(rig: Path, /, *, resistor: str | None = None, json: bool = False) -> None:
    """Identify each instrument of a rig and read its outputs, changing none.

    Parameters
    ----------
    rig
        The rig file.
    resistor
        The value, such as "1 GOhm", of a resistor from U0 to U7 in place of the chip. Voltages
        are then applied to measure gain, sign, offset, noise and bandwidth.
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
    voltage = None if resistance is None else commissioning.probe_voltage(settings, resistance)
    found = commissioning.survey(settings)
    if not json:
        _print_survey(settings, found)
    print_warnings(found.warnings)
    if resistance is not None and not found.faults:
        print_note(f"Measuring with up to {format_quantity(voltage, 'V')} on U0.")
        measured = commissioning.measure_chain(settings, resistance)
        print_warnings(measured.warnings)
    if json:
        print_json(_json_values(settings, found, measured))
    elif measured is not None:
        _print_measurement(settings, measured)
    if found.faults:
        raise DeviceError("\n".join(found.faults.values()))


def parse_resistor(text: str) -> float:
    """Return the value of --resistor, in ohm."""
    try:
        return parse_quantity(text, "Ohm")
    except InputError as error:
        raise InputError(f"--resistor: {error}") from None


def _print_survey(settings: "RigSettings", found: "Survey") -> None:
    instruments = [
        (name, table.resource, "FAILED" if name in found.faults else found.identities[name])
        for name, table in settings.instruments().items()
    ]
    if settings.amplifier.resource is None:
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


def _print_measurement(settings: "RigSettings", measured: "ChainMeasurement") -> None:
    facts = {"sign": f"{measured.sign:+d}"}
    for name, unit in _MEASURED.items():
        value, error = getattr(measured, name)
        facts[name.replace("_", " ")] = format_quantity(value, unit, error)
    print_facts(facts, "The amplifier as measured")
    print_text("For the [amplifier] table of the rig file:")
    print_text(f"sign = {measured.sign}")
    print_text(f"calibration = {measured.gain.value / settings.amplifier.nominal_gain:#.5g}")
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
        for name in _MEASURED:
            values[name], values[f"{name}_error"] = getattr(measured, name)
    return values
