import numpy as np
import pytest
from pytest import approx

from nanotwin.loading import load_experiment
from protocols.errors import InputError
from protocols.experiments.waveform import Waveform
from tests.experiments.bench import Formula, analyse, measure_all

RAMP = "time (ms),U0 (mV)\n5,0\n6,40\n9,-20\n"


def resistor(noise=0.0):
    return Formula(lambda stimulus: 1e-9 * stimulus.drive.mean(stimulus.grid), noise)


def load(folder, table, keys=""):
    (folder / "drive.csv").write_text(table, encoding="utf-8")
    path = folder / "experiment.toml"
    path.write_text(f'protocol = "waveform"\ntable = "drive.csv"\n{keys}', encoding="utf-8")
    return load_experiment(path)


def test_a_table_is_played_from_its_first_time(tmp_path):
    rows = analyse(load(tmp_path, RAMP), resistor()).points

    time, current = np.array([(row["time"], row["current"]) for row in rows]).T
    assert len(rows) == 200
    assert current == approx(np.interp(time, [0, 1e-3, 4e-3], [0, 40e-12, -20e-12]), abs=1e-20)


def test_the_experiment_no_longer_needs_the_file(tmp_path):
    experiment = load(tmp_path, RAMP)
    (tmp_path / "drive.csv").unlink()

    rebuilt = Waveform(**experiment.model_dump(mode="json")).replace(repeats=2)

    assert rebuilt.voltages == experiment.replace(repeats=2).voltages == (0, 0.04, -0.02)


def test_held_levels_start_on_sample_edges_and_controls_may_move(tmp_path):
    table = "t (us),voltage (V),U3 (mV)\n0,0.01,1\n1,0.02,2\n2.3,0.03,3\n"

    (point,) = measure_all(load(tmp_path, table, 'interpolation = "hold"'), resistor())

    assert point.stimulus.cycle_time == approx(3.6e-6)
    assert set(point.trace.drive.round(12)) == {0.01, 0.02, 0.03}
    assert point.stimulus.voltages[3].at([0.5e-6, 3e-6]) == approx([1e-3, 3e-3])


def test_a_voltage_column_that_is_not_played_is_named(tmp_path, caplog):
    load(tmp_path, "t (us),U0 (mV),gate (mV)\n0,1,5\n1,2,6\n")

    assert "gate (V) is not played" in caplog.text


def test_precision_is_the_sample_error_over_the_current(tmp_path):
    (point,) = measure_all(load(tmp_path, RAMP, "precision = 0.02"), resistor(noise=1e-11))

    ratio = np.linalg.norm(point.trace.current_error) / np.linalg.norm(point.trace.current)
    assert 0.012 < ratio <= 0.02


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("time (s),U0 (V)\n0,0\n1,1\n1,2\n", "line 4: the time does not rise"),
        ("time (s),U0\n0,0\n1,1\n", "has no unit"),
        ("time (s),U0 (V)\n0,0\n1,nan\n2,0\n", "line 3"),
        ("time (s),I (A)\n0,0\n1,1\n", "no column 'U0"),
        ("time (s),U_1 (V)\n0,0\n1,1\n", "no column 'U0"),
        ("time (s),U0 (V)\n0,0\n", "has 1 rows"),
        ("time (s),U0 (V),U7 (V)\n0,0,0\n1,0,1\n", "U7"),
    ],
)
def test_a_bad_table_is_refused_with_its_fault(tmp_path, table, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, table)
