"""Traps of the real instruments: the emulator shows each, and the rig's drivers get past it."""

import math
import os
import sys
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import pyvisa
from packaging.requirements import Requirement
from pymeasure.adapters import VISAAdapter
from pytest import approx

from instruments.drivers import Generator, Multimeter, Pace
from instruments.drivers.amplifier import SR570
from instruments.drivers.catalog import find_driver
from instruments.drivers.sources import GS200, QDAC2
from instruments.drivers.thermometers import LakeShore336, LakeShore372
from instruments.rig.sockets import flush_input, missing_package
from instruments.virtual import Resistor, VirtualLab
from protocols.errors import DeviceError, InputError, LimitError
from protocols.signals import Piecewise
from protocols.stimulus import Stimulus
from tests.rig.bench import RESISTANCE, direct, history, pulse, rack_for, rig_for, sine


@contextmanager
def driver_on(lab, name, kind):
    adapter = VISAAdapter(lab.resources[name], "@py", timeout=20_000, **kind.link_options)
    try:
        driver = kind(adapter)
        driver.message_gap = 0
        yield driver
    finally:
        adapter.close()


def measure(lab, stimulus, **changes):
    with rig_for(lab, only=["U0"], **changes) as rig:
        return rig.acquire(stimulus)


def assert_ohmic(trace, stimulus, within):
    expected = stimulus.drive.mean(stimulus.grid)
    assert np.abs(trace.current * RESISTANCE - expected).max() < within


def test_a_sine_of_more_points_than_the_scope_takes_is_recorded(lab):
    assert lab.send("scope", ":ACQ:TYPE HRES;:ACQ:POIN?;:WAV:POIN 8000;:SYST:ERR?").startswith(
        "7680;-222"
    )
    stimulus = sine(0.1, frequency=10, cycles=30)
    assert_ohmic(measure(lab, stimulus), stimulus, within=1e-3)


def test_no_points_of_a_record_are_dropped():
    """The scatter of a sample is that of the amplifier's noise over its whole length."""
    stimulus = sine(0.01, frequency=1, repeats=16)
    with VirtualLab(Resistor(1e12)) as lab:
        trace = measure(lab, stimulus)
    expected = 100e-15 / math.sqrt(2 * 0.05 * 16)
    # 20 samples of 15 degrees of freedom; every fourth point alone would double the error.
    assert np.sqrt(np.mean(trace.current_error**2)) == approx(
        expected, rel=4.5 / math.sqrt(2 * 300), abs=0
    )


@pytest.mark.parametrize(("amplitude", "offset"), [(1e-3, 0.0), (4e-3, 0.3)])
def test_a_sine_too_small_to_trigger_on_is_recorded(lab, amplitude, offset):
    stimulus = sine(amplitude, frequency=10, offset=offset, phase=1.0)
    trace = measure(lab, stimulus, timeout="2 s", retries=0)
    assert_ohmic(trace, stimulus, within=0.1 * amplitude)


def test_a_generator_left_inverted_rests_at_the_base_of_its_pulses(lab):
    lab.send("generator", "OUTP1:POL INV")
    stimulus = pulse(0.2)
    assert_ohmic(measure(lab, stimulus), stimulus, within=4e-3)
    rests = [entry.high for entry in history(lab, "U0") if entry.cause == "end of burst"]
    assert rests and np.abs(rests).max() < 1e-3


def test_a_trigger_output_left_on_its_falling_edge_does_not_shift_the_record(lab):
    lab.send("generator", "OUTP:TRIG:SLOP NEG")
    drive = Piecewise([0, 4e-6, 8e-6], [0, 0.1, 0])
    stimulus = Stimulus.on_input(drive, np.arange(7) * 2e-6, periodic=False, repeats=1)
    assert measure(lab, stimulus).drive == approx([0, 0, 0.1, 0.1, 0, 0], abs=5e-3)


def test_no_ramp_switches_the_generators_attenuators(lab):
    lab.send("generator", "OUTP:LOAD INF;:FUNC DC;:VOLT:OFFS 0.05;:OUTP 1;:VOLT:OFFS 0.4")
    assert [entry.high for entry in lab.voltage_log] == [0.05, 0, 0.4]
    with rig_for(lab, only=["U0"]) as rig:
        rig.acquire(sine(0.45))
        rig.acquire(direct(-0.45))
    assert not [entry for entry in lab.voltage_log[3:] if "glitch" in entry.cause]
    assert lab.send("generator", "VOLT:RANG:AUTO?") == "1"


def test_modulation_and_trigger_settings_of_an_earlier_user_are_undone(lab):
    lab.send("generator", "AM:STAT 1;:SUM:STAT 1;:FREQ:MODE SWE;:TRIG:COUN 3;DEL 0.1")
    measure(lab, direct(0.01))
    found = lab.send("generator", "AM:STAT?;:SUM:STAT?;:FREQ:MODE?;:TRIG:COUN?;DEL?").split(";")
    assert (*found[:4], float(found[4])) == ("0", "0", "CW", "1", 0)


@pytest.mark.parametrize(
    ("model", "megahertz"),
    [("33509B", 20), ("33510B", 20), ("33511B", 20), ("Keysight 33512B", 20), ("33522B", 30)],
)
def test_each_generator_has_its_own_top_frequency(model, megahertz):
    assert find_driver(Generator, model).max_frequency == 1e6 * megahertz


@pytest.mark.parametrize(
    ("model", "offered"), [("34460A", False), ("34461A", False), ("34465A", True), ("34470A", True)]
)
def test_each_multimeter_has_its_own_integration_times(model, offered):
    assert (0.06 in find_driver(Multimeter, model).line_cycles) == offered


def test_what_a_model_cannot_do_is_refused_before_any_message(lab):
    with pytest.raises(LimitError, match="20 MHz"):
        rig_for(lab, generator={"model": "33512B"}).check(sine(0.1, frequency=26e6))
    with pytest.raises(InputError, match="line_cycles"):
        rig_for(lab, multimeter={"model": "34461A", "line_cycles": 0.06})
    assert lab.messages == []


def test_a_qdac_tells_its_filter_and_slew():
    with VirtualLab(Resistor(RESISTANCE), controls="qdac2") as lab:
        lab.send("controls", "SOUR2:FILT DC;:SOUR2:VOLT:SLEW 0.5")
        with driver_on(lab, "controls", QDAC2) as source:
            assert source.pace(2) == Pace(0.5, approx(0.016, rel=0.01))
            assert source.pace(3) == Pace(2e7, approx(5.3e-7, rel=0.01))


def test_a_qdac_that_is_slewing_is_halted_where_it_is():
    with VirtualLab(Resistor(RESISTANCE), controls="qdac2") as lab:
        lab.send("controls", "SOUR2:VOLT:SLEW 0.01;:SOUR2:VOLT 9")
        with driver_on(lab, "controls", QDAC2) as source:
            source.halt(3)
            assert all(message.text.endswith("?") for message in lab.messages)
            source.halt(2)
        assert float(lab.send("controls", "SOUR2:VOLT:LAST?")) < 1


def test_a_gs200_program_is_halted_where_it_is(lab):
    lab.send("U1", ":OUTP 1;:PROG:EDIT:STAR;:SOUR:LEV 9;:PROG:EDIT:END;:PROG:SLOP 900;RUN")
    with driver_on(lab, "U1", GS200) as source:
        source.halt(1)
    assert 0 < lab.voltage_log[-1].high == lab.levels()["U1"] < 1


@pytest.mark.parametrize(
    ("left", "remedy"),
    [("SOUR2:VOLT:MODE SWE", "SOUR2:VOLT:MODE FIX"), ("SOUR2:SINE:INIT", "SOUR2:SINE:ABOR")],
)
def test_a_qdac_that_plays_something_is_refused_with_a_remedy_that_works(left, remedy):
    with VirtualLab(Resistor(RESISTANCE), controls="qdac2") as lab:
        lab.send("controls", left)
        with driver_on(lab, "controls", QDAC2) as source:
            with pytest.raises(DeviceError, match=remedy):
                source.output(2)
            lab.send("controls", remedy)
            assert source.output(2).level == 0


@pytest.mark.parametrize(
    ("model", "left"),
    [("372", "OUTMODE 0,3;RANGE 0,0"), ("336", "OUTMODE 1,2;RANGE 1,0"), ("372", "EMUL 1")],
)
def test_a_cryostat_in_zone_mode_or_emulating_a_370_is_regulated(model, left):
    with VirtualLab(Resistor(RESISTANCE), thermometer=model, temperature=4.2) as lab:
        lab.send("thermometer", left)
        assert measure(lab, direct(0.01, temperature=10.0)).temperature == approx(10, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "heater", "left"),
    [
        (LakeShore372, 0, "RANGE 0,0;OUTMODE 0,5,9"),
        (LakeShore372, 0, "RANGE 0,0;OUTMODE 0,3,0"),
        (LakeShore336, 1, "RANGE 1,0;OUTMODE 1,1,2"),
        (LakeShore336, 1, "RANGE 1,0;OUTMODE 1,1,0"),
    ],
)
def test_a_loop_that_sees_no_temperature_is_never_switched_on(kind, heater, left):
    with VirtualLab(Resistor(RESISTANCE), thermometer=kind.model) as lab:
        lab.send("thermometer", left)
        with driver_on(lab, "thermometer", kind) as controller:
            with pytest.raises(DeviceError, match="gives no temperature"):
                controller.regulate(heater, 0.5, 2)
            assert controller.heater_is_off(heater)


def test_a_blind_loop_would_overheat_the_chip(lab):
    lab.send("thermometer", "OUTMODE 0,5,9")
    time.sleep(0.06)
    assert float(lab.send("thermometer", "RDGK? A")) > 300


def test_the_amplifiers_input_resistance_is_in_series_with_the_chip():
    with VirtualLab(Resistor(2e7), input_resistance=True) as lab:
        lab.send("generator", "OUTP:LOAD INF;:FUNC DC;:VOLT:OFFS 0.021;:OUTP 1")
        lab.send("amplifier", "SENS 9")
        current = float(lab.send("voltmeter", "READ?")) / 1e9
    series = SR570.rating(1e9, "low_noise").input_resistance
    assert current == approx(0.021 / (2e7 + series), rel=1e-3, abs=0)
    assert series == 1e6


@pytest.mark.parametrize(("sensitivity", "warns"), [("1 nA/V", True), ("100 nA/V", False)])
def test_a_point_warns_when_the_amplifier_lifts_the_output(sensitivity, warns):
    with VirtualLab(Resistor(2e7), input_resistance=True) as lab:
        trace = measure(lab, direct(0.021), amplifier={"sensitivity": sensitivity})
    assert any("input resistance" in warning for warning in trace.warnings) == warns


def test_no_allowed_h5py_fails_beside_numpy_2():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    bounds = {
        one.name: one.specifier for one in map(Requirement, project["project"]["dependencies"])
    }
    assert "3.10.0" not in bounds["h5py"]
    # Its private members are used, so a new release must be tried first.
    assert "0.9.0" not in bounds["pyvisa-py"]


@pytest.mark.parametrize("unit", ["OHM", "WATT"])
def test_a_2450_left_in_another_unit_reads_amperes(unit):
    with VirtualLab(Resistor(1e7), rack="source-meter") as lab:
        left = lab.send("source_meter", f":SENS:CURR:UNIT {unit};:SOUR:VOLT 0.1;:OUTP 1;:READ?")
        assert float(left) == approx({"OHM": 1e7, "WATT": 1e-9}[unit], rel=1e-3, abs=0)
        with rack_for(lab) as rig:
            assert rig.acquire(direct(0.1)).current == approx([1e-8], rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("model", "left", "query", "idle"),
    [
        ("2400", ":SOUR:VOLT 0.2;:OUTP 1;:SOUR:VOLT:MODE SWE", ":SOUR:VOLT:MODE?", "FIX"),
        ("2450", ":SOUR:SWE:VOLT:LIN 0,0.2,3,0,0;:INIT", ":TRIG:STAT?", "IDLE"),
    ],
)
def test_a_source_meter_left_sweeping_is_brought_to_zero(model, left, query, idle):
    with VirtualLab(Resistor(1e7), rack="source-meter", model=model) as lab:
        lab.send("source_meter", left)
        assert lab.levels()["U0"] == 0.2
        rack_for(lab).zero()
        assert lab.levels()["U0"] == 0
        assert lab.send("source_meter", query).startswith(idle)


def test_a_sync_left_inverted_does_not_turn_a_lock_ins_phase():
    stimulus = sine(0.1, 1000, harmonics=1)
    with VirtualLab(Resistor(1e7), rack="lock-in", extras=["generator"], controls="none") as lab:
        lab.send("generator", "OUTP1:SYNC:POL INV")
        with rack_for(lab) as rig:
            trace = rig.acquire(stimulus)
    assert 1e7 * trace.current == approx(trace.drive, abs=2e-3)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_late_reply_is_dropped_from_a_serial_port():
    instrument, port = os.openpty()
    session = pyvisa.ResourceManager("@py").open_resource(
        f"ASRL{os.ttyname(port)}::INSTR", read_termination="\n", timeout=20_000
    )
    try:
        os.write(instrument, b"late\n")
        while not session.bytes_in_buffer:
            time.sleep(1e-3)
        flush_input(session)
        os.write(instrument, b"fresh\n")
        assert session.read() == "fresh"
    finally:
        session.close()
        os.close(instrument)
        os.close(port)


@pytest.mark.parametrize(
    ("resource", "extra"), [("GPIB0::5::INSTR", "gpib"), ("USB0::0x0957::0x2C07::X::INSTR", "usb")]
)
def test_the_package_that_a_bus_needs_is_named(mocker, resource, extra):
    installed = mocker.patch("instruments.rig.sockets.find_spec", return_value=None)
    assert f"nanotwin[{extra}]" in missing_package(resource, "@py")
    assert missing_package(resource, "@ivi") is None
    assert missing_package("ASRL3::INSTR", "@py") is None
    installed.return_value = object()
    assert missing_package(resource, "@py") is None
