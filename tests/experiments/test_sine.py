import math

import numpy as np
import pytest
from pytest import approx

from protocols.analysis.harmonics import spectrum
from protocols.errors import InputError
from protocols.experiments.sine import Sine
from protocols.measurement import Point
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from tests.experiments.bench import Formula, analyse, measure_all, tones

PHASORS = 1e-12 * np.array([4 * np.exp(0.4j), 0.3j, -np.exp(1j), 0, 0, 0, 0, 0, 0.5])
THD = math.sqrt(0.3**2 + 1 + 0.5**2) / 4
SINE = Sine(amplitude="40 mV", frequency="1 kHz", repeats=32)


def device(phasors=PHASORS, **options):
    return Formula(lambda stimulus: tones(stimulus, phasors, offset=2e-12), **options)


def many_rows(phasors, noise, repeats=32):
    source = device(phasors, noise=noise)
    return [analyse(SINE.replace(repeats=repeats), source).points[0] for _ in range(300)]


def test_known_harmonics_come_back_without_droop():
    (row,) = analyse(SINE, device()).points

    assert row["amplitudes"] == approx(np.abs(PHASORS), abs=1e-21)
    assert row["phases"][:3] == approx(np.angle(PHASORS[:3]), abs=1e-8)
    assert row["thd"] == approx(THD, rel=1e-8)
    assert row["mean_current"] == approx(2e-12, rel=1e-8, abs=0)
    swing = math.sqrt(np.sum(np.abs(PHASORS) ** 2) / 2)
    assert row["admittance"] == approx(swing / 0.04, rel=1e-8, abs=0)


def test_admittance_includes_harmonics_beyond_those_reported():
    experiment = SINE.replace(harmonics=1, samples_per_period=2000)

    (row,) = analyse(experiment, device()).points

    assert row["admittance"] == approx(4e-12 * math.sqrt((1 + THD**2) / 2) / 0.04, rel=1e-5, abs=0)


def test_phases_follow_a_shifted_drive_on_uneven_samples_of_a_broken_period():
    edges = np.append(0, np.sort(np.random.default_rng(0).uniform(0, 2.7e-3, 200)))
    stimulus = Stimulus.on_input(Sinusoid(0.04, 1e3, phase=0.9), edges)
    trace = device(PHASORS * np.exp(0.9j * np.arange(1, 10))).acquire(stimulus)

    (row,) = SINE.analyse([Point(stimulus, trace)]).points

    assert row["phases"][:3] == approx(np.angle(PHASORS[:3]), abs=1e-7)
    assert row["thd"] == approx(THD, rel=1e-7)


def test_noise_biases_neither_thd_nor_admittance():
    rows = many_rows(PHASORS, noise=5e-12)

    swing = 4e-12 * math.sqrt((1 + THD**2) / 2)
    for key, truth in (("thd", THD), ("admittance", swing / 0.04)):
        squares = np.array([row[key] for row in rows]) ** 2
        assert abs(squares.mean() - truth**2) < 4 * squares.std() / math.sqrt(len(rows))
    # Eight overtones, each with two parts of variance 2 sigma^2 / (samples x repeats).
    droop = np.sinc(np.arange(2, 10) / 40)
    floor = 5e-12 * math.sqrt(np.sum(4 / droop**2) / (40 * 32)) / 4e-12
    assert np.mean([row["thd_floor"] for row in rows]) == approx(floor, rel=0.02)


@pytest.mark.parametrize("true_thd", [0.0, 0.05, 0.1])
def test_thd_errors_stay_honest_near_zero(true_thd):
    rows = many_rows([4e-12, 0, true_thd * 4e-12], noise=5e-12)

    pulls = np.array([(row["thd"] - true_thd) / row["thd_error"] for row in rows])

    assert np.mean(np.abs(pulls) <= 2.001) > 0.93
    assert 0.5 < math.sqrt(np.mean(pulls**2)) < 1.25


@pytest.mark.parametrize("noise", [0.0, 1e-12])
def test_thd_is_undefined_without_a_fundamental(noise):
    analysis = analyse(SINE, device([0, 1e-12], noise=noise))

    assert math.isnan(analysis.points[0]["thd"])
    assert "THD is undefined" in analysis.warnings[0]


def test_one_repeat_gives_values_with_unknown_errors():
    analysis = analyse(SINE.replace(repeats=1), device())

    (row,) = analysis.points
    assert row["thd"] == approx(THD)
    assert np.isnan([row["thd_error"], row["thd_floor"], *row["amplitude_errors"]]).all()
    assert "single repeat" in analysis.warnings[0]


def test_precision_is_reached_by_more_repeats_when_periods_are_fixed():
    asked = []
    source = Formula(lambda stimulus: asked.append(stimulus) or tones(stimulus, PHASORS), 2e-11)

    (row,) = analyse(Sine(amplitude=0.04, frequency=1e3, periods=5), source).points

    assert row["amplitude_errors"][0] <= 0.01 * row["amplitudes"][0]
    assert {stimulus.cycles for stimulus in asked} == {5}
    assert len(asked) > 1


def test_a_missed_precision_is_reported():
    experiment = Sine(amplitude=0.04, frequency=1e3, precision=1e-5, budget="1 s")

    assert "did not reach" in analyse(experiment, device(noise=1e-12)).warnings[0]


def test_equal_frequencies_get_separate_noise():
    points = measure_all(SINE.replace(frequency=[1e3, 1e3], temperature=[1.0, 2.0]), device())

    assert len({point.stimulus.draw for point in points}) == 4


def test_harmonics_beyond_half_the_sample_rate_are_refused():
    (point,) = measure_all(SINE, device())

    with pytest.raises(InputError, match="resolve 19 harmonics, not 20"):
        spectrum(point.trace, 20)
