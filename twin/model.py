"""A network prepared for simulation: the kernel's tables, and the scales of its dynamics."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Floats
from protocols.constants import BOLTZMANN, ELEMENTARY_CHARGE
from twin.electrostatics import Electrostatics
from twin.kernel import LANES, Singles, Tables
from twin.stopping import raise_if_stopped

if TYPE_CHECKING:
    from twin.schedule import Schedule

# From this fraction of the barrier on, most hops undo each other, and counting them is noisy.
_WARM = 0.2
_THERMAL = 0.003
# The tables of more junctions than this do not fit into a processor's cache.
_CACHED = 1024
# The surprises of junctions that together give less of the output's noise are not worth counting.
_UNWATCHED_SHARE = 0.04


def thermal_voltage(temperature: float) -> float:
    """Return kT / e, in V."""
    return BOLTZMANN * temperature / ELEMENTARY_CHARGE


def _watched(noise: Floats) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """Return `watched` and `place` of the tables, given each junction's part in the noise."""
    of_blocks = noise.reshape(-1, LANES).sum(axis=1)
    order = np.argsort(of_blocks, kind="stable")
    blocks = np.sort(order[np.cumsum(of_blocks[order]) > _UNWATCHED_SHARE * noise.sum()])
    place = np.full((len(of_blocks), LANES), len(blocks) * LANES, np.uint32)
    place[blocks] = np.arange(len(blocks) * LANES).reshape(-1, LANES)
    return (blocks * LANES).astype(np.uint32), place.ravel()


class CompiledNetwork:
    """Everything about a network that no stimulus changes.

    Attributes
    ----------
    time_unit
        The kernel's unit of time, in s V.
    pull
        Junction voltages per electrode volt; shape (electrodes, junctions).
    offset_voltage
        Junction voltages due to the offset charges, in V.
    tables
        What the kernel reads, with no output; `tables_for` adds one.
    step_cost
        The nominal seconds of one core for one step of the kernel.
    """

    def __init__(self, electrostatics: Electrostatics) -> None:
        self.electrostatics = electrostatics
        network = electrostatics.network
        count, junctions = network.particles, len(network.ends)
        self._width = LANES * math.ceil(junctions / LANES)
        ends = np.minimum(network.ends, count)
        first, second = ends.T

        potential = ELEMENTARY_CHARGE * np.pad(electrostatics.inverse, (0, 1))
        self._barrier = (potential[first, first] + potential[second, second]) / 2
        self._barrier -= potential[first, second]
        self._mean_barrier = float(self._barrier.mean())
        response = self.padded(np.empty((count + 1, 0)))
        for node, row in enumerate(potential):
            raise_if_stopped()
            response[node, :junctions] = row[first] - row[second]
        kick = self.padded(np.empty((self._width, 0)))
        for junction, (source, target) in enumerate(ends):
            raise_if_stopped()
            change = potential[target] - potential[source]
            kick[junction, :junctions] = change[first] - change[second]
        offset_potential = (potential[:, :count] * network.offset_charge).sum(axis=1)

        self.time_unit = ELEMENTARY_CHARGE * float(network.resistance.min())
        self.pull = electrostatics.across_junctions(electrostatics.coupling)
        self.offset_voltage = offset_potential[first] - offset_potential[second]
        self.step_cost = 25e-9 + 0.15e-9 * self._width + 0.35e-9 * max(self._width - _CACHED, 0)
        self._ohmic_pull = electrostatics.across_junctions(electrostatics.ohmic_coupling)
        hop_nodes = np.zeros((2 * self._width, 2), np.uint32)
        hop_nodes[: 2 * junctions] = np.stack([ends, ends[:, ::-1]], axis=1).reshape(-1, 2)
        self.tables = Tables(
            response,
            kick,
            self.padded(self._barrier),
            self.padded(network.resistance.min() / network.resistance),
            hop_nodes,
            np.zeros((2 * self._width, 3)),
            *_watched(np.zeros(self._width)),
        )
        self._tables_by_output: dict[int, Tables] = {}
        self.latest_static_schedule: tuple[object, Schedule] | None = None

    def tables_for(self, output: int) -> Tables:
        """Return the tables that count the charge sent to an electrode, given by its number."""
        if output not in self._tables_by_output:
            hop_charge = self._hop_charge(output)
            capacitive, ohmic = hop_charge[::2, :2].sum(axis=1), hop_charge[::2, 2]
            watched, place = _watched((capacitive**2 + ohmic**2) * self.tables.conductance)
            tables = self.tables._replace(hop_charge=hop_charge, watched=watched, place=place)
            self._tables_by_output[output] = tables
        return self._tables_by_output[output]

    def feedthrough(self, output: int) -> Floats:
        """Return the charge that one volt on each electrode pushes to an output, in F."""
        electrostatics = self.electrostatics
        to_output = electrostatics.electrode_capacitance[:, output]
        pushed = (to_output[:, np.newaxis] * electrostatics.coupling).sum(axis=0)
        pushed[output] -= to_output.sum()
        return pushed - electrostatics.stray_capacitance[output]

    def padded(self, values: Floats) -> Singles:
        """Return float32 values with the junction axis padded, and starting on a cache line."""
        size = math.prod(values.shape[:-1]) * self._width
        spare = np.zeros(size + LANES, np.float32)
        aligned = spare[-spare.ctypes.data % 64 // 4 :][:size].reshape(*values.shape[:-1], -1)
        aligned[..., : values.shape[-1]] = values
        return aligned

    def relaxation_time(self, temperature: float) -> float:
        """Return the rough time in which charge crosses the network, in s.

        It is N R C in blockade, as for diffusion, and falls towards R C as heat frees carriers.
        """
        network = self.electrostatics.network
        capacitance = float(np.diag(self.electrostatics.capacitance).mean()) / 4
        warmth = self._warmth(temperature)
        carriers = 2 * network.particles * math.exp(-1 / warmth) if warmth else 0.0
        return network.particles * network.typical_resistance * capacitance / (1 + carriers)

    def hop_rate(self, voltages: Floats, temperature: float) -> float:
        """Return the rough number of candidate hops a second at typical electrode voltages."""
        ohmic = np.abs((voltages[:, np.newaxis] * self._ohmic_pull).sum(axis=0))
        # An empirical crossover from blockade to Ohm's law.
        driven = ohmic**2 / (ohmic + 8 * self._barrier)
        thermal = thermal_voltage(temperature)
        heated = 2 * thermal * np.exp(-self._barrier / (2 * thermal)) if thermal else 0.0
        resistance = self.electrostatics.network.resistance
        return float(np.sum((driven + heated) / resistance)) / ELEMENTARY_CHARGE

    def probe_interval(self, temperature: float) -> int:
        """Return the candidates between two probes of all rates; 0 where counting is better."""
        # An odd interval cannot lock onto hops that go back and forth.
        return max(len(self._barrier) // 2, 7) | 1 if self._warmth(temperature) > _WARM else 0

    def is_thermal(self, temperature: float) -> bool:
        """Return whether heat matters enough for most candidates to need an exponential."""
        return self._warmth(temperature) > _THERMAL

    def _warmth(self, temperature: float) -> float:
        return thermal_voltage(temperature) / self._mean_barrier

    def _hop_charge(self, output: int) -> Floats:
        # Shockley-Ramo: a hop sends the output the change of that electrode's weighting potential.
        network = self.electrostatics.network
        at_output = (network.ends == network.particles + output).astype(float)
        tunnelled = at_output[:, 1] - at_output[:, 0]
        forward = np.column_stack(
            [tunnelled, -self.pull[output] - tunnelled, -self._ohmic_pull[output]]
        )
        charge = np.zeros((2 * self._width, 3))
        charge[: 2 * len(forward)] = np.stack([forward, -forward], axis=1).reshape(-1, 3)
        return charge
