import math

import numpy as np
import pytest
from pytest import approx
from scipy.constants import Boltzmann, elementary_charge

from protocols.experiments.dc import DC
from protocols.measurement import Point
from protocols.signals import Constant
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Trace
from tests.experiments.bench import Formula, analyse, measure_all

BARRIER = 0.012 * elementary_charge


def device(law, **options):
    return Formula(lambda stimulus: np.array([law(stimulus.drive.level, stimulus)]), **options)


def activated(bias, stimulus):
    return bias * 2e-9 * math.exp(-BARRIER / (Boltzmann * stimulus.temperature))


def test_biases_run_in_order_within_control_sets_within_temperatures():
    sets = [[0.0] * 6, ["1 mV"] * 6]
    experiment = DC(bias=[0.02, -0.01, 0.02], controls=sets, temperature=[9.0, 4.0], repeats=2)

    rows = analyse(experiment, device(activated)).points

    assert [(row["temperature"], row["controls"][0], row["bias"]) for row in rows] == [
        (kelvin, level, bias)
        for kelvin in (9, 4)
        for level in (0, 1e-3)
        for bias in (0.02, -0.01, 0.02)
    ]


def test_arrhenius_fit_uses_values_and_leaves_out_bounds():
    experiment = DC(bias=[-1e-3, 1e-3], temperature=[4.0, 30.0, 50.0, 100.0], repeats=32)

    summary = analyse(experiment, device(activated, noise=2e-15)).summary

    assert math.isnan(summary["conductances"][0])
    assert 0 < summary["conductance_bounds"][0] < 2e-12
    assert summary["conductance_bounds"][1:] == [None] * 3
    assert abs(summary["activation_energy"] - BARRIER) < 4 * summary["activation_energy_error"]
    assert summary["activation_energy_ev"] == approx(0.012, rel=0.01)


def test_conductance_ignores_an_offset_and_far_biases():
    experiment = DC(bias=[0.1, 1e-3, -1e-3, -0.1], temperature=20.0, repeats=2)

    summary = analyse(
        experiment, device(lambda bias, _: 1e-12 + 1e-9 * bias + 1e-6 * bias**3)
    ).summary

    assert summary["conductances"] == approx([1.001e-9], rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "bias",
    [
        np.arange(-0.1, 0.1, 0.01),
        [0.1 + 0.2 - 0.3, 0.01, 0.02],
        np.linspace(-0.02, 0.02, 5) + 3e-6,
        [-0.013, -0.003, 0.007, 0.017],
    ],
    ids=["rounded zero", "rounded start", "measured zero", "uneven sides"],
)
def test_a_sweep_that_misses_zero_does_not_take_an_offset_for_a_slope(bias):
    experiment = DC(bias=bias, temperature=0.1, repeats=2)

    summary = analyse(experiment, device(lambda bias, _: 1e-12 + 1e-9 * bias)).summary

    assert summary["conductances"] == approx([1e-9], rel=1e-9, abs=0)


def test_a_slope_outside_the_linear_range_is_flagged_and_not_fitted():
    experiment = DC(bias=[0.02, 0.04], temperature=[4.0, 8.0], repeats=32)

    analysis = analyse(experiment, device(lambda bias, _: 1e-6 * bias**3, noise=1e-14))

    assert analysis.summary["linear"] == [False, False]
    assert math.isnan(analysis.summary["activation_energy"])
    assert "outside the linear range" in analysis.warnings[0]


def test_one_bias_fixes_no_conductance_when_controls_drive_a_current():
    experiment = DC(bias=1e-3, controls=[0.01] * 6, temperature=50.0, repeats=2)

    assert analyse(experiment, device(activated)).summary["conductances"] == []


def test_no_counted_electron_gives_a_bound_of_three():
    experiment = DC(bias=0.01, repeats=32)

    (row,) = analyse(experiment, device(lambda *_: 0.0, resolution=32e-18)).points

    assert row["current"] == 0
    assert row["current_bound"] == approx(3e-18, rel=1e-9, abs=0)


def test_zero_current_does_not_use_up_the_budget():
    (point,) = measure_all(DC(bias=0.0, budget="100 s"), device(lambda *_: 0.0, noise=1e-12))

    assert 0.5 < point.trace.cost < 5


def test_an_imported_value_keeps_its_error():
    stimulus = Stimulus.on_input(Constant(0.01), (0, 1))
    batches = {Observable.CURRENT: np.array([[4.9e-12], [5.1e-12]])}
    trace = Trace(stimulus.grid, np.array([0.01]), batches, np.ones(2))

    (row,) = DC(bias=0.01).analyse([Point(stimulus, trace)]).points

    assert (row["current"], row["current_error"]) == approx((5e-12, 1e-13), rel=1e-9, abs=0)
