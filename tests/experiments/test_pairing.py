"""Sweeps that share their control sets are compared in pairs."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.special import betainc

from protocols.analysis.pairing import number_sets
from protocols.analysis.union import sole_volumes
from protocols.analysis.volume import HarmonicFeatures, compare_sweeps, joint_volumes
from protocols.errors import InputError
from tests.experiments.bench import analyse, measure_all
from tests.experiments.test_volume import BALL, SWEEP, gaussian, tunable

RADIUS = 3.0


def similar_chips(seed, count=40, chips=2):
    """Each chip answers a set much as the others do, and some sets throw all of them far out."""
    random = np.random.default_rng(seed)
    sets, shared = random.uniform(-1, 1, (count, 6)), random.normal(size=(count, 8))
    reach = np.exp(0.8 * sets[:, :1]) * np.linspace(1, 0.3, 8)
    return {
        f"chip {chip}": HarmonicFeatures(
            (shared + 0.4 * random.normal(size=(count, 8))) * reach * (1.15 if chip else 1),
            control_sets=sets,
        )
        for chip in range(chips)
    }


def test_the_volume_that_a_ball_alone_covers_is_the_ball_less_its_lens():
    centres = np.outer([0, 0.7, 9, 20, 20], np.eye(8)[0])
    overlapped = 1 - betainc(4.5, 0.5, 1 - 0.35**2)

    alone = sole_volumes(centres, 1.0) / BALL

    assert alone[:2] == approx([overlapped] * 2, abs=4 * 0.5 / math.sqrt(4000))
    assert alone[2:] == approx([1, 0, 0], abs=1e-12)


def test_paired_errors_match_the_scatter_between_draws_of_the_control_sets():
    draws = 50
    joints = [joint_volumes(similar_chips(seed, chips=3), RADIUS) for seed in range(draws)]

    for upper in ("chip 1", ["chip 1", "chip 2"]):
        ratios, errors = np.transpose([joint.ratio(upper, "chip 0") for joint in joints])
        stated = math.sqrt(np.mean(errors**2))
        assert abs(math.log(ratios.std(ddof=1) / stated)) < 4 / math.sqrt(2 * draws)
    shares = [np.sqrt(np.diag(joint.covariance)) / joint.volumes for joint in joints]
    assert np.mean(shares) * math.sqrt(2) > 2 * stated / ratios.mean()


def test_unshared_sets_give_the_errors_of_independent_volumes():
    clouds = [("A", similar_chips(0)["chip 0"]), ("B", similar_chips(1)["chip 1"])]

    first, second = compare_sweeps(clouds).points

    shares = [row.effective_volume_error / row.effective_volume for row in (first, second)]
    assert (first.paired, second.paired) == (None, False)
    assert second.relative_volume_error == approx(
        second.relative_volume * math.hypot(*shares), rel=0.15
    )


def test_a_function_of_the_volumes_gets_the_paired_error():
    joint = joint_volumes(similar_chips(0), RADIUS)
    ratio = joint.ratio("chip 1", "chip 0")

    logarithm = joint.estimate(lambda volumes: math.log(volumes["chip 1"] / volumes["chip 0"]))

    assert logarithm == approx((math.log(ratio.value), ratio.error / ratio.value), rel=1e-6)
    with pytest.raises(InputError, match="chip 7"):
        joint.ratio("chip 7", "chip 0")


def test_sets_are_matched_in_any_order_stretched_or_in_part():
    sets, others = gaussian(10, 0), gaussian(10, 1)
    fewer_swept = sets * [1, 1, 1, 0, 0, 0, 0, 0]

    first, backwards, stretched, part, other, mixed, fewer = number_sets(
        [sets, sets[::-1], 3 * sets + 1, sets[:6] / 2, others, [sets[3], others[5]], fewer_swept]
    )

    assert list(first) == list(backwards[::-1]) == list(stretched) == list(fewer) == [*range(10)]
    assert list(part) == [*range(6)]
    assert list(other) == [*range(10, 20)]
    assert list(mixed) == [3, 15]


def test_clouds_without_their_voltages_are_not_paired():
    clouds = {name: HarmonicFeatures(gaussian(20, 0)) for name in "AB"}

    assert not joint_volumes(clouds, RADIUS).are_paired("A", "B")


def test_a_set_that_one_sweep_leaves_out_does_not_shift_the_pairs():
    whole = similar_chips(0)["chip 0"]
    kept = np.arange(40) != np.argmin(np.linalg.norm(whole.centres, axis=1))
    less = HarmonicFeatures(whole.centres[kept], control_sets=whole.control_sets, kept=kept)

    joint = joint_volumes({"whole": whole, "less": less}, RADIUS)

    assert joint.ratio("less", "whole").error < 0.015


def test_runs_are_paired_by_the_sets_in_their_records():
    def cloud(noise_seed, **keys):
        device, sweep = tunable(1e-14), SWEEP.replace(configurations=40, **keys)
        device.random = np.random.default_rng(noise_seed)
        return sweep.clouds(measure_all(sweep, device))[""]

    analysis = compare_sweeps(
        [("A", cloud(0)), ("wider", cloud(1, control_range="104 mV")), ("B", cloud(2, seed=1))]
    )

    _, wider, other = analysis.points
    assert (wider.paired, other.paired) == (True, False)
    assert 2 * wider.relative_volume_error < other.relative_volume_error
    assert wider.relative_volume > 1 + 3 * wider.relative_volume_error
    assert not any("A agree within their paired" in warning for warning in analysis.warnings)


def test_the_frequencies_of_one_sweep_are_compared_in_pairs():
    sweep = SWEEP.replace(configurations=40, frequency=["1 kHz", "2 kHz"])

    first, second = analyse(sweep, tunable(1e-14)).summary["conditions"]

    assert second["paired"]
    assert second["relative_volume"] == approx(1, abs=4 * second["relative_volume_error"])
    assert (
        second["relative_volume_error"]
        < first["effective_volume_error"] / first["effective_volume"] / 2
    )


def test_a_ratio_that_unequal_noise_has_moved_gets_a_warning():
    def cloud(noise):
        sweep = SWEEP.replace(configurations=40)
        return sweep.clouds(measure_all(sweep, tunable(noise)))[""]

    analysis = compare_sweeps([("quiet", cloud(1e-14)), ("noisy", cloud(7e-13))])

    noisy = analysis.points[1]
    assert noisy.relative_volume > 1 + noisy.relative_volume_error
    assert any("moves their ratio" in warning for warning in analysis.warnings)
