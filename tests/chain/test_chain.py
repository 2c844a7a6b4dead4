"""The signal chain against closed forms, with a resistor as the chip."""

import math

import numpy as np
import pytest
from pytest import approx

from instruments.chain import ChainSettings, SignalChain
from instruments.virtual import Resistor
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Observable, Stimulus

SINE = Stimulus.on_input(Sinusoid(0.1, 100.0), np.linspace(0, 0.01, 41))


def through(stimulus, resistance=1e9, **chain):
    return SignalChain(Resistor(resistance), ChainSettings(**chain)).acquire(stimulus)


def fundamental(trace):
    turns = np.exp(-2j * math.pi * 100 * trace.time)
    return 2j * np.mean(trace.current * turns) / np.sinc(1 / 40)


def test_the_default_chain_changes_nothing():
    assert np.array_equal(through(SINE).current, Resistor(1e9).acquire(SINE).current)


@pytest.mark.parametrize("bandwidth", [1e-3, 100, 1e4])
def test_a_sine_meets_the_stray_capacitance_one_pole_and_the_offset(bandwidth):
    trace = through(SINE, bandwidth=bandwidth, stray_capacitance=1e-12, offset="3 pA")
    expected = 0.1 * (1e-9 + 2j * math.pi * 100 * 1e-12) / (1 + 100j / bandwidth)
    assert fundamental(trace) == approx(expected, rel=1e-8, abs=0)
    assert trace.current.mean() == approx(3e-12, rel=1e-9, abs=0)


def test_a_step_rises_exponentially_on_an_uneven_grid():
    edges = np.append(0, 1e-3 + np.append(0, np.geomspace(1e-6, 1e-2, 30)))
    step = Stimulus.on_input(Piecewise((0, 1e-3), (0, 0.1)), edges, periodic=False)
    lag = 1 / (2 * math.pi * 200)
    since = (edges - 1e-3).clip(0)
    charge = 1e-10 * (since + lag * np.expm1(-since / lag))
    expected = np.diff(charge) / np.diff(edges)
    assert through(step, bandwidth=200).current == approx(expected, rel=1e-6, abs=0)


def test_a_square_wave_reaches_its_periodic_steady_state():
    square = Stimulus.on_input(Piecewise((0, 1e-3), (0.1, -0.1)), (0, 1e-3, 2e-3))
    quarter = 2 * math.pi * 200 * 0.5e-3
    expected = 1e-10 * (1 - math.tanh(quarter) / quarter)
    assert through(square, bandwidth=200).current == approx([expected, -expected], abs=1e-22)


def test_each_edge_sends_the_stray_charge_into_the_sample_that_starts_there():
    pulse = Stimulus.on_input(Piecewise((0, 1, 2), (0, 0.1, 0)), (0, 1, 2, 3), periodic=False)
    current = through(pulse, resistance=1e30, stray_capacitance=1e-12).current
    assert current == approx([0, 1e-13, -1e-13], abs=1e-25)


@pytest.mark.parametrize("cycles", [1, 100])
def test_noise_has_its_density_and_falls_with_averaging(cycles):
    quiet = Stimulus.on_input(Constant(), np.linspace(0, 1, 201), cycles=cycles, repeats=32)
    batches = through(quiet, noise="60 fA/sqrt(Hz)").batches[Observable.CURRENT]
    expected = 60e-15 / math.sqrt(2 * cycles / 200)
    assert batches.std() == approx(expected, rel=4 / math.sqrt(2 * batches.size), abs=0)


def test_narrow_band_noise_has_the_noise_bandwidth_of_one_pole():
    quiet = Stimulus.on_input(Constant(), np.linspace(0, 1, 20001), repeats=32)
    batches = through(quiet, noise=1e-13, bandwidth=100).batches[Observable.CURRENT]
    # 32 s hold about 10,000 independent values.
    assert batches.std() == approx(1e-13 * math.sqrt(math.pi / 2 * 100), rel=0.04, abs=0)


def test_noise_is_fixed_by_the_seed_and_the_draw():
    first, again = (through(SINE, noise=1e-13).current for _ in range(2))
    assert np.array_equal(first, again)
    assert not np.any(first == through(SINE, noise=1e-13, seed=1).current)
    assert not np.any(first == through(SINE.replace(draw=(1,)), noise=1e-13).current)


@pytest.mark.parametrize("limit", ["saturation", "full_scale"])
def test_clipping_is_applied_and_reported(limit):
    trace = through(SINE, gain=1e11, **{limit: 5.0})
    assert np.abs(trace.current).max() == approx(50e-12, abs=0)
    assert trace.details["signal_chain"]["clipped"]
    assert "clipped at 50 pA" in trace.warnings[0]
    assert through(SINE, gain=1e10, **{limit: 5.0}).warnings == ()


def test_steps_hide_a_quiet_signal_but_noise_lets_averaging_find_it():
    digitiser = {"gain": 1e7, "bits": 8, "full_scale": 1.0}
    assert not through(SINE, **digitiser).current.any()
    dithered = through(SINE.replace(cycles=10_000), noise=2e-11, **digitiser)
    assert abs(fundamental(dithered)) == approx(1e-10, rel=0.02, abs=0)


def test_the_noiseless_chain_keeps_only_what_is_certain():
    chain = ChainSettings(bandwidth=100, noise=1e-12, bits=4)
    trace = SignalChain(Resistor(1e9), chain.noiseless()).acquire(SINE)
    assert np.array_equal(trace.current, through(SINE, bandwidth=100).current)


@pytest.mark.parametrize(
    ("drive", "blind"),
    [
        (Constant(0.1), False),
        (Sinusoid(0.1, 100), False),
        (Sinusoid(0.1, 1e4), True),
        (Piecewise((0, 2e-3, 6e-3), (0, 0.1, 0)), False),
        (Piecewise((0, 2e-3, 2.1e-3), (0, 0.1, 0)), True),
    ],
)
def test_it_says_when_the_amplifier_would_be_measured(drive, blind):
    warnings = through(Stimulus.on_input(drive, SINE.edges), bandwidth=1e3).warnings
    assert ["amplifier, not the chip" in warning for warning in warnings] == [True] * blind
