"""Freeze a network's description into arrays, drawing its disorder."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Floats
from protocols.stimulus import ELECTRODES
from twin.settings import NetworkSettings, Spread
from twin.spheres import mutual_capacitance

DEFAULT_SUBSTRATE_CAPACITANCE = 0.28e-18
DEFAULT_OXIDE_THICKNESS = 35e-9
RESISTANCE_QUANTUM = 25812.807

Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Network:
    """Particles and junctions in SI units. Nodes are the particles, then U0 to U7.

    Attributes
    ----------
    ends
        The two nodes of each junction; shape (junctions, 2).
    offset_charge
        Of each particle, in e.
    positions
        (x, y) of each particle of a lattice, in lattice spacings; None for a graph.
    field_matrices
        C and C_U from the field solver, where they replace the nearest-neighbour model.
    """

    ends: Indices
    capacitance: Floats
    resistance: Floats
    substrate_capacitance: Floats
    offset_charge: Floats
    positions: Floats | None = None
    field_matrices: tuple[Floats, Floats] | None = None

    @property
    def particles(self) -> int:
        """The number of particles."""
        return len(self.substrate_capacitance)

    def laplacian(self, strength: Floats) -> Floats:
        """Return the nodal matrix, electrodes included, of one element across each junction."""
        nodes = self.particles + len(ELECTRODES)
        matrix = np.zeros((nodes, nodes))
        for here, there in (self.ends.T, self.ends.T[::-1]):
            np.add.at(matrix, (here, here), strength)
            np.add.at(matrix, (here, there), -strength)
        return matrix

    def warnings(self) -> list[str]:
        """Return the reasons to doubt that the model describes this network."""
        lowest = float(self.resistance.min())
        if lowest >= 10 * RESISTANCE_QUANTUM:
            return []
        return [
            f"A junction resistance of {lowest / 1e3:.3g} kOhm is not well above h/e^2 = 25.8 kOhm."
            " The orthodox theory of sequential tunnelling fails there: do not trust the results."
        ]


def build_network(settings: NetworkSettings) -> Network:
    """Return the arrays of a described network; equal settings give equal arrays."""
    count, size = settings.particles, settings.lattice_size
    ends = _graph_ends(settings) if size is None else _lattice_ends(size)
    spread = settings.spread or Spread()
    # One stream each, so that adding one kind of scatter leaves the others as they were.
    for_radius, for_resistance, for_offset = np.random.default_rng(spread.seed).spawn(3)
    relative_radius = _log_normal(for_radius, spread.radius, count)
    offsets = spread.offset_charge * for_offset.uniform(-1, 1, count) + settings.offset_charge
    resistance = _resistances(settings, ends)
    resistance *= _log_normal(for_resistance, spread.resistance, len(ends))
    positions = None if size is None else np.indices((size, size), float)[::-1].reshape(2, -1).T
    if settings.field_solver and size is not None:
        matrices = _solve_field(settings, size)
        mutual = np.hstack([-matrices[0], matrices[1]])
        capacitance, substrate = mutual[ends[:, 0], ends[:, 1]], -mutual.sum(axis=1)
        return Network(ends, capacitance, resistance, substrate, offsets, positions, matrices)
    capacitance = _capacitances(settings, ends, relative_radius)
    substrate = _substrate_capacitance(settings) * relative_radius
    return Network(ends, capacitance, resistance, substrate, offsets, positions)


def _lattice_ends(size: int) -> Indices:
    index = np.arange(size * size).reshape(size, size)
    middle, last = (size - 1) // 2, size - 1
    columns = [middle, 0, last, 0, last, 0, last, middle]
    rows = [0, 0, 0, middle, middle, last, last, last]
    pairs = [
        (index[:, :-1], index[:, 1:]),
        (index[:-1], index[1:]),
        (index[rows, columns], index.size + np.arange(len(ELECTRODES))),
    ]
    return np.vstack([np.column_stack([here.ravel(), there.ravel()]) for here, there in pairs])


def _graph_ends(settings: NetworkSettings) -> Indices:
    first_node = {"p": 0, "U": settings.particles}
    return np.array(
        [
            [first_node[end[0]] + int(end[1:]) for end in junction.between]
            for junction in settings.junctions or ()
        ]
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


def _capacitances(settings: NetworkSettings, ends: Indices, relative_radius: Floats) -> Floats:
    radius, medium = settings.radius, (settings.gap, settings.permittivity)
    two_spheres = float(mutual_capacitance(radius, radius, *medium))
    default = settings.junction_capacitance or two_spheres
    capacitance = _with_listed(settings, "capacitance", default, len(ends))
    if np.any(relative_radius != 1):
        radii = radius * np.append(relative_radius, np.ones(len(ELECTRODES)))[ends]
        capacitance *= mutual_capacitance(radii[:, 0], radii[:, 1], *medium) / two_spheres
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
