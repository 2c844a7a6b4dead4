"""A control sweep chooses its averaging from the precision wanted in V_eff."""

import math
import pickle

import h5py
import numpy as np
import pytest
from pytest import approx

import nanotwin
from protocols.analysis.correction import fundamental
from protocols.analysis.stability import is_reference
from protocols.analysis.union import union_volume
from protocols.errors import InputError
from protocols.estimating import forecast
from protocols.experiments.control_sweep import ControlSweep
from protocols.measurement import measure
from protocols.records import hdf5
from protocols.runner import run_experiment
from tests.experiments.bench import Formula, analyse, measure_all, tones

SWEEP = ControlSweep(amplitude=0.04, frequency="1 kHz", control_range=0.1, configurations=80)
FIRST_LOOK = 32
TWIN_SWEEP = ControlSweep(frequency="200 MHz", control_range="2 thresholds", configurations=20)


def chip(noise, reach=1.0, strength=lambda controls: 1.0, **options):
    """Its first six features are `reach` times its controls; `strength` scales its whole output."""

    def response(stimulus):
        overtones = reach * np.array(stimulus.controls).view(complex)
        return tones(stimulus, 1e-12 * strength(stimulus.controls) * np.array([1, *overtones]))

    return Formula(response, noise, **options)


def periods(points):
    return np.array([point.trace.weights.sum() for point in points])


def small_twin(**keys):
    return nanotwin.Twin(network={"lattice": 3}, **keys)


def test_by_default_noise_stays_under_a_third_and_no_more_is_spent():
    analysis = analyse(SWEEP, chip(5e-12))

    assert 0.15 < analysis.summary["noise_share"] < 1 / 3
    assert len(analysis.points) == 80
    assert not any("V_eff" in warning or "wanted" in warning for warning in analysis.warnings)


def test_a_quiet_chip_gets_one_look_a_set():
    assert set(periods(measure_all(SWEEP, chip(1e-14)))) == {FIRST_LOOK}


def test_the_stated_excess_is_what_noise_has_added_and_is_within_the_wanted():
    sweep = SWEEP.replace(configurations=200, volume_precision=0.2)

    analysis = analyse(sweep, chip(5e-12))

    summary = analysis.summary
    truth = np.pad([row["controls"] for row in analysis.points], ((0, 0), (0, 2)))
    added = 1 - union_volume(truth, summary["radius"]).volume / summary["effective_volume"]
    assert 0.05 < added < 0.25
    assert summary["noise_excess"] == approx(added, abs=4 * summary["noise_excess_error"])
    assert summary["noise_excess"] < 0.2


def test_averaging_follows_the_spread_of_the_features():
    sweep = SWEEP.replace(configurations=40, volume_precision=0.2)

    wide, narrow = (periods(measure_all(sweep, chip(5e-12, reach))).mean() for reach in (1, 1 / 3))

    assert 9 / 2 < narrow / wide < 9 * 2


def test_a_weak_set_gets_more_and_a_dead_one_is_capped():
    def strength(controls):
        return 0.0 if controls[0] < -0.08 else 0.5 if controls[0] < 0 else 1.0

    points = measure_all(SWEEP, chip(2e-12, strength=strength))[16:64]

    strengths = np.array([strength(point.stimulus.controls) for point in points])
    dead, weak, strong = (periods(points)[strengths == each] for each in (0.0, 0.5, 1.0))
    assert np.median(weak) / np.median(strong) == approx(2, rel=0.25)
    assert weak.max() < dead.max() <= points[0].labels["most_periods"] + FIRST_LOOK


def test_a_point_s_own_noise_does_not_bias_it():
    device, sets = chip(8e-12), 300
    plan = SWEEP.plan(device.capabilities)
    request = plan.send([measure(device, next(plan)[0])])[0]

    found = np.array([fundamental(measure(device, request).trace) for _ in range(sets)])

    pulls = (found[:, 0] - 1e-12) / found[:, 1]
    assert abs(pulls.mean()) < 4 / math.sqrt(sets)
    assert pulls.std() == approx(1, abs=0.04 + 4 / math.sqrt(2 * sets))


def test_controls_that_do_nothing_do_not_use_up_the_budget():
    sweep, device = SWEEP.replace(configurations=24), chip(5e-12, reach=0.0)
    to_one_percent = periods(measure_all(sweep.replace(precision=0.01), device)).mean()

    points = measure_all(sweep, device)

    assert periods(points).mean() < 1.5 * to_one_percent
    assert any("under a third was wanted" in warning for warning in sweep.analyse(points).warnings)


def test_a_precision_that_the_budget_denies_is_reported():
    sweep = SWEEP.replace(configurations=40, volume_precision=0.02, budget=0.05)

    points = measure_all(sweep, chip(5e-12))

    assert max(point.trace.cost for point in points) < 0.06
    assert any("at most 2% was wanted" in warning for warning in sweep.analyse(points).warnings)


@pytest.mark.parametrize(
    "keys", [{"precision": 0.05}, {"budget": "30 s"}, {"periods": 2}, {"repeats": 8}]
)
def test_any_key_of_averaging_keeps_the_plan_of_one_group(keys):
    sweep = SWEEP.replace(configurations=3, **keys)

    (requests,) = sweep.plan(chip(0).capabilities)

    assert sweep.volume_precision is None
    assert ControlSweep(**sweep.model_dump(mode="json")).model_dump() == sweep.model_dump()
    assert [request.goal for request in requests] == [sweep.goal(fundamental, grow=sweep.grown)] * 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"volume_precision": 0.1, "precision": 0.1}, "either volume_precision or precision"),
        ({"volume_precision": 10}, "a share from 0.001 to 0.5, not 10"),
        ({"volume_precision": "10 %"}, 'should be "auto" or a share'),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        SWEEP.replace(**keys)


def test_each_frequency_has_its_own_pilot_and_references_are_averaged_alike():
    def response(stimulus):
        reach = 1 if stimulus.drive.frequency < 1500 else 0.4
        return chip(0, reach).response(stimulus)

    sweep = SWEEP.replace(
        configurations=20, frequency=["1 kHz", "2 kHz"], reference_every=10, volume_precision=0.2
    )

    points = measure_all(sweep, Formula(response, 5e-12))

    sets = periods([point for point in points if not is_reference(point)])
    references = [point for point in points if is_reference(point)]
    assert sets[20:].mean() > 2 * sets[:20].mean()
    assert len({point.labels["periods_per_noise"] for point in references}) == 1
    assert [point.stimulus for point in points] == list(sweep.envelope(chip(0).capabilities))


class Stop(BaseException):
    pass


def killed_after(count, sweep, device, path):
    def progress(done, _):
        if done == count:
            raise Stop

    with pytest.raises(Stop):
        run_experiment(sweep, device, path, progress=progress)


def same_traces(first, second):
    pairs = zip(first.points, second.points, strict=True)
    return all(np.array_equal(one.trace.current, other.trace.current) for one, other in pairs)


def test_the_result_is_the_same_on_any_workers_and_across_a_resume(tmp_path):
    def far_away(function, items):
        return (pickle.loads(pickle.dumps(function))(pickle.loads(pickle.dumps(i))) for i in items)

    whole = run_experiment(TWIN_SWEEP, small_twin(workers=1), None)
    killed_after(7, TWIN_SWEEP, small_twin(workers=2), tmp_path / "run.h5")

    resumed = run_experiment(
        TWIN_SWEEP, small_twin(), tmp_path / "run.h5", resume=True, mapper=far_away
    )

    assert len({point.labels["periods_per_noise"] for point in whole.points}) == 2
    assert same_traces(whole, resumed)


def test_a_run_from_before_this_key_is_finished_under_its_old_plan(tmp_path):
    sweep, path = SWEEP.replace(configurations=4), tmp_path / "old.h5"
    killed_after(2, sweep.replace(volume_precision=None), chip(2e-12), path)
    with h5py.File(path, "r+") as file:
        stored = hdf5._read_json(file, "experiment")
        del stored["volume_precision"], file["experiment"]
        hdf5._write_json(file, "experiment", stored)

    record = run_experiment(sweep, chip(2e-12), path, resume=True)

    assert [(point.reached, point.labels) for point in record.points] == [(True, {})] * 4
    assert record.rebuild_experiment().volume_precision is None


def test_a_forecast_for_hardware_counts_the_averaging_that_a_rehearsal_needs():
    sweep = SWEEP.replace(configurations=200)
    spent = sum(point.trace.cost for point in measure_all(sweep, chip(5e-12)))

    foreseen = forecast(sweep, chip(5e-12), stand_in=chip(5e-12, seed=1))

    assert foreseen.points == 200
    assert 0.5 < (foreseen.expected_duration - 2.5) / spent < 2
