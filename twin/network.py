"""Freeze a network's description into arrays, drawing its disorder."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from protocols.arrays import Floats
from protocols.electrodes import PAPER_ELECTRODES
from protocols.errors import InputError, LimitError
from twin.layout import Indices, Layout, lay_out, nodes_of
from twin.network_settings import Capacitor, Junction, NetworkSettings, Spread
from twin.spheres import mutual_capacitance

DEFAULT_SUBSTRATE_CAPACITANCE = 0.28e-18
DEFAULT_OXIDE_THICKNESS = 35e-9
RESISTANCE_QUANTUM = 25812.807
OPEN_RATIO = 1000
"""A junction counts as open above this many times the resistance that most particles hang on."""


@dataclass(frozen=True, eq=False)
class Network:
    """Particles, junctions and capacitors in SI units.

    Nodes are the particles, then the electrodes: electrode k is node `particles + k`.

    Attributes
    ----------
    ends, capacitor_ends
        The two nodes of each junction and of each capacitor; shape (count, 2).
    offset_charge
        Of each particle, in e.
    positions
        (x, y) of each particle, in nominal distances between neighbours; None if unknown.
    field_matrices
        C and C_U of the leads from the field solver, which replace the nearest-neighbour model.
    electrodes
        The names of all electrodes, the gate included.
    gate
        The electrode that the substrate is; None if the substrate is grounded.
    """

    ends: Indices
    capacitance: Floats
    resistance: Floats
    substrate_capacitance: Floats
    offset_charge: Floats
    positions: Floats | None = None
    field_matrices: tuple[Floats, Floats] | None = None
    electrodes: tuple[str, ...] = PAPER_ELECTRODES
    gate: str | None = None
    capacitor_ends: Indices = field(default_factory=lambda: np.empty((0, 2), np.int64))
    capacitor_capacitance: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def particles(self) -> int:
        """The number of particles."""
        return len(self.substrate_capacitance)

    @property
    def node_names(self) -> list[str]:
        """p0, p1, ... and then the electrodes."""
        return [*(f"p{particle}" for particle in range(self.particles)), *self.electrodes]

    def node(self, electrode: str) -> int:
        """Return the node of an electrode."""
        return self.particles + self.electrodes.index(electrode)

    def touched(self, electrode: str) -> list[int]:
        """Return the particles to which an electrode has a junction."""
        at_electrode = (self.ends == self.node(electrode)).any(axis=1)
        return sorted(set(self.ends[at_electrode].min(axis=1).tolist()))

    def laplacian(self, strength: Floats, ends: Indices | None = None) -> Floats:
        """Return the nodal matrix, electrodes included, of one element across each junction.

        `ends` places the elements elsewhere.
        """
        nodes = self.particles + len(self.electrodes)
        matrix = np.zeros((nodes, nodes))
        first, second = (self.ends if ends is None else ends).T
        for here, there in ((first, second), (second, first)):
            np.add.at(matrix, (here, here), strength)
            np.add.at(matrix, (here, there), -strength)
        return matrix

    def with_floating(self, electrodes: Collection[str]) -> "Network":
        """Return the same nodes without the junctions and capacitors of these electrodes.

        A floating lead is taken for an ideal voltmeter: no current, and no capacitance.
        """
        if not electrodes:
            return self
        nodes = [self.node(name) for name in electrodes]
        junctions, capacitors = (
            ~np.isin(ends, nodes).any(axis=1) for ends in (self.ends, self.capacitor_ends)
        )
        matrices = self.field_matrices
        if matrices is not None:
            removed = matrices[1] * np.isin(self.particles + np.arange(matrices[1].shape[1]), nodes)
            matrices = (matrices[0] - np.diag(removed.sum(axis=1)), matrices[1] - removed)
        network = replace(
            self,
            ends=self.ends[junctions],
            capacitance=self.capacitance[junctions],
            resistance=self.resistance[junctions],
            capacitor_ends=self.capacitor_ends[capacitors],
            capacitor_capacitance=self.capacitor_capacitance[capacitors],
            field_matrices=matrices,
        )
        if network.ends.max(initial=0) < self.particles or not network._potentials_are_defined():
            raise LimitError(
                f"With {', '.join(sorted(electrodes))} floating, part of the network has no "
                "electrode left to fix its potential. Hold one of them at a voltage."
            )
        return network

    @cached_property
    def typical_resistance(self) -> float:
        """The mean resistance of the junctions that are not open, in ohm; it sets time scales."""
        return float(self.resistance[self.resistance <= self._open_above].mean())

    def warnings(self) -> list[str]:
        """Return the reasons to doubt that the model describes this network."""
        warnings, lowest = [], float(self.resistance.min())
        if lowest < 10 * RESISTANCE_QUANTUM:
            warnings.append(
                f"A junction resistance of {lowest / 1e3:.3g} kOhm is not well above h/e^2 = "
                "25.8 kOhm. The orthodox theory of sequential tunnelling fails there: do not "
                "trust the results."
            )
        access = self._access_resistance
        if len(cut_off := np.flatnonzero(np.isfinite(access) & (access > self._open_above))):
            others = f" and {len(cut_off) - 1} more" if len(cut_off) > 1 else ""
            warnings.append(
                f"Charge reaches p{cut_off[0]}{others} only through {access[cut_off[0]]:.3g} Ohm, "
                f"over {OPEN_RATIO:,} times what the other particles need. The twin does not wait "
                "for such slow charging, so it may be missed: set compression = false to follow it."
            )
        return warnings

    @cached_property
    def _open_above(self) -> float:
        reached = np.sort(self._access_resistance[np.isfinite(self._access_resistance)])
        return OPEN_RATIO * float(reached[(len(reached) - 1) // 2]) if len(reached) else math.inf

    @cached_property
    def _access_resistance(self) -> Floats:
        """For each particle, the largest resistance on its best path to any electrode."""
        return _bottlenecks(self.particles, self.ends, self.resistance)

    def _potentials_are_defined(self) -> bool:
        """Return whether a chain of capacitances leads from every particle to something fixed."""
        count = self.particles
        to_substrate = np.column_stack([np.arange(count), np.full(count, count)])
        ends = np.vstack([self.ends, self.capacitor_ends, to_substrate])
        sizes = np.hstack(
            [self.capacitance, self.capacitor_capacitance, self.substrate_capacitance]
        )
        return bool(np.isfinite(_bottlenecks(count, ends[sizes > 0], sizes[sizes > 0])).all())


def _bottlenecks(particles: int, ends: Indices, weights: Floats) -> Floats:
    """Return the largest weight on each particle's best path to an electrode; inf without one."""
    first, second = np.minimum(ends, particles).T
    best = np.append(np.full(particles, math.inf), 0.0)
    while True:
        before = best.copy()
        np.minimum.at(best, first, np.maximum(best[second], weights))
        np.minimum.at(best, second, np.maximum(best[first], weights))
        if np.array_equal(best, before):
            return best[:-1]


def build_network(settings: NetworkSettings) -> Network:
    """Return the arrays of a described network; equal settings give equal arrays."""
    count, spread = settings.particles, settings.spread or Spread()
    # One stream each, so that adding one kind of scatter leaves the others as they were.
    for_radius, for_resistance, for_offset = np.random.default_rng(spread.seed).spawn(3)
    relative_radius = _log_normal(for_radius, spread.radius, count)
    layout = lay_out(settings, relative_radius)
    ends, matrices = layout.ends, None
    resistance = _resistances(settings, ends)
    resistance *= _log_normal(for_resistance, spread.resistance, len(ends))
    if settings.field_solver and settings.lattice_size is not None:
        matrices = _solve_field(settings, settings.lattice_size)
        mutual = np.hstack([-matrices[0], matrices[1]])
        capacitance, substrate = mutual[ends[:, 0], ends[:, 1]], -mutual.sum(axis=1)
    else:
        capacitance = _capacitances(settings, layout, relative_radius)
        substrate = _substrate_capacitance(settings) * relative_radius
    capacitors = settings.capacitors or ()
    return Network(
        ends,
        capacitance,
        resistance,
        substrate,
        spread.offset_charge * for_offset.uniform(-1, 1, count) + settings.offset_charge,
        layout.positions,
        matrices,
        settings.electrode_names,
        settings.gate,
        nodes_of(capacitors, settings),
        np.array([capacitor.capacitance for capacitor in capacitors], float),
    )


def as_graph(network: Network) -> NetworkSettings:
    """Return settings that state every element of a network, however it was first described."""
    if network.field_matrices is not None:
        raise InputError(
            "A twin with field_solver = true couples all its particles, so it cannot be written "
            "as a graph. Remove that key."
        )
    names = network.node_names
    junctions = [
        Junction(between=(names[first], names[second]), capacitance=size, resistance=resistance)
        for (first, second), size, resistance in zip(
            network.ends, network.capacitance, network.resistance, strict=True
        )
    ]
    capacitors = [
        Capacitor(between=(names[first], names[second]), capacitance=size)
        for (first, second), size in zip(
            network.capacitor_ends, network.capacitor_capacitance, strict=True
        )
    ]
    positions = None if network.positions is None else network.positions.round(4).tolist()
    return NetworkSettings(
        electrodes=tuple(name for name in network.electrodes if name != network.gate),
        gate=network.gate,
        junctions=tuple(junctions),
        capacitors=tuple(capacitors) or None,
        substrate_capacitance=tuple(network.substrate_capacitance),
        offset_charge=tuple(network.offset_charge),
        positions=positions,
    )


def _log_normal(generator: np.random.Generator, relative_deviation: float, count: int) -> Floats:
    width = math.sqrt(math.log1p(relative_deviation**2))
    return generator.lognormal(-(width**2) / 2, width, count)


def _with_listed(settings: NetworkSettings, key: str, default: float, count: int) -> Floats:
    if settings.junctions is None:
        return np.full(count, default)
    listed = (getattr(junction, key) for junction in settings.junctions)
    return np.array([default if value is None else value for value in listed])


def _resistances(settings: NetworkSettings, ends: Indices) -> Floats:
    resistance = _with_listed(settings, "resistance", settings.resistance, len(ends))
    if disorder := settings.disorder:
        drawn = np.random.default_rng(disorder.seed).random(len(ends)) < disorder.fraction
        resistance[drawn & (ends.max(axis=1) < settings.particles)] *= disorder.contrast
    return resistance


def _capacitances(settings: NetworkSettings, layout: Layout, relative_radius: Floats) -> Floats:
    """Return each junction's stated capacitance, scaled by its own radii and gap."""
    radius, permittivity = settings.radius, settings.permittivity
    two_spheres = float(mutual_capacitance(radius, radius, settings.gap, permittivity))
    default = settings.junction_capacitance or two_spheres
    capacitance = _with_listed(settings, "capacitance", default, len(layout.ends))
    if np.any(relative_radius != 1) or layout.gaps is not None:
        electrodes = np.ones(len(settings.electrode_names))
        first, second = radius * np.append(relative_radius, electrodes)[layout.ends].T
        gaps = settings.gap if layout.gaps is None else layout.gaps
        capacitance *= mutual_capacitance(first, second, gaps, permittivity) / two_spheres
    return capacitance


def _substrate_capacitance(settings: NetworkSettings) -> Floats:
    if settings.oxide_thickness is None:
        return np.array(settings.substrate_capacitance or DEFAULT_SUBSTRATE_CAPACITANCE)
    from twin.field import oxide_capacitance

    geometry = (settings.radius, settings.gap, settings.permittivity)
    return np.array(oxide_capacitance(*geometry, settings.oxide_thickness))


def _solve_field(settings: NetworkSettings, size: int) -> tuple[Floats, Floats]:
    from twin.field import lattice_matrices

    geometry = (settings.radius, settings.gap, settings.permittivity)
    return lattice_matrices(size, *geometry, settings.oxide_thickness or DEFAULT_OXIDE_THICKNESS)
