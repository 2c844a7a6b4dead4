"""Traces, their errors, and averaging to a goal."""

import numpy as np
import pytest
from pytest import approx

from instruments.chain import ChainSettings, SignalChain
from protocols.device import Capabilities, Device
from protocols.errors import InputError
from protocols.measurement import Goal, Request, measure
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Observable, Stimulus
from protocols.trace import MAX_BATCHES, Trace, pool


class NoisyMeter(Device):
    """Reads 1 A with a noise of 1 A per cycle, at a cost of 1 ms per cycle."""

    capabilities = Capabilities()

    def __init__(self, seed):
        self.generator = np.random.default_rng(seed)

    def settings(self):
        return {"kind": "meter"}

    def duration(self, stimulus):
        return stimulus.cycles * stimulus.repeats * 1e-3

    def acquire(self, stimulus):
        readings = self.generator.normal(1, stimulus.cycles**-0.5, (stimulus.repeats, 1))
        batches, weights = pool(readings, np.full(stimulus.repeats, float(stimulus.cycles)))
        currents = {Observable.CURRENT: batches}
        return Trace(stimulus.grid, np.zeros(1), currents, weights, cost=self.duration(stimulus))


def mean_current(trace):
    return trace.estimate(lambda current: current[..., 0])


HOLD = Stimulus.on_input(Constant(), [0, 1])


def test_the_jackknife_of_a_mean_is_the_textbook_error():
    trace = NoisyMeter(0).acquire(HOLD)
    readings = trace.batches[Observable.CURRENT]
    assert trace.current_error == approx(readings.std(axis=0, ddof=1) / np.sqrt(32))


def test_pooling_bounds_the_batches_and_keeps_the_mean():
    readings, weights = np.arange(100.0)[:, np.newaxis], np.arange(1.0, 101)
    batches, pooled = pool(readings, weights)
    assert len(batches) == MAX_BATCHES
    assert pooled @ batches == approx(weights @ readings)


@pytest.mark.parametrize("grow", ["cycles", "repeats"])
def test_errors_stay_honest_when_averaging_stops_at_a_goal(grow):
    request = Request(HOLD, goal=Goal(mean_current, 0.02, budget=100, grow=grow))
    points = [measure(NoisyMeter(seed), request) for seed in range(400)]
    values, errors = np.array([mean_current(point.trace) for point in points]).T
    assert all(point.reached for point in points)
    assert np.all(errors <= 0.02 * values)
    assert np.std(values) / np.mean(errors) == approx(1, abs=4 / np.sqrt(2 * 400))


def test_a_goal_beyond_the_budget_is_given_up_within_it():
    point = measure(NoisyMeter(0), Request(HOLD, goal=Goal(mean_current, 1e-5, budget=10)))
    assert point.reached is False
    assert 8 < point.trace.cost < 10.1


def test_no_budget_is_spent_on_what_the_amplifier_hides():
    hidden = Stimulus.on_input(Sinusoid(0.04, 1e6), [0, 1e-6])
    device = SignalChain(NoisyMeter(0), ChainSettings(bandwidth="1 kHz"))
    point = measure(device, Request(hidden, goal=Goal(mean_current, 1e-3, budget=100)))
    assert point.reached is False
    assert point.trace.weights.sum() == hidden.repeats


@pytest.mark.parametrize(
    "signal",
    [
        Sinusoid(2, 0.7, offset=1, phase=0.3),
        Piecewise([0.1, 0.5, 0.9], [1, -2, 3]),
        Piecewise([0.1, 0.5, 0.9], [1, -2, 3], "linear"),
    ],
)
def test_sample_means_match_a_fine_sum_and_survive_storing(signal):
    edges = np.array([0, 0.3, 0.5, 1.0])
    fine = edges[:-1, None] + np.outer(np.diff(edges), np.arange(0.5, 3000) / 3000)
    assert signal.mean(edges) == approx(signal.at(fine).mean(axis=1), abs=1e-6)
    stimulus = Stimulus.on_input(signal, edges, observables={"charges"}, draw=(3,))
    assert Stimulus.from_dict(stimulus.to_dict()) == stimulus


@pytest.mark.parametrize(
    "build",
    [
        lambda: Constant(float("nan")),
        lambda: Sinusoid(1, 0),
        lambda: Piecewise([0, 0], [1, 2]),
        lambda: Stimulus.on_input(Constant(), [0, 1, 1]),
        lambda: Stimulus.on_input(Constant(), [0, 1], controls=[0] * 5),
        lambda: HOLD.replace(temperature=float("nan")),
        lambda: HOLD.replace(periodic=False, cycles=2),
    ],
)
def test_a_senseless_stimulus_cannot_be_built(build):
    with pytest.raises(InputError):
        build()


def test_pooling_leaves_a_drift_in_the_scatter():
    drift = np.linspace(0, 1, 3200)[:, np.newaxis]
    batches, _ = pool(drift, np.ones(len(drift)))
    assert batches.std() == approx(drift.std(), rel=0.01)
