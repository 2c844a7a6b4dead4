"""Bad input ends with one clear message, before any simulation."""

from pathlib import Path

import pytest

from nanotwin.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
DATA = str(EXAMPLES / "iv_3x3.csv")


@pytest.fixture(autouse=True)
def no_simulation(tmp_path, monkeypatch, mocker):
    monkeypatch.chdir(tmp_path)
    acquire = mocker.patch("twin.device.Twin.acquire")
    yield
    acquire.assert_not_called()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--free", "gain"], "gain and resistance cannot both be free on slow data"),
        (["--fix", "resistence"], "did you mean 'resistance'"),
        (["--fix", "resistance=60"], "has no unit"),
        (["--fix", "resistance=60 mV"], "cannot be converted"),
        (["--fix", "junction_capacitance=-1aF"], "is outside"),
        (["--fix", "resistance", "--fix", "resistance"], "twice"),
        (["--fix", "offset", "--free", "offset"], "both fixed and free"),
        (["--free", "gain=nan"], "not a finite number"),
        (["--bound", "resistance=9MOhm:2MOhm"], "is empty"),
        (["--bound", "resistance=9MOhm"], "NAME=LOW:HIGH"),
        (["--budget", "0 s"], "not above zero"),
        (["--noise", "2"], "has no unit"),
        (["--tolerance", "5"], "write 0.02 for 2 %"),
        (["--workers", "0"], "1 or more"),
        (["--lattice", "500"], "the limit is"),
        (["--device", str(EXAMPLES / "rig.toml")], "is not a twin"),
        (["--out", "same", "--report", "same"], "give two names"),
        ([DATA], "given twice"),
        (["absent.csv"], "absent.csv"),
        (
            ["--fix=resistance", "--fix=junction_capacitance", "--fix=substrate_capacitance"],
            "nothing to fit",
        ),
    ],
)
def test_calibrate_refuses(arguments, message, capsys):
    assert main(["calibrate", DATA, *arguments]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("option", ["--out", "--report"])
def test_calibrate_overwrites_nothing(option, capsys):
    Path("mine").write_text("precious", encoding="utf-8")

    assert main(["calibrate", DATA, option, "mine"]) == 2
    assert "already exists" in capsys.readouterr().err
    assert Path("mine").read_text(encoding="utf-8") == "precious"


def test_a_field_solver_twin_cannot_be_fitted(capsys):
    text = 'kind = "twin"\n[network]\nlattice = 2\nfield_solver = true\n'
    Path("field.toml").write_text(text, encoding="utf-8")

    assert main(["calibrate", DATA, "--device", "field.toml"]) == 2
    assert "field_solver" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "No data were given"),
        ([DATA, "--assume", "offset"], "has no value"),
        ([DATA, "--assume", "resistance=1MOhm"], "not a parameter here"),
    ],
)
def test_compare_refuses(arguments, message, capsys):
    assert main(["compare", *arguments]) == 2
    assert message in capsys.readouterr().err
