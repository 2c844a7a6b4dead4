"""The amplifier, voltmeter, scope and thermometers, against a known resistor."""

import math
import time

import numpy as np
import pytest
import pyvisa
from pytest import approx

from tests.virtual.clients import RESISTANCE, error_code, open_desk, read_words, small_twin

RUNNING = 8


def direct(desk, volts):
    desk.open("generator").write(f"OUTP:LOAD INF;:FUNC DC;:VOLT:OFFS {volts};:OUTP 1")


def sine(desk, frequency=1e3, more=""):
    """Drive 0.1 V peak, which gives 10 mV at 100 nA/V; return the generator and the scope."""
    generator, scope = desk.open("generator"), desk.open("scope")
    desk.open("amplifier").write("SENS 15;GNMD 1")
    generator.write(f"OUTP:LOAD INF;:FREQ {frequency};VOLT 0.2;{more}:OUTP 1")
    scope.write(":STOP;:CHAN1:PROB 1;RANG 0.4;:CHAN2:PROB 1;RANG 0.04;DISP 1;:TRIG:SWE NORM")
    scope.write(f":TIM:RANG {20 / frequency};:WAV:POIN 2000")
    return generator, scope


def running(scope):
    return bool(int(scope.query(":OPER:COND?")) & RUNNING)


def phasor(times, volts, frequency):
    return 2j * np.mean(volts * np.exp(-2j * math.pi * frequency * times))


@pytest.mark.parametrize(
    ("settings", "gain"),
    [("SENS 9", 1e9), ("SENS10", 5e8), ("SENS 11;INVT 1", -2e8), ("SENS 9;SENS 28", 1e9)],
)
def test_the_amplifier_obeys_and_the_voltmeter_reads_ohms_law(desk, settings, gain):
    direct(desk, 0.1)
    desk.open("amplifier").write(settings)
    assert float(desk.open("voltmeter").query("READ?")) == approx(gain * 1e-9, rel=1e-3)


def test_the_amplifier_never_answers(desk):
    amplifier = desk.open("amplifier", timeout=50)
    with pytest.raises(pyvisa.VisaIOError, match="TMO"):
        amplifier.query("*IDN?;SENS?;SYST:ERR?")


def test_the_amplifier_saturates_and_the_voltmeter_overloads(desk):
    direct(desk, -0.1)
    desk.open("amplifier").write("SENS 3")
    meter = desk.open("voltmeter")
    assert float(meter.query("READ?")) == approx(-5, abs=1e-4)
    assert meter.query("VOLT:DC:RANG 1;:READ?") == "-9.90000000E+37"


@pytest.mark.parametrize("line_cycles", [1, 100])
def test_readings_scatter_independently_by_the_amplifiers_noise(desk, line_cycles):
    desk.open("amplifier").write("SENS 15")
    meter = desk.open("voltmeter")
    meter.write(f"VOLT:DC:NPLC {line_cycles};:SAMP:COUN 2000")
    first, second = (np.array(meter.query_ascii_values("READ?")) for _ in range(2))
    expected = 1e7 * 100e-15 / math.sqrt(2 * line_cycles / 50)
    assert first.std() == approx(expected, rel=4 / math.sqrt(2 * 2000), abs=0)
    for other in (second, np.roll(first, 1)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 4 / math.sqrt(2000)


def test_configuring_the_voltmeter_resets_its_integration_time(desk):
    meter = desk.open("voltmeter")
    assert float(meter.query("VOLT:DC:NPLC 0.2;:CONF:VOLT:DC 10;:VOLT:DC:NPLC?")) == 10


@pytest.mark.parametrize("kind", ["NORM", "HRES"])
@pytest.mark.parametrize(
    ("filters", "response"),
    [
        ("FLTT 5", 1),
        ("FLTT 4;LFRQ 11", 1 / (1 + 1j) ** 2),
        ("FLTT 0;HFRQ 11", 1j / (1 + 1j)),
    ],
)
def test_the_scope_shows_the_drive_and_the_amplifiers_poles(desk, kind, filters, response):
    _, scope = sine(desk, 1e4)
    desk.open("amplifier").write(filters)
    scope.write(f":ACQ:TYPE {kind};:SING")
    assert not running(scope)
    drive, output = (phasor(*read_words(scope, channel)[:2], 1e4) for channel in (1, 2))
    assert drive == approx(0.1, abs=2e-4)
    assert output == approx(1e7 * 0.1 / RESISTANCE * response / (1 + 0.5j), abs=1.5e-4)


def test_the_trigger_level_and_slope_set_time_zero(desk):
    _, scope = sine(desk)
    scope.write(":TRIG:EDGE:SOUR CHAN1;LEV 0.05;SLOP NEG;:SING")
    assert np.angle(phasor(*read_words(scope, 1)[:2], 1e3)) == approx(5 * math.pi / 6, abs=0.01)
    scope.write(":TRIG:EDGE:LEV 0.11;:SING")
    assert running(scope)


def test_a_burst_is_recorded_only_if_fired_after_arming(desk):
    generator, scope = sine(desk, more=":BURS:NCYC 3;STAT ON;:TRIG:SOUR BUS;")
    generator.query("*TRG;*OPC?")
    scope.write(":TRIG:SOUR EXT;LEV 1;:SING")
    assert scope.query(":AER?;:AER?") == "1;0"
    assert running(scope)
    generator.write("*TRG")
    assert not running(scope)
    times, volts, _ = read_words(scope, 1)
    expected = 0.1 * np.sin(2e3 * math.pi * times) * ((times > 0) & (times < 3e-3))
    assert np.abs(volts - expected).max() < 3 * 0.4 / 256


def test_a_single_pulse_rises_and_falls_with_the_amplifiers_time_constant(desk):
    more = ":FUNC PULS;:FUNC:PULS:WIDT 2e-5;:VOLT:OFFS 0.1;:TRIG:SOUR BUS;:BURS:STAT 1;"
    generator, scope = sine(desk, 4e4, more)
    scope.query(":TIM:RANG 1e-4;POS 4e-5;:CHAN2:RANG 0.08;:TRIG:LEV 0.1;:ACQ:TYPE HRES;:SING;:AER?")
    generator.write("*TRG")
    times, volts, _ = read_words(scope, 2)
    rise = [-np.expm1(-2 * math.pi * 2e4 * (times - edge).clip(0)) for edge in (0, 2e-5)]
    # The amplifier's noise is 0.18 mV rms.
    assert np.sqrt(np.mean((volts - 0.02 * (rise[0] - rise[1])) ** 2)) < 5e-4


def test_clipping_has_its_own_codes_in_words_and_bytes(desk):
    _, scope = sine(desk)
    scope.write(":CHAN1:RANG 0.1;:SING")
    words = read_words(scope, 1)[2]
    assert (words.min(), words.max()) == (1, 0xFFFF)
    assert np.all(words[(words > 1) & (words < 0xFFFF)] % 256 == 0)
    codes = scope.query_binary_values(":WAV:FORM BYTE;DATA?", "B", container=np.array)
    assert (codes.min(), codes.max()) == (1, 0xFF)


def test_all_formats_give_one_record_and_a_text_query_can_follow_a_block(desk):
    _, scope = sine(desk)
    scope.write(":CHAN1:RANG 0.21;:SING")
    _, volts, words = read_words(scope, 1)
    assert 0x0A00 in words
    signed = scope.query_binary_values(":WAV:BYT LSBF;UNS 0;DATA?", "h", container=np.array)
    assert np.array_equal(signed, words.astype(int) - 32768)
    text = scope.query(":WAV:FORM ASC;DATA?")
    assert int(text[2:10]) == len(text) - 10
    assert np.array(text[10:].split(","), float) == approx(volts, abs=1e-6)
    assert scope.query(":WAV:FORM?") == "ASC"


def test_after_a_reset_the_scope_reads_ten_times_too_much(desk):
    _, scope = sine(desk)
    scope.write("*RST;:CHAN1:RANG 4;:SING")
    assert abs(phasor(*read_words(scope, 1)[:2], 1e3)) == approx(1, rel=0.01)


def test_only_digitize_averages_and_raw_points_are_then_empty(desk):
    _, scope = sine(desk)
    scope.write(":ACQ:TYPE AVER;COUN 100")
    noise = {}
    for start in (":SING", ":DIG"):
        scope.write(start)
        times, volts, _ = read_words(scope, 2)
        noise[start] = np.std(volts - (0.01 / (1 + 0.05j) * np.exp(2e3j * math.pi * times)).imag)
    assert noise[":SING"] / noise[":DIG"] == approx(10, rel=0.2)
    assert scope.query(":WAV:POIN:MODE RAW;:WAV:DATA?") == "#800000000"


def test_fewer_points_may_come_than_were_asked_for(desk):
    _, scope = sine(desk)
    assert scope.query(":SING;:WAV:POIN 40000;POIN?") == "31250"
    scope.write(":WAV:POIN 99;POIN 100000")
    assert [error_code(scope) for _ in range(3)] == [-222, -222, 0]
    assert scope.query(":WAV:POIN MAX;POIN:MODE?") == "MAX"


def test_without_a_trigger_there_are_no_data_and_digitize_blocks_until_its_client_leaves(desk):
    generator, scope = sine(desk)
    generator.write("OUTP 0")
    scope.write(":SING;:STOP;:WAV:DATA?")
    assert error_code(scope) == -230
    scope.timeout = 100
    with pytest.raises(pyvisa.VisaIOError, match="TMO"):
        scope.query(":DIG;*OPC?")
    scope.close()
    assert desk.open("scope").query(":TRIG:SWE AUTO;:DIG;*OPC?") == "1"


def settled(thermometer, query):
    time.sleep(0.06)
    return float(thermometer.query(query))


@pytest.mark.parametrize(("model", "output", "read"), [("372", 0, "RDGK?"), ("336", 1, "KRDG?")])
def test_the_cryostat_follows_its_setpoint_while_the_heater_is_on(model, output, read):
    with open_desk(thermometer=model, temperature=4.2) as desk:
        thermometer = desk.open("thermometer")
        assert thermometer.query("*IDN?").startswith(f"LSCI,MODEL{model},")
        assert thermometer.query("RDGST? A;*ESR?") == "000;000"
        assert settled(thermometer, f"{read} A") == 4.2
        thermometer.query(f"SETP {output},77;*ESR?")
        assert settled(thermometer, f"{read} A") == 77
        assert float(thermometer.query(f"{read} {'B' if output else 2}")) == 0
        thermometer.query(f"RANGE {output},0;*ESR?")
        assert settled(thermometer, f"{read} A") == 0.01


def test_a_ramp_reports_the_moving_setpoint():
    with open_desk(thermometer="336") as desk:
        reply = desk.open("thermometer").query("RAMP 1,1,0.001;SETP 1,300;SETP? 1;RAMPST? 1")
    assert float(reply.split(";")[0]) < 10
    assert reply.endswith(";1")


def test_a_lake_shore_reports_errors_only_in_its_status_register(desk):
    thermometer = desk.open("thermometer")
    assert thermometer.query("SYST:ERR?;*ESR?") == "032"
    assert thermometer.query("RANGE 0,9;*ESR?;*ESR?") == "016;000"


def test_the_twin_feels_the_cryostat():
    with open_desk(small_twin("carried", temperature=0.1)) as desk:
        direct(desk, 0.005)
        desk.open("amplifier").write("SENS 9")
        meter, thermometer = desk.open("voltmeter"), desk.open("thermometer")
        meter.write("SAMP:COUN 50")
        cold = np.mean(meter.query_ascii_values("READ?"))
        thermometer.query("SETP 0,77;*ESR?")
        assert settled(thermometer, "RDGK? A") == 77
        warm = np.mean(meter.query_ascii_values("READ?"))
    # Blockade leaves only the amplifier's 2 uV; thermal hopping gives picoamperes.
    assert abs(cold) < 2e-5 < 2e-3 < warm


@pytest.mark.parametrize("cycles", [1, 2])
def test_a_finely_sampled_sawtooth_keeps_its_slope_and_its_step(desk, cycles):
    points = ",".join(map(str, np.append(np.linspace(-1, 1, 3000), np.full(1000, -0.5))))
    table = f":DATA:ARB saw,{points};:FUNC:ARB saw;:FUNC ARB;:FUNC:ARB:SRAT 4000;"
    generator, scope = sine(desk, more=f"{table}:TRIG:SOUR BUS;:BURS:NCYC {cycles};STAT 1;")
    scope.query(":TIM:RANG 3;POS 1.2;:TRIG:SOUR EXT;LEV 1;:ACQ:TYPE HRES;:SING;:AER?")
    generator.write("*TRG")
    drive, output = (read_words(scope, channel)[1] for channel in (1, 2))
    assert np.ptp(drive) == approx(0.2, rel=0.01)
    # The chip's slices follow a slope to 1/128 of its span.
    assert np.abs(output - 1e7 * drive / RESISTANCE).max() < 0.02 / 64
