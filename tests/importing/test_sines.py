import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.signal import lfilter

from nanotwin import import_data
from protocols.errors import InputError
from protocols.importers.sine import fit_drive, fit_harmonics
from tests.importing import layouts
from tests.importing.layouts import STEP, rows, save

AMPLITUDES = np.array([4.0, 0.6, 1.2, 0, 0.3, 0, 0, 0, 0.1]) * 1e-12
PHASES = np.array([0.3, -1.0, 2.5, 0, 1.1, 0, 0, 0, -2.0])
THD = np.linalg.norm(AMPLITUDES[1:]) / AMPLITUDES[0]
STATED = {"controls": "0", "temperature": "4.2 K"}


def channels(periods, count, phase=1.234):
    angle = 2 * np.pi * periods * np.arange(count) / count + phase
    current = 0.7e-12 + np.sin(np.outer(angle, np.arange(1, 10)) + PHASES) @ AMPLITUDES
    return 0.005 + 0.04 * np.sin(angle), current


def table(path, drive, current):
    return save(path, ["t (s),U0 (V),I (A)", *rows(layouts.times(drive), drive, current)])


@pytest.mark.parametrize(("periods", "count"), [(1, 40), (1.37, 500), (4.6, 333), (57.3, 2500)])
def test_harmonics_are_exact_for_any_length_phase_and_offset(tmp_path, periods, count):
    result = import_data(table(tmp_path / "a.csv", *channels(periods, count)), **STATED)

    (point,) = result.points
    present = AMPLITUDES > 0
    assert result.protocol == "sine"
    assert point["frequency"] == approx(periods / count / STEP, rel=1e-7, abs=0)
    assert_allclose(point["amplitudes"], AMPLITUDES, atol=1e-6 * AMPLITUDES[0])
    assert_allclose(np.array(point["phases"])[present], PHASES[present], atol=1e-5)
    assert point["thd"] == approx(THD, rel=1e-6, abs=0)
    assert result.record.points[0].stimulus.drive.offset == approx(0.005, rel=1e-6, abs=0)


@pytest.mark.parametrize(("periods", "memory"), [(1.2, 0), (3.4, 0), (3.4, 0.7), (12.5, 0.7)])
def test_errors_match_the_scatter_also_for_noise_slower_than_the_samples(periods, memory):
    random, count, trials = np.random.default_rng(1), round(400 * periods), 120
    drive, current = channels(periods, count)
    pulls = []
    for _ in range(trials):
        noise = lfilter([1], [1, -memory], random.normal(0, 0.3e-12, count))
        fit = fit_harmonics([fit_drive(STEP * np.arange(count), drive, current + noise)], 9)
        sines = fit.terms[:, 1:7:2]
        error = sines.std(axis=0, ddof=1) / np.sqrt(len(sines))
        pulls.append((sines.mean(axis=0) - (AMPLITUDES * np.cos(PHASES))[:3]) / error)

    # Student's t with 11 degrees of freedom has an rms of 1.1; 360 pulls give it to 0.05.
    assert 0.85 < np.sqrt(np.mean(np.square(pulls))) < 1.25


def test_scope_volts_become_amperes_and_volts_at_the_chip(tmp_path):
    drive, current = channels(7.7, 2000)
    noisy = np.round(100 * drive + np.random.default_rng(2).normal(0, 0.05, 2000), 1)
    path = save(tmp_path / "a.csv", layouts.keysight(noisy, -1e9 * current))

    result = import_data(path, drive="CH1", output=4, gain="-1 nA/V", divider=100, **STATED)

    (point,) = result.points
    assert point["amplitude"] == approx(0.04, rel=2e-3, abs=0)
    assert point["amplitudes"][0] == approx(4e-12, rel=2e-3, abs=0)
    assert point["phases"][0] == approx(0.3, abs=3e-3)
    assert_allclose(result.record.raw["1 4 (V)"].values, -1e9 * current, rtol=1e-8)


def test_segments_in_a_file_for_each_channel_are_aligned_and_averaged(tmp_path):
    drives, currents = zip(*(channels(1.6, 200, phase) for phase in range(6)), strict=True)
    drive = save(tmp_path / "C1.csv", layouts.lecroy(*drives))
    output = save(tmp_path / "C2.csv", layouts.lecroy(*np.multiply(currents, 1e9)))

    result = import_data([drive, output], drive=drive, gain=1e9, **STATED)

    assert result.points[0]["thd"] == approx(THD, rel=1e-6, abs=0)
    assert [len(trace.weights) for trace in result.traces] == [6]


def test_a_stated_sine_stands_in_for_a_drive_that_was_not_recorded(tmp_path):
    path = save(tmp_path / "a.csv", layouts.tektronix_tds(1e9 * channels(5, 1000)[1], None))

    result = import_data(path, output="CH2", gain="1 GV/A", frequency="2.5 kHz", amplitude="40 mV")

    assert result.points[0]["thd"] == approx(THD, rel=1e-6, abs=0)
    assert any("phases count from the first sample" in warning for warning in result.warnings)


def test_harmonics_beyond_half_the_sample_rate_are_not_reported(tmp_path):
    drive, _ = channels(20.3, 200)

    result = import_data(table(tmp_path / "a.csv", drive, drive * 1e-9), **STATED)

    assert len(result.points[0]["amplitudes"]) == 4
    assert any("only 4 of 9 harmonics" in warning for warning in result.warnings)


def test_times_printed_too_coarsely_are_spread_evenly(tmp_path):
    drive, current = channels(9.5, 4000)
    pairs = zip(STEP * np.arange(4000), rows(drive, current), strict=True)
    path = save(tmp_path / "a.csv", ["t (s),U0 (V),I (A)", *(f"{t:.5f},{r}" for t, r in pairs)])

    (point,) = import_data(path).points

    assert point["frequency"] == approx(9.5 / 4000 / STEP, rel=1e-4, abs=0)
    assert point["thd"] == approx(THD, rel=1e-6, abs=0)


def test_less_than_a_period_gives_no_harmonics(tmp_path):
    with pytest.raises(InputError, match="at least one period"):
        import_data(table(tmp_path / "a.csv", *channels(0.7, 300)), protocol="sine")


@pytest.mark.parametrize(("row", "cause"), [(48, "does not rise"), (50, "repeats")])
def test_rows_out_of_order_are_refused_with_their_line(tmp_path, row, cause):
    lines = table(tmp_path / "a.csv", *channels(3, 300)).read_text().splitlines()
    lines[51] = lines[row]

    with pytest.raises(InputError, match=f"line 52: the time {cause}"):
        import_data(save(tmp_path / "b.csv", lines))


def test_empty_cells_are_left_out_only_at_the_ends(tmp_path):
    drive, current = channels(3, 300)
    current[:2] = current[-1] = np.nan
    result = import_data(table(tmp_path / "a.csv", drive, current))
    assert any("3 rows at the ends" in warning for warning in result.warnings)
    assert result.points[0]["thd"] == approx(THD, rel=1e-6, abs=0)

    current[100] = np.nan
    with pytest.raises(InputError, match="line 102"):
        import_data(table(tmp_path / "a.csv", drive, current))
