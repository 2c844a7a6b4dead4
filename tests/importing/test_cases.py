"""Small files in the layouts of real programs, each of which was once misread or refused."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from nanotwin import import_data
from nanotwin.cli import main
from protocols.errors import InputError

CASES = Path(__file__).parents[1] / "fixtures" / "import_cases"
STATED = {"controls": "0", "temperature": "4.2 K"}
SCOPE = {"gain": "1e9 V/A", "divider": 1}
BIASES = np.array([-60, -40, -20, 20, 40, 60]) * 1e-3
CURRENTS = np.array([-68.4, -33.6, -13.2, 13.2, 33.6, 68.4]) * 1e-12
INPUTS = [f"Input {number}" for number in range(7)]


@pytest.mark.parametrize(
    ("name", "drive", "output"),
    [
        ("qcodes_label_units.dat", None, None),
        ("qtlab.dat", None, None),
        ("kickstart.csv", "SMU-1 Voltage", "SMU-1 Current"),
        ("keithley_buffer.csv", "Value (V)", "Reading (A)"),
        ("keithley_buffer.csv", "Value", "Reading"),
        ("easyexpert.csv", "Vin7 (V)", "Iout7 (A)"),
        ("nanonis_filtered.dat", "Bias calc (V)", "Current (A)"),
        ("ppms_short_rows.dat", "Signal 1 Vin", "Drive 1 Iout"),
        ("labone_sweep.csv", "grid (V)", "x (A)"),
        ("arrays.npz", "U0 (V)", "I (A)"),
    ],
)
def test_the_iv_curve(name, drive, output):
    result = import_data(CASES / name, drive=drive, output=output, **STATED)

    assert result.protocol == "dc"
    assert_allclose([point["bias"] for point in result.points], BIASES, rtol=1e-12)
    assert_allclose([point["current"] for point in result.points], CURRENTS, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rigol_blank_time_heading.csv", {"drive": "CH1", "output": "CH2"}),
        ("rigol_x_heading.csv", {"drive": "CH 1", "output": "CH 2"}),
        ("rigol_x_heading.csv", {"drive": "CH 1", "output": "CH 2", "time": "X (s)"}),
        ("rigol_no_index.csv", {"drive": "CH1", "output": "CH2"}),
        ("two_voltage_headings.csv", {"columns": "t (s),a (V),b (V)", "drive": "a", "output": "b"}),
    ],
)
def test_the_sine(name, options):
    result = import_data(CASES / name, **options, **SCOPE, **STATED)

    (point,) = result.points
    assert (point["frequency"], point["thd"]) == approx((125, 0.2), rel=1e-4)
    assert_allclose(np.diff(result.record.raw["1 time (s)"].values), [1e-4] * 239)


def test_a_gate_sweep_is_not_averaged_as_repeats():
    result = import_data(CASES / "gate_map.csv", **STATED)

    assert (result.protocol, len(result.points)) == ("sweep", 10)
    assert result.points[1]["voltages"] == {"Vsd": -0.04, "Vg": 0.01}
    assert result.points[1]["current"] == approx(-86.9e-12, rel=1e-12, abs=0)


def test_tdms_channels_that_start_apart_are_aligned():
    result = import_data(CASES / "late_channel.tdms", **STATED)

    (point,) = result.points
    assert point["phases"][0] == approx(0, abs=1e-6)
    assert_allclose([point["frequency"], point["amplitudes"][0]], [10, 50e-12], rtol=1e-6)
    assert any("25 ms apart" in warning for warning in result.warnings)


def test_a_tdms_file_cut_in_a_header_says_so():
    result = import_data(CASES / "cut_in_header.tdms", **STATED)

    assert len(result.record.raw["1 I (A)"].values) == 300
    assert any("cut off" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["qcodes_label_units.dat", "qtlab.dat"])
@pytest.mark.parametrize("options", [{"drive": "Vbias (V)"}, {"columns": "U0 (mV),I (nA)"}])
def test_a_unit_that_contradicts_the_label_is_refused(name, options):
    with pytest.raises(InputError, match="states the unit"):
        import_data(CASES / name, **options)


def test_a_matrix_is_previewed_as_its_readings(capsys):
    assert main(["import", str(CASES / "diamond_matrix.txt"), "--preview", "--json"]) == 0

    rows = np.transpose([one["values"] for one in json.loads(capsys.readouterr().out)["columns"]])
    assert rows.shape == (18, 3)
    assert_allclose(rows[[0, -1]], [[-0.06, 0.1, -68.4e-12], [0.06, 0.2, 102.6e-12]])


def test_brainspy_with_an_amplification_of_one_holds_volts():
    path, options = CASES / "volts_io" / "IO.dat", {"drive": INPUTS[0], "controls": INPUTS[1:]}

    result = import_data(path, gain="2e7 V/A", temperature="77 K", **options)

    assert result.protocol == "waveform"
    assert result.points[1]["current"] == approx(353.6e-12, rel=2e-4, abs=0)
    with pytest.raises(InputError, match=r"--gain.*20MOhm"):
        import_data(path, **options)
