"""Commission a rig: identify its instruments, bring it to zero, or measure it on a resistor."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from instruments.rig import Rig, RigSettings
from instruments.rig.commissioning import (
    ChainMeasurement,
    Inspection,
    inspect_rack,
    measure_chain,
    probe_voltage,
    resistor_roles,
)
from nanotwin.loading import load_device
from protocols.errors import InputError
from protocols.units import format_quantity, parse_quantity

MEASURED_UNITS = {
    "gain": "V/A",
    "offset": "A",
    "noise": "A/sqrt(Hz)",
    "bandwidth": "Hz",
    "stray_capacitance": "F",
}


@dataclass(frozen=True)
class CheckResult:
    """What `check` found.

    Attributes
    ----------
    found
        Each instrument's identity or fault, and each electrode's state; None after `zero`.
    measured
        The read-out's figures, if a resistor was given and every instrument answered.
    zeroed
        The electrodes that were confirmed at zero.
    """

    settings: RigSettings
    warnings: list[str]
    found: Inspection | None = None
    measured: ChainMeasurement | None = None
    zeroed: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every instrument that was asked has answered as it should."""
        return not (self.found and self.found.faults)

    def to_dict(self) -> dict[str, object]:
        """Return all of it as plain values in SI units."""
        values: dict[str, object] = {"ok": self.ok, "warnings": self.warnings}
        if (found := self.found) is None:
            return values | {"zeroed": list(self.zeroed)}
        values["instruments"] = [
            {
                "name": name,
                "model": table.model,
                "resource": table.resource,
                "identity": found.identities[name],
                "fault": found.faults.get(name),
            }
            for name, table in self.settings.instruments().items()
        ]
        values["electrodes"] = {name: asdict(output) for name, output in found.outputs.items()}
        if self.measured is not None:
            values["sign"] = self.measured.sign
            for name in (*MEASURED_UNITS, "calibration"):
                values[name], values[f"{name}_error"] = getattr(self.measured, name)
        return values


def check(
    rig: Rig | Path | str,
    *,
    zero: bool = False,
    resistor: float | str | None = None,
    input: str | None = None,
    output: str | None = None,
    announce: Callable[[str], None] | None = None,
) -> CheckResult:
    """Identify each instrument of a rig and read its outputs, changing none unless asked to.

    Parameters
    ----------
    zero
        Instead, ramp every electrode to zero, or raise `DeviceError`. Only the sources and the
        amplifier must answer.
    resistor
        The value, such as "1 GOhm", of a resistor in place of the chip. Voltages are then applied
        to measure the read-out, and end at zero.
    input, output
        The leads at its ends; by default the first with a source, and the first that is read.
    announce
        Is told what is about to be applied to the resistor.
    """
    device = load_device(rig) if isinstance(rig, Path | str) else rig
    if not isinstance(device, Rig):
        raise InputError(f'{rig} is not a rig (kind = "rig"); for a twin, use `describe`.')
    settings = device.description
    if resistor is None:
        if input or output:
            raise InputError("input and output name the ends of a resistor; give its value too.")
        if zero:
            return CheckResult(settings, device.zero(), zeroed=tuple(settings.driven))
        found = inspect_rack(settings)
        return CheckResult(settings, found.warnings, found)
    resistance = _resistance(resistor)
    roles = resistor_roles(settings, input, output)
    voltage = format_quantity(probe_voltage(settings, resistance, roles), "V")
    found = inspect_rack(settings)
    if found.faults:
        return CheckResult(settings, found.warnings, found)
    if announce is not None:
        announce(f"Measuring from {roles.input} to {roles.output}, with up to {voltage}.")
    measured = measure_chain(settings, resistance, roles)
    return CheckResult(settings, found.warnings + measured.warnings, found, measured)


def _resistance(value: float | str) -> float:
    try:
        return parse_quantity(value, "Ohm") if isinstance(value, str) else value
    except InputError as error:
        raise InputError(f"resistor: {error}") from None
