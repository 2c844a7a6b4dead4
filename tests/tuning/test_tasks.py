"""Scores of responses whose worth is known exactly."""

import math
from pathlib import Path

import numpy as np
import pytest

import nanotwin
from protocols.errors import InputError
from protocols.measurement import Point
from tests.experiments.bench import tones
from tests.tuning.landscape import Landscape

EXAMPLES = Path(__file__).parents[2] / "examples"
LOGIC = {
    "and": lambda first, second: first and second,
    "or": lambda first, second: first or second,
    "xor": lambda first, second: first != second,
    "nand": lambda first, second: not (first and second),
    "nor": lambda first, second: not (first or second),
    "xnor": lambda first, second: first == second,
}


def respond(table, response, noise=0.0, draw=0, final=False, repeats=8):
    task, device = nanotwin.Tune(task=table).task, Landscape(response, noise)
    stimuli = task.stimuli(device.capabilities, final=final)
    played = [each.replace(draw=(draw, part), repeats=repeats) for part, each in enumerate(stimuli)]
    return task, [Point(stimulus, device.acquire(stimulus)) for stimulus in played]


def score(table, response, **options):
    task, points = respond(table, response, **options)
    return task.score(points)


def logic(name, step=1e-12):
    return lambda each: step * LOGIC[name](each.drive.level > 0, each.controls[3] > 0) - 7e-12


@pytest.mark.parametrize("wanted", LOGIC)
def test_only_the_right_truth_table_passes(wanted):
    for actual in LOGIC:
        task, points = respond(wanted, logic(actual), noise=1e-15)

        assert task.passes(points) == (actual == wanted)
        assert (task.score(points).value > 0.99) == (actual == wanted)


def test_a_blockaded_network_scores_worst():
    task, points = respond("xor", lambda stimulus: 0.0)

    assert task.score(points) == (-1, 0)
    assert not task.passes(points)
    assert score("doubler", lambda stimulus: 0.0) == score("rectifier", lambda _: 3e-12) == (0, 0)


def test_a_gate_within_its_noise_does_not_pass():
    # The step is 3 standard errors of a difference.
    faint = logic("xor", 3e-12 * math.sqrt(2 / 32))
    draws = (respond("xor", faint, 1e-12, draw, repeats=32) for draw in range(200))

    # Chance lifts all four leads by two errors about once in a thousand draws.
    assert sum(task.passes(points) for task, points in draws) <= 4


def uneven_xor(stimulus):
    return logic("xor")(stimulus) + 5e-12 * stimulus.drive.level


def leaky_doubler(stimulus):
    return tones(stimulus, [1e-12, 2e-12])


@pytest.mark.parametrize(
    ("kind", "response", "noise"),
    [
        ("xor", uneven_xor, 2e-13),
        ("doubler", leaky_doubler, 3e-12),
        ("rectifier", leaky_doubler, 3e-12),
    ],
)
def test_errors_match_the_scatter(kind, response, noise):
    values, errors = np.array(
        [score(kind, response, noise=noise, draw=draw, repeats=16) for draw in range(200)]
    ).T

    assert values.std() / np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("second", "passes"), [(2.9, False), (3.1, True)])
def test_a_doubler_needs_three_times_the_fundamental(second, passes):
    task, points = respond("doubler", lambda each: tones(each, [1e-12, second * 1e-12j], 5e-11))

    assert task.passes(points) is passes
    assert task.score(points).value == pytest.approx(second**2 / (second**2 + 2**2))


def test_a_pattern_ignores_scale_offset_and_phase():
    table = {"kind": "harmonics", "pattern": [1, 0, 2]}

    assert score(
        table, lambda each: tones(each, [3e-12j, 0, -6e-12], 1e-10)
    ).value == pytest.approx(1)
    assert score(table, lambda each: tones(each, [1e-12])).value == pytest.approx(1 / 5)


def test_a_resistor_is_no_rectifier():
    def rectified(stimulus):
        return 4e-12 - 1e-9 * np.maximum(stimulus.drive.mean(stimulus.grid), 0)

    # The fundamental's share of a half-wave's variance.
    share = (1 / 8) / (1 / 4 - 1 / math.pi**2)
    assert score("rectifier", lambda each: tones(each, [1e-12])).value == pytest.approx(
        share, abs=2e-3
    )
    task, points = respond("rectifier", rectified)
    assert task.score(points).value == pytest.approx(1, abs=1e-6)
    assert task.findings(points, points)["inverted"] is True


def test_a_table_is_read_beside_its_task_and_outlives_its_file(tmp_path):
    phases = np.arange(0, 360, 5)
    rows = [f"{phase};{math.cos(math.radians(phase)):.6f}".replace(".", ",") for phase in phases]
    (tmp_path / "shape.csv").write_text("\n".join(["phase;I (pA)", *rows]), encoding="utf-16")
    path = tmp_path / "task.toml"
    path.write_text('protocol = "tune"\ntask = {kind = "waveform", table = "shape.csv"}', "utf-8")

    stored = nanotwin.load_experiment(path).model_dump(mode="json")["task"]

    assert score(stored, lambda each: tones(each, [1e-12j])).value == pytest.approx(1, abs=1e-6)
    assert score(stored, lambda each: tones(each, [1e-12])).value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\n0,1\n1,2\n2,0\n5,1\n", "line 5: column 'x' does not rise in even steps"),
        ("phase (deg)\n0\n90\n180\n", "one column of levels"),
    ],
)
def test_a_table_that_is_no_target_is_refused(tmp_path, text, words):
    (path := tmp_path / "shape.csv").write_text(text, encoding="utf-8")

    with pytest.raises(InputError, match=words):
        nanotwin.Tune(task={"kind": "waveform", "table": path})


def test_the_levels_are_found_beside_remarks_and_a_later_phase(tmp_path):
    path = tmp_path / "shape.csv"
    path.write_text("y,Phase,note\n0,0,rise\n1,120,top\n2,240,end\n", encoding="utf-8")

    assert nanotwin.Tune(task={"kind": "waveform", "table": path}).task.levels == (0, 1, 2)


def symbols_of(stimulus):
    return (stimulus.drive.levels - stimulus.drive.levels.min()) / np.ptp(stimulus.drive.levels)


def delayed_xor(stimulus):
    bits = symbols_of(stimulus).astype(int)
    return 1e-12 * np.repeat([bits[k] ^ bits[k - 1] for k in range(len(bits))], 4)


def narma(stimulus):
    inputs = np.tile(symbols_of(stimulus) / 2, 3)
    y = np.zeros(len(inputs) + 1)
    for k in range(1, len(inputs)):
        y[k + 1] = 0.4 * y[k] + 0.4 * y[k] * y[k - 1] + 0.6 * inputs[k] ** 3 + 0.1
    return -1e-12 * np.repeat(y[-len(inputs) // 3 :], 4)


@pytest.mark.parametrize(
    ("kind", "solver", "input_alone"), [("temporal_xor", delayed_xor, 0.05), ("narma2", narma, 0.8)]
)
def test_a_device_that_solves_a_sequence_task_beats_the_baselines(kind, solver, input_alone):
    task, tuned = respond(kind, solver, final=True)
    _, untuned = respond(kind, lambda stimulus: 0.0, final=True)

    findings = task.findings(tuned, untuned)

    assert findings["raw_score"] == pytest.approx(1)
    assert findings["linear_readout_score"] == pytest.approx(1)
    assert findings["untuned_linear_readout_score"] <= 0
    assert findings["input_linear_readout_score"] < input_alone
    assert findings["beats_memoryless"] is True
    assert findings["memory_gain"] == pytest.approx(1 - findings["memoryless_score"], abs=1e-4)


def cube(stimulus):
    return 1e-12 * np.repeat(symbols_of(stimulus) ** 3, 4)


def test_the_memoryless_score_is_that_of_a_cubic_fitted_on_the_first_half():
    task, points = respond("narma2", lambda stimulus: 0.0, final=True)
    symbols, wanted = symbols_of(points[0].stimulus), -1e12 * narma(points[0].stimulus)[::4]
    cubic = np.polynomial.Polynomial.fit(symbols[:256], wanted[:256], 3)
    expected = 1 - np.mean((cubic(symbols[256:]) - wanted[256:]) ** 2) / wanted[256:].var()

    assert task.findings(points, points)["memoryless_score"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "response", "has_memory"),
    [("narma2", cube, False), ("narma2", narma, True), ("temporal_xor", cube, False)],
)
def test_a_score_that_needs_no_memory_gets_a_warning(kind, response, has_memory):
    search = nanotwin.Tune(task=kind, evaluations=2, target=0.5)

    result = nanotwin.tune(search, Landscape(response))

    assert result.summary["beats_memoryless"] is has_memory
    assert any("has no memory" in warning for warning in result.warnings) is not has_memory
    assert result.summary["reached"] is (kind == "narma2")


def test_a_readout_finds_what_the_raw_output_hides():
    def hidden(stimulus):
        return delayed_xor(stimulus) * np.resize([1, -1], len(stimulus.edges) - 1)

    assert score("temporal_xor", hidden, noise=1e-14).value < 0.1
    assert score({"kind": "temporal_xor", "optimise": "readout"}, hidden, noise=1e-14).value > 0.99


def test_a_readout_of_pure_noise_scores_below_zero_on_unseen_symbols():
    table = {"kind": "narma2", "optimise": "readout", "samples_per_symbol": 16}

    scores = [score(table, lambda _: 0.0, noise=1e-12, draw=draw).value for draw in range(20)]

    assert np.mean(scores) < -0.1


def test_the_closing_sequence_is_not_the_one_searched_on():
    searched, closing = (
        symbols_of(respond("temporal_xor", delayed_xor, final=final)[1][0].stimulus)
        for final in (False, True)
    )

    assert 0.3 < np.mean(searched == closing[: len(searched)]) < 0.7


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("tune_*.toml")), ids=lambda path: path.stem)
def test_every_example_runs_and_is_rebuilt_from_its_record(path):
    search = nanotwin.load_experiment(path).replace(evaluations=2)

    result = nanotwin.tune(search, Landscape(lambda each: 1e-9 * each.drive.mean(each.grid)))

    assert result.summary["task"] == path.stem.removeprefix("tune_")
    assert result.summary["reached"] is False
    assert len(result.figures()) >= 3
