"""Image-charge series, and the solver's answers to the same problems, in eps0 x radius."""

import numpy as np

from twin.field.grid import Scene, open_grid
from twin.field.multigrid import mutual_capacitances

ORDERS = np.arange(1, 200)
# Far enough to change none of these capacitances by more than 0.3 %.
DISTANT = 1000.0


def two_spheres(gap):
    angle = np.arccosh(((2 + gap) ** 2 - 2) / 2)
    return 4 * np.pi / (2 + gap) * np.sinh(angle) * np.sum(1 / np.sinh(ORDERS * angle))


def sphere_over_plane(height, reflection=1.0):
    """The reflection is 1 for a metal, and (below - above) / (below + above) for a dielectric."""
    angle = np.arccosh(height)
    return 4 * np.pi * np.sinh(angle) * np.sum(reflection ** (ORDERS - 1) / np.sinh(ORDERS * angle))


def solve(centres, cells, oxide_permittivity=1.0, oxide_thickness=DISTANT):
    scene = Scene(np.array(centres, dtype=float), 1.0, oxide_permittivity, oxide_thickness)
    return mutual_capacitances(scene, open_grid(scene, 2.1 / cells), [0])[0, 1]


def pair_error(cells):
    return solve([[0, 0, 1.05], [2.1, 0, 1.05]], cells) / two_spheres(0.1) - 1


def slanted_pair_error(cells):
    step = 2.1 / np.sqrt(2)
    return solve([[0, 0, 1.05], [step, step, 1.05]], cells) / two_spheres(0.1) - 1


def plane_error(cells):
    return solve([[0, 0, 1.05]], cells, oxide_thickness=0.05) / sphere_over_plane(1.1) - 1


def dielectric_error(cells):
    exact = sphere_over_plane(1.05, reflection=(3.9 - 1) / (3.9 + 1))
    return solve([[0, 0, 1.05]], cells, oxide_permittivity=3.9) / exact - 1
