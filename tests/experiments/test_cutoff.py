import math

import numpy as np
import pytest

from protocols.errors import LimitError
from protocols.experiments.cutoff import Cutoff
from protocols.stimulus import Observable
from tests.experiments.bench import Formula, analyse, measure_all, tones

CUTOFF = Cutoff(amplitude="40 mV")


def resistor_and_capacitor(cutoff, tunnel=1e-12, **options):
    """Their currents are equal at `cutoff`. Only the tunnel current is noisy."""

    def response(stimulus):
        resistive = tones(stimulus, [tunnel])
        capacitive = tones(stimulus, [1e-12j * stimulus.drive.frequency / cutoff])
        return {
            Observable.CURRENT: resistive + capacitive,
            Observable.TUNNEL_CURRENT: resistive,
            Observable.DISPLACEMENT_CURRENT: capacitive,
        }

    noise = dict.fromkeys(Observable, 0.0) | {Observable.TUNNEL_CURRENT: 3 * tunnel}
    return Formula(response, noise, observables=frozenset(Observable), **options)


@pytest.mark.parametrize("cutoff", [5e3, 26e6, 3e11])
def test_search_finds_the_crossing_to_the_precision(cutoff):
    summary = analyse(CUTOFF, resistor_and_capacitor(cutoff)).summary

    value, error = summary["cutoff_frequency"], summary["cutoff_frequency_error"]
    assert abs(value - cutoff) < 4 * error < 0.041 * cutoff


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
