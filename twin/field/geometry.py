"""The dimensions that the field solver accepts, and the grid spacing that they call for."""

import math
from dataclasses import dataclass

import numpy as np

from protocols.arrays import Floats
from protocols.constants import VACUUM_PERMITTIVITY
from protocols.errors import InputError
from protocols.units import format_quantity
from twin.field.grid import Scene

OXIDE_PERMITTIVITY = 3.9

GAP_RANGE = (0.01, 2.0)
"""In radii, like `OXIDE_RANGE`."""
OXIDE_RANGE = (0.01, 10_000.0)
_PERMITTIVITY_RANGE = (1.0, 100.0)


@dataclass(frozen=True)
class Geometry:
    """A square lattice of equal spheres, each resting half a gap above the oxide; lengths in m."""

    radius: float
    gap: float
    permittivity: float
    oxide_thickness: float

    def __post_init__(self) -> None:
        if not 0 < self.radius < math.inf:
            raise InputError(f"The field solver needs a radius above zero, not {self.radius} m.")
        self._require("gap", self.gap, [self.radius * limit for limit in GAP_RANGE], "m")
        thicknesses = [self.radius * limit for limit in OXIDE_RANGE]
        self._require("oxide_thickness", self.oxide_thickness, thicknesses, "m")
        self._require("permittivity", self.permittivity, list(_PERMITTIVITY_RANGE), "")

    def _require(self, key: str, value: float, limits: list[float], unit: str) -> None:
        # The slack keeps a value that is printed as the limit from being refused.
        if not limits[0] * (1 - 1e-9) <= value <= limits[1] * (1 + 1e-9):
            given, low, high = (format_quantity(each, unit) for each in (value, *limits))
            raise InputError(
                f"{key} is {given}, but with a radius of {format_quantity(self.radius, 'm')} the "
                f"field solver takes {low} to {high}. Change it, or give the capacitances directly."
            )

    @property
    def pitch(self) -> float:
        """The distance between neighbouring centres, in radii."""
        return 2 + self.gap / self.radius

    @property
    def unit_capacitance(self) -> float:
        """The solver's unit of capacitance, in F."""
        return VACUUM_PERMITTIVITY * self.radius

    def cells_per_pitch(self, resolution: int) -> int:
        """Return an even number of cells, so that nodes lie on the centres and amid the gaps.

        `resolution` is that number for a gap of 0.1 radii. The field in a narrower gap is
        confined to a spot of size sqrt(radius x gap), which the cells must follow.
        """
        finer = self.pitch / 2.1 * max(1.0, math.sqrt(0.1 * self.radius / self.gap))
        return 2 * max(round(resolution * finer / 2), 2)

    def scene(self, sites: Floats) -> Scene:
        """Return the scene with a sphere at each (x, y), given in pitches."""
        centres = self.pitch * np.column_stack([sites, np.full(len(sites), 0.5)])
        thickness = self.oxide_thickness / self.radius
        return Scene(centres, self.permittivity, OXIDE_PERMITTIVITY, thickness)
