"""Tensor grids that are even around the spheres and coarsen smoothly away from them."""

import math
from dataclasses import dataclass

import numpy as np

from protocols.arrays import Floats

# The spacing doubles over this many radii. Tying the grading to a length, not to a ratio
# between cells, keeps the whole grid second-order as it is refined.
_STRETCH_IN_RADII = 0.7
# The walls stand this many times the size of the scene away.
_WALL_DISTANCE = 8.0


@dataclass(frozen=True, eq=False)
class Scene:
    """Equal metal spheres in a dielectric, on an oxide over a grounded plane.

    Lengths are in units of the sphere radius, and z = 0 is the top of the oxide.

    Attributes
    ----------
    centres
        Shape (spheres, 3).
    permittivity, oxide_permittivity
        Relative permittivities above and below z = 0.
    oxide_thickness
        The depth of the grounded plane.
    """

    centres: Floats
    permittivity: float
    oxide_permittivity: float
    oxide_thickness: float


@dataclass(frozen=True, eq=False)
class Grid:
    """Rising node coordinates; z starts on the grounded plane and has a node at 0."""

    x: Floats
    y: Floats
    z: Floats

    @property
    def axes(self) -> tuple[Floats, Floats, Floats]:
        """The coordinates along x, y and z."""
        return self.x, self.y, self.z

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of nodes along x, y and z."""
        return self.x.size, self.y.size, self.z.size


def graded(distance: float, cells: int) -> Floats:
    """Return the far ends of `cells` ever longer cells that together span `distance`."""
    reach = math.log1p(distance / _STRETCH_IN_RADII)
    return _STRETCH_IN_RADII * np.expm1(reach * np.arange(1, cells + 1) / cells)


def open_grid(scene: Scene, spacing: float) -> Grid:
    """Return a grid with distant walls, and nodes on multiples of `spacing` near the spheres."""
    lowest = np.floor((scene.centres.min(axis=0) - 1) / spacing + 1e-9)
    highest = np.ceil((scene.centres.max(axis=0) + 1) / spacing - 1e-9)
    lowest[2] = 0
    x, y, z = (spacing * np.arange(a, b + 1) for a, b in zip(lowest, highest, strict=True))
    size = max(np.ptp(x), np.ptp(y), z[-1] + scene.oxide_thickness)
    margin = _graded_from(spacing, _WALL_DISTANCE * size)
    oxide = _graded_from(spacing, scene.oxide_thickness)
    return Grid(
        np.concatenate([x[0] - margin[::-1], x, x[-1] + margin]),
        np.concatenate([y[0] - margin[::-1], y, y[-1] + margin]),
        np.concatenate([-oxide[::-1], z, z[-1] + margin]),
    )


def _graded_from(spacing: float, distance: float) -> Floats:
    cells = _STRETCH_IN_RADII / spacing * math.log1p(distance / _STRETCH_IN_RADII)
    return graded(distance, math.ceil(cells))
