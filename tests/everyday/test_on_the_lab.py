"""Each everyday protocol through PyVISA sockets and the rig's drivers."""

from pathlib import Path

import numpy as np
from pytest import approx, fixture

from instruments.virtual import Resistor, VirtualLab
from nanotwin import DC, Connectivity, Noise, Survey, Sweep, load_device, run
from tests.everyday.chips import column, levels
from tests.everyday.transistor import exact_current
from tests.virtual.clients import rig_on

TRANSISTOR = Path(__file__).parents[2] / "examples" / "twin_transistor.toml"
RESISTANCE = 1e9


def on_the_lab(experiment, chip=None, **options):
    with VirtualLab(chip or Resistor(RESISTANCE), **options) as lab:
        result = run(experiment, rig_on(lab), "run.h5")
        assert not any(lab.levels().values())
    assert result.points[0].timestamp
    return result


@fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_exact(result):
    exact = np.vectorize(exact_current)(levels(result, "S"), levels(result, "G"))
    assert np.abs((column(result, "current") - exact) / column(result, "current_error")).max() < 6
    assert column(result, "current_error").max() < 0.03 * np.abs(exact).max()


def test_a_sweep_of_a_transistor_gives_its_exact_currents():
    axes = [
        {"electrode": "G", "values": [0.0, 0.08]},
        {"electrode": "S", "values": [-0.05, 0.01], "back": True},
    ]
    sweep = Sweep(input="S", output="D", axes=axes, repeats=16, hold=0.02)

    result = on_the_lab(sweep, load_device(TRANSISTOR))

    assert_exact(result)
    assert result.summary.stable


def test_a_survey_of_a_transistor_gives_its_exact_currents():
    survey = Survey(output="D", points=6, range={"S": 0.06, "G": 0.2}, repeats=16, hold=0.02)
    assert_exact(on_the_lab(survey, load_device(TRANSISTOR)))


def test_a_sine_on_a_sweep_gives_the_conductance():
    lock_in = {"amplitude": "10 mV", "frequency": "37 Hz"}
    axes = [{"electrode": "U0", "values": [-0.05, 0.05]}]

    result = on_the_lab(Sweep(axes=axes, lock_in=lock_in, repeats=8))

    assert column(result, "differential_conductance") == approx(1 / RESISTANCE, rel=0.03, abs=0)
    assert column(result, "current") == approx([-5e-11, 5e-11], rel=0.03, abs=0)


def test_the_lead_check_finds_the_source_connected_and_the_gate_insulating():
    check = Connectivity(bias=0.3, gates="G", repeats=8, hold=0.02)

    result = on_the_lab(check, load_device(TRANSISTOR))

    assert result.summary.leads == {"S": "connected", "D": "connected", "G": "insulating"}
    exact = exact_current(0.3, 0.0) / 0.3
    assert result.points[0].conductance == approx(exact, abs=6 * result.points[0].conductance_error)


def test_a_noise_trace_shows_the_noise_of_the_amplifier():
    result = on_the_lab(Noise(bias=0.05, duration=0.5, samples=512, band=[4.0, 60.0], repeats=4))

    summary, stated = result.summary, result.record.device["signal_chain"]["noise"]
    assert summary.mean_current == approx(0.05 / RESISTANCE, rel=0.01, abs=0)
    assert summary.white_noise == approx(stated**2, abs=4 * summary.white_noise_error)
    assert "includes the amplifier" in " ".join(result.warnings)


def test_a_virtual_twin_adds_no_more_than_shot_noise_to_that_of_the_amplifier():
    noise = Noise(input="S", output="D", bias=0.08, duration=0.5, samples=512, band=[4.0, 30.0])

    result = on_the_lab(noise.replace(repeats=4), load_device(TRANSISTOR))

    summary, stated = result.summary, result.record.device["signal_chain"]["noise"]
    most = stated**2 + 2 * 1.6e-19 * abs(summary.mean_current)
    assert summary.white_noise == approx(most, rel=0.6, abs=0)
    assert summary.jumps == 0


def test_a_jump_of_the_virtual_chip_is_reported_with_its_time():
    dc = DC(bias=np.linspace(0.01, 0.06, 6), reference_every=3, repeats=8, hold=0.02)

    result = on_the_lab(dc, jumps={6: "10 %"})

    assert (result.summary.stable, result.summary.changed_between[0]) == (False, 3)
    assert result.summary.relative_change == approx(0.1, rel=0.15)
    assert " UTC): the current of the reference" in result.warnings[0]
