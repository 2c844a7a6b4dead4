"""Steady currents of a circuit at many points, and their derivatives by all its elements."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Floats
from protocols.constants import BOLTZMANN, ELEMENTARY_CHARGE
from twin.network import Network
from twin.stopping import Stop, raise_if_stopped, watched_stop

if TYPE_CHECKING:
    from twin.sensitivity_kernel import Channels

Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]
Singles = NDArray[np.float32]

# With every barrier above this many kT, no junction is ever crossed against its voltage.
_COLD = 14.0
# In K: where a usual network stops being cold, and costs twice as much.
_NOMINALLY_WARM = 10.0
# Voltages are multiples of this share of the mean barrier, so float32 adds them without drift.
_QUANTUM = 2.0**-14
# The least kT, as a share of the mean barrier: a derivative's noise has no bound at 0 K.
_LEAST_WARMTH = 1e-3
# Gives a potential to particles that no electrode reaches, relative to the largest conductance.
_LEAK = 1e-10
# What a junction is credited with although no hop through it was seen.
_UNSEEN_HOPS = 0.5
# In F. It stands for zero, which has no logarithm.
_NO_CAPACITANCE = 1e-27
# The most numbers that the matrices of `quiet_shares` hold at once.
_MOST_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class Circuit:
    """Which nodes are linked. Nodes are the particles, then the electrodes, then the ground.

    Every link has a capacitance. The first `junctions` of them also conduct.

    The elements of a circuit are one vector: ln(R / ohm) of each junction, the offset charge of
    each particle in e, and ln(C / farad) of each link.
    """

    particles: int
    electrodes: int
    junctions: int
    links: Indices

    @classmethod
    def of(cls, network: Network) -> Self:
        """Return a network's junctions, then its capacitors, then the links to its substrate."""
        count, electrodes = network.particles, len(network.electrodes)
        substrate = count + electrodes if network.gate is None else network.node(network.gate)
        below = np.column_stack([np.arange(count), np.full(count, substrate)])
        links = np.vstack([network.ends, network.capacitor_ends, below])
        return cls(count, electrodes, len(network.ends), links)

    @property
    def resistances(self) -> slice:
        """Where the elements hold ln R."""
        return slice(0, self.junctions)

    @property
    def offsets(self) -> slice:
        """Where the elements hold the offset charges."""
        return slice(self.junctions, self.junctions + self.particles)

    @property
    def capacitances(self) -> slice:
        """Where the elements hold ln C."""
        return slice(self.junctions + self.particles, self.size)

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.junctions + self.particles + len(self.links)

    @cached_property
    def incidence(self) -> Floats:
        """Each link's voltage per volt on a particle or electrode; shape (links, nodes - 1)."""
        nodes = np.eye(self.particles + self.electrodes + 1)
        return (nodes[self.links[:, 0]] - nodes[self.links[:, 1]])[:, :-1]


def elements_of(network: Network) -> Floats:
    """Return the elements of a network, in the order of its `Circuit`."""
    parts = [network.capacitance, network.capacitor_capacitance, network.substrate_capacitance]
    capacitance = np.maximum(np.concatenate(parts), _NO_CAPACITANCE)
    return np.concatenate([np.log(network.resistance), network.offset_charge, np.log(capacitance)])


@dataclass(frozen=True, eq=False)
class Conditions:
    """Static points: one row each.

    Attributes
    ----------
    voltages, floating
        Of each electrode, in V, and whether it is unconnected; shape (points, electrodes).
    temperature
        In K.
    output
        The electrode whose current is read, positive from the network into it.
    """

    voltages: Floats
    temperature: Floats
    output: Indices
    floating: Flags

    def __len__(self) -> int:
        return len(self.voltages)

    def __getitem__(self, rows: Indices | Flags | slice) -> Self:
        parts = (self.voltages, self.temperature, self.output, self.floating)
        return type(self)(
            self.voltages[rows], self.temperature[rows], self.output[rows], parts[3][rows]
        )


class Walk(NamedTuple):
    """How long to simulate each point.

    Attributes
    ----------
    hops, settling
        The hops that are averaged, and those dropped before them.
    memory
        For how many hops the consequences of one hop are followed; 0 gives no derivatives. A
        short memory misses slow traps, and a long one is noisy.
    walkers
        The independent runs.
    """

    hops: int
    settling: int
    memory: float = 0.0
    walkers: int = 2

    def cost(self, circuit: Circuit, conditions: Conditions) -> float:
        """Return the nominal seconds of one core for a typical one of some points."""
        channels = circuit.junctions * (1 + np.mean(conditions.temperature > _NOMINALLY_WARM))
        step = 10e-9 + channels * (1.9e-9 if self.memory else 0.65e-9)
        chain_rule = 1e-10 * circuit.particles**2 * len(circuit.links) if self.memory else 0.0
        return float(self.walkers * ((self.hops + self.settling) * step + chain_rule + 2e-6))


class Response(NamedTuple):
    """What a simulation found.

    Attributes
    ----------
    current
        Of each walker, in A; shape (points, walkers).
    derivative
        Of that current by each element; shape (points, walkers, elements).
    traffic
        The hops through each junction; shape (points, junctions).
    """

    current: Floats
    derivative: Floats
    traffic: Singles


def respond(
    circuit: Circuit,
    elements: Floats,
    conditions: Conditions,
    walk: Walk,
    generator: np.random.Generator,
    *,
    shares: Floats | None = None,
    extra_offsets: Floats | None = None,
) -> Response:
    """Simulate static points.

    `shares` from `quiet_shares` lower the noise, and leave the mean as it is.
    `extra_offsets` (points, walkers, particles) are added to the offset charges.
    Only a thread that watches a `Stop` can be interrupted.
    """
    count = len(conditions)
    current = np.empty((count, walk.walkers))
    derivative = np.empty((count, walk.walkers, circuit.size if walk.memory else 0))
    traffic = np.empty((count, circuit.junctions), np.float32)
    thermal = BOLTZMANN / ELEMENTARY_CHARGE * conditions.temperature
    waiting = np.ones(count, bool)
    while waiting.any():
        floating = conditions.floating[waiting.argmax()]
        alike = waiting & (conditions.floating == floating).all(axis=1)
        waiting &= ~alike
        wired = _Wired(circuit, elements, floating)
        cold = thermal * _COLD < wired.barrier.min()
        for is_cold in (True, False):
            if len(rows := np.flatnonzero(alike & (cold == is_cold))):
                extra = None if extra_offsets is None else extra_offsets[rows]
                share = wired.share[conditions.output[rows]] if shares is None else shares[rows]
                current[rows], derivative[rows], traffic[rows] = wired.simulate(
                    conditions[rows], share, is_cold, walk, generator, extra
                )
    return Response(current, derivative, traffic)


def quiet_shares(
    circuit: Circuit,
    elements: Floats,
    conditions: Conditions,
    generator: np.random.Generator,
) -> Floats:
    """Return, for each point, how much of a hop through each junction to count as output.

    Give every particle a number, the output 1 and the other electrodes 0, and let a hop count the
    difference. No charge piles up in a steady state, so all choices have the same mean. The least
    shot noise comes from the potentials of resistors that conduct as well as the junctions are
    busy, which a short walk finds out.
    """
    pilot = Walk(hops=8 * circuit.junctions, settling=0, walkers=1)
    traffic = respond(circuit, elements, conditions, pilot, generator).traffic + _UNSEEN_HOPS
    inner = circuit.incidence[: circuit.junctions, : circuit.particles]
    at_output = circuit.incidence[: circuit.junctions, circuit.particles + conditions.output].T
    potentials, at_once = np.empty((len(traffic), circuit.particles)), _MOST_ENTRIES // inner.size
    for first in range(0, len(traffic), at_once + 1):
        raise_if_stopped()
        rows = slice(first, first + at_once + 1)
        conducting = inner.T * traffic[rows, np.newaxis]
        matrix = conducting @ inner + _LEAK * np.eye(circuit.particles)
        potentials[rows] = np.linalg.solve(matrix, conducting @ at_output[rows, :, None])[..., 0]
    return potentials @ inner.T - at_output


class _Wired:
    """The matrices of a circuit with some electrodes unconnected. Charges are in e."""

    def __init__(self, circuit: Circuit, elements: Floats, floating: Flags) -> None:
        self.circuit, self.offsets = circuit, elements[circuit.offsets]
        count, junctions = circuit.particles, circuit.junctions
        inner, outer = circuit.incidence[:, :count], circuit.incidence[:, count:]
        connected = np.count_nonzero(outer[:, floating], axis=1) == 0
        self.capacitance = connected * np.exp(elements[circuit.capacitances]) / ELEMENTARY_CHARGE
        self.conductance = connected[:junctions] * np.exp(-elements[circuit.resistances])
        charging = inner.T * self.capacitance
        self.inverse = np.linalg.inv(charging @ inner)
        self.induced = -(charging @ outer).T
        # Each link's voltage per charge on a particle, and per charge moved against a junction.
        self.response = self.inverse @ inner.T
        self.mutual = inner[:junctions] @ self.response
        self.barrier = np.diagonal(self.mutual) / 2
        conducting = inner[:junctions].T * self.conductance
        matrix = conducting @ inner[:junctions] + _LEAK * self.conductance.max() * np.eye(count)
        ohmic = -np.linalg.solve(matrix, conducting @ outer[:junctions])
        self.share = -(inner[:junctions] @ ohmic + outer[:junctions]).T
        self.ohmic_charge = (charging @ inner @ ohmic).T - self.induced
        # The kernel's units.
        self.volt, self.siemens = float(self.barrier.mean()), float(self.conductance.max())

    def simulate(
        self,
        conditions: Conditions,
        shares: Floats,
        is_cold: bool,
        walk: Walk,
        generator: np.random.Generator,
        extra_offsets: Floats | None,
    ) -> Response:
        """Run the kernel on points that are all cold, or all warm."""
        # Imported late, since reading a twin's file should not wait for numba.
        from twin import sensitivity_kernel as kernel
        from twin.compiling import load_kernel

        particles, shape = self.circuit.particles, (len(conditions), walk.walkers)
        count = math.prod(shape)
        # Spare walkers fill the last team.
        walker = np.arange(count + -count % kernel.LANES) % count
        point = walker // walk.walkers
        thermal = BOLTZMANN / ELEMENTARY_CHARGE * conditions.temperature[point]
        thermal = np.maximum(thermal, _LEAST_WARMTH * self.volt)
        voltages, offsets = conditions.voltages[point], self.offsets
        if extra_offsets is not None:
            offsets = offsets + extra_offsets.reshape(count, -1)[walker]
        # Whole charges near the ohmic steady state settle sooner than neutral particles.
        charges = np.rint(voltages @ self.ohmic_charge - offsets) + offsets
        potentials = (charges + voltages @ self.induced) @ self.inverse
        nodes = np.hstack([potentials, np.zeros((len(point), -particles % kernel.TILE)), voltages])

        def by_team(values: Floats) -> Singles:
            return _aligned(values.reshape(-1, kernel.LANES, values.shape[1]).swapaxes(1, 2))

        def by_walker(values: NDArray[Any]) -> NDArray[Any]:
            return values.swapaxes(1, 2).reshape(len(point), -1)[:count]

        def by_junction(values: Singles) -> Singles:
            return by_walker(values).reshape(count, -1, self.circuit.junctions).sum(axis=1)

        channels = self._channels(is_cold)
        walkers = kernel.Walkers(
            by_team(_quantised(nodes / self.volt)),
            by_team((shares if is_cold else np.hstack([shares, -shares]))[point]),
            _aligned(self.volt / thermal.reshape(-1, kernel.LANES)),
        )
        teams = len(walkers.share) if walk.memory else 0
        sums = kernel.Sums(
            np.zeros((len(walkers.share), 2, kernel.LANES)),
            _zeros(walkers.share.shape),
            _zeros(walkers.share[:teams].shape),
            _zeros(walkers.share[:teams].shape),
            _zeros(walkers.potential[:teams].shape),
            _zeros((teams, kernel.LANES, channels.link_response.shape[1])),
        )
        fading = 3 / max(walk.memory, 3)
        seed = generator.integers(2**64, dtype=np.uint64)
        stop = (watched_stop() or Stop()).flag
        if not kernel.simulate.overloads:
            load_kernel(kernel.simulate, partial(kernel.simulate_nothing, channels, walkers, sums))
        kernel.simulate(channels, walkers, (walk.settling, walk.hops), fading, seed, sums, stop)
        raise_if_stopped()
        charge, time = by_walker(sums.tally).T
        current = (charge / time * thermal[:count] * self.siemens).reshape(shape)
        traffic = by_junction(sums.traffic).reshape(*shape, -1).sum(axis=1)
        if not walk.memory:
            return Response(current, np.empty((*shape, 0)), traffic)
        by_potential = by_walker(sums.by_potential)[:, :particles]
        # More capacitance on a link takes up a charge in proportion to its voltage. That moves the
        # potentials, and lowers a junction's barrier by M^2 / 2 with M from `mutual`.
        start = np.hstack([potentials, voltages])[:count] @ self.circuit.incidence.T
        wandering = sums.by_link.reshape(len(point), -1)[:count, : len(self.capacitance)]
        by_link = by_junction(sums.by_gain) @ (self.mutual**2 / 2)
        by_link -= (by_potential @ self.response) * start + self.volt**2 * wandering
        by_resistance = -thermal[:count, np.newaxis] * by_junction(sums.by_conductance)
        parts = [by_resistance, by_potential @ self.inverse, by_link * self.capacitance]
        return Response(current, self.siemens * np.hstack(parts).reshape(*shape, -1), traffic)

    def _channels(self, is_cold: bool) -> "Channels":
        from twin.sensitivity_kernel import LANES, TILE, Channels

        particles, directions = self.circuit.particles, 1 if is_cold else 2
        ends = self.circuit.links[: self.circuit.junctions]
        ends = ends + (ends >= particles) * (-particles % TILE)

        def table(values: Floats, multiple: int) -> Singles:
            padded = _zeros((particles + 1, values.shape[1] + -values.shape[1] % multiple))
            padded[:particles, : values.shape[1]] = values
            return padded

        return Channels(
            np.vstack([ends, ends[:, ::-1]][:directions]).astype(np.uint32, order="C"),
            np.tile(self.barrier / self.volt, directions).astype(np.float32),
            np.tile(self.conductance / self.siemens, directions).astype(np.float32),
            table(_quantised(self.inverse / self.volt), TILE),
            table(self.response / self.volt, LANES),
            np.float32(-0.0 if is_cold else 0.0),
        )


def _quantised(values: Floats) -> Floats:
    return np.rint(values / _QUANTUM) * _QUANTUM


def _zeros(shape: tuple[int, ...]) -> Singles:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(math.prod(shape) + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def _aligned(values: Floats) -> Singles:
    copy = _zeros(values.shape)
    copy[...] = values
    return copy
