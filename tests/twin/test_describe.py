"""`nanotwin describe`."""

import json
from pathlib import Path

import pytest
from pytest import approx

import nanotwin
from nanotwin.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_json_holds_si_values_and_null_for_an_infinite_length(capsys):
    Path("twin.toml").write_text('kind = "twin"\n[network]\nsubstrate_capacitance = "0 aF"')
    assert main(["describe", "twin.toml", "--json", "--matrices"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["threshold"] == approx(26.14e-3, abs=5e-6)
    assert facts["junction_capacitance"] == approx(2.5559367e-18, rel=1e-7, abs=0)
    assert facts["screening_length"] is None
    assert len(facts["singular_values"]) == 8
    assert len(facts["capacitance_matrix"]) == 81


@pytest.mark.parametrize("name", ["twin_transistor", "twin_scattered"])
def test_a_twin_is_printed_and_drawn(name, capsys):
    assert main(["describe", str(EXAMPLES / f"{name}.toml"), "--matrices"]) == 0
    assert "C_U (aF)" in capsys.readouterr().out
    assert Path(f"runs/network-{name}.png").read_bytes().startswith(b"\x89PNG")


def test_python_gives_what_the_command_prints(capsys):
    path = EXAMPLES / "twin_transistor.toml"
    assert main(["describe", str(path), "--json"]) == 0
    printed, facts = json.loads(capsys.readouterr().out), nanotwin.describe(path).to_dict()
    assert printed.keys() == facts.keys()
    assert printed["electrodes"] == facts["electrodes"] == ["S", "D", "G"]
    assert facts["threshold"] == approx(1.602176634e-19 / (2 * 5e-18))
    assert facts["ohmic_conductances"][0] == approx([0, 1 / 50e6, 0], rel=1e-9, abs=0)
    assert printed["ohmic_conductance"] is None


def test_python_describes_a_rig_too():
    description = nanotwin.describe(nanotwin.load_device(EXAMPLES / "rig.toml"))
    facts = description.to_dict()
    assert len(facts["voltage_limits"]) == len(facts["electrodes"])
    assert "Voltage limits" in repr(description)
    assert description.figures() == {}


def test_an_existing_picture_is_not_overwritten():
    Path("mine.png").write_text("mine")
    assert main(["describe", "--plot", "mine.png"]) == 2
    assert Path("mine.png").read_text() == "mine"


def test_a_rig_is_described_without_connecting(capsys, mocker):
    connect = mocker.patch("socket.socket.connect_ex")
    assert main(["describe", str(EXAMPLES / "rig.toml")]) == 0
    assert "Voltage limits" in capsys.readouterr().out
    connect.assert_not_called()
