"""Cancelling shot noise must lower the variance, move no mean, and leave the errors honest."""

import numpy as np
import pytest
from scipy import stats

from protocols.signals import Constant, Sinusoid
from protocols.stimulus import Observable, Stimulus
from tests.twin.master_equation import MasterEquation
from tests.twin.networks import (
    TWO_PARTICLE_CONTROLS,
    TWO_PARTICLES,
    assert_agrees,
    capacitor,
    junction,
    whole,
)
from twin import ensemble
from twin.device import Twin

CONTROLS = (0.03, -0.02, 0.01, 0.035, -0.03, 0.025)
PARTS = frozenset({Observable.TUNNEL_CURRENT, Observable.DISPLACEMENT_CURRENT})


def sine(amplitude, frequency, controls, samples=40, **keys):
    edges = np.linspace(0, 1 / frequency, samples + 1)
    return Stimulus.on_input(Sinusoid(amplitude, frequency), edges, controls, **keys)


@pytest.fixture
def tallies(mocker):
    """What the kernel counted in each acquisition that had its noise cancelled."""
    spy = mocker.spy(ensemble, "without_surprises")
    return lambda: [call.args[0] for call in spy.call_args_list]


@pytest.mark.parametrize("observable", ["current", *sorted(PARTS)])
def test_a_lattice_gives_the_counted_current_with_less_variance(observable):
    twin = Twin(network={"lattice": 7})
    stimulus = sine(0.04, 40e6, CONTROLS, cycles=200, settle_cycles=20, observables=PARTS)

    cancelled = twin.acquire(stimulus).estimate(whole, observable)
    counted = twin.acquire(stimulus.replace(real_time=True)).estimate(whole, observable)

    assert_agrees((cancelled.value - counted.value, np.hypot(cancelled.error, counted.error)), 0)
    # Each sum of 40 variances is known to 5 %.
    assert np.sum(cancelled.error**2) < 0.7 * np.sum(counted.error**2)


@pytest.mark.parametrize("temperature", [0, 4.2])
def test_many_short_runs_have_no_bias_and_scatter_by_their_errors(temperature, tallies, mocker):
    # Short runs have the noisiest weights, and so are the hardest on the errors.
    mocker.patch("twin.surprises._FEWEST_STEPS", 0)
    runs, samples = 200, 10
    stimulus = sine(
        0.07, 400e6, TWO_PARTICLE_CONTROLS, samples, settle_cycles=10, cycles=24, repeats=32
    )
    twin = Twin(network=TWO_PARTICLES, temperature=temperature, workers=1)
    tunnel, displacement, _ = MasterEquation(TWO_PARTICLES, temperature, 3).play(
        lambda time: np.array([float(signal.at(time)) for signal in stimulus.voltages]),
        stimulus.grid,
        10,
    )

    traces = [twin.acquire(stimulus.replace(draw=(run,))) for run in range(runs)]

    assert len(tallies()) == runs
    currents = np.array([trace.current for trace in traces])
    scatter = currents.std(axis=0, ddof=1)
    assert_agrees(
        (currents.mean(axis=0), scatter / np.sqrt(runs)), tunnel + displacement, batches=runs
    )
    stated = np.mean([trace.current_error**2 for trace in traces], axis=0)
    low, high = stats.chi2.interval(1 - 1e-5, runs - 1)
    assert np.all(
        (low < (runs - 1) * scatter**2 / stated) & (high > (runs - 1) * scatter**2 / stated)
    )
    # Neighbouring samples are correlated, so they count as half as many.
    assert np.mean(scatter**2 / stated) == pytest.approx(1, abs=4 * np.sqrt(4 / runs / samples))


@pytest.mark.parametrize("temperature", [0, 0.1, 4.2, 20])
def test_surprises_have_a_mean_of_zero(temperature, tallies):
    voltages = [Sinusoid(0.05, 100e6), *map(Constant, CONTROLS), Constant()]
    voltages[5] = Sinusoid(0.04, 200e6, phase=1.0)
    stimulus = Stimulus(tuple(voltages), tuple(np.linspace(0, 1e-8, 9)), temperature, cycles=500)

    Twin(network={"lattice": 3, "disorder": {"contrast": 4}}).acquire(stimulus)

    (tally,) = tallies()
    surprise = tally.surprise.reshape(32, -1)
    # Rare hops are far from Gaussian.
    busy = surprise[:, surprise.var(axis=0) > 20]
    assert busy.shape[1] > 20
    pulls = busy.mean(axis=0) / stats.sem(busy)
    assert stats.kstest(pulls, stats.t(31).cdf).pvalue > 1e-4
    assert np.abs(pulls).max() < stats.t(31).isf(1e-5 / len(pulls))


def test_no_batch_learns_from_its_own_hops(mocker):
    spy = mocker.spy(ensemble, "without_surprises")
    Twin().acquire(sine(0.04, 26e6, CONTROLS, cycles=30, settle_cycles=5))
    (tally, cycles, watch), flow = spy.call_args.args, spy.spy_return

    tally.aftermath[5] *= 1.01
    changed = np.any(ensemble.without_surprises(tally, cycles, watch) != flow, axis=(1, 2))

    assert not changed[5]
    assert changed[4] and changed[6]


def test_a_junction_that_never_hops_adds_no_bias(tallies):
    gate = junction("U2", "p1", 1, 1e12)
    network = TWO_PARTICLES | {"junctions": [*TWO_PARTICLES["junctions"], gate]}
    stimulus = sine(0.07, 400e6, (0.015, 0.2, 0, 0, 0, 0), 10, settle_cycles=10, cycles=5000)
    tunnel, displacement, _ = MasterEquation(network, 0.1, 4).play(
        lambda time: np.array([float(signal.at(time)) for signal in stimulus.voltages]),
        stimulus.grid,
        10,
    )

    trace = Twin(network=network).acquire(stimulus)

    assert tallies()
    assert_agrees(trace.estimate(whole), tunnel + displacement)


def test_no_mean_current_crosses_a_capacitor(tallies):
    network = {"junctions": [junction("U0", "p0", 2, 20)], "capacitors": [capacitor("p0", "U7", 2)]}
    network["electrodes"] = [f"U{number}" for number in range(8)]
    stimulus = sine(0.1, 400e6, (0,) * 6, cycles=1000)

    trace = Twin(network=network).acquire(stimulus)

    assert tallies()
    # Each batch can only end with an electron or two more than it began with.
    one_electron = 1.602e-19 * 400e6 / 1000
    assert np.abs(trace.batches[Observable.CURRENT].mean(axis=1)).max() < 2 * one_electron


def test_workers_observables_and_a_pilot_run_change_no_digit(tallies):
    stimulus = sine(0.04, 26e6, CONTROLS, cycles=30, settle_cycles=5, repeats=35)
    first = Twin(workers=1).acquire(stimulus)

    assert np.array_equal(Twin(workers=3).acquire(stimulus).current, first.current)
    assert np.array_equal(Twin().acquire_within(stimulus, 3 * first.cost).current, first.current)
    with_parts = Twin().acquire(stimulus.replace(observables=PARTS))
    assert with_parts.current == pytest.approx(first.current, rel=0, abs=1e-24)
    assert len(tallies()) == 4


def test_true_shot_noise_and_carried_charges_are_left_alone(tallies):
    stimulus = sine(0.04, 26e6, CONTROLS, cycles=30, settle_cycles=5)

    Twin().acquire(stimulus.replace(real_time=True))
    Twin(memory="carried").acquire(stimulus)

    assert not tallies()
