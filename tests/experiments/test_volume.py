import math

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.distance import pdist
from scipy.special import betainc

from protocols.analysis.union import median_distance, union_volume
from protocols.analysis.volume import HarmonicFeatures, compare_sweeps
from protocols.errors import InputError
from protocols.experiments.control_sweep import ControlSweep
from tests.experiments.bench import Formula, analyse, measure_all, tones

BALL = math.pi**4 / 24
SWEEP = ControlSweep(
    amplitude="40 mV", frequency="1 kHz", control_range="100 mV", configurations=100, repeats=32
)


def tunable(noise):
    """The controls set the second, third and fourth harmonics; the fundamental lags."""

    def response(stimulus):
        overtones = np.array(stimulus.controls).view(complex) * np.exp(-0.5j * np.arange(2, 5))
        return tones(stimulus, 1e-12 * np.array([np.exp(-0.5j), *overtones]))

    return Formula(response, noise)


def gaussian(count, seed, spread=1.0):
    return np.random.default_rng(seed).normal(size=(count, 8)) * spread


def test_one_ball():
    assert union_volume(np.ones((1, 8)), 0.5).volume == approx(BALL * 0.5**8, rel=1e-12)


def test_disjoint_balls_add_and_duplicates_do_not():
    apart = 3 * np.eye(8)

    assert union_volume(apart, 1.0).volume == approx(8 * BALL, rel=1e-12)
    assert union_volume(np.tile(apart, (5, 1)), 1.0).volume == approx(8 * BALL, rel=1e-12)


@pytest.mark.parametrize("distance", [0.2, 0.7, 1.5])
def test_two_overlapping_balls(distance):
    lens = betainc(4.5, 0.5, 1 - (distance / 2) ** 2)

    union = union_volume(np.outer([0, distance], np.eye(8)[0]), 1.0, precision=0.001)

    assert (
        abs(union.volume - (2 - lens) * BALL) < 4 * union.integration_error < 0.005 * union.volume
    )


def test_a_box_through_the_centre_clips_a_ball_to_its_share():
    box = (np.array([0, 0] + [-9] * 6), np.full(8, 9))

    union = union_volume(np.zeros((1, 8)), 1.0, box=box)

    assert abs(union.volume - BALL / 4) < 4 * union.integration_error < 0.03 * union.volume


def test_a_crowded_cloud_agrees_with_counting_hits_in_a_plane():
    centres = gaussian(200, 0)[:, :2]
    probes = np.random.default_rng(1).uniform(-5, 5, (40_000, 2))
    hits = np.array([np.min(np.sum((centres - probe) ** 2, axis=1)) <= 0.5**2 for probe in probes])

    union = union_volume(centres, 0.5)

    error = math.hypot(100 * hits.std() / 200, union.integration_error)
    assert abs(union.volume - 100 * hits.mean()) < 4 * error


def test_the_error_covers_the_scatter_between_draws_of_the_control_sets():
    unions = [union_volume(gaussian(100, seed), 3.5, precision=0.01) for seed in range(40)]

    scatter = np.std([union.volume for union in unions], ddof=1)

    assert 0.6 < scatter / np.mean([union.error for union in unions]) < 1.3


@pytest.mark.parametrize(("count", "tolerance"), [(300, 1e-12), (2500, 0.002)])
def test_median_distance(count, tolerance):
    points = gaussian(count, 0)

    assert median_distance(points) == approx(np.median(pdist(points)), rel=tolerance)


@pytest.mark.parametrize("harmonics", [2, 9])
def test_features_are_the_overtones_relative_to_the_fundamental(harmonics):
    analysis = analyse(SWEEP.replace(harmonics=harmonics), tunable(0.0))

    controls = np.array([row["controls"] for row in analysis.points])
    features = np.array([row["features"] for row in analysis.points])
    assert features == approx(np.pad(controls, ((0, 0), (0, 2))), abs=1e-9)
    assert 0.09 < np.abs(controls).max() <= 0.1
    assert analysis.summary["radius"] == approx(np.median(pdist(controls)))
    one_ball = BALL * analysis.summary["radius"] ** 8
    assert analysis.summary["noise_volume"] == approx(one_ball, rel=1e-9, abs=0)
    assert not analysis.warnings


def test_the_seed_alone_fixes_the_control_sets():
    def sets(**keys):
        stimuli = SWEEP.replace(**keys).envelope(tunable(0.0).capabilities)
        return [stimulus.controls for stimulus in stimuli]

    assert sets(configurations=5) == sets(frequency="2 kHz")[:5] != sets(seed=1)[:5]


def test_one_control_set_repeated_is_all_noise():
    analysis = analyse(SWEEP.replace(control_range=0.0), tunable(1e-12))

    summary = analysis.summary
    error = math.hypot(summary["effective_volume_error"], summary["noise_volume_error"])
    assert abs(summary["effective_volume"] - summary["noise_volume"]) < 4 * error
    assert any("Noise alone" in warning for warning in analysis.warnings)


def test_sets_without_a_fundamental_are_left_out_and_counted():
    device = Formula(
        lambda one: tones(one, [1e-12 * (one.controls[0] > 0), 1e-11 * one.controls[1]])
    )
    points = measure_all(SWEEP, device)

    (cloud,) = SWEEP.clouds(points).values()

    assert cloud.left_out == sum(point.stimulus.controls[0] <= 0 for point in points) > 0
    assert len(cloud.centres) == 100 - cloud.left_out


def test_comparison_shares_one_radius_and_is_relative_to_the_first():
    narrow, wide = gaussian(100, 0), gaussian(100, 1, spread=1.5)

    analysis = compare_sweeps(
        [("A", HarmonicFeatures(narrow)), ("B", HarmonicFeatures(wide))], clipped=True, resamples=5
    )

    first, second = analysis.points
    assert analysis.summary["radius"] == approx(np.median(pdist(np.vstack([narrow, wide]))))
    assert second["relative_volume"] == approx(
        second["effective_volume"] / first["effective_volume"]
    )
    assert (first["relative_volume"], first["rank"], second["rank"]) == (1, 2, 1)
    assert analysis.summary["ranking_holds"]
    assert second["clipped_volume"] < second["effective_volume"] > second["resampled_volume"]


def test_a_ranking_that_depends_on_gamma_is_reported():
    # Many balls win while they are small; two far clusters win once they are large.
    clusters = np.repeat(np.outer([-30, 30], np.eye(8)[0]), 5, axis=0)
    sweeps = [("dense", HarmonicFeatures(gaussian(200, 0))), ("far", HarmonicFeatures(clusters))]

    analysis = compare_sweeps(sweeps, gamma=5)

    assert analysis.summary["rankings"][0] == "dense > far"
    assert analysis.summary["rankings"][-1] == "far > dense"
    assert analysis.summary["ranking_holds"] is False
    assert any("equal size" in warning for warning in analysis.warnings)


def test_an_empty_sweep_cannot_be_compared():
    with pytest.raises(InputError, match="B holds fewer than two"):
        compare_sweeps([("A", HarmonicFeatures(gaussian(5, 0))), ("B", SWEEP.clouds([])[""])])
