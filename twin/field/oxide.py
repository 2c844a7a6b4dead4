"""The substrate capacitance C_i of a particle deep inside a lattice, from its oxide thickness.

This is the C_i that sets the screening length, and it does not depend on the lattice size. With
all particles at one potential no flux crosses the walls of a unit cell, so one cell is enough.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.sparse.linalg import spsolve

from protocols.errors import InputError
from protocols.units import format_quantity
from twin.field.cut_cells import discretise
from twin.field.geometry import OXIDE_RANGE, Geometry
from twin.field.grid import Grid, graded

# The cell counts never change with the thickness, which keeps C_i smooth and monotonic in it.
_CELLS_PER_RADIUS = 10


@lru_cache(maxsize=256)
def oxide_capacitance(
    radius: float, gap: float, permittivity: float, oxide_thickness: float
) -> float:
    """Return C_i of a particle in an endless lattice, in F; it falls as the oxide thickens.

    Parameters
    ----------
    radius, gap, oxide_thickness
        In m.
    permittivity
        Relative permittivity of all that lies above the oxide.
    """
    return cell_capacitance(Geometry(radius, gap, permittivity, oxide_thickness), _CELLS_PER_RADIUS)


def oxide_thickness_for(
    substrate_capacitance: float, radius: float, gap: float, permittivity: float
) -> float:
    """Return the oxide thickness, in m, at which `oxide_capacitance` has a given value in F."""
    from scipy.optimize import brentq

    def capacitance(thickness_in_radii: float) -> float:
        return oxide_capacitance(radius, gap, permittivity, thickness_in_radii * radius)

    most, least = map(capacitance, OXIDE_RANGE)
    if not least <= substrate_capacitance <= most:
        wanted, low, high = (format_quantity(c, "F") for c in (substrate_capacitance, least, most))
        raise InputError(
            f"No oxide gives a substrate capacitance of {wanted} under these particles; "
            f"choose a value from {low} to {high}."
        )
    # 1 / C_i is all but linear in the thickness, so this takes only a few solves.
    return radius * brentq(
        lambda thickness: substrate_capacitance / capacitance(thickness) - 1,
        *OXIDE_RANGE,
        rtol=1e-7,
    )


def cell_capacitance(geometry: Geometry, cells_per_radius: int) -> float:
    """Return C_i in F, from a quarter of the unit cell."""
    scene = geometry.scene(np.zeros((1, 2)))
    half = geometry.pitch / 2
    across = np.linspace(0, half, math.ceil(cells_per_radius * min(half, 1.3)) + 1)
    oxide = -graded(scene.oxide_thickness, 2 * cells_per_radius)[::-1]
    above = 2 * half + graded(half, 3)
    grid = Grid(across, across, np.concatenate([oxide, across, half + across[1:], above]))
    system = discretise(scene, grid)
    potential = spsolve(system.laplacian.tocsc(), system.load(0), permc_spec="MMD_AT_PLUS_A")
    return 4 * float(system.mutual_capacitances(0, potential)[-1]) * geometry.unit_capacitance
