"""A Keithley 2400 or 2450 as the whole rack, through real sockets."""

import json
import math
import re

import pytest
import tomli_w
from pytest import approx

import nanotwin as nt
from instruments.virtual import Resistor, VirtualLab
from nanotwin.cli import main
from nanotwin.testing import DeviceContract
from protocols.errors import DeviceError, InputError, LimitError
from tests.rig.bench import EXAMPLE, all_at_zero, direct, example, history, rack_for, sine
from tests.virtual.clients import small_twin

SMALLEST = EXAMPLE.with_name("rig_source_meter.toml")
EACH_MODEL = pytest.mark.parametrize("model", ["2400", "2450"])


def meter_lab(model="2450", chip=None, **options):
    return VirtualLab(chip or Resistor(1e6), rack="source-meter", model=model, **options)


@pytest.fixture(scope="module", params=["2400", "2450"])
def build(request):
    with meter_lab(request.param, Resistor(1e7)) as lab:
        yield lambda: rack_for(lab)
        assert all_at_zero(lab)


class TestSourceMeter(DeviceContract):
    shapes = ("dc",)


@EACH_MODEL
def test_the_ten_line_rig_file_gives_the_twins_curve(model, tmp_path):
    keys = {"repeats": 16, "hold": 0.2}
    biases = [-0.2, -0.06, 0.0, 0.06, 0.2]
    direct_twin = nt.run(nt.DC(bias=biases, repeats=16), small_twin()).points
    with meter_lab(model, small_twin("carried")) as lab:
        text = SMALLEST.read_text(encoding="utf-8").replace("2450", model)
        text = re.sub(r"TCPIP[^\"]*", lab.resources["source_meter"], text).replace(
            "0.1 V/s", "9 V/s"
        )
        (rig := tmp_path / "rig.toml").write_text(text.replace('"rig"', '"rig"\ntimeout = "60 s"'))
        curve = nt.run(nt.DC(bias=biases, **keys), rig, tmp_path / "dc.h5")
        axis = {"electrode": "U0", "values": biases}
        swept = nt.run(nt.Sweep(axes=[axis], **keys), rig, tmp_path / "sweep.h5").points
        assert all_at_zero(lab)

    assert not any("source_meter" in warning for warning in curve.warnings)
    assert curve.points[-1]["current"] > 20 * curve.points[-1]["current_error"]
    for found, true in zip([*curve.points, *swept], direct_twin * 2, strict=True):
        error = math.hypot(found["current_error"], true["current_error"])
        assert found["current"] == approx(true["current"], abs=5 * error, rel=0)


@pytest.mark.parametrize(
    ("model", "keys", "advice"),
    [
        ("2400", {"compliance": "150 nA"}, "raise compliance"),
        ("2450", {"compliance": "150 nA"}, "raise compliance"),
        ("2450", {"range": "100 nA"}, "raise range"),
    ],
)
def test_a_reading_in_compliance_never_passes_and_the_run_resumes(model, keys, advice, tmp_path):
    experiment, out = nt.DC(bias=[0.05, 0.2], repeats=2), tmp_path / "run.h5"
    with meter_lab(model) as lab:
        with pytest.raises(DeviceError, match=f"in compliance.*{advice}"):
            nt.run(experiment, rack_for(lab, source_meter=keys), out)
        assert all_at_zero(lab)
        assert len(nt.open_run(out).points) == 1
        points = nt.run(experiment, rack_for(lab), out, resume=True).points
    assert [point["current"] for point in points] == approx([5e-8, 2e-7], rel=1e-3, abs=0)


@EACH_MODEL
def test_the_status_alone_reveals_compliance(model, mocker):
    mocker.patch("instruments.rig.readouts.source_meter._NEAR_LIMIT", 10.0)
    with meter_lab(model) as lab:
        rig = rack_for(lab, source_meter={"compliance": "150 nA"})
        with pytest.raises(DeviceError, match="in compliance"), rig:
            rig.acquire(direct(0.2))


@EACH_MODEL
def test_a_source_found_live_on_autorange_is_ramped_down_without_a_glitch(model):
    with meter_lab(model, Resistor(1e9)) as lab:
        lab.send("source_meter", ":SOUR:VOLT 0.45;:OUTP 1")
        found = len(history(lab, "U0"))
        with rack_for(lab) as rig:
            rig.acquire(direct(0.3))
        assert not any("glitch" in entry.cause for entry in history(lab, "U0")[found:])
        assert all_at_zero(lab)


def test_a_sweep_and_remote_sensing_left_on_a_2400_are_undone():
    with meter_lab("2400") as lab:
        lab.send("source_meter", ":SOUR:VOLT:MODE SWE;:SYST:RSEN 1;:SOUR:CLE:AUTO 1;:ARM:SOUR BUS")
        with rack_for(lab) as rig:
            assert rig.acquire(direct(0.1)).current == approx(1e-7, rel=1e-3, abs=0)
        assert lab.send("source_meter", ":SOUR:VOLT:MODE?;:SYST:RSEN?").strip() == "FIX;0"


def test_a_2450_that_speaks_tsp_is_named():
    with meter_lab() as lab, pytest.raises(DeviceError, match="TSP language"):
        lab.send("source_meter", "*LANG TSP")
        rack_for(lab).__enter__()


def test_other_paths_of_the_current_are_warned_of_and_a_lead_on_hi_reads_inwards():
    with meter_lab() as lab:
        with rack_for(lab) as rig:
            assert "also what flows into U1, U2" in rig.acquire(direct(0.1)).warnings[0]
        with rack_for(lab, source_meter={"only_path": True}) as rig:
            assert rig.acquire(direct(0.1)).warnings == ()
        wiring = {"U0": {"source": "source_meter", "meter": "source_meter"}, "U7": "ground"}
        with rack_for(lab, wiring=wiring) as rig:
            roles = rig.capabilities.roles(output="U0", needs_input=False)
            trace = rig.acquire(nt.Stimulus.by_name(roles, {"U0": 0.1}, (0, 0.02), repeats=2))
    assert trace.current == approx(-1e-7, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source_meter.compliance": None}, "compliance: is missing"),
        ({"source_meter.compliance": "100 MA"}, "takes 1 nA to 1 A"),
        ({"source_meter.range": "3 nA"}, "takes 10 nA, 100 nA"),
        ({"source_meter.model": "2600"}, "use '2400' or '2450'"),
        ({"wiring.U0": "source_meter"}, "name the lead on the HI terminal"),
    ],
)
def test_a_wrong_table_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        example(changes, SMALLEST)


def test_a_sine_is_refused():
    with pytest.raises(LimitError, match=r"needs a \[generator\]"):
        nt.load_device(SMALLEST).check(sine(0.1))


def test_dry_run_estimate_and_check_know_it(tmp_path, capsys):
    experiment = nt.DC(bias=[0.05, 0.5], repeats=4)
    rig = nt.Rig(example({"source_meter.compliance": "1 nA"}, SMALLEST))
    rehearsed = nt.run(experiment, rig, dry_run=True, twin=small_twin())
    assert [point["clipped"] for point in rehearsed.points] == [False, True]
    assert rehearsed.summary["expected_duration"] == approx(10 + 2 * 4 * 0.2)
    assert nt.estimate(experiment, rig).expected_duration == approx(11.6, rel=0.5)
    with meter_lab() as lab:
        (tmp_path / "rig.toml").write_text(tomli_w.dumps(lab.rig_values()), encoding="utf-8")
        assert main(["check", str(tmp_path / "rig.toml"), "--resistor", "1 MOhm", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["sign"], report["calibration"]) == (1, approx(1, rel=1e-3))


def two_meters(driving, reading, compliance):
    """Return the keys of a rig in which one lab's source meter drives, and another's reads."""
    return {
        "limits": {"voltage": "0.5 V", "slew_rate": "20 V/s", "step": "50 mV"},
        "wiring": {
            "S": {"source": "drive"},
            "D": dict.fromkeys(["source", "meter"], "source_meter"),
        },
        "source_meter": reading.rig_values()["source_meter"],
        "drive": driving.rig_values()["source_meter"]
        | {"readout": "source_meter", "compliance": compliance},
    }


@EACH_MODEL
def test_compliance_is_noticed_in_one_that_only_drives(model, tmp_path):
    experiment = nt.DC(input="S", bias=[0.05, 0.3], repeats=2)
    with meter_lab(model) as driving, meter_lab(model) as reading:
        keys = two_meters(driving, reading, "100 nA")
        with pytest.raises(DeviceError, match=r"drive .* is in compliance"):
            nt.run(experiment, nt.make_rig(**keys), tmp_path / "run.h5")
        assert all_at_zero(driving)
    assert len(nt.open_run(tmp_path / "run.h5").points) == 1

    table = keys.pop("drive")
    unguarded = {"drive": {key: table[key] for key in ("model", "resource")}}
    with pytest.raises(InputError, match="needs its compliance"):
        nt.make_rig(**keys, sources=unguarded)


def test_a_level_that_falls_between_the_sources_steps_is_warned_of():
    with meter_lab() as lab, rack_for(lab) as rig:
        for level in (20e-6, 70e-6, 100e-6, 0.10001):
            is_warned = any("miss by" in text for text in rig.acquire(direct(level)).warnings)
            assert is_warned == (abs(lab.levels()["U0"] / level - 1) > 0.005) == (level < 1e-4)
