"""Each injected fault, as a raw client meets it."""

import threading

import pytest
import pyvisa

from instruments.virtual import Fault, Resistor
from protocols.errors import InputError
from tests.virtual.clients import error_code, open_desk


def unanswered(session, query):
    patience, session.timeout = session.timeout, 100
    with pytest.raises((pyvisa.VisaIOError, ConnectionError)):
        session.query(query)
    session.timeout = patience


def test_a_timeout_loses_exactly_the_message_that_was_chosen(desk):
    source, other = desk.open("U1"), desk.open("U2")
    desk.lab.inject(Fault.TIMEOUT, after=1, instrument="U1", match="sour:lev ")
    other.write(":SOUR:LEV 0.4")
    source.write(":OUTP 1")
    for level in (0.1, 0.2, 0.3):
        source.write(f":SOUR:LEV {level}")
    assert [entry.high for entry in desk.lab.voltage_log] == [0.1, 0.3]
    assert desk.lab.faults_struck == [(Fault.TIMEOUT, ("U1", ":SOUR:LEV 0.2"))]
    assert len(desk.lab.messages) == 5


def test_a_late_reply_answers_the_next_query(desk):
    source = desk.open("U1")
    desk.lab.inject("late_reply")
    unanswered(source, ":SOUR:FUNC?")
    assert source.query("*IDN?") == "VOLT"


def test_a_dropped_link_can_be_reopened_and_a_dead_instrument_cannot(desk):
    desk.lab.send("U1", ":SOUR:LEV 0.1;:OUTP 1")
    desk.lab.inject(Fault.DROP)
    unanswered(desk.open("U1"), ":OUTP 0;*OPC?")
    assert desk.open("U1").query(":OUTP?") == "1"
    desk.lab.inject(Fault.DEAD, instrument="U1")
    for _ in range(2):
        unanswered(desk.open("U1"), ":OUTP 0;*OPC?")
    assert desk.open("U2").query("*OPC?") == "1"
    desk.lab.clear_faults()
    assert desk.open("U1").query(":OUTP?") == "1"


def test_garbling_waits_for_a_reply(desk):
    source = desk.open("U1")
    desk.lab.inject(Fault.GARBLE)
    source.write(":SOUR:LEV 0.1")
    with pytest.raises(ValueError, match="float"):
        float(source.query(":SOUR:LEV?"))
    assert float(source.query(":SOUR:LEV?")) == 0.1


def test_a_rejected_command_shows_only_in_the_error_queue(desk):
    source = desk.open("U1")
    desk.lab.inject(Fault.REJECT)
    source.write(":OUTP 1")
    assert (source.query(":OUTP?"), error_code(source)) == ("0", -200)


@pytest.mark.parametrize(("count", "readings"), [(1, [5, 0, 0]), (None, [5, 5, 5])])
def test_an_overload_puts_the_amplifier_at_its_rail(desk, count, readings):
    meter = desk.open("voltmeter")
    desk.lab.inject(Fault.OVERLOAD, count=count)
    assert [round(float(meter.query("READ?"))) for _ in readings] == readings


def test_a_missed_trigger_leaves_the_scope_running_until_it_is_armed_again(desk):
    desk.open("generator").write("OUTP 1")
    scope = desk.open("scope")
    desk.lab.inject(Fault.NO_TRIGGER)
    assert [int(scope.query(":SING;:OPER:COND?")) & 8 for _ in range(2)] == [8, 0]


@pytest.mark.parametrize(
    ("fault", "keys"), [("fire", {}), ("drop", {"instrument": "U9"}), ("drop", {"after": -1})]
)
def test_a_fault_that_could_never_strike_is_refused(desk, fault, keys):
    with pytest.raises(InputError):
        desk.lab.inject(fault, **keys)


def test_the_lab_stops_without_waiting_for_a_long_simulation(mocker):
    chip, started, released = Resistor(1e8), threading.Event(), threading.Event()
    outcomes = []

    def simulate(stimulus):
        started.set()
        outcomes.append(released.wait(30))
        return Resistor(1e8).acquire(stimulus)

    with open_desk(chip) as desk:
        mocker.patch.object(chip, "acquire", simulate)
        desk.open("voltmeter").write("READ?")
        assert started.wait(30)
    assert outcomes == []
    released.set()
