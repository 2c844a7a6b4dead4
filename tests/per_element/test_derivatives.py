"""The kernel's currents and derivatives against the master equation."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.twin.master_equation import MasterEquation
from twin.sensitivity import Circuit, Conditions, Walk, quiet_shares, respond
from twin.stopping import Stop, Stopped

NAMES = ["p0", "p1", "p2", *(f"U{number}" for number in range(8))]
JUNCTIONS = [(3, 0), (0, 1), (1, 2), (0, 2), (2, 10), (1, 4)]
CIRCUIT = Circuit(3, 8, 6, np.array([*JUNCTIONS, (0, 11), (1, 11), (2, 11)]))
ELEMENTS = np.concatenate(
    [
        np.log([20e6, 45e6, 30e6, 90e6, 25e6, 60e6]),
        [0.21, -0.33, 0.08],
        np.log(1e-18 * np.array([2.4, 1.9, 2.8, 1.1, 2.2, 1.6, 0.5, 0.3, 0.9])),
    ]
)
VOLTAGES = np.array([0.075, -0.03, 0, 0, 0, 0, 0, 0.004])


def exact_current(elements, temperature, junctions=range(6)):
    resistance, capacitance = np.exp(elements[:6]), np.exp(elements[9:])
    network = {
        "substrate_capacitance": capacitance[6:],
        "offset_charge": elements[6:9],
        "junctions": [
            {
                "between": [NAMES[end] for end in JUNCTIONS[number]],
                "capacitance": capacitance[number],
                "resistance": resistance[number],
            }
            for number in junctions
        ],
    }
    matrix, current = MasterEquation(network, temperature).generator(VOLTAGES)
    matrix[0] = np.abs(matrix).max()
    return current @ np.linalg.solve(matrix, matrix[0, 0] * np.eye(len(matrix))[0])


def conditions(temperature, output=7, floating=()):
    count = np.size(output)
    unconnected = np.tile(np.isin(np.arange(8), floating), (count, 1))
    voltages = np.tile(VOLTAGES, (count, 1))
    return Conditions(voltages, np.full(count, temperature), np.atleast_1d(output), unconnected)


def mean_and_error(walkers):
    walkers = walkers.astype(float)
    return walkers.mean(axis=0), walkers.std(axis=0, ddof=1) / np.sqrt(len(walkers))


@pytest.mark.parametrize("temperature", [2.0, 8.0, 60.0])
def test_current_and_every_derivative_match_the_master_equation(temperature):
    steps = 1e-4 * np.eye(CIRCUIT.size)
    ends = [[exact_current(ELEMENTS + s * step, temperature) for s in (1, -1)] for step in steps]
    exact = np.subtract(*np.transpose(ends)) / 2e-4

    walk = Walk(hops=2000, settling=100, memory=50, walkers=4000)
    found = respond(CIRCUIT, ELEMENTS, conditions(temperature), walk, np.random.default_rng(1))

    current, error = mean_and_error(found.current[0])
    assert abs(current - exact_current(ELEMENTS, temperature)) < 4 * error + 1e-3 * current
    derivative, error = mean_and_error(found.derivative[0])
    # The finite memory and the approximate rates leave a small bias.
    assert np.all(np.abs(derivative - exact) < 4 * error + 0.005 * np.abs(exact).max())
    assert error.max() < 0.02 * np.abs(exact).max()


def test_a_floating_electrode_takes_its_junction_away():
    walk = Walk(hops=4000, settling=100, walkers=100)
    at = conditions(4.2, floating=[1])
    found = respond(CIRCUIT, ELEMENTS, at, walk, np.random.default_rng(2))

    current, error = mean_and_error(found.current[0])
    assert abs(current - exact_current(ELEMENTS, 4.2, range(5))) < 4 * error + 1e-3 * current


def test_the_currents_into_all_electrodes_add_up_to_zero():
    walk = Walk(hops=4000, settling=100, walkers=100)
    found = respond(CIRCUIT, ELEMENTS, conditions(4.2, [0, 1, 7]), walk, np.random.default_rng(3))

    currents, errors = mean_and_error(found.current.T)
    assert abs(currents.sum()) < 4 * np.linalg.norm(errors) < 0.02 * np.abs(currents).min()


def test_quiet_shares_keep_the_mean():
    at, generator = conditions(4.2), np.random.default_rng(4)
    shares = quiet_shares(CIRCUIT, ELEMENTS, at, generator)
    walk = Walk(hops=4000, settling=100, walkers=100)
    found = respond(CIRCUIT, ELEMENTS, at, walk, generator, shares=shares)

    current, error = mean_and_error(found.current[0])
    assert abs(current - exact_current(ELEMENTS, 4.2)) < 4 * error + 1e-3 * current


def test_another_thread_can_stop_a_walk():
    endless, stop = Walk(hops=10**12, settling=0), Stop()
    with ThreadPoolExecutor(1, initializer=stop.watch) as pool:
        task = pool.submit(
            respond, CIRCUIT, ELEMENTS, conditions(4.2), endless, np.random.default_rng(0)
        )
        stop.set()
        with pytest.raises(Stopped):
            task.result()
