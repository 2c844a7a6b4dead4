"""A column that varies is not averaged away, a trace stays one, and a file's unit stands."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from nanotwin import import_data
from protocols.errors import InputError
from tests.importing import layouts
from tests.importing.layouts import rows, save

DOPANT_CHIP = Path(__file__).parents[3] / "shared" / "data" / "lab_files" / "dopant_chip"
ROW = np.arange(400.0)
SINE = 40 * np.sin(ROW / 7)
BIAS, STEPS = np.repeat([-40.0, 40], 8), np.tile(np.arange(8.0), 2)


@pytest.fixture
def load(tmp_path):
    def load_table(header, *columns, **options):
        return import_data(save(tmp_path / "a.csv", [header, *rows(*columns)]), **options)

    return load_table


def said(result):
    return " ".join(result.warnings)


@pytest.mark.parametrize("heading", ["B (T)", "gate", "magnet (A)", "CH3 (V)", "delay (s)"])
@pytest.mark.parametrize(
    "values", [STEPS, STEPS % 2, STEPS[::-1] ** 2], ids=["ramp", "to and fro", "uneven"]
)
def test_rows_that_differ_in_a_column_without_a_role_are_no_repeats(load, heading, values):
    result = load(f"U0 (mV),{heading},I (pA)", BIAS, values, BIAS + values)

    assert_allclose([point["current"] for point in result.points], (BIAS + values) * 1e-12)
    assert f"no role is known for '{heading.split()[0]}'" in said(result)


@pytest.mark.parametrize(
    "block",
    [
        ["# Vg = {} V, T = 4 K"],
        ["# Vg (V): {}", "# T: 4 K"],
        ["Vg = {} V", "T = 4 K", "Vsd (mV),I (pA)"],
    ],
)
def test_lines_that_head_the_blocks_of_a_map_give_its_slow_axis(tmp_path, block):
    lines = [line.format(gate) for gate in (0.5, 1.5) for line in [*block, "1,2", "3,4"]]
    header = ["Vsd (mV),I (pA)"] * (len(block) < 3)

    result = import_data(save(tmp_path / "a.csv", header + lines))

    assert [point["voltages"]["Vg"] for point in result.points] == [0.5, 0.5, 1.5, 1.5]


def test_a_gate_that_was_read_back_is_still_an_axis(load):
    gate = BIAS + np.random.default_rng(1).normal(0, 0.2, 16)

    result = load("S (mV),BG (mV),I (pA)", STEPS, gate, STEPS, drive="S")

    assert result.protocol == "sweep"
    assert_allclose([point["voltages"]["BG"] for point in result.points], gate / 1e3)


def test_a_gate_alone_is_not_taken_for_the_input(load):
    result = load("Vg (mV),I (pA)", STEPS, STEPS, controls="S=5 mV")

    assert result.protocol == "sweep"
    assert result.points[1]["voltages"] == {"Vg": 1e-3, "S": 5e-3}


@pytest.mark.parametrize(
    ("header", "drive", "output"),
    [
        ("% Time (s), Input 1 (V), Input 2 (V), Input 3 (V)", "Input 1", "Input 2"),
        ("Time (s),Channel A (V),Channel B (V),A-B (V)", "Channel A", "Channel B"),
        ("in s,C1 in V,C2 in V,C3 in V", "C1", "C2 in V (V)"),
    ],
)
def test_a_scope_s_spare_channel_is_reported_and_is_no_electrode(load, header, drive, output):
    result = load(
        header, ROW / 1e4, SINE, SINE, np.cos(ROW / 5), drive=drive, output=output, gain=1e9
    )

    assert result.protocol == "sine"
    assert "no role is known" in said(result)


def test_rows_of_different_samples_are_no_repeats(tmp_path):
    lines = [f"{chip},10,{chip == 'b':d}.{n}" for chip in "ab" for n in range(4)]

    result = import_data(save(tmp_path / "a.csv", ["chip,U0 (mV),I (pA)", *lines]))

    assert_allclose([point["current"] for point in result.points], [0.15e-12, 1.15e-12])


def test_counters_noise_and_ignored_columns_leave_repeats_whole(load):
    noise = np.random.default_rng(1).normal(size=16)
    header = "Iteration,U0 (mV),leak (pA),B (T),I (pA)"

    result = load(header, STEPS, BIAS, noise, STEPS, BIAS + STEPS, ignore="B")

    assert_allclose([point["current"] for point in result.points], [-36.5e-12, 43.5e-12])
    assert "no role is known for 'leak'," in said(result)


@pytest.mark.parametrize(
    ("heading", "option"), [("U1 (mV)", {"controls": "0"}), ("T (K)", {"temperature": "4 K"})]
)
def test_an_option_does_not_flatten_a_swept_column(load, heading, option):
    result = load(f"U0 (mV),{heading},I (pA)", BIAS, 1 + STEPS, STEPS, **option)

    assert len(result.points) == 16
    assert "varies, so it is used" in said(result)


@pytest.mark.parametrize("restarts", [True, False])
def test_traces_at_different_fields_are_not_folded_together(load, restarts):
    field, row = np.repeat([1.0, 2, 3], 400), np.arange(1200)
    current = np.sin(row / 7) + field / 10 * np.sin(3 * row / 7)
    time = row % 400 if restarts else row

    result = load("t (ms),U0 (mV),B (T),I (pA)", time, np.sin(row / 7), field, current)

    assert_allclose([point["thd"] for point in result.points], [0.1, 0.2, 0.3], rtol=1e-5)


def test_a_trigger_channel_does_not_cut_a_trace(load):
    result = load("t (ms),U0 (mV),CH3 (V),I (pA)", ROW, SINE, 5.0 * (SINE > 0), SINE)

    assert (result.protocol, len(result.points)) == ("sine", 1)


def test_a_drive_that_was_measured_back_is_no_second_electrode(load):
    bias = np.linspace(-40, 40, 9)

    result = load("Vbias (mV),Vsample (mV),I (pA)", bias, 0.99 * bias, bias)

    assert result.protocol == "dc"
    assert "no role is known for 'Vsample'" in said(result)


@pytest.mark.parametrize("heading", ["SMU Time (s)", "tau (ms)", "Seconds (s)"])
def test_seconds_under_any_name_time_a_trace(load, heading):
    result = load(f"{heading},U0 (mV),I (pA)", ROW / 10, SINE, SINE)

    assert result.protocol == "sine"
    assert "is taken as the time" in said(result)


@pytest.mark.parametrize(
    "drive",
    [
        SINE,
        np.round(40 * np.sin(ROW / 30) + np.random.default_rng(1).normal(0, 2, 400)),
        np.repeat([0.0, 40, 0, 40, 0], 80),
        SINE + 20 * np.sin(ROW / 3),
    ],
    ids=["sine", "noisy sine", "pulses", "two tones"],
)
def test_a_trace_without_times_is_refused_unless_said_to_be_static(load, drive):
    with pytest.raises(InputError, match=r"(?s)looks like a trace.*'X'.*--time.*--sample-interval"):
        load("X,U0 (mV),I (pA)", ROW, drive, drive)

    assert load("U0 (mV),I (pA)", drive, drive, protocol="dc").protocol == "dc"


@pytest.mark.parametrize(
    "bias",
    [
        np.abs(ROW % 100 - 50),
        np.tile(np.linspace(-1, 1, 100), 4),
        np.tile(np.concatenate([np.geomspace(1, 99, 50), np.geomspace(99, 1, 50)]), 4),
        np.abs(ROW % 100 - 50) + np.random.default_rng(1).normal(0, 0.01, 400),
    ],
    ids=["to and fro", "sawtooth", "logarithmic", "measured"],
)
def test_stepped_sweeps_are_not_taken_for_traces(load, bias):
    assert len(load("Index,U0 (mV),I (pA)", ROW, bias, bias).points) == 400


def test_triangles_on_several_inputs_are_a_trace_unless_they_keep_in_step(load):
    first, second = np.abs(ROW % 100 - 50), np.abs(ROW % 70 - 35)
    header = "U0 (mV),U1 (mV),I (pA)"

    with pytest.raises(InputError, match="looks like a trace"):
        load(header, first, second, first)
    assert load(header, first, second, first, sample_interval="1 s").protocol == "waveform"
    assert load(header, first, -2 * first, first).protocol == "dc"


@pytest.mark.parametrize("step", [0.01, 500])
def test_waves_on_controls_stay_one_recording(load, step):
    waves = [40 * np.sin(ROW / 5), 30 * np.cos(ROW / 9)]

    result = load("t (ms),U0 (mV),U2 (mV),BG (mV),I (pA)", step * ROW, 0 * ROW + 5, *waves, SINE)

    (point,) = result.record.points
    assert result.protocol == "waveform"
    for name, wave in zip(("U2", "BG"), waves, strict=True):
        assert_allclose(point.stimulus.signal(name).at(point.trace.time), wave / 1e3, atol=1e-9)
    assert_allclose(point.trace.current, SINE * 1e-12, atol=1e-20)


def test_a_fast_trace_with_errors_is_no_table_of_readings(load):
    ramp = np.abs(ROW % 100 - 50)

    result = load("t (us),U0 (mV),I (pA),I_err (pA)", ROW, ramp, ramp, 0 * ROW + 2)

    assert result.protocol == "waveform"
    assert_allclose(result.traces[0].current_error, 2e-12)


@pytest.mark.parametrize("stamps", [np.arange(16.0), np.arange(16.0) ** 1.1])
def test_a_map_with_time_stamps_is_still_a_map(load, stamps):
    result = load("t (s),Vsd (mV),Vg (mV),I (pA)", stamps, BIAS, STEPS, STEPS)

    assert (result.protocol, len(result.points)) == ("sweep", 16)


@pytest.mark.parametrize("written", ["mV", "mVpp", "mV rms", "V/div"])
def test_an_option_never_overrules_the_unit_of_a_heading(load, written):
    with pytest.raises(InputError, match=f"states the unit of column 'a' itself: {written}"):
        load(f"a ({written}),I (pA)", BIAS, BIAS, drive="a (uV)")


def test_the_si_label_of_a_preview_selects_a_column_in_its_own_unit(load):
    result = load("a (mV),I (pA)", BIAS, BIAS, drive="a (V)")

    assert result.points[0]["bias"] == -0.04
    assert "is read in mV" in said(result)


def test_a_title_in_celsius_gives_kelvin(tmp_path):
    path = save(tmp_path / "a.csv", ["Temperature: 20 °C", "U0 (mV),I (pA)", "1,2"])

    assert import_data(path).points[0]["temperature"] == approx(293.15)


@pytest.mark.parametrize(
    ("config", "gain", "current"),
    [
        ('{"amplification": [28.5], "activation_sampling_frequency": 100}', None, 1e-9),
        ('{"amplification": [1.0], "activation_sampling_frequency": 100}', 1e7, 1e-7),
        ("amplification: 1\nactivation_sampling_frequency: 100", 1e7, 1e-7),
        ("activation_sampling_frequency: 100", None, 1e-9),
        ("activation_sampling_frequency: 100", 1e7, 1e-7),
    ],
)
def test_brainspy_outputs_follow_the_amplification(tmp_path, config, gain, current):
    save(tmp_path / "sampler_configs.json", [config])
    path = save(tmp_path / "IO.dat", layouts.brainspy(SINE / 1e3, 1e-9 * np.sin(ROW / 7)))

    result = import_data(path, gain=gain)

    assert result.points[0]["amplitudes"][0] == approx(current, rel=1e-6, abs=0)
    assert result.record.points[0].stimulus.controls == (0.1,) * 6


@pytest.mark.skipif(not DOPANT_CHIP.is_dir(), reason="the public sample files are not at hand")
def test_a_real_chip_with_waves_on_seven_inputs_is_one_recording():
    result = import_data(DOPANT_CHIP / "IO.dat", gain="5e7 V/A", temperature="77 K")

    (point,), columns = result.record.points, np.loadtxt(DOPANT_CHIP / "IO.dat").T
    assert_allclose(np.diff(point.trace.edges), [4e-5] * 12_500)
    assert_allclose(point.trace.current, columns[7] / 5e7, rtol=1e-9)
    for number in range(7):
        played = point.stimulus.signal(f"U{number}").at(point.trace.time)
        assert_allclose(played, columns[number], atol=1e-12)
