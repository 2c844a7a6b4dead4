"""Dry runs of the example rig: 1 nA/V, 200 Hz, 60 fA/sqrt(Hz), 0.1 V/s."""

import json
import math
import socket
from pathlib import Path

import pytest
from pytest import approx

import nanotwin
from instruments.dry_run import DryRun, summarise
from instruments.virtual import Resistor
from nanotwin.cli import main
from protocols.errors import LimitError
from protocols.experiments.dc import DC
from protocols.experiments.sine import Sine
from protocols.runner import run_experiment
from tests.virtual.clients import small_twin

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def no_connections(mocker):
    opened = [
        mocker.patch("pyvisa.ResourceManager", side_effect=AssertionError),
        mocker.patch.object(socket.socket, "connect", side_effect=AssertionError),
        mocker.patch.object(socket.socket, "connect_ex", side_effect=AssertionError),
    ]
    yield
    assert not any(mock.called for mock in opened)


def rehearse(experiment, chip):
    rig = nanotwin.load_device(EXAMPLES / "rig.toml")
    return run_experiment(experiment, DryRun(rig, chip), None)


def test_26_megahertz_through_an_sr570_is_said_to_measure_the_amplifier(tmp_path, capsys):
    files = [EXAMPLES / "sine.toml", "--device", EXAMPLES / "rig.toml", "--out", tmp_path / "r.h5"]
    twin = ["--twin", EXAMPLES / "twin_3x3.toml"]
    assert main(["run", *map(str, files + twin), "--dry-run", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert any("measures the amplifier, not the chip" in text for text in result["warnings"])
    assert result["summary"]["amplifier_limited"]
    assert result["summary"]["signal_to_noise"] < 3


def test_the_rigs_limits_apply():
    with pytest.raises(LimitError, match=r"limit is 0\.5 V"):
        rehearse(DC(bias=(0.1, 0.6)), Resistor(1e9))


def test_the_duration_is_that_of_the_ramps_and_readings():
    experiment = DC(bias=(0.2, -0.2), hold=1.0, repeats=4)
    report = summarise(rehearse(experiment, Resistor(1e9)).points)
    # Each point reads for 4 s, doubled by autozero, after 10 ms of settling.
    assert [row["expected_duration"] for row in report.points] == approx([2 + 8.01, 4 + 8.01])
    assert report.summary["expected_duration"] == approx(2 + 4 + 2 + 2 * 8.01)


def test_the_duration_counts_every_round_of_averaging():
    (point,) = rehearse(DC(bias=6e-4, budget=1000.0), Resistor(1e9)).points
    assert point.reached
    # 1 % of 600 fA at 60 fA/sqrt(Hz) takes 50 s, doubled by autozero.
    assert 50 < summarise([point]).summary["expected_duration"] < 400


def test_the_signal_to_noise_ratio_follows_from_the_amplifiers_noise():
    experiment = Sine(amplitude=0.1, frequency=1, periods=1, repeats=32)
    report = summarise(rehearse(experiment, Resistor(1e10)).points)
    expected = (1e-11 / math.sqrt(2)) / (60e-15 / math.sqrt(2 * 32 / 40))
    assert report.summary["signal_to_noise"] == approx(expected, rel=0.1)
    assert report.warnings == []


def test_clipping_is_reported_for_the_points_that_clip():
    report = summarise(rehearse(DC(bias=(0.04, 0.06), repeats=2), Resistor(1e7)).points)
    assert [row["clipped"] for row in report.points] == [False, True]
    assert report.summary["peak_current"] == approx(6e-9, rel=1e-3, abs=0)
    assert "overload at 1 of 2 points" in report.warnings[0]


def test_a_current_just_under_the_rail_is_an_overload_as_on_the_rig():
    report = summarise(rehearse(DC(bias=(0.0485, 0.0495), repeats=2), Resistor(1e7)).points)
    assert [row["clipped"] for row in report.points] == [False, True]


def test_a_slow_dry_run_agrees_with_the_twin():
    experiment = Sine(amplitude=0.08, frequency=2, repeats=128)
    (rehearsed,) = rehearse(experiment, small_twin("carried")).analysis.points
    (direct,) = run_experiment(experiment, small_twin(), None).analysis.points
    error = math.hypot(rehearsed["amplitude_errors"][0], direct["amplitude_errors"][0])
    assert abs(rehearsed["amplitudes"][0] - direct["amplitudes"][0]) < 4.5 * error < 3e-12


def test_a_run_without_points_has_a_summary():
    assert summarise([]).summary["signal_to_noise"] is None
