"""Seeds, settling, time compression and interruption of the twin."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import constants

from protocols.errors import LimitError
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from tests.twin.master_equation import MasterEquation
from tests.twin.networks import (
    TWO_PARTICLE_CONTROLS,
    TWO_PARTICLES,
    assert_agrees,
    junction,
    whole,
)
from twin.device import Twin
from twin.readout import COMPRESSED, UNSETTLED


def sine(amplitude, frequency, samples=40, **options):
    edges = np.linspace(0, 1 / frequency, samples + 1)
    return Stimulus.on_input(Sinusoid(amplitude, frequency), edges, **options)


def test_a_seed_fixes_the_result_for_any_number_of_workers():
    stimulus = sine(0.04, 26e6, cycles=5, repeats=45)
    one, three, other = (
        Twin(seed=seed, workers=workers).acquire(stimulus).batches["current"]
        for seed, workers in ((1, 1), (1, 3), (2, 1))
    )
    assert np.array_equal(one, three)
    assert not np.array_equal(one, other)


def test_a_copy_of_a_carried_twin_goes_on_like_the_original():
    twin, stimulus = Twin(memory="carried"), sine(0.06, 26e6, repeats=3)
    first = twin.acquire(stimulus).current
    restored = Twin(memory="carried")
    restored.restore_state(twin.save_state())
    copy = pickle.loads(pickle.dumps(twin))
    second = twin.acquire(stimulus).current
    assert not np.array_equal(first, second)
    assert np.array_equal(copy.acquire(stimulus).current, second)
    assert np.array_equal(restored.acquire(stimulus).current, second)


@pytest.mark.parametrize(("memory", "remembers"), [("fresh", False), ("carried", True)])
def test_only_a_carried_twin_keeps_trapped_charge(memory, remembers):
    # This lattice traps several charges every time; the 9 x 9 one often drains completely.
    twin = Twin(memory=memory, network={"lattice": 15})
    twin.acquire(Stimulus.on_input(Constant(0.1), [0, 1e-6], [0.1] * 6, repeats=1))
    trace = twin.acquire(Stimulus.on_input(Constant(), [0, 1e-6], observables={"charges"}))
    assert (trace.mean("charges").sum() >= 1) == remembers


@pytest.mark.parametrize("frequency", [0.1, 26e6])
def test_in_blockade_only_the_feedthrough_flows(frequency):
    twin = Twin()
    trace = twin.acquire(sine(0.005, frequency, observables={"tunnel_current"}))
    electrostatics = twin.electrostatics
    feedthrough = electrostatics.electrode_capacitance[:, 7] @ electrostatics.coupling[:, 0]
    slope = np.diff(0.005 * np.sin(2 * np.pi * frequency * trace.edges)) / np.diff(trace.edges)
    assert not trace.mean("tunnel_current").any()
    assert trace.current == approx(feedthrough * slope, rel=1e-9, abs=0)
    assert trace.details["steps"] < 100_000


def test_a_long_wait_in_blockade_takes_few_steps():
    pulse = Piecewise([0, 1e-9, 1e-7], [0, 0.04, 0])
    stimulus = Stimulus.on_input(pulse, [0, 1e-9, 1e-7, 100.0], periodic=False)
    assert Twin().acquire(stimulus).details["steps"] < 32 * 20_000
    frozen = Twin(network={"lattice": 3}).acquire(stimulus)
    assert frozen.details["compression"] is None
    assert frozen.details["steps"] < 32 * 1000


@pytest.mark.parametrize("temperature", [4.2, 77])
def test_a_compressed_sine_follows_the_static_curve(temperature):
    stimulus = sine(0.07, 10, 8, controls=TWO_PARTICLE_CONTROLS, temperature=temperature, cycles=4)
    trace = Twin(network=TWO_PARTICLES).acquire(stimulus)
    slow = np.linspace(0, 1e-4, 9)
    exact, _, _ = MasterEquation(TWO_PARTICLES, temperature).play(
        lambda time: np.array([0.07 * np.sin(2e4 * np.pi * time), *TWO_PARTICLE_CONTROLS, 0]),
        slow,
        steps=40,
    )
    assert_agrees(trace.estimate(whole), exact, 1e-14)
    assert trace.warnings == (COMPRESSED,)
    assert trace.details["compression"] > 1000


def test_millisecond_pulses_carry_the_direct_current_and_keep_the_mean_charge():
    pulse = Piecewise([0, 1e-3, 3e-3], [0, 0.08, 0])
    stimulus = Stimulus.on_input(
        pulse,
        np.arange(5) * 1e-3,
        TWO_PARTICLE_CONTROLS,
        periodic=False,
        repeats=200,
        observables={"charges"},
    )
    trace = Twin(network=TWO_PARTICLES).acquire(stimulus)
    exact = MasterEquation(TWO_PARTICLES, 0.1)
    currents, _, charges = exact.play(
        lambda time: np.array([float(pulse.at(time)), *TWO_PARTICLE_CONTROLS, 0]),
        stimulus.grid,
        steps=1,
    )
    assert_agrees(trace.estimate(whole), currents)
    assert_agrees(trace.estimate(whole, "charges"), charges, 1e-6)
    assert trace.warnings == (COMPRESSED,)


def test_an_extrapolated_warm_hold_carries_the_current_of_an_exact_one():
    twin = Twin(network={"lattice": 5}, temperature=300)
    extrapolated, exact = (
        twin.acquire(Stimulus.on_input(Constant(1.0), [0, hold], settle_cycles=1, cycles=cycles))
        for hold, cycles in ((0.1, 30), (1e-9, 100))
    )
    error = np.hypot(extrapolated.current_error, exact.current_error)
    assert error < 0.002 * exact.current
    assert_agrees((extrapolated.current, error), exact.current)


@pytest.mark.parametrize("network", [{"lattice": 1}, TWO_PARTICLES])
def test_a_static_point_does_not_depend_on_the_one_before(network):
    points = [
        Stimulus.on_input(Constant(0.08), [0, 0.1], TWO_PARTICLE_CONTROLS, repeats=2),
        Stimulus.on_input(Constant(-30.0), [0, 0.1], repeats=2, cycles=3),
        Stimulus.on_input(Constant(0.09), [0, 0.1], repeats=2, settle_cycles=0),
        Stimulus.on_input(Constant(0.09), [0, 0.1], repeats=2, temperature=77),
    ]
    twin = Twin(network=network)
    for stimulus in [*points, *points[::-1]]:
        assert twin.acquire(stimulus).current == Twin(network=network).acquire(stimulus).current


def test_compression_can_be_switched_off():
    stimulus = sine(0.07, 10e3, repeats=2)
    assert Twin(network=TWO_PARTICLES).acquire(stimulus).details["compression"] > 1
    assert Twin(network=TWO_PARTICLES, compression=False).acquire(stimulus).warnings == ()


def slowly_charging(attofarads):
    """A large island that fills through the output with the time constant R C."""
    return Twin(
        network={
            "substrate_capacitance": [attofarads * 1e-18] + [1e-18] * 99,
            "offset_charge": [1000] + [0] * 99,
            "junctions": [
                junction("p0", "U7", 1, 1000),
                *(junction(f"p{index}", "U3", 1, 1) for index in range(1, 100)),
            ],
        }
    )


def test_settling_is_extended_until_a_slow_transient_has_passed():
    stimulus = Stimulus.on_input(Constant(), [0, 1e-8])
    trace = slowly_charging(1000).acquire(stimulus)
    assert trace.details["settle_cycles"] * 1e-8 > 5 * 1e9 * 1000e-18
    assert trace.current[0] == 0
    unsettled = slowly_charging(1000).acquire(stimulus.replace(settle_cycles=0))
    assert_agrees(unsettled.estimate(whole), 995 * constants.e / 1e-6)


def test_a_drift_that_outlasts_the_settling_is_reported(mocker):
    mocker.patch("twin.ensemble._LONGEST_SETTLING", 100)
    trace = slowly_charging(1000).acquire(Stimulus.on_input(Constant(), [0, 1e-8]))
    assert UNSETTLED in trace.warnings


@pytest.mark.parametrize("size", [1, 2])
def test_the_smallest_lattices_conduct(size):
    trace = Twin(network={"lattice": size}).acquire(Stimulus.on_input(Constant(0.3), [0, 1e-7]))
    assert trace.current[0] > 10 * trace.current_error[0] > 0


@pytest.mark.parametrize(
    ("stimulus", "words"),
    [
        (sine(2000, 1e6), "its limit is 1000 V"),
        (sine(0.04, 1e6, samples=100_000, observables={"potentials"}), "Use fewer samples"),
        (Stimulus.on_input(Sinusoid(0.04, 1e9), [0, 1]), "time slices"),
    ],
)
def test_what_would_not_fit_is_refused_by_the_check(stimulus, words):
    with pytest.raises(LimitError, match=words):
        Twin().check(stimulus)


def test_a_twin_prints_as_the_call_that_makes_it():
    twin = Twin(temperature="4.2 K", network={"lattice": 3, "disorder": {"seed": 2}})
    assert eval(repr(twin)).description == twin.description
