"""A budget bounds all of a twin's work, whatever its resistances."""

from functools import reduce

import numpy as np
import pytest
from pytest import approx

import nanotwin
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from tests.twin.master_equation import MasterEquation
from tests.twin.networks import (
    TWO_PARTICLE_CONTROLS,
    TWO_PARTICLES,
    assert_agrees,
    junction,
    whole,
)
from twin.device import Twin
from twin.simulator import HURRIED

BUDGET = 0.05
LEADS = [junction("U0", "p0", 2, 25), junction("p0", "U7", 2, 25)]
OPEN = 1e9  # MOhm


def sine(amplitude, frequency, **options):
    return Stimulus.on_input(
        Sinusoid(amplitude, frequency), np.linspace(0, 1 / frequency, 41), **options
    )


@pytest.mark.parametrize("gates", [["U1"], ["U1", "U2", "U3"]])
def test_open_junctions_cost_and_give_what_capacitors_do(gates):
    capacitors = [{"between": ["p0", gate], "capacitance": 1e-18} for gate in gates]
    open_junctions = [junction("p0", gate, 1, OPEN) for gate in gates]
    leaky = Twin(temperature=4.2, network={"junctions": LEADS + open_junctions})
    ideal = Twin(temperature=4.2, network={"junctions": LEADS, "capacitors": capacitors})
    assert leaky.capabilities.first_time == approx(ideal.capabilities.first_time, rel=1e-3, abs=0)
    experiment = nanotwin.Sine(frequency=17, amplitude=0.06, budget=1)
    one, other = (nanotwin.run(experiment, twin).traces[0] for twin in (leaky, ideal))
    assert one.cost < 2 * other.cost < 0.5
    error = np.hypot(one.current_error, other.current_error)
    assert_agrees((one.current, error), other.current, 1e-14)
    assert leaky.network.warnings() == []


def test_an_open_output_beside_a_restless_island_ends_within_the_budget():
    network = {"offset_charge": 0.5, "junctions": [LEADS[0], junction("p0", "U7", 2, OPEN)]}
    experiment = nanotwin.Sine(frequency=0.1, amplitude=1e-4, budget=BUDGET)
    (trace,) = nanotwin.run(experiment, Twin(temperature=1, network=network)).traces
    assert trace.cost < 1.5 * BUDGET


def test_a_particle_behind_an_open_junction_is_named_and_slows_nothing():
    twin = Twin(network={"junctions": [*LEADS, junction("p0", "p1", 1, OPEN)]})
    assert twin.network.typical_resistance == 25e6
    assert "Charge reaches p1 only through 1e+15 Ohm" in twin.details()["warnings"][0]


def test_ordinary_disorder_counts_every_junction():
    keys = {"lattice": 15, "disorder": {"contrast": 100}, "spread": {"resistance": 0.5}}
    network = Twin(network=keys).network
    assert network.typical_resistance == network.resistance.mean()


COSTLY = {
    "many periods": ({}, sine(0.04, 26e6, cycles=10**9)),
    "long settling": ({}, sine(0.04, 26e6, settle_cycles=10**9)),
    "many shots": ({}, sine(0.04, 26e6, periodic=False, repeats=10**9)),
    "a large network": ({"network": {"lattice": 24}}, Stimulus.on_input(Constant(0.3), [0, 0.1])),
    "a short circuit": ({"network": {"resistance": 1e-3}}, sine(0.04, 1e6)),
    "a kilovolt": ({}, sine(1000, 1e6)),
    "heat": ({"temperature": 1e5}, sine(0.04, 1e6)),
    "no compression": ({"compression": False}, sine(0.04, 0.1)),
    "carried charges": ({"memory": "carried"}, sine(0.04, 26e6, cycles=10**9)),
}


@pytest.mark.parametrize("guess_is_wrong", [False, True])
@pytest.mark.parametrize(("keys", "stimulus"), COSTLY.values(), ids=COSTLY)
def test_a_costly_stimulus_is_shortened_to_the_budget(keys, stimulus, guess_is_wrong, mocker):
    if guess_is_wrong:
        mocker.patch("twin.model.CompiledNetwork.hop_rate", return_value=0.0)
        mocker.patch("twin.budget.measured_hop_rate", return_value=0.0)
    trace = Twin(**keys).acquire_within(stimulus, BUDGET)
    assert trace.details.get("work", trace.cost) < 1.5 * BUDGET
    assert trace.details["shortened"]
    assert trace.details["unshortened_cost"] >= BUDGET / 3
    assert np.isfinite(trace.current_error).all()


def test_the_first_look_of_a_run_is_within_its_budget():
    experiment = nanotwin.DC(bias=0.2, budget=BUDGET)
    result = nanotwin.run(experiment, Twin(network={"lattice": 20}))
    assert result.traces[0].cost < 1.5 * BUDGET
    assert HURRIED in result.warnings


def test_the_slower_steps_of_a_warm_network_count_against_the_budget():
    experiment = nanotwin.DC(bias=0.01, precision=1e-6, budget=2 * BUDGET)
    (trace,) = nanotwin.run(experiment, Twin(network=TWO_PARTICLES, temperature=300)).traces
    assert 0.5 < 2.8 * trace.cost / experiment.budget < 1.1


def test_what_is_affordable_is_played_as_asked():
    twin, stimulus = Twin(), sine(0.04, 26e6, cycles=100)
    asked = twin.acquire(stimulus)
    bounded = twin.acquire_within(stimulus, 1.5 * asked.cost)
    assert np.array_equal(bounded.batches["current"], asked.batches["current"])
    assert (bounded.cost, bounded.details) == (asked.cost, asked.details)


def test_a_shortened_result_does_not_depend_on_the_workers(mocker):
    mocker.patch("twin.model.CompiledNetwork.hop_rate", return_value=0.0)
    one, three = (
        Twin(workers=workers).acquire_within(sine(1.0, 26e6, cycles=20), BUDGET)
        for workers in (1, 3)
    )
    assert one.details["shortened"]
    assert np.array_equal(one.current, three.current)
    assert one.cost == three.cost


def test_fewer_periods_need_no_warning():
    trace = Twin().acquire_within(sine(0.04, 26e6, cycles=10**6), BUDGET)
    assert trace.details["shortened"]
    assert trace.warnings == ()


@pytest.mark.parametrize("temperature", [4.2, 77])
def test_a_rationed_stimulus_still_follows_the_master_equation(temperature):
    drive = Piecewise([0, 1, 2, 3, 4], [0.08, 0.08, -0.08, -0.08, 0.08], "linear")
    stimulus = Stimulus.on_input(
        drive, np.arange(17) / 4, TWO_PARTICLE_CONTROLS, observables={"charges"}
    )
    twin = Twin(network=TWO_PARTICLES, temperature=temperature, compression=False)
    # Each has 8 batches, too few to judge by.
    traces = [twin.acquire_within(stimulus.replace(draw=(n,)), BUDGET) for n in range(4)]
    trace = reduce(Trace.merged, traces)
    exact, _, charges = MasterEquation(TWO_PARTICLES, temperature).play(
        lambda time: np.array([float(drive.at(time * 1e4)), *TWO_PARTICLE_CONTROLS, 0]),
        stimulus.grid / 1e4,
        steps=12,
    )
    assert HURRIED in trace.warnings
    assert_agrees(trace.estimate(whole), exact, 1e-13)
    assert_agrees(trace.estimate(whole, "charges"), charges, 1e-3)


@pytest.mark.parametrize(
    "stimulus",
    [
        sine(0.04, 17, repeats=4),
        sine(0.04, 26e6, cycles=50),
        sine(0.04, 26e6, temperature=77, repeats=4, cycles=4),
        Stimulus.on_input(Constant(0.06), [0, 0.1], repeats=4),
        Stimulus.on_input(Constant(0.005), [0, 0.1], cycles=50),
    ],
)
def test_a_sampled_duration_is_within_a_factor_of_two(stimulus):
    twin = Twin()
    assert 0.5 < twin.sampled_duration(stimulus) / twin.acquire(stimulus).cost < 2
