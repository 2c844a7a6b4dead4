import math

import numpy as np
import pytest

from protocols.analysis.crossing import find_crossing
from protocols.errors import LimitError
from protocols.experiments.cutoff import Cutoff
from protocols.stimulus import Observable
from protocols.trace import Estimate
from tests.experiments.bench import Formula, analyse, measure_all, tones

CUTOFF = Cutoff(amplitude="40 mV")


def resistor_and_capacitor(cutoff, tunnel=1e-12, fall=0.0):
    """Their currents are equal at `cutoff`. The tunnel current is noisy, and may `fall` off."""

    def response(stimulus):
        ratio = stimulus.drive.frequency / cutoff
        resistive = tones(stimulus, [tunnel * (math.exp(fall * (1 - ratio**2)) if fall else 1)])
        capacitive = tones(stimulus, [1e-12j * ratio])
        return {
            Observable.CURRENT: resistive + capacitive,
            Observable.TUNNEL_CURRENT: resistive,
            Observable.DISPLACEMENT_CURRENT: capacitive,
        }

    noise = dict.fromkeys(Observable, 0.0) | {Observable.TUNNEL_CURRENT: 3 * tunnel}
    return Formula(response, noise, observables=frozenset(Observable))


@pytest.mark.parametrize("cutoff", [5e3, 26e6, 3e11])
def test_search_finds_the_crossing_to_the_precision(cutoff):
    summary = analyse(CUTOFF, resistor_and_capacitor(cutoff)).summary

    value, error = summary["cutoff_frequency"], summary["cutoff_frequency_error"]
    assert abs(value - cutoff) < 4 * error < 0.041 * cutoff


@pytest.mark.parametrize("cutoff", [4e6, 7.7e6, 12e6])
def test_far_looks_do_not_bend_the_result_where_tunnelling_collapses(cutoff):
    device = resistor_and_capacitor(cutoff, fall=0.4)

    summary = analyse(CUTOFF.replace(precision=0.003), device).summary

    value, error = summary["cutoff_frequency"], summary["cutoff_frequency_error"]
    assert abs(value - cutoff) < 4 * error < 0.0121 * cutoff


def test_a_precise_far_point_on_one_side_does_not_pull_the_crossing():
    near = [Estimate(1.6 * math.log(frequency / 7.7), 0.01) for frequency in (6.5, 7.1, 7.65)]

    crossing = find_crossing([6.5, 7.1, 7.65, 20.0], [*near, Estimate(2.3, 1e-4)])

    assert crossing.frequency.value == pytest.approx(7.7, rel=1e-3)


def test_stated_error_matches_the_scatter():
    device, experiment = resistor_and_capacitor(70e6), CUTOFF.replace(precision=0.03)
    summaries = [analyse(experiment, device).summary for _ in range(60)]

    pulls = [(one["cutoff_frequency"] - 70e6) / one["cutoff_frequency_error"] for one in summaries]

    assert abs(np.mean(pulls)) < 4 / math.sqrt(60)
    assert abs(np.std(pulls) - 1) < 4 / math.sqrt(120)


def test_blockade_ends_the_search_with_a_warning():
    analysis = analyse(CUTOFF, resistor_and_capacitor(26e6, tunnel=0.0))

    assert math.isnan(analysis.summary["cutoff_frequency"])
    assert "raise the amplitude" in analysis.warnings[0]
    assert len(analysis.points) < 8


def test_each_temperature_gets_its_own_search():
    analysis = analyse(CUTOFF.replace(temperature=[1.0, 2.0]), resistor_and_capacitor(26e6))

    assert [one["temperature"] for one in analysis.summary["conditions"]] == [1, 2]


def test_a_device_with_one_current_is_refused_with_advice():
    with pytest.raises(LimitError, match="Bode sweep"):
        measure_all(CUTOFF, Formula(lambda stimulus: tones(stimulus, [1e-12])))


def test_a_rough_point_of_the_wrong_sign_does_not_outweigh_precise_ones():
    frequencies = [20e6, 142.3e6, 124.9e6, 143.9e6]
    balances = [(-1.96, 0.125), (0.062, 0.041), (-0.165, 0.006), (-0.015, 0.005)]
    value, error = find_crossing(frequencies, balances).frequency
    through_the_precise_two = 143.9e6 * (143.9 / 124.9) ** (0.015 / 0.150)
    assert abs(value - through_the_precise_two) < error < 0.01 * value
