"""The traps of the Keithley 2400 and 2450, against a known resistor."""

import numpy as np
import pytest
from pytest import approx

from instruments.virtual import Fault, Resistor, VirtualLab
from tests.virtual.clients import RESISTANCE, error_code, open_desk

LIMIT = {"2400": ":SENS:CURR:PROT", "2450": ":SOUR:VOLT:ILIM"}
both = pytest.mark.parametrize("model", LIMIT)


def meter(model, resistance=RESISTANCE):
    """Return the lab, and a function that sends the instrument a message."""
    lab = VirtualLab(Resistor(resistance), rack="source-meter", model=model)
    return lab, lambda message: lab.send("source_meter", message)


def numbers(reply):
    return [float(field) for field in reply.split(",")]


def current(model, send):
    return numbers(send(":READ?"))[1 if model == "2400" else 0]


@pytest.mark.parametrize(("model", "noise"), [("2400", 5e-12), ("2450", 5e-14)])
def test_it_reads_ohms_law_through_a_socket(model, noise):
    with open_desk(rack="source-meter", model=model) as desk:
        assert list(desk.lab.resources) == ["source_meter"]
        session = desk.open("source_meter")
        session.write(":SOUR:VOLT -0.15;:OUTP ON")
        assert desk.lab.levels()["U0"] == -0.15
        assert current(model, session.query) == approx(-1.5e-9, abs=5 * noise)
        assert error_code(session) == 0


@pytest.mark.parametrize(("model", "ranges"), [("2400", [2.1, 1.05e-6]), ("2450", [2, 1e-7])])
def test_a_range_reads_back_as_the_model_states_it(model, ranges):
    _, send = meter(model)
    send(":SOUR:VOLT:RANG 0.5;:SENS:CURR:RANG 5e-8")
    found = send(":SOUR:VOLT:RANG?;:SENS:CURR:RANG?;:SOUR:VOLT:RANG:AUTO?").split(";")
    assert [float(field) for field in found] == [*ranges, 0]


@both
def test_autoranging_glitches_and_a_fixed_range_refuses_a_level_beyond_it(model):
    lab, send = meter(model)
    send(":SOUR:VOLT 0.1;:OUTP 1;:SOUR:VOLT 0.3;:SOUR:VOLT:RANG 2;:SOUR:VOLT 0.1;VOLT 2.2")
    assert [entry.high for entry in lab.voltage_log] == [0.1, 0, 0.3, 0.1]
    assert send(":SYST:ERR?").startswith("-222")


@both
@pytest.mark.parametrize("message", ["*RST", ":ROUT:TERM REAR", ":SOUR:FUNC CURR"])
def test_some_commands_switch_the_output_off_at_once(model, message):
    lab, send = meter(model)
    send(f":SOUR:VOLT 0.1;:OUTP 1;{message}")
    assert (send(":OUTP?"), lab.levels()["U0"]) == ("0", 0)


@both
def test_a_reading_in_compliance_looks_like_data(model):
    _, send = meter(model, 1e5)
    send(f"{LIMIT[model]} 1e-6;:SOUR:VOLT 0.05;:OUTP 1")
    assert send(f"{LIMIT[model]}:TRIP?") == "0"
    send(":SOUR:VOLT 0.2")
    assert current(model, send) == approx(1e-6, rel=1e-4)
    assert send(f"{LIMIT[model]}:TRIP?;:SYST:ERR?").startswith('1;0,"No error')


@both
@pytest.mark.parametrize(("amperes", "volts"), [(1e-9, 0.1), (-1e-6, -0.5)])
def test_a_current_source_finds_its_voltage_or_its_limit(model, amperes, volts):
    lab, send = meter(model)
    limit = ":SENS:VOLT:PROT" if model == "2400" else ":SOUR:CURR:VLIM"
    send(f":SOUR:FUNC CURR;{limit} 0.5;:SOUR:CURR {amperes};:OUTP 1")
    assert lab.levels()["U0"] == approx(volts)
    assert send(f"{limit}:TRIP?") == str(int(volts == -0.5))


def test_the_2400_tells_its_two_kinds_of_compliance_in_the_status_word():
    _, send = meter("2400", 1e4)
    send(":SENS:CURR:PROT 1e-5;:SOUR:VOLT 0.2;:OUTP 1")
    volts, amperes, ohms, _, status = numbers(send(":READ?"))
    # The voltage is the programmed one, although the chip gets half of it.
    assert (volts, amperes, ohms) == approx((0.2, 1e-5, 9.91e37), rel=1e-4)
    assert int(status) & (8 | 65536) == 8
    send(":SENS:CURR:RANG 1e-6;:FORM:ELEM STAT,CURR")
    amperes, status = numbers(send(":READ?"))
    assert (amperes, int(status) & (8 | 65536)) == (approx(1.05e-6, rel=1e-4), 65536)
    assert send(":SENS:CURR:RANG 1e-3;:SYST:ERR?").startswith("824")


def test_the_2400_does_not_read_while_off_and_measure_switches_it_on():
    lab, send = meter("2400")
    assert send(":SOUR:VOLT 0.1;:READ?") is None
    assert send(":SYST:ERR?").startswith("803")
    assert numbers(send(":MEAS:CURR?"))[0] == lab.levels()["U0"] == 0.1
    send(":SOUR:CLE:AUTO 1;:READ?")
    assert lab.levels()["U0"] == 0


def test_the_2400_gives_up_to_2500_readings_in_steps_of_10_pa():
    _, send = meter("2400")
    send(":SOUR:VOLT 0.1003;:OUTP 1;:FORM:ELEM CURR;:TRIG:COUN 2500")
    picoamperes = 1e12 * np.array(numbers(send(":READ?")))
    assert np.abs(np.remainder(picoamperes + 5, 10) - 5).max() < 1e-3
    assert picoamperes.mean() == approx(1003, abs=4.5 * picoamperes.std() / 50)
    assert send(":ARM:COUN 2;:READ?;:SYST:ERR?").startswith("-221")


def test_the_2450_gives_the_last_reading_and_keeps_the_others_in_its_buffer():
    _, send = meter("2450")
    last = send(":SOUR:VOLT 0.1;:OUTP 1;:SENS:COUN 5;:READ?")
    assert send(":TRAC:DATA? 1,5").split(",")[-1] == last
    assert numbers(send(":TRAC:DATA? 1,2,'defbuffer1',SOUR,SOURSTAT")) == [0.1, 136, 0.1, 136]


def test_the_2450_overflows_a_fixed_range_and_has_semicolons_in_its_errors():
    _, send = meter("2450", 1e6)
    assert float(send(":SENS:CURR:RANG 1e-8;:SOUR:VOLT 0.1;:OUTP 1;:READ?")) == 9.9e37
    assert send("*LANG?;:SYST:ERR?") == 'SCPI;0,"No error;0;0 0"'


def test_an_injected_overload_puts_one_reading_in_compliance():
    with open_desk(rack="source-meter", model="2400") as desk:
        session = desk.open("source_meter")
        session.write(":OUTP 1;:FORM:ELEM STAT")
        desk.lab.inject(Fault.OVERLOAD)
        assert [int(float(session.query(":READ?"))) & 8 for _ in range(2)] == [8, 0]
