"""The network that is fitted: its added junctions, and what is assumed about its elements."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from twin.fit_settings import Member
from twin.network import Network, as_graph
from twin.network_settings import NetworkSettings
from twin.sensitivity import Circuit, Flags, Indices, elements_of

MAX_PARTICLES = 200

# How far one element usually lies from the others of its kind: in ln R and ln C, and in e.
RESISTANCE_WIDTH, CAPACITANCE_WIDTH, OFFSET_WIDTH = 0.7, 0.13, 0.3
_ADDED_RESISTANCE_WIDTH, _ADDED_CAPACITANCE_WIDTH = 1.0, 0.3
# An added junction starts this many times weaker than the usual one, in 1 / R and in C.
_ADDED_WEAKNESS = 3.0
# A capacitance of zero starts at this share of the usual one, since ln C could never leave zero.
_LEAST_CAPACITANCE = 0.01
# For each resistance and offset charge.
_SETTINGS_PER_UNKNOWN = 4
_DIGITS = 6


@dataclass(frozen=True, eq=False)
class Prior:
    """What is assumed about the elements before any data.

    Elements of one kind share a factor that is nearly free, and scatter about it by their `width`.
    Offset charges repeat with period 1, so nothing is assumed about them.

    Attributes
    ----------
    kinds
        One row for each shared factor, with 1 at its elements.
    is_uniform
        Whether the shared factors alone are free.
    """

    centre: Floats
    width: Floats
    kinds: Floats
    is_offset: Flags
    is_uniform: bool = False

    @cached_property
    def scatter_precision(self) -> Floats:
        """The matrix of the penalty on how elements differ within their kinds."""
        weights = np.where(self.is_offset, 0.0, self.width**-2.0)
        sums = self.kinds * weights
        return np.diag(weights) - sums.T @ np.linalg.pinv(sums @ self.kinds.T) @ sums

    @cached_property
    def means(self) -> Floats:
        """One row for each kind, which gives the mean of its elements."""
        return self.kinds / self.kinds.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Model:
    """A starting network, whose last `added` junctions are the fit's own."""

    network: Network
    added: int = 0

    @classmethod
    def of(cls, network: Network) -> Self:
        """Return the model of a network as it is, or refuse one that cannot be fitted."""
        if network.particles > MAX_PARTICLES:
            raise InputError(
                f"The start has {network.particles:,} particles, and a fit of every element takes "
                f"{MAX_PARTICLES} at most. Start from a smaller network, such as lattice = 5: it "
                "need not have as many particles as the chip."
            )
        as_graph(network)  # It refuses a network that no graph can state.
        least = _LEAST_CAPACITANCE * (np.median(network.capacitance) or 1e-18)

        def lifted(sizes: Floats) -> Floats:
            return np.where(sizes > 0, sizes, least)

        return cls(
            replace(
                network,
                capacitance=lifted(network.capacitance),
                capacitor_capacitance=lifted(network.capacitor_capacitance),
                substrate_capacitance=lifted(network.substrate_capacitance),
            )
        )

    def with_added_junctions(self) -> Self:
        """Return the model with one weak diagonal across every open square of junctions."""
        network = self.network
        diagonals = _diagonals(network)
        resistance = np.full(len(diagonals), np.median(network.resistance) * _ADDED_WEAKNESS)
        capacitance = np.full(len(diagonals), np.median(network.capacitance) / _ADDED_WEAKNESS)
        widened = replace(
            network,
            ends=np.vstack([network.ends, diagonals]),
            resistance=np.append(network.resistance, resistance),
            capacitance=np.append(network.capacitance, capacitance),
        )
        return type(self)(widened, len(diagonals))

    @cached_property
    def circuit(self) -> Circuit:
        """Its links."""
        return Circuit.of(self.network)

    @property
    def fewest_settings(self) -> int:
        """With fewer different settings than this, many networks fit any data."""
        return _SETTINGS_PER_UNKNOWN * (self.circuit.junctions + self.circuit.particles)

    @cached_property
    def is_added(self) -> Flags:
        """Which elements are the resistances and capacitances of added junctions."""
        circuit, flags = self.circuit, np.zeros(self.circuit.size, bool)
        added = slice(circuit.junctions - self.added, circuit.junctions)
        flags[circuit.resistances][added] = flags[circuit.capacitances][added] = True
        return flags

    @cached_property
    def prior(self) -> Prior:
        """Centred on the start. Its first kinds are R, C_ij and C_i, as in a uniform twin."""
        circuit, number = self.circuit, np.arange(self.circuit.size)
        is_resistance, is_capacitance = number < circuit.junctions, number >= circuit.offsets.stop
        is_substrate, added = number >= circuit.size - circuit.particles, self.is_added
        kinds = [is_resistance & ~added, is_capacitance & ~added & ~is_substrate, is_substrate]
        widths = [RESISTANCE_WIDTH, CAPACITANCE_WIDTH, CAPACITANCE_WIDTH]
        if self.added:
            kinds += [is_resistance & added, is_capacitance & added]
            widths += [_ADDED_RESISTANCE_WIDTH, _ADDED_CAPACITANCE_WIDTH]
        width, is_offset = np.select(kinds, widths, OFFSET_WIDTH), ~is_resistance & ~is_capacitance
        return Prior(elements_of(self.network), width, np.array(kinds, float), is_offset)

    @cached_property
    def names(self) -> list[str]:
        """What to call each element, such as "R p3-p4", "q p3" or "C p3-substrate"."""
        nodes, circuit = self.network.node_names, self.circuit
        particles = nodes[: circuit.particles]
        links = [f"{nodes[one]}-{nodes[other]}" for one, other in circuit.links[: -len(particles)]]
        return [
            *(f"R {link}" for link in links[: circuit.junctions]),
            *(f"q {particle}" for particle in particles),
            *(f"C {link}" for link in links),
            *(f"C {particle}-substrate" for particle in particles),
        ]

    def settings(self, elements: Floats) -> NetworkSettings:
        """Return the graph that has these elements, with its added junctions marked."""
        circuit = self.circuit
        cuts = [circuit.junctions, len(circuit.links) - circuit.particles]
        sizes = np.split(_rounded(np.exp(elements[circuit.capacitances])), cuts)
        graph = as_graph(
            replace(
                self.network,
                resistance=_rounded(np.exp(elements[circuit.resistances])),
                offset_charge=_rounded(wrapped(elements[circuit.offsets])),
                capacitance=sizes[0],
                capacitor_capacitance=sizes[1],
                substrate_capacitance=sizes[2],
            )
        )
        marks = zip(graph.junctions or (), self.is_added[circuit.resistances], strict=True)
        return graph.replace(
            junctions=[one.replace(added=True) if mark else one for one, mark in marks]
        )

    def member(self, elements: Floats, first: Floats) -> Member:
        """Return one set of elements relative to the first."""
        circuit, change = self.circuit, elements - first
        return Member(
            resistance_ratio=_rounded(np.exp(change[circuit.resistances])).tolist(),
            capacitance_ratio=_rounded(np.exp(change[circuit.capacitances])).tolist(),
            offset_shift=_rounded(wrapped(change[circuit.offsets])).tolist(),
        )


def wrapped(charges: Floats) -> Floats:
    """Return the equivalent offset charges between -1/2 and 1/2."""
    return charges - np.rint(charges)


def _rounded(values: Sequence[float] | Floats) -> Floats:
    return np.array([float(f"{value:.{_DIGITS}g}") for value in values])


def _diagonals(network: Network) -> Indices:
    """Return one pair of opposite corners for each empty ring of four particles."""
    neighbours: list[set[int]] = [set() for _ in range(network.particles)]
    for first, second in network.ends[network.ends.max(axis=1) < network.particles].tolist():
        neighbours[first].add(second)
        neighbours[second].add(first)
    chosen: list[tuple[int, int]] = []
    uses = Counter[int]()
    for pair in combinations(range(network.particles), 2):
        for other in combinations(sorted(neighbours[pair[0]] & neighbours[pair[1]]), 2):
            corners = (pair, other)
            is_crossed = any(a in neighbours[b] or (a, b) in chosen for a, b in corners)
            has_centre = set.intersection(*(neighbours[corner] for corner in (*pair, *other)))
            if pair < other and not is_crossed and not has_centre:
                # Diagonals that meet alternate in direction, so that a lattice favours neither.
                chosen.append(max(corners, key=lambda ends: uses[ends[0]] + uses[ends[1]]))
                uses.update(chosen[-1])
    return np.array(chosen, np.int64).reshape(-1, 2)
