"""Errors and verdicts on synthetic numbers, whose distributions are known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.data import gather
from calibration.estimates import Estimates
from calibration.parameters import Parameter, Space
from calibration.replay import Replay
from calibration.scan import _Judge
from calibration.setup_effects import ChainCorrections
from calibration.solution import solve
from calibration.surrogate import Surrogate, TrustRegion
from calibration.trial import Outcome
from calibration.verdict import Match, judge
from protocols.measurement import Point
from protocols.records import Record
from protocols.signals import Constant, Piecewise
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Trace
from twin.settings import TwinSettings

PICO = 1e-12
NAMES = ("junction_capacitance", "substrate_capacitance", "resistance")
SPACE = Space([Parameter(name, 1.0, 0.01, 100.0) for name in NAMES], {})
CLOUD = TrustRegion(np.zeros(3), [0, 1], 0.2 * np.eye(2))


def data_of(batches, **details):
    """Return data from currents in pA, of shape (points, batches, samples)."""
    samples = batches.shape[2]
    drive = Constant(0.1) if samples == 1 else Piecewise([0.0, 0.5], [0.0, 0.1])
    stimulus = Stimulus.on_input(drive, np.linspace(0, 1, samples + 1), temperature=1.0)
    trace = Trace(stimulus.grid, np.zeros(samples), {}, np.ones(batches.shape[1]), details=details)
    points = [
        Point(stimulus, replace(trace, batches={Observable.CURRENT: each * PICO}))
        for each in batches
    ]
    return gather([Record(None, {"protocol": "dc"}, {}, points=points, complete=True)], 999, 0, 0)


def verdict_against(data, truth):
    return judge(
        [
            Match(each, each.point, np.full(len(each.value), truth * PICO), 0 * each.value, 31.0)
            for each in data.observations
        ]
    )


def fit_of(model, generator, trial_noise):
    """Fit 30 readings with errors of 1 pA, from trials of `model` with noise in pA."""
    measured = model(np.zeros(3)) + generator.standard_normal(30)
    data = data_of((measured[:, None] + [-1, 1])[..., None], stated_error=True)
    positions = CLOUD.draw(CLOUD.size, generator)
    values = np.array([model(each) for each in positions])
    values += trial_noise * generator.standard_normal(values.shape)
    variance = np.full(values.shape, (trial_noise * PICO) ** 2)
    outcome = Outcome(values * PICO, variance, variance, values)
    surrogate = Surrogate(SPACE, CLOUD, positions, outcome, np.ones(30))
    return solve(surrogate, ChainCorrections(data), SPACE)


@pytest.mark.parametrize("repeats", [3, 8])
def test_few_repeats_raise_no_false_alarms(repeats):
    generator = np.random.default_rng(repeats)
    sizes = np.geomspace(0.5, 2, 12)[:, None, None]
    sets = (5 + sizes * generator.standard_normal((12, repeats, 1)) for _ in range(150))

    chances = np.array([verdict_against(data_of(each), 5.0).p_value for each in sets])

    # 7.5 +/- 2.7 are expected; taking the errors as exact would give over 30 at three repeats.
    assert np.sum(chances < 0.05) <= 16
    assert 0.35 < np.median(chances) < 0.7


def test_correlated_readings_raise_no_false_alarms():
    generator = np.random.default_rng(1)
    sets = (
        5 + generator.standard_normal((2, 32, 1)) + 0.3 * generator.standard_normal((2, 32, 12))
        for _ in range(150)
    )

    chances = np.array([verdict_against(data_of(each), 5.0).p_value for each in sets])

    # 1.5 are expected; counting the readings as independent would give about 25.
    assert np.sum(chances < 0.01) <= 6


def test_a_shift_of_three_errors_is_seen():
    data = data_of(5 + np.random.default_rng(2).standard_normal((12, 9, 1)))

    assert not verdict_against(data, 6.0).fits


def test_a_point_without_scatter_gets_no_infinite_weight():
    batches = 5 + np.random.default_rng(3).standard_normal((8, 8, 1))
    batches[0] = 0.0

    variance = data_of(batches).variance

    assert variance[0] > 0.1 * np.median(variance)


@pytest.mark.parametrize("trial_noise", [0.1, 4.0])
def test_parameter_errors_match_the_scatter_of_fits(trial_noise):
    generator = np.random.default_rng(4)
    place = np.linspace(-1, 1, 30)

    def model(at):
        return np.exp(-at[2]) * (100 + 60 * place * np.expm1(at[0]) + 60 * place**2 * at[1])

    fits = [fit_of(model, generator, trial_noise) for _ in range(40)]

    pulls = np.array([each.position / np.sqrt(np.diag(each.covariance)) for each in fits])
    # The root mean square of 40 standard normal values is 1 +/- 0.11.
    assert np.sqrt(np.mean(pulls**2, axis=0)) == pytest.approx([1, 1, 1], abs=0.35)


def test_monte_carlo_noise_does_not_pass_for_a_constraint():
    generator = np.random.default_rng(5)
    place = np.linspace(-1, 1, 30)

    def model(at):
        return np.exp(-at[2]) * (100 + 200 * place * at[0])

    found = [Estimates.of(SPACE, fit_of(model, generator, 4.0), 1.0).parameters for _ in range(20)]

    assert not any(each["substrate_capacitance"].constrained for each in found)
    assert all(each["junction_capacitance"].constrained for each in found)


@pytest.mark.parametrize("scatter", [0.0, 1e4], ids=["uncounted electrons", "true noise"])
def test_the_scan_does_not_prefer_a_wrong_trial_for_its_large_errors(scatter):
    truth = np.linspace(-50, 50, 30)
    data = data_of((truth[:, None] + [-1, 1])[..., None], stated_error=True)
    values, each = np.array([truth**3 / 2500, truth]) * PICO, np.ones(30) * PICO**2
    variances = np.outer([1e4, 0], each), np.outer([scatter, 0], each)
    scorer = _Judge(Replay(data, TwinSettings(), map, lambda: None), SPACE, slow=True)

    ranked, _ = scorer.ranked(np.eye(3)[:2], Outcome(values, *variances, np.ones((2, 30))), 0.06, 0)

    assert ranked[0, 1] == 1
