"""The exact scalings of the model, on which the fit's treatment of R rests."""

import numpy as np
import pytest

from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from tests.calibration.chips import CONTROLS, TRUTH, chip


def response(twin, voltage=1.0, frequency=1.0, temperature=1.0):
    hertz = 2e8 * frequency
    stimulus = Stimulus.on_input(
        Sinusoid(0.05 * voltage, hertz),
        np.linspace(0, 1 / hertz, 9),
        np.array(CONTROLS) * voltage,
        temperature=10.0 * temperature,
        cycles=2500,
    )
    trace = twin.acquire(stimulus)
    return trace.current, trace.current_error


def largest_deviation(first, second, factor):
    error = np.hypot(first[1], second[1] / factor)
    return np.abs((first[0] - second[0] / factor) / error).max()


@pytest.mark.parametrize("factor", [0.4, 3.0])
def test_resistance_only_rescales_time(factor):
    scaled = response(chip(resistance=TRUTH["resistance"] * factor))

    assert largest_deviation(scaled, response(chip(), frequency=factor), factor) < 4.5
    assert largest_deviation(scaled, response(chip()), factor) > 5


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_capacitances_rescale_voltage_temperature_and_frequency(factor):
    capacitances = {name: value * factor for name, value in TRUTH.items() if name != "resistance"}
    scaled = response(chip(**capacitances))

    assert largest_deviation(scaled, response(chip(), factor, factor, factor), factor) < 4.5
    assert largest_deviation(scaled, response(chip(), factor, 1.0, factor), factor) > 5
