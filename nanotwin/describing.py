"""Describe a device without measuring: a twin's electrostatics, or a rig's limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from nanotwin.loading import load_device
from nanotwin.report import Page
from nanotwin.report.text_tables import Table, settings_table
from protocols.arrays import Floats
from protocols.device import Device
from protocols.electrodes import Ability
from protocols.errors import InputError
from protocols.outline import outline_of
from protocols.units import format_quantity, si_prefix
from twin.device import Twin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_PRINTED_MATRIX = 25
_MOST_LISTED_PARTICLES = 6


def describe(device: Device | Path | str | None = None, *, matrices: bool = False) -> "Description":
    """Return what is known of a device before anything is measured. No instrument is touched.

    Parameters
    ----------
    device
        A twin, a rig or a file of either; by default the 9 x 9 twin.
    matrices
        Also give a twin's C, C_U and coupling matrix, and the conductances between its electrodes.

    Examples
    --------
    >>> round(describe().to_dict()["threshold"] * 1e3, 2)
    19.5
    """
    described = load_device(device) if device is None or isinstance(device, Path | str) else device
    if not isinstance(described, Device):
        raise InputError(f"The device is a Twin, a Rig or a file's path, not {device!r:.60}.")
    if isinstance(described, Twin):
        return TwinDescription(described, matrices)
    if matrices:
        raise InputError("A rig's matrices are not known; they need a twin file.")
    return Description(described)


@dataclass(frozen=True, repr=False)
class Description:
    """The electrodes, limits and settings of any device."""

    device: Device

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the description."""
        return list(outline_of(self.device).warnings)

    def to_dict(self) -> dict[str, object]:
        """Return all facts in SI units; lists follow the order of "electrodes"."""
        outline = outline_of(self.device)
        capabilities = outline.capabilities
        return {
            "electrodes": list(capabilities.names),
            "abilities": [sorted(map(str, each.abilities)) for each in capabilities.electrodes],
            "threshold": capabilities.threshold,
            "voltage_limits": list(capabilities.voltage_limits),
            **dict.fromkeys(("junction_capacitance", "screening_length", "singular_values")),
            "settings": outline.settings,
        }

    def tables(self) -> list[Table]:
        """Return the facts as tables of text."""
        outline = outline_of(self.device)
        limits = [
            (
                electrode.name,
                format_quantity(electrode.limit, "V"),
                ", ".join(each for each in Ability if each in electrode.abilities) or "nothing",
            )
            for electrode in outline.capabilities.electrodes
        ]
        return [
            Table(("electrode", "limit", "can"), limits, "Voltage limits at the chip"),
            settings_table(outline.settings, "Settings, in SI units"),
        ]

    def figures(self) -> dict[str, "Figure"]:
        """Return pictures by title; only a twin has one."""
        return {}

    def __repr__(self) -> str:
        return "\n\n".join(map(_as_text, self.tables()))

    def _repr_html_(self) -> str:
        page = Page("Device")
        for table in self.tables():
            page.table(*table)
        page.figures(self.figures())
        return page.html(fragment=True)


@dataclass(frozen=True, repr=False)
class TwinDescription(Description):
    """A twin's network and electrostatics."""

    device: Twin
    matrices: bool = False

    @property
    def warnings(self) -> list[str]:
        warnings = self.device.network.warnings()
        if (count := len(self.device.member_networks)) > 1:
            warnings.append(
                f"This is the first of {count} fitted networks that give the same currents. Its "
                "elements are no measurements, except those that the fit's report calls determined."
            )
        return warnings

    def to_dict(self) -> dict[str, object]:
        network, electrostatics = self.device.network, self.device.electrostatics
        facts: dict[str, object] = {
            "particles": network.particles,
            "junctions": len(network.ends),
            "capacitors": len(network.capacitor_ends),
            "electrodes": list(network.electrodes),
            "gate": network.gate,
            "touched_particles": [network.touched(name) for name in network.electrodes],
            "temperature": self.device.description.temperature,
            "threshold": electrostatics.threshold,
            "thresholds": electrostatics.thresholds.tolist(),
            "junction_capacitance": electrostatics.junction_capacitance,
            "substrate_capacitance": float(network.substrate_capacitance.mean()),
            "resistance": float(network.resistance.mean()),
            "screening_length": electrostatics.screening_length,
            "ohmic_conductance": electrostatics.ohmic_conductance,
            "ohmic_conductances": electrostatics.ohmic_conductances.tolist(),
            "singular_values": electrostatics.singular_values.tolist(),
            "warnings": self.warnings,
        }
        if self.matrices:
            facts["capacitance_matrix"] = electrostatics.capacitance
            facts["electrode_capacitance_matrix"] = electrostatics.electrode_capacitance
            facts["coupling_matrix"] = electrostatics.coupling
        return facts

    def tables(self) -> list[Table]:
        tables = [self._overview(), self._electrodes()]
        return [*tables, *self._matrices()] if self.matrices else tables

    def figures(self) -> dict[str, "Figure"]:
        from nanotwin.plots.network import network_figure

        return {"Network": network_figure(self.device)}

    def _overview(self) -> Table:
        network, electrostatics = self.device.network, self.device.electrostatics
        quantities = {
            "temperature": (self.device.description.temperature, "K"),
            "threshold": (electrostatics.threshold, "V"),
            "lowest threshold of a particle": (electrostatics.thresholds.min(), "V"),
            "mean junction capacitance C_ij": (electrostatics.junction_capacitance, "F"),
            "mean substrate capacitance C_i": (network.substrate_capacitance.mean(), "F"),
            "mean resistance R": (network.resistance.mean(), "Ohm"),
            "screening length": (electrostatics.screening_length, "lattice spacings"),
            "ohmic conductance, U0 to U7": (electrostatics.ohmic_conductance, "S"),
        }
        rows = [
            (name, format_quantity(value, unit))
            for name, (value, unit) in quantities.items()
            if not math.isnan(value)
        ]
        spectrum = " ".join(map("{:.3f}".format, electrostatics.singular_values))
        counts = (_counted(network.particles, "particle"), _counted(len(network.ends), "junction"))
        title = "Twin of {} and {}".format(*counts)
        return Table(("", ""), [*rows, ("singular values of the coupling", spectrum)], title)

    def _electrodes(self) -> Table:
        network, electrostatics = self.device.network, self.device.electrostatics
        capacitances = electrostatics.electrode_capacitance.sum(axis=0)
        conductances = electrostatics.ohmic_conductances.sum(axis=1)
        rows = [
            (
                name,
                "none: the back gate" if name == network.gate else _listed(network.touched(name)),
                format_quantity(capacitance, "F"),
                format_quantity(conductance, "S"),
            )
            for name, capacitance, conductance in zip(
                network.electrodes, capacitances, conductances, strict=True
            )
        ]
        headers = ("electrode", "junctions to", "capacitance", "ohmic conductance to the others")
        return Table(headers, rows, "Electrodes")

    def _matrices(self) -> Iterator[Table]:
        network, electrostatics = self.device.network, self.device.electrostatics
        particles, electrodes = network.node_names[: network.particles], list(network.electrodes)
        yield _matrix("C (aF)", electrostatics.capacitance / 1e-18, particles, particles)
        to_electrodes = electrostatics.electrode_capacitance / 1e-18
        yield _matrix("C_U (aF)", to_electrodes, particles, electrodes)
        yield _matrix("Coupling M", electrostatics.coupling, particles, electrodes)
        scale, prefix = si_prefix(electrostatics.ohmic_conductances.max())
        conductances = electrostatics.ohmic_conductances / scale
        yield _matrix(f"Ohmic conductance ({prefix}S)", conductances, electrodes, electrodes)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _listed(particles: list[int]) -> str:
    if len(particles) > _MOST_LISTED_PARTICLES:
        return _counted(len(particles), "particle")
    return " ".join(f"p{particle}" for particle in particles) or "none"


def _matrix(title: str, values: Floats, rows: list[str], columns: list[str]) -> Table:
    shown = values[:_LONGEST_PRINTED_MATRIX, :_LONGEST_PRINTED_MATRIX] + 0.0
    lines = [(name, *map("{:.4g}".format, row)) for name, row in zip(rows, shown, strict=False)]
    cut = "" if shown.shape == values.shape else ", first entries; the JSON output has all"
    return Table(("", *columns[: shown.shape[1]]), lines, title + cut)


def _as_text(table: Table) -> str:
    lines = [table.headers, *table.rows] if any(table.headers) else table.rows
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    padded = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join([table.title, *padded])
