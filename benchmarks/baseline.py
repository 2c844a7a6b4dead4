"""Our own numba implementation of the published algorithm, as the yardstick for the kernel.

Each event evaluates all directed rates in float64, sums them, finds the hop by binary search and
updates all potentials. As in the authors' code, a hop that costs more than 100 kT gets the rate 0
without an exponential. Voltages are constant within a slice. Everything that can be is computed
beforehand, nothing is allocated in the loop, and only the output's potential is averaged.
"""

import math

import numpy as np
from numba import njit

from protocols.arrays import Floats
from protocols.constants import ELEMENTARY_CHARGE
from protocols.stimulus import Stimulus
from twin.device import Twin
from twin.model import thermal_voltage

FROZEN = 100.0  # kT


@njit(cache=True, fastmath=True, error_model="numpy")
def _trajectory(  # type: ignore[no-untyped-def]
    network, readout, driven, slice_time, thermal, dropped, kept, generator
):
    source, target, barrier, prefactor, response = network
    into_output, out_of_output, beside_output = readout
    potential = driven[-1].copy()
    cumulative, rates = np.empty(len(source)), np.empty(len(source))
    net_rate, mean_potential = np.zeros(len(driven)), np.zeros(len(driven))
    for cycle in range(dropped + kept):
        for index in range(len(driven)):
            for node in range(len(potential)):
                potential[node] += driven[index, node] - driven[index - 1, node]
            left = slice_time
            while left > 0:
                total = 0.0
                for hop in range(len(source)):
                    cost = barrier[hop] - potential[source[hop]] + potential[target[hop]]
                    if cost > FROZEN * thermal:
                        rates[hop] = 0.0
                    else:
                        # Capping the exponent avoids the slow underflow path of exp.
                        growth = math.exp(max(cost / thermal, -500.0)) - 1
                        rates[hop] = prefactor[hop] * (cost / growth if growth else thermal)
                    total += rates[hop]
                    cumulative[hop] = total
                dwell = min(generator.standard_exponential() / (total + 1e-100), left)
                if cycle >= dropped:
                    net_rate[index] += dwell * (rates[into_output] - rates[out_of_output])
                    mean_potential[index] += dwell * potential[beside_output]
                left -= dwell
                if left > 0:
                    hop = np.searchsorted(cumulative, generator.random() * total)
                    gained, lost = response[target[hop]], response[source[hop]]
                    for node in range(len(potential)):
                        potential[node] += gained[node] - lost[node]
    return net_rate / (kept * slice_time), mean_potential / (kept * slice_time)


def baseline_harmonics(twin: Twin, stimulus: Stimulus, harmonics: int, seed: int) -> Floats:
    """Return the complex harmonics of each repeat on a lattice, in A."""
    network, electrostatics = twin.network, twin.electrostatics
    source, target = np.vstack([network.ends, network.ends[:, ::-1]]).T.astype(np.uint32, order="C")
    response = ELEMENTARY_CHARGE * np.pad(electrostatics.inverse, (0, len(network.electrodes)))
    barrier = (response[source, source] + response[target, target]) / 2 - response[source, target]
    prefactor = 1 / (ELEMENTARY_CHARGE * np.tile(network.resistance, 2))
    output = network.node(stimulus.roles.output)
    into_output = int(np.argmax(target == output))
    beside_output = int(source[into_output])
    readout = (into_output, int(np.argmax(source == output)), beside_output)

    centres = (stimulus.grid[1:] + stimulus.grid[:-1]) / 2
    voltages = np.column_stack([signal.at(centres) for signal in stimulus.voltages])
    driven = np.hstack([voltages @ electrostatics.coupling.T, voltages])
    counts = (stimulus.settle_cycles, stimulus.cycles)
    thermal = thermal_voltage(twin.description.temperature)
    arrays, generator = (source, target, barrier, prefactor, response), np.random.default_rng(seed)
    slice_time = stimulus.cycle_time / len(centres)
    rates, potentials = np.array(
        [
            _trajectory(arrays, readout, driven, slice_time, thermal, *counts, generator)
            for _ in range(stimulus.repeats)
        ]
    ).transpose(1, 0, 2)
    # Differentiating harmonic by harmonic spares the baseline the loss of a finite difference.
    omega = 2 * np.pi * np.arange(1, harmonics + 1) / stimulus.cycle_time
    basis = fourier_basis(len(centres), harmonics)
    capacitance = electrostatics.electrode_capacitance[beside_output, output - network.particles]
    return ELEMENTARY_CHARGE * rates @ basis + 1j * omega * capacitance * (potentials @ basis)


def fourier_basis(samples: int, harmonics: int) -> Floats:
    """Return the matrix that takes one period of sample means to A_m exp(i phi_m)."""
    order = np.arange(1, harmonics + 1)
    turns = np.outer(np.arange(samples) + 0.5, order) / samples
    return 2j * np.exp(-2j * np.pi * turns) / (samples * np.sinc(order / samples))
