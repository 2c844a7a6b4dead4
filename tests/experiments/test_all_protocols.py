from functools import cache
from pathlib import Path

import pytest

from nanotwin import Twin, load_experiment, run
from protocols.catalog import experiment_class
from protocols.errors import InputError
from protocols.plots.style import to_png

EXAMPLES = Path(__file__).parents[2] / "examples"
SINE_KEYS = {
    "frequency",
    "amplitudes",
    "amplitude_errors",
    "phases",
    "thd",
    "thd_error",
    "admittance",
}
KEYS = {
    "sine": (SINE_KEYS, set()),
    "cutoff": (SINE_KEYS, {"cutoff_frequency", "cutoff_frequency_error"}),
    "dc": ({"bias", "temperature", "current", "current_error"}, {"activation_energy"}),
    "paired_pulse": (
        {"wait", "ppr", "ppr_error", "output_ppr", "output_ppr_error"},
        {"memory_time", "plateau"},
    ),
    "control_sweep": (
        SINE_KEYS | {"controls"},
        {"effective_volume", "effective_volume_error", "noise_volume", "radius"},
    ),
    "waveform": ({"time", "drive", "current", "current_error"}, {"mean_current"}),
}


@cache
def small_twin():
    return Twin(network={"lattice": 3}, workers=1)


def example(name):
    return load_experiment(EXAMPLES / f"{name}.toml")


def draw(result):
    images = [to_png(figure) for figure in result.figures().values()]
    assert images


@pytest.mark.parametrize("name", KEYS)
def test_example_runs_reports_its_keys_and_plots(name, tmp_path):
    result = run(example(name), small_twin(), tmp_path / "run.h5")

    point_keys, summary_keys = KEYS[name]
    assert point_keys <= result.points[0].keys()
    assert all(abs(result.summary[key]) > 0 for key in summary_keys)
    draw(result)
    experiment = result.record.rebuild_experiment()
    for count in (0, 1, 2):
        partial = experiment.analyse(result.record.points[:count])
        assert summary_keys <= partial.summary.keys()


@pytest.mark.parametrize("name", KEYS)
def test_single_repeats_at_two_temperatures_in_blockade_still_analyse_and_plot(name, tmp_path):
    faint = {"dc": {"bias": [0.0, 1e-3]}, "waveform": {"voltages": [1e-3] * 7}}
    changes = faint.get(name, {"amplitude": "1 mV"})
    if name == "control_sweep":
        changes |= {"configurations": 3, "control_range": "1 mV"}
    experiment = example(name).replace(precision=None, repeats=1, temperature=[0.0, 0.1], **changes)

    result = run(experiment, small_twin(), tmp_path / "run.h5")

    assert {row["temperature"] for row in result.points} == {0.0, 0.1}
    assert any("single repeat" in warning for warning in result.warnings)
    draw(result)


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("sine", {"amplitude": "-1 mV"}, "amplitude: should not be negative"),
        ("sine", {"frequency": "1e-300 Hz"}, "check its unit"),
        ("sine", {"harmonics": 20, "samples_per_period": 40}, "resolves 19 harmonics"),
        ("sine", {"samples_per_period": 10**9}, "samples_per_period"),
        ("sine", {"precision": None, "repeats": 10**12}, "limit is 1,000,000,000"),
        ("control_sweep", {"configurations": 10**9}, "split it"),
        ("control_sweep", {"harmonics": 3, "samples_per_period": 8}, "needs 5 harmonics"),
        ("control_sweep", {"control_range": "-1 mV"}, "control_range runs from"),
        ("cutoff", {"frequency_range": ["1 GHz", "1 MHz"]}, "lower frequency first"),
        ("dc", {"controls": ["0 V"] * 5}, "at least 6"),
        ("paired_pulse", {"amplitude": "0 V"}, "other than zero"),
        ("paired_pulse", {"blanking": "1 us"}, "blanking"),
        ("waveform", {"periodic": False, "periods": 3}, "need periodic"),
    ],
)
def test_bad_keys_are_refused_before_anything_runs(name, keys, words):
    with pytest.raises(InputError, match=words):
        list(example(name).replace(**keys).envelope(small_twin().capabilities))


def test_a_misspelled_protocol_gets_a_hint():
    with pytest.raises(InputError, match="did you mean 'paired_pulse'"):
        experiment_class("paired-pulse")
