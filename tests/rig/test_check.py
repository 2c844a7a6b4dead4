"""`nanotwin check`, against a virtual lab whose amplifier is known."""

import json
import tomllib

import pytest
import tomli_w
from pytest import approx

import nanotwin
from instruments.chain import ChainSettings, SignalChain
from instruments.rig import Rig
from instruments.virtual import Resistor, VirtualLab
from nanotwin.cli import main
from tests.rig.bench import RESISTANCE, all_at_zero, direct, rig_for, rig_values


@pytest.fixture
def check(tmp_path, capsys):
    def run(values, *options):
        (tmp_path / "rig.toml").write_text(tomli_w.dumps(values), encoding="utf-8")
        return main(["check", str(tmp_path / "rig.toml"), *options]), *capsys.readouterr()

    return run


def test_it_identifies_each_instrument_and_leaves_live_outputs_as_they_are(lab, check):
    lab.send("U4", ":SOUR:RANG 1;:SOUR:LEV 0.2;:OUTP 1")
    code, out, err = check(rig_values(lab))

    assert code == 0
    assert out.count("YOKOGAWA,GS210") == 6
    assert all(model in out for model in ("33522B", "SR570", "3024T", "34465A", "MODEL372"))
    assert "U4 was found live at 200 mV" in err
    assert lab.levels()["U4"] == 0.2


def test_it_names_every_instrument_that_fails(lab, check):
    swapped = {"scope": lab.resources["voltmeter"], "multimeter": lab.resources["scope"]}
    values = rig_values(lab, **{name: {"resource": value} for name, value in swapped.items()})
    code, out, err = check(values, "--json", "--resistor", "1 MOhm")

    failed = {row["name"] for row in json.loads(out)["instruments"] if row["fault"]}
    assert (code, failed) == (1, set(swapped))
    assert "check the model and the resource" in err
    assert lab.peak_voltage() == 0


def test_a_resistor_gives_the_amplifiers_figures(check):
    chip = SignalChain(Resistor(1e8), ChainSettings(offset=2e-11, stray_capacitance=2e-13))
    with VirtualLab(chip) as lab:
        amplifier = {"sensitivity": "10 nA/V", "sign": -1, "calibration": 3, "bandwidth": "3 kHz"}
        code, out, _ = check(rig_values(lab, amplifier=amplifier), "--resistor", "100 MΩ", "--json")
        assert all_at_zero(lab)

    found = json.loads(out)
    assert (code, found["sign"]) == (0, 1)
    assert found["gain"] == approx(1e8, abs=4 * found["gain_error"])
    assert found["offset"] == approx(2e-11, abs=4 * found["offset_error"])
    assert found["noise"] == approx(1e-13, abs=4 * found["noise_error"])
    assert found["bandwidth"] == approx(2e3, rel=0.05)
    assert found["stray_capacitance"] == approx(2e-13, rel=0.1, abs=0)


def test_the_lines_that_it_suggests_correct_an_inverting_amplifier(lab, check):
    lab.send("amplifier", "SENS 15;GNMD 1;INVT 1")
    values = rig_values(lab, only=["U0"], scope=None)
    values["amplifier"] = {"model": "box", "gain": "8e6 V/A", "saturation": "5 V"}
    values["amplifier"]["bandwidth"] = "20 kHz"
    _, out, err = check(values, "--resistor", "1 MOhm")

    suggested = tomllib.loads(out.partition("rig file:")[2])
    assert (suggested["sign"], suggested["calibration"]) == (-1, approx(1.25, rel=1e-3))
    assert "bandwidth was not measured" in err
    settings = rig_for(lab, only=["U0"]).description
    with Rig(settings.replace(amplifier=values["amplifier"] | suggested)) as rig:
        assert rig.acquire(direct(0.1)).current == approx(0.1 / RESISTANCE, rel=1e-3, abs=0)


def test_a_resistor_that_is_not_connected_is_noticed(check):
    with VirtualLab(Resistor(1e18)) as lab:
        code, _, err = check(rig_values(lab, only=["U0"]), "--resistor", "1 MOhm")
    assert code == 1
    assert "Check that it joins U0 to U7" in err


@pytest.mark.parametrize("resistor", ["100", "1 V", "0 Ohm", "1,5 MOhm"])
def test_a_wrong_resistor_is_refused_before_any_connection(lab, check, resistor):
    assert check(rig_values(lab), "--resistor", resistor)[0] == 2
    assert lab.messages == []


def test_python_can_do_all_that_the_command_does(lab):
    lab.send("U1", ":SOUR:RANG 1;:SOUR:LEV 0.2;:OUTP 1")
    rig = rig_for(lab, only=["U0", "U1"], scope=None)
    assert nanotwin.check(rig).found.outputs["U1"].level == 0.2
    assert nanotwin.check(rig, zero=True).zeroed == ("U0", "U1")
    assert all_at_zero(lab)
    assert nanotwin.check(rig, resistor="1 MOhm").measured.gain.value == approx(1e7, rel=1e-3)
