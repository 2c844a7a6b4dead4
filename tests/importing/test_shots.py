import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from nanotwin import import_data
from protocols.errors import InputError
from tests.importing.layouts import rows, save

STEP = 1e-5


def pair(wait, heights=(2e-12, 3e-12), width=100, rest=150):
    lengths = [rest, width, wait, width, rest]
    drive = np.repeat([0, 0.04, 0, 0.04, 0], lengths)
    return drive, np.repeat([0, heights[0], 0, heights[1], 0], lengths)


def table(path, drive, current):
    return save(path, ["t (s),U0 (V),I (A)", *rows(STEP * np.arange(len(drive)), drive, current)])


@pytest.mark.parametrize("sign", [1, -1])
def test_pulse_edges_come_from_a_noisy_drive(tmp_path, sign):
    drive, current = pair(30)
    drive += np.random.default_rng(1).normal(0, 5e-4, len(drive))

    result = import_data(table(tmp_path / "a.csv", sign * drive, sign * current))

    (point,) = result.points
    assert result.protocol == "paired_pulse"
    assert point["wait"] == approx(30 * STEP, abs=0.05 * STEP)
    assert point["output_ppr"] == approx((3 - 2) / (3 + 2), abs=1e-3)
    assert point["first_charge"] == approx(sign * 2e-12 * 100 * STEP, rel=1e-3, abs=0)


def test_equal_pairs_in_one_file_or_several_are_repeats(tmp_path):
    seconds = np.array([2.9, 3.0, 3.1, 3.2]) * 1e-12
    shots = [pair(30, (2e-12, second)) for second in seconds]
    table(tmp_path / "a.csv", *np.concatenate(shots[:3], axis=1))
    table(tmp_path / "b.csv", *pair(60))
    table(tmp_path / "c.csv", *shots[3])

    short, long = import_data(tmp_path).points

    error = seconds.std(ddof=1) / 2 * 100 * STEP
    assert (short["wait"], long["wait"]) == approx((30 * STEP, 60 * STEP), abs=1e-12)
    assert short["second_charge_error"] == approx(error, rel=1e-6, abs=0)
    assert np.isnan(long["output_ppr_error"])


def test_a_file_named_twice_is_not_taken_for_a_repeat(tmp_path):
    path = table(tmp_path / "a.csv", *pair(30))

    with pytest.raises(InputError, match="given twice"):
        import_data([path, tmp_path])


@pytest.mark.parametrize(("width", "height"), [(100, 1), (50, 1), (100, 2)])
def test_unlike_pulses_in_one_forgetting_curve_are_reported(tmp_path, width, height):
    drive, current = pair(60, width=width)
    table(tmp_path / "a.csv", *pair(30))
    table(tmp_path / "b.csv", height * drive, current)

    is_reported = any("mix several" in warning for warning in import_data(tmp_path).warnings)

    assert is_reported == ((width, height) != (100, 1))


def test_a_series_split_by_thermometer_readings_is_reported(tmp_path):
    table(tmp_path / "a.csv", *pair(30))
    table(tmp_path / "b.csv", *pair(60))
    save(tmp_path / "manifest.csv", ["file,T (K)", "a.csv,4.21", "b.csv,4.19"])

    assert any("4.19 K and 4.21 K" in warning for warning in import_data(tmp_path).warnings)


def test_blanking_leaves_out_the_spike_of_stray_capacitance(tmp_path):
    drive, current = pair(30)
    path = table(tmp_path / "a.csv", drive, current + 1e-8 * np.diff(drive, prepend=0))

    assert import_data(path, blanking="30 us").points[0]["output_ppr"] == approx(0.2, abs=1e-9)
    with pytest.raises(InputError, match="blanking"):
        import_data(path, blanking="1 ms")


@pytest.mark.parametrize(
    "drive",
    [
        *(np.abs(np.arange(3 * size) % size / size - 0.5) for size in (12, 20, 200)),
        np.arange(450) // 50 % 2 * 0.04,
        np.repeat([0, 0.04, 0, 0.04, 0], [50, 50, 50, 100, 50]),
        np.sin(np.arange(900) / 9) + 0.2 * np.sin(np.arange(900) / 5),
    ],
    ids=["triangle 12", "triangle 20", "triangle 200", "square", "unequal pulses", "two tones"],
)
def test_any_other_drive_is_a_waveform_sample_for_sample(tmp_path, drive):
    result = import_data(table(tmp_path / "a.csv", drive, drive**3 * 1e-9))

    assert result.protocol == "waveform"
    assert_allclose(result.traces[0].current, drive**3 * 1e-9, rtol=1e-8)
    point = result.record.points[0]
    assert_allclose(point.stimulus.drive.at(point.trace.time), drive, atol=1e-9)


def test_a_long_waveform_is_binned_without_losing_charge(tmp_path):
    drive = np.linspace(0, 1, 25_001)

    result = import_data(table(tmp_path / "a.csv", drive, drive**2 * 1e-9))

    assert len(result.traces[0].current) == 10_000
    assert result.summary["mean_current"] == approx(np.mean(drive**2) * 1e-9, rel=1e-8, abs=0)
    assert len(result.record.raw["1 I (A)"].values) == 25_001


def test_a_trace_at_a_steady_bias_gives_its_noise_spectrum(tmp_path):
    current = np.random.default_rng(1).normal(5e-12, 1e-12, 4096)
    path = table(tmp_path / "a.csv", np.full(4096, 0.04), current)

    summary = import_data(path, protocol="noise").summary

    # White noise of variance s^2 in samples dt apart has the one-sided density 2 s^2 dt.
    assert abs(summary["white_noise"] - 2e-24 * STEP) < 4 * summary["white_noise_error"]
    assert summary["white_noise_error"] < 0.05 * summary["white_noise"]
    assert summary["bias"] == 0.04
    with pytest.raises(InputError, match="a voltage moves"):
        import_data(table(tmp_path / "b.csv", *pair(30)), protocol="noise")


def test_files_of_different_protocols_are_not_mixed(tmp_path):
    table(tmp_path / "a.csv", *pair(30))
    table(tmp_path / "b.csv", np.sin(np.arange(99) / 3), np.zeros(99))

    with pytest.raises(InputError, match=r"a\.csv looks like paired_pulse.*b\.csv looks like sine"):
        import_data(tmp_path)
