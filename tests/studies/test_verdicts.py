"""How claims and rules are judged, and the measures behind the rules against known answers."""

import numpy as np
import pytest
from pytest import approx

from protocols.analysis.harmonics import Spectrum
from protocols.trace import Estimate
from twin.studies import disorder, expressivity, memory
from twin.studies.claims import Claim, Findings
from twin.studies.frequency import shares
from twin.studies.rules import judge_rules
from twin.studies.volumes import over_control_sets

VALUES = {"agrees": 1.5, "differs": 3.0, "undecided": 2.0}


def claim(value, **keys):
    return Claim("x", "1.5", Estimate(value, 0.1), 1, 2, **keys)


@pytest.mark.parametrize(
    ("value", "other", "verdict"),
    [
        (1.5, {"ours": Estimate(1.4, 0.1)}, "agrees"),
        (3.0, {"ours": Estimate(4.0, 0.1)}, "differs"),
        (3.0, {"high": 2.5}, "differs"),
        (3.0, {"low": 5, "high": 6}, "differs"),
        (3.0, {"high": 4}, "depends"),
        (1.5, {"ours": Estimate(3.0, 0.1)}, "depends"),
        (3.0, {"ours": Estimate(0.0, 0.1)}, "depends"),
        (3.0, {"ours": Estimate(2.0, 0.1)}, "undecided"),
        (3.0, {"high": 4, "doubt": "too noisy"}, "undecided"),
    ],
)
def test_a_claim_with_two_readings_differs_only_if_both_do(value, other, verdict):
    judged = claim(value).or_read_as("y", unstated="the tolerance", **other)

    assert judged.verdict == judged.to_dict()["verdict"] == verdict
    assert ("the tolerance" in judged.cells()[-1]) == (verdict == "depends")


@pytest.mark.parametrize(
    ("verdicts", "expected"),
    [
        (["agrees", "agrees"], "holds"),
        (["agrees", "undecided"], "holds where decided"),
        (["agrees", "differs"], "holds in part"),
        (["undecided", "differs"], "fails"),
        (["undecided"], "undecided"),
    ],
)
def test_a_rule_is_judged_by_its_own_claims_alone(verdicts, expected):
    claims = [claim(VALUES[verdict], rule=3) for verdict in verdicts] + [claim(3.0)]

    rules = judge_rules({disorder.TITLE: Findings(claims, {})})

    assert [rule.verdict for rule in rules] == ["not tested", "not tested", expected]


def test_a_rule_does_not_hold_outright_while_one_of_its_studies_is_missing():
    _, rule, _ = judge_rules({memory.TITLE: Findings([claim(1.5, rule=2)], {})})

    assert rule.verdict == "holds where decided"
    assert expressivity.TITLE in rule.headline


ANGLES = 2 * np.pi * np.arange(64) / 64


def spectrum_of_batches(currents):
    """Return the harmonics of currents of shape (batches, angles) under the drive sin(angle)."""
    each = 2j * np.fft.rfft(currents)[:, 1:6] / len(ANGLES)
    without_each = (each.sum(axis=0) - each) / (len(each) - 1)
    stack = np.vstack([each.mean(axis=0), without_each])
    return Spectrum(np.zeros(len(stack)), stack, np.zeros((len(stack), 1)))


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        pytest.param(lambda u, slope: u, (0, 0, 0), id="resistor"),
        pytest.param(lambda u, slope: slope, (0, 1, 0), id="capacitor"),
        pytest.param(lambda u, slope: u + 2 * slope, (0, 0.8, 0), id="both in parallel"),
        # sin^3 = (3 sin - sin 3) / 4 and sin^2 = (1 - cos 2) / 2.
        pytest.param(lambda u, slope: u**3 + u**2 / 2, (2 / 11, 0, 0), id="diode"),
        pytest.param(lambda u, slope: u + 2 * u * slope, (0.5, 0.5, 0.5), id="varactor"),
    ],
)
def test_the_shares_of_known_circuits(current, expected):
    batches = np.tile(current(np.sin(ANGLES), np.cos(ANGLES)), (4, 1))

    assert shares(spectrum_of_batches(batches)) == approx(expected, abs=1e-12)


def test_noise_does_not_pass_for_memory_or_nonlinearity():
    noisy = np.sin(ANGLES) + np.random.default_rng(0).normal(0, 1.5, (400, 16, len(ANGLES)))

    found = np.array([shares(spectrum_of_batches(batches)) for batches in noisy])

    # Left in, the noise would give shares of 0.02 to 0.035.
    errors = found.std(axis=0) / np.sqrt(len(found))
    assert np.all(np.abs(found.mean(axis=0)) < 5 * errors) and errors.max() < 0.002


def test_the_error_of_a_mean_gain_counts_networks_and_cancels_shared_luck():
    random, networks, sets = np.random.default_rng(0), 6, 50

    def gain():
        luck, layouts = random.normal(0, 5, sets), random.normal(0.3, 0.4, (networks, 1))
        values = luck + np.vstack([[0.0], layouts]) + random.normal(0, 0.5, (networks + 1, sets))
        values[2, 7] = np.nan
        mean = over_control_sets(lambda known: known[1:].mean() - known[0].mean(), values)
        return disorder.over_networks(mean, np.nanmean(values[1:] - values[0], axis=1))

    values, errors = np.transpose([gain() for _ in range(150)])

    assert values.mean() == approx(0.3, abs=4 * values.std() / np.sqrt(150))
    assert values.std() / np.sqrt(np.mean(errors**2)) == approx(1, abs=4 / np.sqrt(300))
