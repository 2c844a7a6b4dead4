"""Transcripts of each driver, written from the command sheets."""

import math
import struct

import pytest
from pymeasure.test import expected_protocol
from pytest import approx
from pyvisa.resources import SerialInstrument

from instruments.drivers import Output, ReplyError, SampledWave, SineWave, Window
from instruments.drivers.amplifier import SR570
from instruments.drivers.generator import Keysight33500
from instruments.drivers.multimeter import Keysight34465A
from instruments.drivers.scope import InfiniiVision
from instruments.drivers.sources import GS200, QDAC2
from instruments.drivers.thermometers import LakeShore336, LakeShore372
from protocols.errors import DeviceError

FINE = ("SYST:ERR?", '+0,"No error"')
ROOT_FINE = (":SYST:ERR?", '0,"No error"')
OPEN_LOAD = ("OUTP1:LOAD?", "+9.9E+37")
WINDOW = Window(start=-1e-7, length=2e-7, points=4, trigger="drive", trigger_level=0.25)


def told(header, value, reply=None):
    """Return the exchange that sets something and reads it back."""
    return [(f"{header} {value}", None), (f"{header}?", reply or value)]


def chosen(choices):
    """Return the single exchange that sets several keywords and reads them back."""
    message = ";".join(f"{header} {choice};{header}?" for header, choice in choices.items())
    return [(message, ";".join(choices.values()))]


def volts(header, value):
    return [OPEN_LOAD, *told(f"SOUR1:{header}", value), FINE]


HOLD_RANGE = told("SOUR1:VOLT:RANG:AUTO", "0")
STOP = [*told("SOUR1:BURS:STAT", "0"), *told("SOUR1:FUNC", "DC"), FINE]


def gs200_state(on, size, level):
    return [(":OUTP?;:SOUR:FUNC?;:SOUR:RANG?;:SOUR:LEV?", f"{on};VOLT;{size};{level}")]


def test_gs200_reads_its_output():
    with expected_protocol(GS200, gs200_state("1", "1E+0", "-100E-3\r")) as source:
        assert source.output(1) == Output(True, -0.1)


def test_gs200_changes_range_only_while_off():
    exchange = [
        *gs200_state("1", "10E+0", "0") * 2,
        (":SOUR:RANG?", "10E+0"),
        *told(":OUTP", "0"),
        *told(":SOUR:FUNC", "VOLT"),
        *told(":SOUR:LEV", "0"),
        *told(":SOUR:RANG", "0.1", "100E-3"),
        ROOT_FINE,
        *told(":OUTP", "1"),
        ROOT_FINE,
    ]
    with expected_protocol(GS200, exchange) as source:
        source.prepare(1, 0.12)


def test_gs200_stays_on_when_its_range_is_right():
    exchange = [*gs200_state("1", "1E+0", "0") * 2, (":SOUR:RANG?", "1E+0"), ROOT_FINE]
    with expected_protocol(GS200, exchange) as source:
        source.prepare(1, 0.5)


def test_gs200_reports_a_level_that_was_refused():
    exchange = [
        *told(":SOUR:LEV", "-5", "0"),
        (":SYST:ERR?", '-222,"Data out of range"'),
        ROOT_FINE,
    ]
    with expected_protocol(GS200, exchange) as source, pytest.raises(ReplyError, match="-222"):
        source.set_level(1, -5.0)


def test_gs200_is_never_sent_nan():
    with expected_protocol(GS200, []) as source, pytest.raises(ValueError, match="finite"):
        source.set_level(1, math.nan)


@pytest.mark.parametrize("reply", ["", "nan", "inf", "1e999", "1_0", "0.1,0.2", "~?~1", "1E"])
def test_a_reply_that_is_not_one_number_is_refused(reply):
    exchange = gs200_state("1", "1E+0", reply + " ")
    with expected_protocol(GS200, exchange) as source, pytest.raises(ReplyError):
        source.output(1)


def test_qdac_waits_for_its_own_slew():
    exchange = [
        ("SOUR7:VOLT 0.01", None),
        ("SYST:ERR:ALL?", '0, "No error"'),
        ("SOUR7:VOLT?", "0.004"),
        ("SOUR7:VOLT?", "0.01"),
    ]
    with expected_protocol(QDAC2, exchange) as source:
        source.set_level(7, 0.01)


def test_qdac_refuses_to_guess_the_level_of_a_sweep():
    with (
        expected_protocol(QDAC2, [("SOUR2:VOLT:MODE?", "SWE")]) as source,
        pytest.raises(DeviceError, match="sweep"),
    ):
        source.output(2)


def test_qdac_does_not_take_a_channel_that_plays_a_wave_for_static():
    exchange = [("SOUR2:VOLT:MODE?", "FIX"), ("SOUR2:SINE:NCL?", "0"), ("SOUR2:SQU:NCL?", "-1")]
    with expected_protocol(QDAC2, exchange) as source, pytest.raises(DeviceError, match="wave"):
        source.output(2)


def test_generator_doubles_what_it_shows_at_the_50_ohm_setting():
    query = "OUTP1?;:OUTP1:LOAD?;:SOUR1:FUNC?;:SOUR1:VOLT:OFFS?;:SOUR1:VOLT:UNIT?;:SOUR1:VOLT?"
    exchange = [
        (query, "1;+5.0E+01;SIN;+1.0E-01;VRMS;+1.06E-01"),
        *told("SOUR1:VOLT:UNIT", "VPP"),
        ("SOUR1:VOLT?", "+3.0E-01"),
    ]
    with expected_protocol(Keysight33500, exchange) as generator:
        assert generator.output(1) == Output(True, 0.2, 0.3)


def test_generator_is_switched_on_last():
    modulations = ("AM", "FM", "PM", "FSK", "BPSK", "PWM", "SUM", "BURS")
    plain = {f":SOUR1:{name}:STAT": "0" for name in modulations}
    plain |= {":SOUR1:FREQ:MODE": "CW", ":SOUR1:FUNC": "SIN", ":SOUR1:VOLT:UNIT": "VPP"}
    exchange = [
        ("*IDN?", "Agilent Technologies,33522B,MY57800256,5.00"),
        *told("OUTP1", "0"),
        *told("SOUR1:VOLT:LIM:STAT", "0"),
        ("OUTP1:LOAD INF", None),
        OPEN_LOAD,
        *chosen(plain | {":OUTP1:POL": "NORM", ":OUTP1:SYNC:POL": "NORM"}),
        ("TRIG1:COUN 1;:TRIG1:DEL 0", None),
        ("TRIG1:COUN?;:TRIG1:DEL?", "+1.0E+00;+0.0E+00"),
        *told("SOUR1:VOLT:RANG:AUTO", "1"),
        *volts("VOLT", "0.002"),
        *volts("VOLT:OFFS", "0"),
        *volts("VOLT", "1"),
        *HOLD_RANGE,
        *volts("VOLT", "0.002"),
        *STOP,
        ("SOUR1:VOLT:LIM:HIGH 10", None),
        *told("SOUR1:VOLT:LIM:LOW", "-0.5"),
        *told("SOUR1:VOLT:LIM:HIGH", "0.5"),
        *told("SOUR1:VOLT:LIM:STAT", "1"),
        FINE,
        *told("OUTP1", "1"),
        FINE,
    ]
    with expected_protocol(Keysight33500, exchange) as generator:
        generator.prepare(1, 0.5)


def test_generator_starts_a_sine_at_its_smallest_amplitude():
    exchange = [
        *HOLD_RANGE,
        *volts("VOLT", "0.002"),
        *STOP,
        *told("SOUR1:FUNC", "SIN"),
        *told("SOUR1:FREQ", "26000000", "+2.6E+07"),
        FINE,
    ]
    with expected_protocol(Keysight33500, exchange) as generator:
        generator.start(1, SineWave(26e6))


def test_generator_uploads_a_burst():
    exchange = [
        *HOLD_RANGE,
        *volts("VOLT", "0.002"),
        *STOP,
        ("SOUR1:DATA:VOL:CLE", None),
        ("SOUR1:DATA:ARB:DAC NANOTWIN" + ",-32767,32767" * 4, None),
        FINE,
        ("SOUR1:FUNC:ARB NANOTWIN", None),
        FINE,
        ("SOUR1:FUNC:ARB?", '"NANOTWIN"'),
        *told("SOUR1:FUNC:ARB:FILT", "OFF"),
        *told("SOUR1:FUNC", "ARB"),
        *told("SOUR1:FUNC:ARB:SRAT", "800"),
        *told("SOUR1:BURS:MODE", "TRIG"),
        *told("SOUR1:BURS:PHAS", "0"),
        *told("TRIG1:SOUR", "BUS"),
        *told("SOUR1:BURS:NCYC", "3"),
        FINE,
        *chosen({":OUTP:TRIG:SOUR": "CH1", ":OUTP:TRIG:SLOP": "POS"}),
        *told("OUTP:TRIG", "1"),
        *told("SOUR1:BURS:STAT", "1"),
        FINE,
        ("*TRG", None),
        FINE,
    ]
    with expected_protocol(Keysight33500, exchange) as generator:
        generator.start(1, SampledWave((-1.0, 1.0) * 4, 800.0, 3))
        generator.fire()


@pytest.mark.parametrize(("gain", "index"), [(1e12, 0), (1e9, 9), (2e8, 11), (1e3, 27)])
def test_sr570_gets_every_setting_and_no_query(gain, index):
    commands = f"BSON 0,BSLV 0,IOON 0,SUCM 0,FLTT 5,INVT 0,BLNK 0,GNMD 1,SENS {index},ROLD"
    exchange = [(command, None) for command in commands.split(",")]
    with expected_protocol(SR570, exchange) as amplifier:
        amplifier.configure(gain, "high_bandwidth")


def test_sr570_is_given_time_to_receive_its_settings_on_a_serial_line(mocker):
    sleep = mocker.patch("instruments.drivers.amplifier.time.sleep")
    adapter = mocker.Mock(connection=mocker.Mock(spec=SerialInstrument))
    SR570(adapter).configure(1e9, "low_noise")
    characters = sum(len(call.args[0]) + 2 for call in adapter.write.call_args_list)
    assert sleep.call_args.args[0] > characters * 11 / 9600 > 0.05


def window_choices(sweep):
    message = (
        ":TIM:MODE MAIN;:TIM:MODE?;:TIM:REF CENT;:TIM:REF?;:ACQ:MODE RTIM;:ACQ:MODE?;"
        ":ACQ:TYPE HRES;:ACQ:TYPE?;:WAV:FORM WORD;:WAV:FORM?;:WAV:BYT LSBF;:WAV:BYT?;"
        ":WAV:UNS 1;:WAV:UNS?;:TRIG:MODE EDGE;:TRIG:MODE?;:TRIG:SWE NORM;:TRIG:SWE?;"
        ":TRIG:NREJ 0;:TRIG:NREJ?;:TRIG:EDGE:COUP DC;:TRIG:EDGE:COUP?;"
        ":TRIG:EDGE:SLOP POS;:TRIG:EDGE:SLOP?;:TRIG:EDGE:SOUR CHAN3;:TRIG:EDGE:SOUR?"
    )
    reply = f"MAIN;CENT;RTIM;HRES;WORD;LSBF;1;EDGE;{sweep};0;DC;POS;CHAN3"
    return [(":STOP", None), (message, reply)]


def test_a_short_time_base_is_not_rounded_to_zero():
    """PyMeasure issue 821."""
    exchange = [
        *window_choices("NORM"),
        *told(":TIM:RANG", "2e-07", "+200.0E-09"),
        *told(":TIM:POS", "0"),
        *told(":TRIG:EDGE:LEV", "0.25"),
        ROOT_FINE,
    ]
    with expected_protocol(InfiniiVision, exchange) as scope:
        scope.set_window(WINDOW, 3)


def test_scope_refuses_to_stay_in_automatic_sweep():
    exchange = window_choices("AUTO")
    with (
        expected_protocol(InfiniiVision, exchange) as scope,
        pytest.raises(ReplyError, match="AUTO"),
    ):
        scope.set_window(WINDOW, 3)


def test_scope_clears_the_old_arm_flag_before_it_arms():
    exchange = [(":STOP;*OPC?;:AER?;:SING;:AER?", "1;+1;+0"), (":AER?", "+0"), (":AER?", "+1")]
    exchange += [(":OPER:COND?;:OPER:COND?", reply) for reply in ("+4128;+4136", "+4128;+4128")]
    with expected_protocol(InfiniiVision, exchange) as scope:
        scope.arm(WINDOW, 60.0)
        assert [scope.finished(), scope.finished()] == [False, True]


def download(*codes):
    preamble = "+1,+3,+4,+1,+5.0E-08,-1.0E-07,+0,+1.0E-04,+5.0E-01,+32768"
    block = b"#8%08d" % (2 * len(codes)) + struct.pack(f"<{len(codes)}H", *codes) + b"\n"
    query = ":WAV:SOUR CHAN2;:WAV:POIN MAX;:WAV:POIN:MODE NORM;"
    query += ":WAV:SOUR?;:WAV:POIN:MODE?;:WAV:PRE?;:WAV:PRE?"
    return [(query, f"CHAN2;NORM;{preamble};{preamble}"), (":WAV:DATA?", block), ROOT_FINE]


def test_line_feeds_in_a_block_are_data_and_a_text_query_can_follow():
    """pyvisa issues 118 and 348."""
    with expected_protocol(InfiniiVision, download(0x0A0A, 0x8000, 0x800A, 0x0A00)) as scope:
        capture = scope.fetch(2, WINDOW)
    assert capture.volts == approx([-2.5198, 0.5, 0.501, -2.5208])
    assert (capture.start, capture.interval, capture.clipped) == (-1e-7, 5e-8, False)


@pytest.mark.parametrize("code", [1, 0x0100, 0xFF00, 0xFFFF])
def test_scope_marks_clipping(code):
    with expected_protocol(InfiniiVision, download(0x8000, code, 0x8000, 0x8000)) as scope:
        assert scope.fetch(2, WINDOW).clipped


@pytest.mark.parametrize("codes", [(0x8000,) * 3, (0x8000, 0, 0x8000, 0x8000)])
def test_scope_refuses_a_record_with_missing_points(codes):
    with expected_protocol(InfiniiVision, download(*codes)) as scope, pytest.raises(ReplyError):
        scope.fetch(2, WINDOW)


def test_multimeter_keeps_its_integration_time_and_marks_overload():
    exchange = [
        ("CONF:VOLT:DC", None),
        ("FUNC?", '"VOLT"'),
        *told("VOLT:DC:RANG", "10"),
        *told("VOLT:DC:NPLC", "0.2"),
        *told("VOLT:DC:IMP:AUTO", "1"),
        FINE,
        *told("SAMP:COUN", "2"),
        ("READ?", "+1.04530000E+00,-9.90000000E+37"),
        FINE,
    ]
    with expected_protocol(Keysight34465A, exchange) as multimeter:
        multimeter.configure(5.0, 0.2)
        assert multimeter.readings(2).tolist() == [1.0453, -math.inf]


@pytest.fixture
def sleep(mocker):
    return mocker.patch("instruments.drivers.thermometers.time.sleep")


@pytest.mark.parametrize(
    ("reply", "kelvin"),
    [("+1.000E-01;000;000\r", 0.1), ("+1.000E-01;032;000", None), ("+0.000E+00;000;000", None)],
)
def test_lake_shore_gives_only_valid_readings(reply, kelvin):
    with expected_protocol(LakeShore372, [("RDGK? A;RDGST? A;*ESR?", reply)]) as controller:
        assert controller.temperature("A") == kelvin


def test_lake_shore_372_gives_no_old_reading_of_an_unscanned_channel():
    with expected_protocol(LakeShore372, [("SCAN?;*ESR?", "05,0;000")]) as controller:
        assert controller.temperature("6") is None


def test_lake_shore_372_gets_no_setpoint_in_ohms(sleep):
    exchange = [("OUTMODE? 0;*ESR?", "5,A,0,0,0,1;000")] * 2
    exchange += [("RDGK? A;RDGST? A;*ESR?", "+1.000E-01;000;000")]
    exchange += [("INTYPE? A;*ESR?", "1,04,0,00,0,2;000")] * 2
    with (
        expected_protocol(LakeShore372, exchange) as controller,
        pytest.raises(DeviceError, match="kelvin"),
    ):
        controller.regulate(0, 0.1, None)


def test_lake_shore_336_may_report_a_moving_setpoint_and_is_given_pauses(sleep, mocker):
    mocker.patch("instruments.drivers.thermometers.time.perf_counter", return_value=7.0)
    exchange = [
        *[("OUTMODE? 1;*ESR?", "1,2,0;000")] * 2,
        ("KRDG? B;RDGST? B;*ESR?", "+4.2000;000;000"),
        *[("INTYPE? B;*ESR?", "3,1,0,1,1;000")] * 2,
        ("SETP 1,77;*ESR?", "000"),
        ("SETP? 1;RAMPST? 1;*ESR?", "+4.31;1;000"),
        ("RANGE 1,3;RANGE? 1;*ESR?", "3;000"),
    ]
    with expected_protocol(LakeShore336, exchange) as controller:
        controller.regulate(1, 77.0, 3)
    assert [call.args[0] for call in sleep.call_args_list] == approx([0.0] + [0.05] * 7)
