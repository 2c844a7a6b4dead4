"""Which particles and electrodes are joined: lattices, scattered networks and graphs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Floats
from protocols.electrodes import PAPER_ELECTRODES
from twin.network_settings import Capacitor, Junction, NetworkSettings, Site
from twin.stopping import raise_if_stopped

Indices = NDArray[np.int64]

# In radii: 0.5 nm for the default particle. Neighbours whose gap is at most this much wider than
# the nominal one are joined.
_REACH = 0.05
_TRIED_ANGLES = 180
# Equal discs that all nestle into hollows form a crystal. This share is laid anywhere instead.
_MISPLACED = 0.15
# In eighths of a turn, so that U0 faces U7 as on a lattice.
_PAPER_BEARINGS = (6, 5, 7, 4, 0, 3, 1, 2)


class Layout(NamedTuple):
    """The junctions of a network. Nodes are the particles, then the electrodes in their order."""

    ends: Indices  # (junctions, 2)
    positions: Floats | None  # (particles, 2), in nominal distances between neighbours
    gaps: Floats | None = None  # (junctions,), in m; None if all have the nominal gap


def lay_out(settings: NetworkSettings, relative_radius: Floats) -> Layout:
    """Return the layout of a network whose particles have these radii, over the nominal one."""
    if shape := settings.lattice_shape:
        sites = settings.electrodes if isinstance(settings.electrodes, dict) else None
        return _lattice(shape, list(sites.values()) if sites else _paper_sites(shape))
    if settings.junctions is None:
        return _scattered(settings, settings.radius * relative_radius)
    positions = None if settings.positions is None else np.array(settings.positions, float)
    return Layout(nodes_of(settings.junctions, settings), positions)


def nodes_of(elements: Iterable[Junction | Capacitor], settings: NetworkSettings) -> Indices:
    """Return the two nodes of each listed element; shape (elements, 2)."""
    first = settings.particles
    electrodes = {name: first + index for index, name in enumerate(settings.electrode_names)}
    ends = (end for element in elements for end in element.between)
    nodes = [electrodes[end] if end in electrodes else int(end[1:]) for end in ends]
    return np.array(nodes, np.int64).reshape(-1, 2)


def _paper_sites(shape: tuple[int, int]) -> list[Site]:
    right, top = shape[0] - 1, shape[1] - 1
    x, y = right // 2, top // 2
    return [(x, 0), (0, 0), (right, 0), (0, y), (right, y), (0, top), (right, top), (x, top)]


def _lattice(shape: tuple[int, int], sites: list[Site]) -> Layout:
    index = np.arange(shape[0] * shape[1]).reshape(shape[::-1])
    neighbours = [(index[:, :-1], index[:, 1:]), (index[:-1], index[1:])]
    inner = [np.column_stack([here.ravel(), there.ravel()]) for here, there in neighbours]
    leads = [(index[site[::-1]], index.size + lead) for lead, site in enumerate(sites) if site]
    positions = np.indices(index.shape, float)[::-1].reshape(2, -1).T
    return Layout(np.vstack([*inner, np.array(leads)]), positions)


def _scattered(settings: NetworkSettings, radii: Floats) -> Layout:
    gap, reach = settings.gap, _REACH * settings.radius
    centres = _pack(radii, gap, reach, np.random.default_rng(settings.seed or 0))
    centres -= centres.mean()
    ends, gaps = [], []
    for particle, centre in enumerate(centres):
        apart = np.abs(centres[:particle] - centre) - radii[:particle] - radii[particle]
        for neighbour in np.flatnonzero(apart <= gap + reach):
            ends.append((int(neighbour), particle))
            gaps.append(apart[neighbour])
    for lead, particle in enumerate(_touched_around_the_rim(centres, settings.leads)):
        ends.append((particle, len(radii) + lead))
        gaps.append(gap)
    positions = np.column_stack([centres.real, centres.imag]) / (2 * settings.radius + gap)
    return Layout(np.array(ends, np.int64), positions, np.array(gaps))


def _pack(
    radii: Floats, gap: float, reach: float, generator: np.random.Generator
) -> NDArray[np.complex128]:
    """Return the centres x + i y of discs laid one by one, from the middle outward.

    Each new disc is within reach of an earlier one, so the network is connected. Nothing is
    relaxed, so rounding cannot grow, and a seed gives the same network on any processor.
    """
    centres = np.zeros(len(radii), complex)
    has_room = np.ones(len(radii), bool)
    for new, radius in enumerate(radii[1:], start=1):
        raise_if_stopped()
        # A disc with a single junction is a dead end, so those that finish the rim have two.
        is_misplaced = generator.random() < _MISPLACED and new < 0.7 * len(radii)
        contacts = 1 if is_misplaced or new < 2 else 2
        candidates = np.flatnonzero(has_room[:new])
        candidates = candidates[np.argsort(np.abs(centres[candidates]))]
        # The last resort, the disc that juts out furthest, has room for a disc of any size.
        outermost = np.argmax(np.abs(centres[:new]) + radii[:new])
        for neighbour, wanted in [*((each, contacts) for each in candidates), (outermost, 1)]:
            least = radii[:new] + radius + gap
            distance = least[neighbour] + 0.99 * reach * generator.random()
            turns = (np.arange(_TRIED_ANGLES) + generator.random()) / _TRIED_ANGLES
            ring = centres[neighbour] + distance * np.exp(2j * np.pi * turns)
            near = np.abs(centres[:new] - centres[neighbour]) < distance + least + reach
            spare = np.abs(ring[:, np.newaxis] - centres[:new][near]) - least[near]
            free = (spare >= 0).all(axis=1)
            has_room[neighbour] = free.any()
            if len(places := ring[free & ((spare <= reach).sum(axis=1) >= wanted)]):
                centres[new] = generator.choice(places) if wanted == 1 else min(places, key=abs)
                break
    return centres


def _touched_around_the_rim(centres: NDArray[np.complex128], leads: tuple[str, ...]) -> list[int]:
    """Return the particle of each lead: the nearest unused one to its place on a circle."""
    steps = _PAPER_BEARINGS if leads == PAPER_ELECTRODES else np.arange(len(leads)) + len(leads) / 2
    touched: list[int] = []
    for step in steps:
        place = 1.1 * np.abs(centres).max() * np.exp(2j * np.pi * step / len(leads))
        distances = np.abs(centres - place)
        distances[touched] = np.inf
        touched.append(int(distances.argmin()))
    return touched
