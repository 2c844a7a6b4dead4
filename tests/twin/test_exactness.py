"""The kernel against the master equation, published values and physical laws."""

import numpy as np
import pytest
from scipy import constants, stats

from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Observable, Stimulus
from tests.twin.master_equation import MasterEquation
from tests.twin.networks import (
    TWO_PARTICLE_CONTROLS,
    TWO_PARTICLES,
    assert_agrees,
    junction,
    random_network,
    whole,
)
from twin import kernel
from twin.device import Twin

EVERYTHING = frozenset(Observable)


def assert_follows_master_equation(network, stimulus, cycles, reach):
    trace = Twin(network=network).acquire(stimulus)
    tunnel, displacement, charges = MasterEquation(network, stimulus.temperature, reach).play(
        lambda time: np.array([float(signal.at(time)) for signal in stimulus.voltages]),
        stimulus.grid,
        cycles,
    )
    # Where no repeat saw a hop, the scatter is zero but a few electrons' worth is still possible.
    electron = constants.e / (trace.weights.sum() * np.diff(trace.edges))
    assert_agrees(trace.estimate(whole), tunnel + displacement, electron)
    assert_agrees(trace.estimate(whole, "tunnel_current"), tunnel, electron)
    assert_agrees(trace.estimate(whole, "displacement_current"), displacement, electron)
    assert_agrees(trace.estimate(whole, "charges"), charges, 1 / trace.weights.sum())
    assert np.abs(trace.current).max() > 30 * trace.current_error.mean()


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("temperature", "reach", "cycles"),
    [(0, 3, 3000), (0.1, 3, 3000), (4.2, 3, 3000), (77, 3, 1500), (300, 5, 450)],
)
def test_random_networks_follow_the_master_equation(seed, temperature, reach, cycles):
    voltages = [Constant()] * 8
    voltages[0] = Sinusoid(0.11, 400e6, offset=0.01)
    voltages[2] = Piecewise([0, 1e-9, 2.5e-9], [0.03, -0.05, 0.03], "linear")
    voltages[5] = Constant(-0.03)
    voltages[7] = Sinusoid(0.01, 800e6, phase=1.0)
    stimulus = Stimulus(
        tuple(voltages),
        tuple(np.linspace(0, 2.5e-9, 11)),
        temperature,
        settle_cycles=10,
        cycles=cycles,
        observables=EVERYTHING,
    )
    assert_follows_master_equation(random_network(seed), stimulus, 10, reach)


@pytest.mark.parametrize("temperature", [0.1, 77])
def test_a_pulse_on_a_ring_of_three_follows_the_master_equation(temperature):
    pulse = Piecewise([0, 0.5e-9, 1.5e-9], [0, 0.15, 0])
    stimulus = Stimulus.on_input(
        pulse,
        [0, 0.5e-9, 0.6e-9, 0.9e-9, 1.5e-9, 1.7e-9, 3e-9],
        temperature=temperature,
        periodic=False,
        repeats=50_001,
        observables=EVERYTHING,
    )
    network = random_network(3, particles=3)
    trace = Twin(network=network).acquire(stimulus)
    exact = MasterEquation(network, temperature)
    tunnel, displacement, charges = exact.play(
        lambda time: np.append(pulse.at(time), np.zeros(7)), stimulus.grid, steps=1
    )
    assert_agrees(trace.estimate(whole), tunnel + displacement, 1e-15)
    assert_agrees(trace.estimate(whole, "charges"), charges, 2e-5)
    charge = constants.e * (charges + network["offset_charge"])
    induced = np.outer(trace.drive, exact.to_electrodes[:, 0])
    assert_agrees(trace.estimate(whole, "potentials"), (charge + induced) @ exact.inverse, 1e-6)


@pytest.mark.parametrize(
    ("temperature", "picoamperes"),
    [
        (0.1, [-260.006, 10.753, 0, 0, 304.395]),
        (77, [-373.846, -120.939, 77.557, 158.549, 418.352]),
    ],
)
@pytest.mark.parametrize("hold", [1e-6, 1.0])
def test_two_particles_give_the_exact_direct_current(temperature, picoamperes, hold):
    twin = Twin(network=TWO_PARTICLES, temperature=temperature)
    for bias, exact in zip([-0.08, -0.04, 0.02, 0.04, 0.08], picoamperes, strict=True):
        stimulus = Stimulus.on_input(Constant(bias), [0, hold], TWO_PARTICLE_CONTROLS, cycles=8)
        trace = twin.acquire(stimulus)
        assert abs(trace.current[0] - exact * 1e-12) <= 4 * trace.current_error[0]
        assert trace.current_error[0] <= 0.01 * abs(exact) * 1e-12


@pytest.mark.parametrize(
    ("frequency", "picoamperes", "phases"),
    [
        (1e6, [115.95, 6.911, 72.60], [0.0009, 1.5694, 3.1396]),
        (100e6, [116.62, 7.079, 69.72], [0.086, 1.418, 2.961]),
        (2000e6, [358.32, 8.795, 27.95], [1.300, 0.437, 2.796]),
    ],
)
def test_two_particles_give_the_exact_harmonics(frequency, picoamperes, phases):
    stimulus = Stimulus.on_input(
        Sinusoid(0.07, frequency),
        np.linspace(0, 1 / frequency, 41),
        TWO_PARTICLE_CONTROLS,
        cycles=int(min(frequency * 30e-6, 10_000)),
    )
    trace = Twin(network=TWO_PARTICLES, temperature=4.2).acquire(stimulus)
    order = np.arange(1, 4)
    basis = 2j * np.exp(-2j * np.pi * frequency * np.outer(trace.time, order))
    basis /= 40 * np.sinc(order / 40)
    assert_agrees(trace.estimate(lambda i: abs(i @ basis) * 1e12), picoamperes, 0.005)
    turned = basis * np.exp(-1j * np.array(phases))
    assert_agrees(trace.estimate(lambda i: np.angle(i @ turned)), 0, 0.0005)


def test_a_hot_lattice_reaches_the_ohmic_limit():
    # Charging lowers the conductance by about E_C / 3 kT: 0.06 % here.
    stimulus = Stimulus.on_input(Constant(500.0), [0, 1e-10], temperature=1e5, settle_cycles=8)
    trace = Twin().acquire(stimulus)
    assert_agrees(trace.estimate(lambda current: current / 500), 2.1095e-9, 1e-12)
    assert trace.current_error[0] < 0.01 * trace.current[0]


@pytest.mark.parametrize("temperature", [30, 300])
def test_states_at_zero_bias_follow_boltzmann(temperature):
    network = random_network(4)
    twin = Twin(network=network, temperature=temperature, memory="carried")
    stimulus = Stimulus.on_input(Constant(), [0, 2e-8], periodic=False, repeats=1)
    seen = []
    for _ in range(600):
        twin.acquire(stimulus)
        seen.append(twin.save_state()["charges"])
    exact = MasterEquation(network, temperature, reach=6)
    weights = np.exp(-exact.energy(exact.states, np.zeros(8)) / exact.thermal_energy)
    expected = len(seen) * weights / weights.sum()
    counts = (np.array(seen)[:, np.newaxis] == exact.states).all(axis=2).sum(axis=0)
    common = expected > 5
    binned = [np.append(values[common], values[~common].sum()) for values in (counts, expected)]
    assert common.sum() >= 2
    assert stats.chisquare(*binned).pvalue > 1e-4


def test_charge_that_leaves_the_network_arrives_at_the_output():
    network = {
        "substrate_capacitance": [2e-18, 3e-18, 1e-18],
        "junctions": [junction("p0", "p1", 1, 20), junction("p1", "p2", 2, 30)],
    }
    network["junctions"].append(junction("p2", "U7", 1, 25))
    twin = Twin(network=network, temperature=10, memory="carried")
    twin.restore_state({"charges": [40, -7, 12], "acquisitions": 0})
    stimulus = Stimulus.on_input(
        Constant(), [0, 1e-9, 1e-7], periodic=False, repeats=1, observables=EVERYTHING
    )
    trace = twin.acquire(stimulus)
    arrived = trace.mean("tunnel_current") @ np.diff(trace.edges) / constants.e
    assert arrived > 30
    assert arrived + sum(twin.save_state()["charges"]) == pytest.approx(45, abs=1e-9)


def test_the_state_does_not_drift_in_a_hundred_million_hops():
    # The drive ends just inside blockade, where an error of 2 uV would let a current flow.
    network = {
        "substrate_capacitance": [0.0],
        "junctions": [junction("U0", "p0", 1.3, 25), junction("p0", "U7", 1.1, 25)],
    }
    edge = constants.e / (2 * 1.3e-18)
    twin = Twin(network=network, temperature=0, memory="carried", compression=False)

    def after_driving(duration, level):
        drive = Piecewise([0, duration, duration + 1e-7], [0.9, 0, level])
        edges = [0, duration, duration + 1e-7, duration + 1e-3]
        trace = twin.acquire(Stimulus.on_input(drive, edges, periodic=False, repeats=1))
        return trace.current * np.diff(edges) / constants.e

    driven, _, blocked = after_driving(5e-4, edge - 2e-6)
    assert 2 * driven > 1e8
    assert abs(blocked) < 1
    assert after_driving(1e-7, edge + 2e-6)[2] > 100


@pytest.mark.parametrize("cycle_time", [1e-7, 1e-6, 1e-3])
@pytest.mark.parametrize("gain_in_kt", [-8, -4, 0.5, 6])
def test_a_cold_transistor_conducts_by_its_exact_rates_at_the_edge_of_blockade(
    gain_in_kt, cycle_time
):
    # Here the cold rate bound has its corner; long slices take the tight bound instead.
    network = {
        "substrate_capacitance": [0.0],
        "junctions": [junction("U0", "p0", 1.3, 25), junction("p0", "U7", 1.1, 25)],
    }
    thermal = constants.k * 0.1 / constants.e
    bias = (constants.e / 2 + 2.4e-18 * gain_in_kt * thermal) / 1.3e-18
    out, refill, back = (
        gain / -np.expm1(-gain / thermal) / (constants.e * 25e6)
        for gain in (gain_in_kt * thermal, bias - gain_in_kt * thermal, -gain_in_kt * thermal)
    )
    rate = out * refill / (out + refill + back)
    cycles = int(np.ceil(200 / (rate * cycle_time)))
    stimulus = Stimulus.on_input(Constant(bias), [0, cycle_time], cycles=cycles, settle_cycles=1)
    trace = Twin(network=network, compression=False).acquire(stimulus)
    assert_agrees(trace.estimate(whole), constants.e * rate)
    assert trace.current_error < 0.02 * trace.current


def test_a_long_wait_in_blockade_takes_few_steps():
    network = {
        "substrate_capacitance": [0.0],
        "junctions": [junction("U0", "p0", 1.3, 25), junction("p0", "U7", 1.1, 25)],
    }
    stimulus = Stimulus.on_input(Constant(0.05), [0, 100.0], periodic=False, repeats=1)
    assert Twin(network=network, compression=False).acquire(stimulus).details["steps"] < 5


def test_the_hazards_are_exponential_and_independent_of_the_marks():
    randoms, counter, drawn = np.zeros((2, 128), np.float32), np.uint64(5), []
    for _ in range(2000):
        counter = np.uint64(kernel._draw(counter, randoms))
        drawn.append(randoms.copy())
    marks, hazards = np.hstack(drawn)
    assert stats.kstest(marks, "uniform").pvalue > 1e-4
    assert stats.kstest(hazards, "expon").pvalue > 1e-4
    assert abs(np.corrcoef(marks, hazards)[0, 1]) < 4 / np.sqrt(len(marks))


@pytest.mark.parametrize("gain_in_kt", [1e-9, 0.3, 5, 60, 600])
def test_rates_obey_detailed_balance(gain_in_kt):
    forward, backward = (kernel.orthodox_rate(sign * gain_in_kt * 1e-3, 1e-3) for sign in (1, -1))
    assert forward / backward == pytest.approx(np.exp(gain_in_kt), rel=1e-9, abs=0)
    assert forward - backward == pytest.approx(gain_in_kt * 1e-3, rel=1e-6, abs=0)


def test_rates_follow_their_formula_at_every_gain():
    sizes = np.geomspace(1e-200, 699, 3000)
    in_kt = np.concatenate([-sizes, sizes, np.linspace(-40, 40, 2000)])
    rates = [kernel.orthodox_rate(gain * 1e-3, 1e-3) for gain in in_kt]
    assert rates == pytest.approx(1e-3 * in_kt / -np.expm1(-in_kt), rel=1e-12, abs=0)
    assert kernel.orthodox_rate(0.0, 1e-3) == 1e-3
    assert [kernel.orthodox_rate(gain, 0.0) for gain in (-1.0, 0.0, 1.0)] == [0, 0, 1]
