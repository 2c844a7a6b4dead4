"""The search, on a landscape whose optimum and true scores are known."""

import math

import numpy as np
import pytest

import nanotwin
from protocols.errors import InputError, LimitError
from protocols.signals import Constant
from protocols.stimulus import Stimulus
from tests.tuning.landscape import (
    PEAK,
    PROBE,
    Landscape,
    bowl,
    climb,
    picoamperes,
    quick_score,
    xor_near_peak,
)


def true_score(controls):
    return 1e12 * bowl(Stimulus.on_input(Constant(), (0, 1), controls))


@pytest.fixture(scope="module")
def found():
    return climb(evaluations=600)


def test_it_finds_the_optimum_and_beats_random_search(found):
    random = climb(evaluations=600, screening=1)

    assert np.linalg.norm(found.summary["controls"] - PEAK) < 0.008
    assert true_score(found.summary["controls"]) > true_score(random.summary["controls"])
    assert {row["stage"] for row in random.points}.isdisjoint({"refine"})


def test_the_reported_score_is_unbiased_although_the_best_samples_are_lucky():
    pulls, luck = [], []
    for seed in range(30):
        result = climb(Landscape(lambda stimulus: 0.0), evaluations=30, screening=1, seed=seed)
        pulls.append(result.summary["score"] / result.summary["score_error"])
        luck.append(max(row["score"] for row in result.points) / result.summary["score_error"])

    assert abs(np.mean(pulls)) < 3.5 / math.sqrt(len(pulls))
    assert np.mean(luck) > 3


def test_no_two_measurements_share_their_noise(found):
    draws = [point.stimulus.draw for point in found.record.points]

    assert len(set(draws)) == len(draws)


def test_the_untuned_score_is_that_of_grounded_controls(found):
    summary = found.summary

    assert abs(summary["untuned_score"] - true_score([0] * 6)) < 4 * summary["untuned_score_error"]


def test_the_drift_table_is_the_true_change_for_one_millivolt():
    summary = climb(Landscape(noise=0.0), evaluations=20).summary
    controls = np.array(summary["controls"])

    changes = []
    for row in summary["drift_table"]:
        drifted = controls + row["drift"] * np.eye(6)[int(row["electrode"][1]) - 1]
        changes.append(true_score(drifted) - true_score(controls))
        assert row["score_change"] == pytest.approx(changes[-1], abs=1e-9)
    assert sorted(row["drift"] for row in summary["drift_table"]) == [-1e-3] * 6 + [1e-3] * 6
    assert summary["drift_sensitivity"] == pytest.approx(-min(changes), abs=1e-9)


@pytest.mark.parametrize("start", [None, [0.01] * 6])
@pytest.mark.parametrize("evaluations", [1, 2, 7, 30, 130])
def test_any_budget_of_evaluations_is_kept(evaluations, start):
    result = climb(evaluations=evaluations, start=start)

    assert 0.9 * evaluations - 1 <= result.summary["evaluations"] <= evaluations
    assert math.isfinite(result.summary["score"])


@pytest.mark.parametrize("limit", [1.0, 5.0])
def test_a_time_limit_covers_the_whole_run(limit):
    result = climb(time_limit=limit)

    assert 0.6 * limit < sum(trace.cost for trace in result.traces) < 1.02 * limit


def test_precision_lengthens_the_closing_measurements():
    # With this many repeats, the error that sizes them is itself known to 5 %.
    options = {"device": Landscape(), "score": quick_score, "stimuli": [PROBE.replace(repeats=64)]}
    usual, precise = (
        nanotwin.tune(nanotwin.Tune(evaluations=5, precision=each, budget=1e4), **options).summary
        for each in (None, 1e-4)
    )

    assert usual["score_error"] > 1e-4 * abs(usual["score"]) > precise["score_error"]


def test_a_confirmed_target_ends_the_search_early():
    # With little noise, the winner is not so near the target that its last measurement may miss.
    result = climb(Landscape(noise=2e-16), evaluations=600, target=-1.5)

    summary = result.summary
    rechecks = [row for row in result.points if row["stage"] == "recheck"]
    first = next(row for row in rechecks if row["score"] - 2 * row["score_error"] >= -1.5)
    after = result.points[first["evaluation"] : summary["evaluations"]]
    assert summary["reached"] is True
    assert summary["evaluations"] < 0.8 * 600
    assert {row["stage"] for row in after} <= {"recheck"}
    assert true_score(summary["controls"]) > -1.5


def test_a_lucky_look_does_not_end_the_search():
    # One short look in twenty passes this target; a longer one would have to be four errors off.
    flat = Landscape(lambda stimulus: 0.0)

    result = climb(flat, evaluations=300, repeats=32, screening=1, target=0.025)

    assert any(row["score"] - row["score_error"] > 0.025 for row in result.points)
    assert result.summary["evaluations"] > 0.9 * 300
    assert result.summary["reached"] is False


def test_a_target_out_of_reach_is_reported_as_not_reached():
    result = climb(evaluations=40, target=1)

    assert result.summary["reached"] is False
    assert any("not reached" in warning for warning in result.warnings)


def test_a_gate_states_how_to_drive_it():
    search = nanotwin.Tune(task="xor", evaluations=300)
    summary = nanotwin.tune(search, Landscape(xor_near_peak)).summary

    assert (summary["reached"], summary["second_input"]) == (True, "U4")
    assert summary["input_levels"] == [-0.04, 0.04]
    for row, inputs in zip(summary["truth_table"], [[0, 0], [0, 1], [1, 0], [1, 1]], strict=True):
        truth = xor_near_peak(Stimulus.on_input(Constant(row["bias"]), (0, 1), row["controls"]))
        assert (row["inputs"], row["output"]) == (inputs, inputs[0] ^ inputs[1])
        assert abs(row["current"] - truth) < 5 * row["current_error"]
        assert (truth > summary["decision_current"]) == row["output"]


def test_the_default_range_narrows_to_the_limits_and_skips_unwired_controls():
    device = Landscape(limit=[1, 0.0123456789, 0, 1, 1, 1, 0.02, 0])
    climb(device, evaluations=150)

    peaks = np.abs([stimulus.controls for stimulus in device.played]).max(axis=0)
    assert np.all(peaks <= [0.0123456789, 0, 0.06, 0.06, 0.06, 0.02])
    assert np.all(peaks >= [0.011, 0, 0.05, 0.05, 0.05, 0.018])


def test_a_range_beyond_the_limits_is_refused_before_anything_is_played():
    device = Landscape(limit=0.05)

    with pytest.raises(LimitError, match=r"0\.051 V; its limit is 0\.05 V"):
        climb(device, control_range="51 mV")
    assert not device.played


def test_controls_that_are_not_tuned_keep_their_level():
    device = Landscape()
    climb(device, evaluations=30, electrodes=["U1", "U6"], controls=[0, 0.005, 0, 0, 0, 0])

    assert {stimulus.controls[1:5] for stimulus in device.played} == {(0.005, 0, 0, 0)}


def test_a_start_is_refined_nearby_with_the_inputs_in_the_same_volts():
    search = nanotwin.Tune(task="xor")
    first = nanotwin.tune(search.replace(evaluations=200), Landscape(xor_near_peak))
    chip = Landscape(xor_near_peak, threshold=None)

    summary = nanotwin.tune(search, chip, start=first).summary

    assert summary["evaluations"] <= 60
    assert summary["score"] > summary["start_score"] + 3 * summary["start_score_error"]
    assert summary["input_levels"] == first.summary["input_levels"]
    moves = np.array([each.controls for each in chip.played[:-4]]) - first.summary["controls"]
    assert np.abs(np.delete(moves, 3, axis=1)).max() < 0.02


def test_a_start_beyond_the_limits_is_refused_not_clipped():
    with pytest.raises(InputError, match=r"U2 = -30 mV is beyond the 24 mV"):
        climb(Landscape(limit=0.025), start=PEAK.tolist())


def stop_at(count):
    def progress(done, expected):
        if done == count:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("budget", [{"evaluations": 150}, {"time_limit": 6.0}])
def test_a_resumed_search_equals_an_unbroken_one(tmp_path, budget):
    whole = climb(**budget)
    out, device = tmp_path / "search.h5", Landscape()
    for count in (20, 100, len(whole.traces) - 3):
        with pytest.raises(KeyboardInterrupt):
            climb(device, out, resume=True, progress=stop_at(count), **budget)
        partial = nanotwin.open_run(out)
        assert math.isnan(partial.summary["score"])
        assert list(partial.figures()) == ["Progress"]

    resumed = climb(device, out, resume=True, **budget)

    assert resumed.summary == whole.summary
    assert len(device.played) == len(whole.traces)


def test_a_record_shows_its_scores_without_the_function_but_needs_it_to_resume(found, tmp_path):
    stored = nanotwin.open_run(found.save(tmp_path / "search.h5"))

    assert (stored.summary, stored.points) == (found.summary, found.points)
    assert "Best response" in stored.figures()
    with pytest.raises(InputError, match="resuming needs it again"):
        nanotwin.run(stored.record.rebuild_experiment(), Landscape(), stored.path, resume=True)


def test_a_plain_number_gets_its_error_from_the_repeats():
    result = nanotwin.tune(
        nanotwin.Tune(evaluations=3), Landscape(), score=picoamperes, stimuli=[PROBE]
    )

    expected = result.traces[0].current_error[0] * 1e12
    assert result.points[0]["score_error"] == pytest.approx(expected, rel=1e-9)


def test_undefined_scores_rank_last():
    def positive_only(traces):
        return (picoamperes(traces), 0.0) if traces[0].current[0] > -15e-12 else math.nan

    search = nanotwin.Tune(evaluations=200)
    result = nanotwin.tune(search, Landscape(), score=positive_only, stimuli=[PROBE])

    assert any(math.isnan(row["score"]) for row in result.points)
    assert result.summary["score"] > -5


def test_a_function_that_returns_no_number_is_told_so():
    with pytest.raises(InputError, match="returned None; return a number"):
        nanotwin.tune(device=Landscape(), score=lambda traces: None, stimuli=[PROBE])


def test_the_search_is_silent_and_leaves_files_and_the_global_generator_alone(
    tmp_path, monkeypatch, capsys, recwarn
):
    monkeypatch.chdir(tmp_path)
    before = np.random.get_state()  # noqa: NPY002

    climb(start=[0.059] * 6)

    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert capsys.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
    assert not recwarn.list
