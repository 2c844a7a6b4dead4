"""Reduce the capacitance matrices of a lattice to the few numbers that describe them."""

import math
from dataclasses import dataclass

import numpy as np

from protocols.arrays import Floats
from twin.field.lattice import lattice_sites


@dataclass(frozen=True)
class Couplings:
    """Mean capacitances of a lattice, in F.

    Attributes
    ----------
    nearest, diagonal, next_in_row
        Between particles 1, sqrt(2) and 2 pitches apart.
    electrode
        From an electrode to the particle that it touches.
    substrate, central_substrate
        To the substrate: the mean over all particles, and that of the most central one.
    """

    nearest: float
    diagonal: float
    next_in_row: float
    electrode: float
    substrate: float
    central_substrate: float


def mean_couplings(capacitance: Floats, electrode_capacitance: Floats) -> Couplings:
    """Summarise the matrices C and C_U that `lattice_matrices` returns."""
    count = len(capacitance)
    sites = lattice_sites(math.isqrt(count))
    distances = np.linalg.norm(sites[:count, None] - sites, axis=2)
    substrate = capacitance.sum(axis=1) - electrode_capacitance.sum(axis=1)

    def between_particles(distance: float) -> float:
        return float(-capacitance[np.isclose(distances[:, :count], distance)].mean())

    return Couplings(
        nearest=between_particles(1),
        diagonal=between_particles(math.sqrt(2)),
        next_in_row=between_particles(2),
        electrode=float(electrode_capacitance[np.isclose(distances[:, count:], 1)].mean()),
        substrate=float(substrate.mean()),
        central_substrate=float(substrate[np.linalg.norm(sites[:count], axis=1).argmin()]),
    )
