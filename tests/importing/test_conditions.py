import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from nanotwin import Twin, import_data
from protocols.errors import InputError
from protocols.importers import load_data
from tests.importing import layouts
from tests.importing.layouts import rows, save

HEADER = "U0 (mV),U1 (mV),U2 (mV),U3 (mV),U4 (mV),U5 (mV),U6 (mV),T (K),I (pA),I_err (pA)"
ANGLE = np.arange(300) / 7
SCOPE = {"drive": "1", "output": "4", "gain": "1e9 V/A", "divider": 1}


def scope_file(path, third=0.2):
    current = np.sin(ANGLE) + third * np.sin(3 * ANGLE) + third**2 * np.cos(2 * ANGLE)
    return save(path, layouts.keysight(0.04 * np.sin(ANGLE), 1e-3 * current))


def test_a_dc_row_keeps_its_value_error_and_conditions(tmp_path):
    path = save(
        tmp_path / "iv.csv", [HEADER, "-20,1,2,3,4,5,6,4.2,-3.5,0.25", "0,0,0,0,0,0,0,9,0,1"]
    )

    first, second = load_data(path).analysis.points

    found = [first[key] for key in ("bias", "temperature", "current", "current_error")]
    assert_allclose(found, [-0.02, 4.2, -3.5e-12, 0.25e-12], rtol=1e-12)
    assert_allclose(first["controls"], np.arange(1, 7) / 1000)
    assert second["temperature"] == 9


def test_errors_are_unknown_without_a_column_or_repeats(tmp_path):
    lines = ["V (mV),I (pA)", "1,5", "2,7", "2,8", "3,1", "3,2", "3,3", "3,6"]

    result = import_data(save(tmp_path / "iv.csv", lines))

    errors = [point["current_error"] for point in result.points]
    assert_allclose(errors, [np.nan] * 3 + [np.std([1, 2, 3, 6], ddof=1) / 2 * 1e-12])
    assert any("no error column" in warning for warning in result.warnings)


def test_all_that_is_missing_is_named_at_once(tmp_path):
    with pytest.raises(InputError) as caught:
        import_data(scope_file(tmp_path / "a.csv"))

    for option in ("--drive", "--output", "--gain", "--controls", "--temperature"):
        assert option in str(caught.value)


def test_thd_needs_no_conditions_but_a_replay_does(tmp_path):
    result = import_data(scope_file(tmp_path / "a.csv"), tmp_path / "a.h5", **SCOPE)

    assert result.points[0]["thd"] == approx(np.hypot(0.2, 0.04), rel=1e-6)
    assert result.points[0]["temperature"] is None
    with pytest.raises(InputError, match=r"(?s)--controls.*--temperature"):
        load_data(tmp_path / "a.h5")


def test_conditions_in_a_header_are_used(tmp_path):
    path = save(tmp_path / "a.csv", layouts.pymeasure(np.sin(ANGLE), np.sin(ANGLE)))

    assert import_data(path, gain=1e9).points[0]["temperature"] == 4.2


def test_columns_without_units_get_them_with_their_roles(tmp_path):
    path = save(tmp_path / "a.dat", layouts.qcodes_legacy(np.arange(4.0), np.arange(4.0) * 3))
    with pytest.raises(InputError, match=r"(?s)unit of column 'dmm'.*unit of column 'dac_set'"):
        import_data(path, drive="dac_set", output="dmm")

    controls = "step_set (mV),0,0,0,0,-5 mV"
    last = import_data(path, drive="dac_set (mV)", output="dmm (nA)", controls=controls).points[-1]

    assert_allclose([last["bias"], last["current"]], [3e-3, 9e-9])
    assert_allclose(last["controls"], [3e-3, 0, 0, 0, 0, -5e-3])


def test_a_headerless_trace_is_named_and_timed_by_options(tmp_path):
    path = save(tmp_path / "a.csv", layouts.qcodes_csv(np.sin(ANGLE), np.cos(ANGLE)))

    (point,) = import_data(path, columns="U0 (mV),I (pA)", sample_interval="1 ms").points

    assert point["frequency"] == approx(1000 / 7 / 2 / np.pi, rel=1e-8)
    assert point["phases"][0] == approx(np.pi / 2)


def test_readings_with_time_stamps_and_a_jittering_thermometer_make_one_curve(tmp_path):
    random, bias = np.random.default_rng(1), np.linspace(-1, 1, 21)
    columns = (np.cumsum(random.uniform(1, 1.2, 21)), bias, random.normal(77, 0.02, 21), 2 * bias)

    result = import_data(save(tmp_path / "a.csv", ["t (s),U (mV),T (K),I (pA)", *rows(*columns)]))

    assert result.protocol == "dc"
    assert {point["temperature"] for point in result.points} == {result.points[0]["temperature"]}
    assert result.points[0]["temperature"] == approx(77, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": "1e9"}, "gain: .*no unit"),
        ({"gain": "0 V/A"}, "gain: .*zero"),
        ({"gain": "1 nA"}, "gain: .*cannot be converted"),
        ({"controls": "1 mV,2 mV"}, "controls: .*6"),
        ({"controls": "5 mV"}, "controls: give six"),
        ({"controls": "1,2,3,4,5,6"}, "no unit"),
        ({"temperature": "-4 K"}, "below 0 K"),
        ({"temperature": "4,2 K"}, "comma"),
        ({"output": "1"}, "both drive and output"),
        ({"output": "7"}, "no column '7'"),
        ({"drive": "1 (mV)"}, "states the unit"),
        ({"sample_interval": "1 s"}, "has a time axis"),
        ({"gian": 1}, "did you mean 'gain'"),
    ],
)
def test_wrong_options_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        import_data(scope_file(tmp_path / "a.csv"), **SCOPE | options)


@pytest.mark.parametrize("level", [0, 5])
def test_an_output_electrode_off_ground_is_reported(tmp_path, level):
    path = save(tmp_path / "a.csv", ["U0 (mV),U7 (mV),I (pA)", f"10,{level},2"])

    assert any("relative to U7" in each for each in import_data(path).warnings) == bool(level)


def test_a_temperature_ramp_is_not_taken_for_a_jittering_thermometer(tmp_path):
    kelvins = np.linspace(50, 60, 40)
    path = save(tmp_path / "a.csv", ["U (mV),T (K),I (pA)", *rows(np.ones(40), kelvins, kelvins)])

    assert not any("setpoint" in warning for warning in import_data(path).warnings)


def test_a_gain_is_not_applied_to_amperes(tmp_path):
    with pytest.raises(InputError, match="amperes already"):
        import_data(save(tmp_path / "a.csv", ["U (V),I (A)", "1,2"]), gain=1e9)


@pytest.mark.parametrize("given", ["folder", "manifest", "option"])
def test_a_manifest_makes_a_control_sweep_of_a_folder(tmp_path, given):
    for number in range(5):
        scope_file(tmp_path / f"run {number}.csv", third=0.1 * (number + 1))
    lines = ["Chip 7", "File;u1 [MV];T (K);Gain (V/A);Drive;Notes"]
    lines += [f"run {n}.csv;{n},5;4,2;{'2e9' if n else ''};1;fine" for n in range(5)]
    manifest = save(tmp_path / "manifest.csv", lines, "utf-16")
    files = {"folder": {"files": tmp_path}, "manifest": {"files": manifest}}

    result = import_data(
        **files.get(given, {"manifest": manifest}), output="4", gain="1e9 V/A", controls="0"
    )

    assert result.protocol == "control_sweep"
    assert result.summary["effective_volume"] > 0
    assert_allclose([point["controls"][0] for point in result.points], np.arange(0.5, 5) / 1000)
    assert_allclose([point["amplitudes"][0] for point in result.points], [1e-12] + [5e-13] * 4)


def test_manifest_faults_name_their_line_and_unlisted_files_are_reported(tmp_path):
    for name in "ab":
        scope_file(tmp_path / f"{name}.csv")
    for lines, message in (
        (["file", "a.csv", "c.csv"], "line 3: there is no file 'c.csv'"),
        (["file,T", "a.csv,4.2"], "line 2: temperature: .*no unit"),
        (["file,T", "a.csv,4 K", "a.csv,9 K"], "line 3: .*listed twice"),
    ):
        with pytest.raises(InputError, match=message):
            import_data(save(tmp_path / "manifest.csv", lines), **SCOPE)

    save(tmp_path / "manifest.csv", ["file,gian", "a.csv,2"])
    warnings = " ".join(import_data(tmp_path, **SCOPE).warnings)

    assert "no row for b.csv" in warnings
    assert "no option is named gian" in warnings


@pytest.mark.parametrize(
    "drive",
    [np.sin(ANGLE), np.linspace(0, 1, 300), np.repeat([0, 1, 0, 1, 0], 60), np.ones(300)],
    ids=["sine", "waveform", "pulses", "dc"],
)
def test_an_imported_stimulus_replays_on_the_twin(tmp_path, drive):
    lines = ["t (ns),U0 (mV),I (pA)", *rows(np.arange(300) / 10, 200 * drive, drive)]
    import_data(save(tmp_path / "a.csv", lines), tmp_path / "a.h5", controls="0", temperature=4.2)
    (point,) = load_data(tmp_path / "a.h5").points

    with Twin(network={"lattice": 3}) as twin:
        trace = twin.acquire(point.stimulus)

    assert_allclose(trace.drive, point.trace.drive, atol=1e-9)
    assert trace.current @ trace.drive > 0


@pytest.mark.parametrize("restarts", [True, False])
def test_one_long_table_may_hold_a_whole_control_sweep(tmp_path, restarts):
    control, row = np.repeat([1.0, 2, 3, 4], 300), np.arange(1200)
    current = np.sin(row / 7) + control / 10 * np.sin(2 * row / 7)
    thermometer = np.random.default_rng(1).normal(4.2, 0.01, 1200)
    columns = (row % 300 if restarts else row, np.sin(row / 7), control, thermometer, current)
    path = save(tmp_path / "a.csv", ["t (ms),U0 (mV),U1 (mV),T (K),I (pA)", *rows(*columns)])

    result = import_data(path)

    assert result.protocol == "control_sweep"
    assert_allclose([point["thd"] for point in result.points], [0.1, 0.2, 0.3, 0.4], rtol=1e-6)
    assert len({point["temperature"] for point in result.points}) == 1
