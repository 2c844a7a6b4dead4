"""Turn a scene into a network of capacitors, one for each edge of the grid.

An edge that enters a sphere is cut at the surface (the symmetric Shortley-Weller scheme), so a
gap keeps its true width even where it is narrower than a cell. No flux leaves through the walls.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from protocols.arrays import Floats
from twin.field.grid import Grid, Scene

Indices = NDArray[np.int32]

_DIELECTRIC = -1
# A node that all but touches a surface would otherwise give an unbounded matrix entry.
_SHORTEST_FRACTION = 1e-3


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The blocks of the Laplace operator, in units of eps0 x radius.

    The conductors are the spheres in order, and then the grounded plane.

    Attributes
    ----------
    laplacian
        Between the nodes in the dielectric; symmetric and positive definite.
    contacts
        Capacitances from those nodes to the conductors; shape (nodes, conductors).
    bridges
        Capacitances of the edges that run straight from one conductor to another.
    """

    laplacian: sparse.csr_array
    contacts: sparse.csc_array
    bridges: Floats

    def load(self, sphere: int) -> Floats:
        """Return the right-hand side for one sphere at 1 V and all other conductors at 0 V."""
        return self.contacts[:, [sphere]].toarray().ravel()

    def mutual_capacitances(self, sphere: int, potential: Floats) -> Floats:
        """Return the capacitance from a sphere to each conductor, from the potential it raises."""
        mutual = self.contacts.T @ potential + self.bridges[sphere]
        mutual[sphere] = 0.0
        return mutual


def discretise(scene: Scene, grid: Grid) -> Discretisation:
    """Return the Laplace operator of a scene on a grid."""
    owners = _owners(scene, grid)
    free = owners == _DIELECTRIC
    count = int(free.sum())
    unknowns = owners + np.int32(count)
    unknowns[free] = np.arange(count, dtype=np.int32)
    edges = [_edges(scene, grid, owners, unknowns, axis) for axis in range(3)]
    starts, ends, capacitances = (np.concatenate(parts) for parts in zip(*edges, strict=True))
    total = count + len(scene.centres) + 1
    links = sparse.coo_array((capacitances, (starts, ends)), shape=(total, total)).tocsr()
    links = links + links.T
    diagonal = sparse.diags_array(links.sum(axis=1)[:count])
    return Discretisation(
        laplacian=(diagonal - links[:count, :count]).tocsr(),
        contacts=links[:count, count:].tocsc(),
        bridges=links[count:, count:].toarray(),
    )


def _owners(scene: Scene, grid: Grid) -> Indices:
    """Return the conductor that holds each node."""
    owners = np.full(grid.shape, _DIELECTRIC, dtype=np.int32)
    for sphere, centre in enumerate(scene.centres):
        offsets = [nodes - middle for nodes, middle in zip(grid.axes, centre, strict=True)]
        box = tuple(slice(*np.searchsorted(offset, [-1, 1])) for offset in offsets)
        x, y, z = np.ix_(*(offset[part] for offset, part in zip(offsets, box, strict=True)))
        owners[box][x**2 + y**2 + z**2 < 1 - 1e-9] = sphere
    owners[:, :, 0] = len(scene.centres)
    return owners


def _edges(
    scene: Scene, grid: Grid, owners: Indices, unknowns: Indices, axis: int
) -> tuple[Indices, Indices, Floats]:
    """Return both ends and the capacitance of each edge along an axis that carries flux."""
    lower = (slice(None),) * axis + (slice(None, -1),)
    upper = (slice(None),) * axis + (slice(1, None),)
    lengths = np.diff(grid.axes[axis]).reshape([-1 if each == axis else 1 for each in range(3)])
    in_metal = _depths(scene, grid, owners, axis, +1)[lower]
    in_metal += _depths(scene, grid, owners, axis, -1)[upper]
    open_lengths = np.maximum(lengths - in_metal, _SHORTEST_FRACTION * lengths)
    capacitances = _weighted_areas(scene, grid, axis) / open_lengths
    active = unknowns[lower] != unknowns[upper]
    return unknowns[lower][active], unknowns[upper][active], capacitances[active]


def _depths(scene: Scene, grid: Grid, owners: Indices, axis: int, direction: int) -> Floats:
    """Return how far each node lies from the surface of its sphere in one direction; 0 outside."""
    inside = np.nonzero((owners != _DIELECTRIC) & (owners < len(scene.centres)))
    nodes = np.column_stack([along[index] for along, index in zip(grid.axes, inside, strict=True)])
    offsets = nodes - scene.centres[owners[inside]]
    half_chords = np.sqrt(1 - (np.delete(offsets, axis, axis=1) ** 2).sum(axis=1))
    depths = np.zeros(grid.shape)
    depths[inside] = half_chords - direction * offsets[:, axis]
    return depths


def _weighted_areas(scene: Scene, grid: Grid, axis: int) -> Floats:
    """Return permittivity x cross-section of the flux tube around each edge along an axis."""
    layers = np.where(grid.z[1:] > 0, scene.permittivity, scene.oxide_permittivity)
    x = np.ones(1) if axis == 0 else _shared_between_nodes(np.diff(grid.x))
    y = np.ones(1) if axis == 1 else _shared_between_nodes(np.diff(grid.y))
    z = layers if axis == 2 else _shared_between_nodes(layers * np.diff(grid.z))
    return x[:, None, None] * y[:, None] * z


def _shared_between_nodes(cells: Floats) -> Floats:
    return np.convolve(cells, [0.5, 0.5])
