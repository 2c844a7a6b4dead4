"""SCPI syntax, error queues and sockets, as any emulated instrument shows them."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from instruments.virtual import Resistor, VirtualLab
from instruments.virtual.scpi import message_end, split_message
from tests.virtual.clients import error_code


@pytest.mark.parametrize(
    "message",
    [
        "SOUR1:FREQ 2500",
        ":source1:frequency 2.5e3",
        "Freq\t2.5 kHz",
        "FREQ +.0025MHZ",
        "SOUR1:FUNC SIN;FREQ 2500",
        "OUTP1:LOAD INF;:SOUR:FREQ 2500;",
        "SOUR1:FUNC SIN;*CLS;FREQ 2500\r",
    ],
)
def test_every_spelling_of_a_command_is_understood(desk, message):
    generator = desk.open("generator")
    generator.write(message)
    assert float(generator.query("SOURCE1:FREQUENCY?")) == pytest.approx(2500)
    assert generator.query("SYST:ERR?") == '+0,"No error"'


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("FREQU 5", -113),
        ("NONSENSE?", -113),
        ("SOUR3:FREQ 5", -114),
        ("FREQ", -109),
        ("FREQ 5,6", -108),
        ("FREQ 5 V", -131),
        ("FREQ nan", -224),
        ("FREQ 1e999", -222),
        ("FREQ #11a", -104),
        ("FUNC SINE", -224),
    ],
)
def test_a_bad_command_changes_nothing_and_gets_no_reply_but_an_error(desk, message, code):
    generator = desk.open("generator")
    generator.write(message)
    assert error_code(generator) == code
    assert float(generator.query("FREQ?")) == 1000


def test_a_chain_stays_in_its_subsystem_and_joins_its_replies(desk):
    reply = desk.open("generator").query("SOUR2:FREQ 7;FREQ?;:FREQ?;FUNC?").split(";")
    assert (float(reply[0]), float(reply[1]), reply[2]) == (7, 1000, "SIN")


def test_the_error_queue_keeps_the_oldest_and_marks_its_overflow(desk):
    meter = desk.open("voltmeter")
    meter.write("SAMP:COUN 0" + ";:BAD" * 30)
    assert [error_code(meter) for _ in range(21)] == [-222, *[-113] * 18, -350, 0]


def test_each_of_several_clients_gets_its_own_replies(desk):
    questions = {"*IDN?": desk.lab.send("U1", "*IDN?"), ":SOUR:FUNC?": "VOLT", ":OUTP?": "0"}
    sessions = {question: desk.open("U1") for question in questions}

    def replies(question):
        return {sessions[question].query(question) for _ in range(100)}

    with ThreadPoolExecutor() as pool:
        assert list(pool.map(replies, questions)) == [{reply} for reply in questions.values()]


def test_a_message_may_arrive_in_pieces_and_half_a_message_does_nothing(desk):
    _, host, port, _ = desk.lab.resources["U1"].split("::")
    assert host == "127.0.0.1"
    with socket.create_connection((host, int(port)), timeout=20) as client:
        for piece in (b":SOUR:FU", b"NC?", b"\n:OUTP 1"):
            client.sendall(piece)
            desk.lab.levels()
        assert client.recv(100) == b"VOLT\n"
    assert desk.lab.send("U1", ":OUTP?") == "0"


@settings(derandomize=True, deadline=None)
@given(st.binary(max_size=300).map(lambda data: data + b'\n;,"#15'))
def test_a_block_may_hold_any_bytes(data):
    message = b"DATA:ARB x,#3%03d" % len(data) + data + b";*OPC?"
    assert message_end(message + b"\nNEXT\n") == len(message)
    assert message_end(message[:-8]) is None
    assert list(split_message(message)) == [("DATA:ARB", ["x", data]), ("*OPC?", [])]


_HEADERS = (
    "VOLT VOLT:OFFS VOLT:HIGH VOLT:LOW VOLT:LIM:HIGH VOLT:LIM:LOW VOLT:LIM:STAT OUTP OUTP:LOAD "
    "FUNC FREQ BURS:STAT BURS:NCYC APPL:SIN APPL:PULS DATA:ARB FUNC:ARB FUNC:PULS:WIDT *TRG *RST "
    "SOUR:LEV PROG:RUN SENS FLTT SETP RANGE RAMP RDGK? OUTMODE CHAN1:RANG CHAN2:DISP "
    "TIM:RANG TIM:POS SING WAV:POIN WAV:DATA? WAV:PRE? WAV:SOUR TRIG:SOUR VOLT:NPLC READ? SOUR:RANG"
)
_WORDS = "0 1 -1 1e-9 1e30 0.3 MAX MIN INF DEF ON ARB DC RAMP BUS A CHAN2 '' #10 # ² nan"


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(_HEADERS.split()), st.lists(st.sampled_from(_WORDS.split()), max_size=2)
        ),
        min_size=20,
        max_size=40,
    )
)
def test_no_jumble_of_commands_breaks_an_instrument(commands):
    lab = VirtualLab(Resistor(1e8))
    for header, words in commands:
        for name in ("U1", "generator", "amplifier", "scope", "voltmeter", "thermometer"):
            lab.send(name, f"{header} {','.join(words)}")
    assert lab.peak_voltage("U0") <= 10.001
    assert lab.send("scope", "*OPC?") == "1"
