"""The full capacitance matrices of a square lattice with its eight electrodes."""

import itertools
import logging
import math
from functools import lru_cache
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Floats, frozen
from protocols.errors import InputError
from twin.field.cache import cached_on_disk
from twin.field.geometry import Geometry
from twin.field.grid import open_grid
from twin.field.multigrid import mutual_capacitances
from twin.stopping import in_subprocess

logger = logging.getLogger(__name__)

SIZE_RANGE = (3, 15)
MAX_NODES = 4_000_000
DEFAULT_RESOLUTION = 12
# The multigrid library is deaf to Ctrl-C for half a second a million nodes.
_MOST_NODES_IN_THIS_PROCESS = 1_200_000
# Raise this with any change to the numbers, so that stored solutions are not taken for new ones.
_METHOD_VERSION = 1


@lru_cache(maxsize=32)
def lattice_matrices(
    size: int,
    radius: float,
    gap: float,
    permittivity: float,
    oxide_thickness: float,
    *,
    resolution: int = DEFAULT_RESOLUTION,
) -> tuple[Floats, Floats]:
    """Return the capacitance matrices C and C_U of a lattice, in F; read-only and cached.

    Particle (x, y) has the index x + size y, and the columns of C_U are U0 to U7. The row sums
    of C, less those of C_U, are the capacitances to the substrate.

    Parameters
    ----------
    size
        Particles along each side.
    radius, gap, oxide_thickness
        In m.
    permittivity
        Relative permittivity of all that lies above the oxide.
    resolution
        Grid cells from one centre to the next, for a gap of 0.1 radii; other gaps get more.
    """
    if not isinstance(size, Integral) or not SIZE_RANGE[0] <= size <= SIZE_RANGE[1]:
        raise InputError(
            f"The field solver takes lattices of {SIZE_RANGE[0]} to {SIZE_RANGE[1]} particles a "
            f"side, not {size}. Leave out field_solver: oxide_thickness alone works at any size."
        )
    geometry = Geometry(float(radius), float(gap), float(permittivity), float(oxide_thickness))
    cells = geometry.cells_per_pitch(resolution)
    key = repr((_METHOD_VERSION, int(size), geometry, cells))
    mutual = cached_on_disk(key, lambda: solve_lattice(size, geometry, cells))[: size**2]
    capacitance = np.diag(mutual.sum(axis=1)) - mutual[:, : size**2]
    return frozen(capacitance), frozen(mutual[:, size**2 : -1])


def solve_lattice(size: int, geometry: Geometry, cells_per_pitch: int) -> Floats:
    """Return the capacitances in F between all particles and electrodes, in that order.

    A last column holds those to the substrate.
    """
    sites = lattice_sites(size)
    scene = geometry.scene(sites)
    grid = open_grid(scene, geometry.pitch / cells_per_pitch)
    if (nodes := math.prod(grid.shape)) > MAX_NODES:
        raise InputError(
            f"This geometry needs {nodes:,} grid nodes; the field solver's limit is {MAX_NODES:,}. "
            "Take a smaller lattice, a thinner oxide or a gap nearer to 0.1 radii, or leave out "
            "field_solver: oxide_thickness alone works at any size."
        )
    symmetries = _symmetries(sites)
    distinct = np.unique(symmetries.min(axis=0))
    logger.info("Solving %d fields on %d nodes.", distinct.size, nodes)
    problem = (scene, grid, distinct.tolist())
    is_large = nodes > _MOST_NODES_IN_THIS_PROCESS
    rows = (
        in_subprocess(mutual_capacitances, *problem) if is_large else mutual_capacitances(*problem)
    )
    mutual = np.zeros((len(sites), len(sites) + 1))
    for images in symmetries:
        mutual[np.ix_(images[distinct], [*images, len(sites)])] = rows
    mutual[:, :-1] = (mutual[:, :-1] + mutual[:, :-1].T) / 2
    # Only the iteration's residual can make a capacitance negative.
    return np.maximum(mutual, 0.0) * geometry.unit_capacitance


def lattice_sites(size: int) -> Floats:
    """Return (x, y) of each particle and then of U0 to U7, in pitches from the lattice's centre.

    An electrode is one more sphere, one pitch outward of its particle; at a corner, diagonally.
    """
    middle, last, slant = (size - 1) // 2, size - 1, math.sqrt(0.5)
    particles = [(x, y) for y in range(size) for x in range(size)]
    electrodes = [
        (middle, -1),
        (-slant, -slant),
        (last + slant, -slant),
        (-1, middle),
        (size, middle),
        (-slant, last + slant),
        (last + slant, last + slant),
        (middle, size),
    ]
    return np.array([*particles, *electrodes]) - last / 2


def _symmetries(sites: Floats) -> NDArray[np.intp]:
    """Return the site that each site goes to, for every rotation or mirror that keeps the set."""
    found = []
    for order, x_sign, y_sign in itertools.product((1, -1), repeat=3):
        moved = sites[:, ::order] * (x_sign, y_sign)
        distances = np.linalg.norm(moved[:, None] - sites, axis=2)
        if distances.min(axis=1).max() < 1e-9:
            found.append(distances.argmin(axis=1))
    return np.array(found)
