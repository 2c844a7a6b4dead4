import math

import numpy as np
import pytest
from pytest import approx

from protocols.analysis.memory import fit_forgetting
from protocols.device import Capabilities
from protocols.experiments.paired_pulse import PairedPulse
from protocols.stimulus import Observable
from protocols.trace import Estimate
from tests.experiments.bench import Formula, analyse

INSIDE = frozenset({Observable.CURRENT, Observable.POTENTIALS})
PULSES = PairedPulse(amplitude="40 mV", repeats=32)
WAITS = 1e-10 * 2.0 ** np.arange(17)


def charging(stimulus, times, tau):
    """The voltage on a capacitor that follows the drive through a resistor."""
    steps = zip(stimulus.drive.times[1:], np.diff(stimulus.drive.levels), strict=True)
    return sum(-size * np.expm1(-np.maximum(times - time, 0) / tau) for time, size in steps)


def capacitor(tau, stray=0.0, potential_noise=0.0, observables=INSIDE):
    def response(stimulus):
        edges = stimulus.grid
        charge = 1e-15 * charging(stimulus, edges, tau)
        charge += stray * stimulus.drive.at(edges, before=True)
        # The drive also couples in directly, which must not count as a response.
        inside = charging(stimulus, (edges[1:] + edges[:-1]) / 2, tau) + stimulus.drive.mean(edges)
        measured = {
            Observable.CURRENT: np.diff(charge) / np.diff(edges),
            Observable.POTENTIALS: np.outer(inside, np.linspace(0, 1, 50)),
        }
        return {name: measured[name] for name in observables}

    noise = {Observable.CURRENT: 0.0, Observable.POTENTIALS: potential_noise}
    return Formula(response, noise, observables=observables)


def exact_ratio(wait, width, tau):
    left = -math.expm1(-width / tau) * math.exp(-wait / tau)
    return -left / (2 - left)


def fitted(plateau, waits=WAITS, seed=0, size=-0.7, tau=5e-9):
    truth = plateau + size * np.exp(-np.sqrt(waits / tau))
    noisy = truth + np.random.default_rng(seed).normal(0, 0.01, len(waits))
    return fit_forgetting(waits, Estimate(noisy, np.full(len(waits), 0.01)))


def test_defaults_are_the_published_waits():
    assert PairedPulse().waits() == approx(WAITS, rel=1e-12, abs=0)


@pytest.mark.parametrize("width", [102.4e-9, 10e-3])
def test_both_ratios_match_a_charging_capacitor(width):
    analysis = analyse(PULSES.replace(width=width), capacitor(width / 5))

    truth = [exact_ratio(row["wait"], width, width / 5) for row in analysis.points]
    assert [row["ppr"] for row in analysis.points] == approx(truth, abs=1e-5)
    assert [row["output_ppr"] for row in analysis.points] == approx(truth, abs=1e-5)
    assert analysis.summary["verdict"] == "fading"


def test_noise_does_not_lengthen_the_second_response():
    experiment = PULSES.replace(wait=[5e-9] * 100)

    rows = analyse(experiment, capacitor(20e-9, potential_noise=0.015)).points

    ratios, errors = np.array([(row["ppr"], row["ppr_error"]) for row in rows]).T
    assert abs(ratios.mean() - exact_ratio(5e-9, 102.4e-9, 20e-9)) < 4 * ratios.std() / 10
    assert ratios.std() == approx(errors.mean(), rel=0.3)


def test_a_device_without_potentials_gets_few_samples_and_none_shorter_than_the_wait():
    (request,) = next(PULSES.replace(width="10 ms", wait="1 ms").plan(Capabilities()))

    assert not request.stimulus.observables
    assert len(request.stimulus.edges) < 16
    assert np.diff(request.stimulus.edges).min() == approx(1e-3)


def test_stray_capacitance_is_noticed_and_blanking_removes_it():
    device = capacitor(20e-9, stray=1e-13, observables=frozenset({Observable.CURRENT}))
    experiment = PULSES.replace(wait="10 ns")

    plain, blanked = (analyse(experiment.replace(blanking=time), device) for time in (0.0, 1e-9))

    assert math.isnan(plain.points[0]["ppr"])
    assert "Stray capacitance" in plain.warnings[0]
    assert abs(plain.points[0]["output_ppr"]) < 0.01
    assert blanked.points[0]["output_ppr"] == approx(exact_ratio(10e-9, 102.4e-9, 20e-9))


def test_fit_recovers_the_mean_time_with_honest_errors():
    fits = [fitted(-0.2, seed=seed) for seed in range(40)]

    # With beta = 1/2 the mean time is 2 tau.
    for name, truth in (("memory_time", 10e-9), ("plateau", -0.2)):
        values, errors = np.array([getattr(fit, name) for fit in fits]).T
        assert abs(values.mean() - truth) < 4 * values.std() / math.sqrt(40)
        assert values.std() == approx(errors.mean(), rel=0.45, abs=0)


@pytest.mark.parametrize(
    ("plateau", "waits", "verdict"),
    [(0.0, WAITS, "fading"), (-0.2, WAITS, "persistent"), (0.0, WAITS[:6], "undecided")],
)
def test_verdict(plateau, waits, verdict):
    assert fitted(plateau, waits).verdict(waits[-1], 102.4e-9) == verdict


def test_a_curve_that_the_fit_does_not_describe_gets_no_verdict():
    ratios = -0.7 * np.exp(-np.sqrt(WAITS / 5e-9)) + 0.06 * (-1) ** np.arange(len(WAITS))

    fit = fit_forgetting(WAITS, Estimate(ratios, np.full(len(WAITS), 0.01)))

    assert abs(fit.plateau.value) < 2 * fit.plateau.error < 0.1
    assert fit.verdict(WAITS[-1], 102.4e-9) == "undecided"


def test_two_repeats_give_no_verdict_and_no_lucky_wait_rules_the_fit():
    device = capacitor(20e-9, potential_noise=0.004)

    analyses = [analyse(PULSES.replace(repeats=2), device) for _ in range(10)]

    for each in analyses:
        assert each.summary["verdict"] == "undecided"
        assert each.summary["reduced_chi_square"] < 4
        assert "two or three repeats" in each.warnings[0]


def test_a_flat_curve_has_a_plateau_but_no_memory_time():
    fit = fitted(-0.3, size=0.0)

    assert math.isnan(fit.memory_time.value)
    assert abs(fit.plateau.value + 0.3) < 4 * fit.plateau.error


def test_a_decay_lost_in_the_noise_does_not_shift_the_plateau():
    plateaus = np.array([fitted(-0.2, seed=seed, size=-0.025).plateau for seed in range(40)])

    values, errors = plateaus.T
    assert np.mean(np.abs(values + 0.2) < 2 * errors) > 0.95 - 4 * math.sqrt(0.95 * 0.05 / 40)
