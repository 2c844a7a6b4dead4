"""The protocols with waves on a chip of other names and roles, with a divider as the truth."""

import math

import numpy as np
import pytest
from pytest import approx

import nanotwin
from protocols.electrodes import Ability, Electrode
from protocols.errors import InputError
from protocols.observables import Observable
from protocols.plots.style import to_png
from protocols.results import values_at
from protocols.runner import run_experiment
from tests.experiments.bench import Formula, measure_all

ELECTRODES = (*map(Electrode, ("D", "S", "BG", "top")), Electrode("dead", 0.0, {Ability.HOLD}))
ROLES = {"input": "S", "output": "D", "floating": ["top"], "controls": {"BG": 0.2}, "repeats": 4}
EXPERIMENTS = {
    "sine": nanotwin.Sine(amplitude=[0.02, 0.04], offset=0.01, frequency=[1e3, 2e3], **ROLES),
    "control_sweep": nanotwin.ControlSweep(
        amplitude=0.04, frequency=1e3, configurations=4, control_range=0.05, **ROLES
    ),
    "paired_pulse": nanotwin.PairedPulse(amplitude=0.04, width=1e-3, wait=[1e-3, 2e-3], **ROLES),
    "waveform": nanotwin.Waveform(
        times=[0, 1], voltages=[0, 0.04], control_voltages={"BG": [0.2, 0.4]}, samples=4, **ROLES
    ),
}


def device():
    """Its output is half of S plus a tenth of BG: in V if it floats, and otherwise in nA."""

    def response(stimulus):
        source, gate = (stimulus.signal(name).mean(stimulus.grid) for name in ("S", "BG"))
        read = stimulus.roles.read
        return {read: (source / 2 + gate / 10) * (1 if read is Observable.VOLTAGE else 1e-9)}

    return Formula(response, electrodes=ELECTRODES, simulated=True)


def run(experiment):
    return nanotwin.Result(run_experiment(experiment, device(), None))


@pytest.mark.parametrize("read", ["current", "voltage"])
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_roles_reach_the_stimulus_and_every_key_is_declared_and_drawn(name, read):
    experiment = EXPERIMENTS[name].replace(read=read)

    result = run(experiment)

    roles = result.record.points[0].stimulus.roles
    assert (roles.input, roles.output, roles.floating, roles.read) == ("S", "D", ("top",), read)
    analysis = result.analysis
    for row, columns in (
        (result.points[0], analysis.columns),
        (result.summary, analysis.summary_columns),
    ):
        assert row.keys() <= {key for one in columns for key in (one.name, one.error_name)}
    assert any(values_at(result.points, chart.y)[0] is not None for chart in experiment.charts())
    if read == "voltage":
        assert all(map(to_png, result.figures().values()))


def test_a_sine_sweeps_frequencies_within_amplitudes_around_its_offset():
    result = run(EXPERIMENTS["sine"].replace(read="voltage"))

    rows = result.points
    assert [(row.amplitude, row.frequency) for row in rows] == [
        (0.02, 1e3), (0.02, 2e3), (0.04, 1e3), (0.04, 2e3)
    ]  # fmt: skip
    for row in rows:
        assert row.amplitudes[0] == approx(row.amplitude / 2)
        assert row.voltage_ratio == approx(0.5 / math.sqrt(2))
        assert row.mean_voltage == approx(0.01 / 2 + 0.2 / 10)
    units = {one.name: one.unit for one in result.analysis.columns}
    assert units["amplitudes"] == result.analysis.units["amplitudes"] == "V"


def test_amplitudes_may_be_a_range_and_one_stays_one():
    ranged = nanotwin.Sine(frequency=1, amplitude={"start": "10 mV", "stop": "30 mV", "points": 3})

    assert ranged.amplitude == approx((0.01, 0.02, 0.03))
    assert ranged.replace(amplitude="40 mV").model_dump(mode="json")["amplitude"] == 0.04
    with pytest.raises(InputError, match=r"amplitude\[1\]: should not be negative"):
        ranged.replace(amplitude=["1 mV", "-1 mV"])


def test_a_control_sweep_moves_only_what_can_move_or_is_named():
    sweep = EXPERIMENTS["control_sweep"].replace(floating=[])

    def moved(experiment):
        rows = run(experiment).points
        return {name for name in rows[0].voltages if np.ptp([row.voltages[name] for row in rows])}

    assert moved(sweep) == {"BG", "top"}
    assert moved(sweep.replace(swept=["top"])) == {"top"}
    with pytest.raises(InputError, match="'S' is named in input and in swept"):
        moved(sweep.replace(swept="S"))
    with pytest.raises(InputError, match="needs a control that the device can move"):
        moved(sweep.replace(floating=["BG", "top"], controls={}))


def test_pulses_count_a_voltage_above_its_baseline():
    row = run(EXPERIMENTS["paired_pulse"].replace(read="voltage")).points[0]

    assert (row.baseline_voltage, row.first_voltage, row.second_voltage) == approx((0.02,) * 3)


def test_the_cutoff_refuses_to_read_a_voltage():
    with pytest.raises(InputError, match="cannot read a voltage"):
        nanotwin.Cutoff(read="voltage")


def waveform(folder, table, keys):
    (folder / "drive.csv").write_text(table)
    (folder / "run.toml").write_text(f'protocol = "waveform"\ntable = "drive.csv"\n{keys}')
    return nanotwin.load_experiment(folder / "run.toml").replace(samples=2, repeats=2)


def test_a_table_plays_waves_on_several_named_electrodes(tmp_path):
    table = "t (s),BG (V),S (mV),TOP (V)\n0,0,0,1\n1,0.4,40,1\n"

    rows = run(waveform(tmp_path, table, 'input = "S"\noutput = "D"')).points

    assert [row.voltages["BG"] for row in rows] == approx([0.1, 0.3])
    assert [row.current for row in rows] == approx([15e-12, 45e-12], rel=1e-9, abs=0)
    with pytest.raises(InputError, match=r"no electrode 'BGG'.*D, S, BG, top, dead"):
        run(waveform(tmp_path, table.replace("BG", "BGG"), 'input = "S"\noutput = "D"'))


def test_a_further_column_is_played_where_the_paper_s_chip_has_that_gate(tmp_path):
    experiment = waveform(tmp_path, "t (s),U0 (V),BG (V),monitor (V)\n0,0,0,5\n1,1,0.4,5\n", "")
    gated = Formula(lambda _: np.zeros(2), electrodes=[*map(Electrode, ("U0", "U7", "BG"))])

    (point,) = measure_all(experiment, gated)

    assert point.stimulus.signal("BG").extremes() == (0, 0.4)
