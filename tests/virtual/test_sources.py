"""The traps of the voltage sources, seen in what reaches the chip."""

import csv
import math
import time

import numpy as np
import pytest
from pytest import approx

from tests.virtual.clients import error_code, open_desk


def test_a_gs200_reaches_the_chip_only_while_its_output_is_on(desk):
    source = desk.open("U3")
    source.write(":SOUR:FUNC VOLT;:SOUR:RANG 0.1;:SOUR:LEV 0.0123456789")
    assert source.query(":SOUR:RANG?") == "100E-3"
    assert float(source.query(":SOUR:LEV?")) == 0.012346
    assert desk.lab.voltage_log == []
    source.write(":OUTP ON")
    assert desk.lab.levels()["U3"] == 0.012346
    source.write("*RST")
    assert [(entry.electrode, entry.high) for entry in desk.lab.voltage_log] == [
        ("U3", 0.012346),
        ("U3", 0),
    ]


def test_a_gs200_refuses_a_level_beyond_its_range_and_keeps_the_old_one(desk):
    source = desk.open("U1")
    source.write(":SOUR:RANG 0.1;LEV -0.12;LEV -5")
    assert float(source.query(":SOUR:LEV?")) == -0.12
    assert error_code(source) == -222
    assert source.query(":SYST:ERR?") == '0,"No error"'


def test_a_gs200_glitches_when_its_range_changes(desk):
    desk.open("U1").write(":SOUR:RANG 0.1;LEV 0.1;:OUTP 1;:SOUR:LEV:AUTO 0.3")
    assert [entry.high for entry in desk.lab.voltage_log] == [0.1, 0, 0.3]


def test_a_gs200_program_ramps_without_blocking(desk):
    source = desk.open("U1")
    source.write(":OUTP 1;:PROG:EDIT:STAR;:SOUR:LEV 1;:PROG:EDIT:END")
    assert desk.lab.levels()["U1"] == 0
    source.write(":PROG:INT 1000;:PROG:SLOP 1000;:PROG:REP 0;:PROG:RUN")
    assert source.query("*OPC?") == "1"
    time.sleep(0.05)
    assert 0 < desk.lab.levels()["U1"] < 0.1
    assert desk.lab.voltage_log[-1].slew_rate == approx(1e-3)


def test_a_qdac_follows_its_slew_rate_and_jumps_with_its_range():
    with open_desk(controls="qdac2") as desk:
        source = desk.open("controls")
        source.write("SOUR2:VOLT:SLEW 0.01;:SOUR2:VOLT 9")
        assert 0 <= float(source.query("SOUR2:VOLT?")) < 1
        source.write("SOUR5:RANG LOW;VOLT 0.1;VOLT 2.5;:SOUR25:VOLT 0;:SOUR24:VOLT 1")
        assert source.query("SYST:ERR:ALL?").count('"') == 4
        assert source.query("SYST:ERR:ALL?") == '0, "No error"'
        assert desk.lab.levels()["U5"] == approx(0.1, abs=4 / 2**20)
        source.write("SOUR5:RANG HIGH")
        assert desk.lab.levels()["U5"] == approx(0.5, abs=20 / 2**20)
        source.write("*RST")
        assert not any(desk.lab.levels().values())


@pytest.mark.parametrize(("load", "peak"), [("50", 0.22), ("INF", 0.11), ("150", 0.11 * 4 / 3)])
def test_the_chip_gets_more_than_programmed_unless_the_load_is_infinite(desk, load, peak):
    desk.open("generator").write(f"OUTP1:LOAD {load};:VOLT 0.2;VOLT:OFFS 0.01;:OUTP1 1")
    assert desk.lab.peak_voltage() == approx(peak, rel=1e-3)


def test_changing_the_load_rescales_the_report_and_not_the_output(desk):
    generator = desk.open("generator")
    generator.write("OUTP1 1;:OUTP1:LOAD INF")
    assert float(generator.query("VOLT?")) == approx(0.2)
    assert float(generator.query("OUTP1:LOAD?")) == 9.9e37
    assert [(entry.low, entry.high) for entry in desk.lab.voltage_log] == [(-0.1, 0.1)]


def test_voltage_limits_adjust_a_level_queue_an_error_and_lock_the_load(desk):
    generator = desk.open("generator")
    generator.write("OUTP1:LOAD INF;:VOLT:LIM:HIGH 0.3;LOW -0.3;STAT ON;:OUTP 1;:VOLT 5")
    assert error_code(generator) == -222
    assert float(generator.query("VOLT?")) == approx(0.6)
    generator.write("OUTP1:LOAD 50")
    assert error_code(generator) == -221
    assert desk.lab.peak_voltage() == approx(0.3)


def test_apply_switches_the_output_on_and_resets_the_trigger(desk):
    generator = desk.open("generator")
    generator.write("TRIG:SOUR BUS;:APPL:SIN 5 kHz,40 mVpp,-10 mV")
    assert generator.query("TRIG:SOUR?;:OUTP?") == "IMM;1"
    assert desk.lab.levels()["U0"] == approx(-0.06)


@pytest.mark.parametrize("setting", ["FUNC DC", "FREQ 7e6"])
def test_impossible_bursts_are_a_settings_conflict(desk, setting):
    generator = desk.open("generator")
    generator.write(f"{setting};:BURS:STAT ON")
    assert error_code(generator) == -221


@pytest.mark.parametrize(("order", "big_endian"), [("NORM", True), ("SWAP", False)])
def test_a_binary_table_waits_at_its_first_point_and_plays_when_triggered(desk, order, big_endian):
    generator = desk.open("generator")
    generator.write(f"FORM:BORD {order}")
    codes = [0x0A0A, 32767, -32767, 0, 0, 0, 0, 0x3B0A]
    generator.write_binary_values("DATA:ARB:DAC pulse,", codes, "h", is_big_endian=big_endian)
    generator.write("FUNC:ARB pulse;:FUNC ARB;:OUTP:LOAD INF;:VOLT 0.4;:TRIG:SOUR BUS")
    generator.write("BURS:STAT ON;:OUTP 1;*TRG")
    assert error_code(generator) == 0
    first = 0.2 * 0x0A0A / 32767
    spans = [(entry.low, entry.high) for entry in desk.lab.voltage_log]
    assert np.allclose(spans, [(first, first), (-0.2, 0.2), (first, first)], atol=0)


def test_a_table_is_refused_if_short_out_of_range_or_already_named(desk):
    generator = desk.open("generator")
    eight = ",0,1" * 4
    for upload in (f"a{eight}", f"A{eight}", "b,0,1", f"c{eight},1.5", f"thirteen_long{eight}"):
        generator.write(f"DATA:ARB {upload}")
    generator.write(f"DATA:VOL:CLE;:DATA:ARB a{eight};:FUNC:ARB b")
    assert [error_code(generator) for _ in range(6)] == [786, -222, -222, -224, 785, 0]


def test_the_normal_filter_overshoots_a_step(desk):
    generator = desk.open("generator")
    generator.write("DATA:ARB a,-1,-1,-1,-1,1,1,1,1;:FUNC:ARB a;:FUNC ARB;:OUTP 1")
    assert desk.lab.peak_voltage() == approx(0.1)
    generator.write("FUNC:ARB:FILT NORM")
    assert desk.lab.peak_voltage() > 0.105


def test_the_amplifiers_bias_reaches_the_output_electrode(desk):
    desk.open("amplifier").write("BSLV 9;BSON 1")
    assert desk.lab.levels()["U7"] == 0.009


def test_the_log_file_is_current_while_the_lab_runs(tmp_path):
    with open_desk(log_file=tmp_path / "log.csv") as desk:
        desk.open("U2").query(":SOUR:LEV -0.25;:OUTP 1;*OPC?")
        (row,) = csv.DictReader((tmp_path / "log.csv").read_text(encoding="utf-8").splitlines())
    assert (row["electrode"], float(row["low (V)"]), row["cause"]) == ("U2", -0.25, "OUTP 1")
    assert float(row["slew rate (V/s)"]) == math.inf
