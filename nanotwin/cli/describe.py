"""`nanotwin describe`: a twin's electrostatics, or a rig's limits."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from nanotwin.cli import output
from protocols.errors import InputError
from protocols.units import format_quantity

if TYPE_CHECKING:
    from protocols.device import Device
    from twin.device import Twin

_LONGEST_PRINTED_MATRIX = 25


def command(
    device: Path | None = None,
    /,
    *,
    plot: Path | None = None,
    no_plot: bool = False,
    matrices: bool = False,
    json: bool = False,
) -> None:
    """Show a twin's electrostatics, or a rig's limits. No instrument is touched.

    Parameters
    ----------
    device
        A twin or rig file; by default the 9 x 9 twin.
    plot
        The PNG picture of the network to create; by default a fresh name under runs/.
    no_plot
        Save no picture. With --json, none is saved unless --plot names it.
    matrices
        Also give C, C_U and the coupling matrix.
    json
        Print one JSON object in SI units.
    """
    from nanotwin.loading import load_device
    from nanotwin.report import require_new
    from twin.device import Twin

    if plot is not None:
        require_new(plot)
    described = load_device(device)
    if not isinstance(described, Twin):
        if plot is not None or matrices:
            raise InputError(f"{device} is a rig; --plot and --matrices need a twin file.")
        _describe_rig(described, json)
        return
    facts = _twin_facts(described, matrices)
    if json:
        output.print_json(facts)
    else:
        _print_twin(facts)
    output.print_warnings(facts["warnings"])
    if plot is not None or not (json or no_plot):
        _save_picture(described, plot, device.stem if device else "default")


def _twin_facts(twin: "Twin", matrices: bool) -> dict[str, Any]:
    network, electrostatics = twin.network, twin.electrostatics
    facts = {
        "particles": network.particles,
        "junctions": len(network.ends),
        "temperature": twin.description.temperature,
        "threshold": electrostatics.threshold,
        "thresholds": electrostatics.thresholds,
        "junction_capacitance": electrostatics.junction_capacitance,
        "substrate_capacitance": network.substrate_capacitance.mean(),
        "resistance": network.resistance.mean(),
        "screening_length": electrostatics.screening_length,
        "ohmic_conductance": electrostatics.ohmic_conductance,
        "singular_values": electrostatics.singular_values,
        "warnings": network.warnings(),
    }
    if matrices:
        facts["capacitance_matrix"] = electrostatics.capacitance
        facts["electrode_capacitance_matrix"] = electrostatics.electrode_capacitance
        facts["coupling_matrix"] = electrostatics.coupling
    return facts


def _print_twin(facts: dict[str, Any]) -> None:
    def shown(key: str, unit: str) -> str:
        return format_quantity(facts[key], unit)

    output.print_facts(
        {
            "temperature": shown("temperature", "K"),
            "threshold": shown("threshold", "V"),
            "lowest threshold of a particle": format_quantity(facts["thresholds"].min(), "V"),
            "mean junction capacitance C_ij": shown("junction_capacitance", "F"),
            "mean substrate capacitance C_i": shown("substrate_capacitance", "F"),
            "mean resistance R": shown("resistance", "Ohm"),
            "screening length": shown("screening_length", "lattice spacings"),
            "ohmic conductance, U0 to U7": shown("ohmic_conductance", "S"),
            "singular values of the coupling": " ".join(
                map("{:.3f}".format, facts["singular_values"])
            ),
        },
        f"Twin of {facts['particles']} particles and {facts['junctions']} junctions",
    )
    for key, title, scale, column in (
        ("capacitance_matrix", "C (aF)", 1e-18, "p"),
        ("electrode_capacitance_matrix", "C_U (aF)", 1e-18, "U"),
        ("coupling_matrix", "Coupling M", 1.0, "U"),
    ):
        if key in facts:
            matrix = facts[key][:_LONGEST_PRINTED_MATRIX, :_LONGEST_PRINTED_MATRIX] / scale + 0.0
            cut = ", first rows; --json gives all" if len(matrix) < facts["particles"] else ""
            rows = [(f"p{i}", *map("{:.4g}".format, row)) for i, row in enumerate(matrix)]
            headers = ["", *(f"{column}{i}" for i in range(matrix.shape[1]))]
            output.print_table(headers, rows, title + cut)


def _save_picture(twin: "Twin", path: Path | None, name: str) -> None:
    from nanotwin.plots.network import network_figure
    from nanotwin.report import fresh_path, write_new
    from protocols.plots.style import to_png

    path = path or fresh_path(Path("runs") / f"network-{name}.png")
    output.print_note(f"Saved {write_new(path, to_png(network_figure(twin)))}")


def _describe_rig(rig: "Device", json: bool) -> None:
    from nanotwin.report.text_tables import settings_table

    capabilities = rig.capabilities
    if json:
        unknown = dict.fromkeys(("junction_capacitance", "screening_length", "singular_values"))
        limits = {
            "threshold": capabilities.threshold,
            "voltage_limits": capabilities.voltage_limits,
        }
        output.print_json(limits | unknown | {"settings": rig.settings()})
        return
    printed = {
        f"U{electrode}": format_quantity(limit, "V")
        for electrode, limit in enumerate(capabilities.voltage_limits)
    }
    output.print_facts(printed, "Voltage limits at the chip")
    output.print_table(*settings_table(rig.settings(), "Settings, in SI units"))
