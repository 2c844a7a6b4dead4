"""The verdict of `compare`, and what it shows."""

import json
from pathlib import Path

import numpy as np
import pytest

import nanotwin
from instruments.chain import ChainSettings, SignalChain
from nanotwin.cli import main
from tests.calibration.chips import CONTROLS, chip, curves

EXAMPLES = Path(__file__).parents[2] / "examples"
SINE = nanotwin.Sine(amplitude=0.09, frequency=[1e7, 2e8], controls=CONTROLS, precision=0.02)
EXPERIMENTS = {
    "dc": nanotwin.DC(bias=np.linspace(-0.12, 0.12, 7), hold=1e-6, repeats=16),
    "sine": SINE,
    "pulses": nanotwin.PairedPulse(amplitude=0.09, wait=[1e-9, 1e-7], repeats=100),
}


@pytest.fixture(scope="module", params=EXPERIMENTS)
def measured(request):
    return nanotwin.run(EXPERIMENTS[request.param], chip())


def test_a_twin_describes_its_own_data_from_another_seed(measured):
    compared = nanotwin.compare(measured, chip(seed=2), workers=1)

    assert compared.fits
    assert not compared.warnings


def test_an_equal_seed_does_not_replay_the_same_noise(measured):
    assert nanotwin.compare(measured, chip(), workers=1).reduced_chi_square > 0.05


@pytest.mark.parametrize(
    "fault", [{"resistance": 80e6}, {"lattice": 4}, {"spread": {"offset_charge": 0.5}}]
)
def test_another_network_does_not(measured, fault):
    compared = nanotwin.compare(measured, chip(**fault), budget=0.5, workers=1)

    assert not compared.fits
    assert "offset charges" in compared.warnings[0]
    assert "lattice size" in compared.warnings[0]


def test_a_wrong_resistance_is_named_with_its_size():
    compared = nanotwin.compare(curves(chip(), repeats=64), chip(resistance=120e6), budget=0.5)

    factor = compared.warnings[0].split("a wrong R or gain, as the data are ")[1].split()[0]
    assert float(factor) == pytest.approx(2, rel=0.1)


def test_the_records_signal_chain_is_applied():
    chain = ChainSettings(bandwidth=5e7, offset=20e-12, stray_capacitance=1e-18, noise=1e-15)
    measured = nanotwin.run(SINE, SignalChain(chip(), chain))

    assert nanotwin.compare(measured, chip(), workers=1).fits
    wrong = nanotwin.compare(measured, chip(), assume={"offset": "0 pA"}, workers=1)
    assert not wrong.fits
    assert "a further offset of about" in wrong.warnings[0]


def test_monte_carlo_error_counts_when_the_data_are_far_better():
    precise = curves(chip(), bias=[-0.12, 0.08], controls=CONTROLS, hold=1e-6, repeats=200)

    compared = nanotwin.compare(precise, chip(), budget=1e-3, workers=1)

    assert compared.fits
    assert any("Monte Carlo error is" in warning for warning in compared.warnings)


def test_metrics_stand_side_by_side_and_show_in_a_notebook():
    measured = nanotwin.run(SINE, chip())

    compared = nanotwin.compare(measured, chip(seed=2), workers=1)

    rows = [row for row in compared.metrics if row["metric"] == "thd"]
    assert [row["measured"] for row in rows] == [point["thd"] for point in measured.points]
    assert all(row["twin_error"] > 0 and abs(row["residual"]) < 4.5 for row in rows)
    assert compared._repr_html_().count("<img") == 2


def test_a_gate_sweep_is_drawn_against_its_control():
    sets = [(0, level, 0, 0, 0, 0) for level in (-0.05, 0.0, 0.05)]
    measured = curves(chip(), bias=[0.02, 0.06], controls=sets)

    overlay, _ = nanotwin.compare(measured, chip(), budget=0.01).figures().values()

    assert overlay.axes[1].get_xlabel() == "Control U2 (mV)"
    assert overlay.axes[0].get_legend_handles_labels()[1] == ["U0 = 20 mV", "U0 = 60 mV"]


def test_metrics_keep_the_numbers_and_names_of_their_data(mocker):
    mocker.patch("calibration.comparison.MOST_POINTS", 3)

    compared = nanotwin.compare([curves(chip(seed)) for seed in (1, 2)], chip(), budget=0.01)

    points = [(point["data"], point["point"]) for point in compared.points]
    rows = [(row["data"], row["point"]) for row in compared.metrics if row["metric"] == "current"]
    assert rows == points
    assert len(set(points)) == 6


def test_a_copy_of_a_record_is_not_taken_for_more_data(tmp_path):
    measured = curves(chip(), bias=0.1)

    with pytest.raises(nanotwin.InputError, match="given twice"):
        nanotwin.compare([measured.save(tmp_path / name) for name in ("a.h5", "b.h5")], chip())


def test_a_table_without_errors_says_what_was_assumed(tmp_path):
    table = tmp_path / "bare.csv"
    lines = (EXAMPLES / "iv_3x3.csv").read_text(encoding="utf-8").splitlines()[:9]
    table.write_text("\n".join(line.rpartition(",")[0] for line in lines), encoding="utf-8")
    twin = chip(junction_capacitance=1.6e-18, substrate_capacitance=0.7e-18, resistance=40e6)

    guessed = nanotwin.compare(table, twin, workers=1)
    stated = nanotwin.compare(table, twin, noise="1 pA", tolerance=0.03, workers=1)

    assert any("are assumed" in warning for warning in guessed.warnings)
    assert stated.fits
    assert not any("are assumed" in warning for warning in stated.warnings)


def test_the_command_prints_json_and_writes_a_report(tmp_path, capsys):
    data, twin, report = EXAMPLES / "iv_3x3.csv", EXAMPLES / "twin_3x3.toml", tmp_path / "é x.html"
    arguments = ["compare", str(data), "--device", str(twin), "--report", str(report)]

    assert main([*arguments, "--budget", "0.1 s", "--json"]) == 0

    printed = json.loads(capsys.readouterr().out)
    assert printed["fits"] is False
    assert printed["reduced_chi_square"] > 10
    assert len(printed["points"]) == 24
    page = report.read_text(encoding="utf-8")
    assert "does not describe the data" in page
    assert main(arguments) == 2
    assert report.read_text(encoding="utf-8") == page
