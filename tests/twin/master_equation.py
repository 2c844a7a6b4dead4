"""The exact probabilities of a small network's charge states. It shares no code with the twin.

Rates come from differences of the total free energy, and currents from the plates' own charges.
"""

import itertools

import numpy as np
from scipy import constants, linalg

E = constants.e


class MasterEquation:
    def __init__(self, network, temperature, reach=3, output=None, floating=()):
        """`network` holds the keys of a twin file, as SI floats.

        Voltages are given for all electrodes and then the gate. The output is by default the last.
        """
        self.thermal_energy = constants.k * temperature
        self.substrate = np.array(network["substrate_capacitance"])
        self.offset = np.array(network["offset_charge"])
        self.count = len(self.substrate)
        gates = [network["gate"]] if network.get("gate") else []
        self.names = [*network.get("electrodes", [f"U{index}" for index in range(8)]), *gates]
        self.output = self.names.index(output or self.names[-1])
        connected = {
            key: [each for each in network.get(key, []) if not {*each["between"]} & {*floating}]
            for key in ("junctions", "capacitors")
        }
        self.junctions = [
            (*map(self._node, junction["between"]), junction["capacitance"], junction["resistance"])
            for junction in connected["junctions"]
        ]
        plates = connected["junctions"] + connected["capacitors"]
        nodal = np.zeros((self.count + len(self.names),) * 2)
        for particle, capacitance in enumerate(self.substrate):
            if gates:
                plates.append({"between": [f"p{particle}", *gates], "capacitance": capacitance})
            else:
                nodal[particle, particle] = capacitance
        for plate in plates:
            ends = [self._node(name) for name in plate["between"]]
            nodal[np.ix_(ends, ends)] += plate["capacitance"] * (2 * np.eye(2) - 1)
        self.output_row = nodal[self.count + self.output]
        self.inverse = linalg.inv(nodal[: self.count, : self.count])
        self.to_electrodes = -nodal[: self.count, self.count :]
        self.states = np.array(list(itertools.product(range(-reach, reach + 1), repeat=self.count)))
        self.reach = reach

    def _node(self, name):
        return self.count + self.names.index(name) if name in self.names else int(name[1:])

    def _charge(self, states, voltages):
        return E * (states + self.offset) + self.to_electrodes @ voltages

    def energy(self, states, voltages):
        charge = self._charge(states, voltages)
        return np.einsum("si,ij,sj->s", charge, self.inverse, charge) / 2

    def potentials(self, probabilities, voltages):
        return self.inverse @ self._charge(probabilities @ self.states, voltages)

    def generator(self, voltages):
        """Return the rate matrix, and each state's tunnel current into the output."""
        size = len(self.states)
        matrix, current = np.zeros((size, size)), np.zeros(size)
        for first, second, _, resistance in self.junctions:
            for source, target in ((first, second), (second, first)):
                move = np.zeros(self.count + len(self.names), int)
                move[source], move[target] = -1, 1
                after = self.states + move[: self.count]
                cost = self.energy(after, voltages) - self.energy(self.states, voltages)
                cost += E * move[self.count :] @ voltages
                rate = self._rate(cost) / (E**2 * resistance)
                inside = np.flatnonzero(np.abs(after).max(axis=1) <= self.reach)
                shape = [2 * self.reach + 1] * self.count
                reached = np.ravel_multi_index((after[inside] + self.reach).T, shape)
                matrix[reached, inside] += rate[inside]
                matrix[inside, inside] -= rate[inside]
                current[inside] += E * move[self.count + self.output] * rate[inside]
        return matrix, current

    def steady(self, voltages):
        """Return the probabilities that no longer change at static voltages."""
        matrix = self.generator(voltages)[0]
        balance = np.vstack([matrix / np.abs(matrix).max(), np.ones(len(matrix))])
        return linalg.lstsq(balance, np.eye(len(balance))[-1])[0]

    def direct_current(self, voltages):
        return self.generator(voltages)[1] @ self.steady(voltages)

    def _rate(self, cost):
        if self.thermal_energy == 0:
            return np.maximum(-cost, 0)
        return cost / np.expm1(np.minimum(cost / self.thermal_energy, 600))

    def play(self, voltages_at, edges, cycles=1, steps=12):
        """Start neutral; return the last cycle's tunnel current, displacement current and charges.

        Each sample is the mean over its interval. `voltages_at(t)` gives all voltages.
        """
        size = len(self.states)
        maps = []
        for start, end in itertools.pairwise(edges):
            # The extra rows integrate the current and the charges over the sample.
            sample = np.eye(size + 1 + self.count)
            for time in start + (np.arange(steps) + 0.5) * (end - start) / steps:
                extended = np.zeros_like(sample)
                extended[:size, :size], current = self.generator(voltages_at(time))
                extended[size, :size] = current / E
                extended[size + 1 :, :size] = self.states.T / (end - start)
                sample = linalg.expm(extended * (end - start) / steps) @ sample
            maps.append(sample[:, :size])
        state = (~self.states.any(axis=1)).astype(float)
        for _ in range(cycles):
            plate, means = [self._output_plate(state, voltages_at(edges[0]))], []
            for sample, end in zip(maps, edges[1:], strict=True):
                state, integrals = np.split(sample @ state, [size])
                means.append(integrals)
                plate.append(self._output_plate(state, voltages_at(end * (1 - 1e-12))))
        assert state[np.abs(self.states).max(axis=1) == self.reach].sum() < 1e-3, "raise the reach"
        means, widths = np.array(means), np.diff(edges)
        return E * means[:, 0] / widths, np.diff(plate) / widths, means[:, 1:]

    def _output_plate(self, probabilities, voltages):
        return -self.output_row @ np.append(self.potentials(probabilities, voltages), voltages)
