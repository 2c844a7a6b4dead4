"""However a run ends, and whatever is silent meanwhile, the chip gets back to zero."""

import json
import signal
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import tomli_w
from pytest import approx

import nanotwin as nt
from instruments.drivers.multimeter import Keysight34465A
from instruments.rig.electrodes import shut_down
from instruments.virtual import Resistor, VirtualLab
from nanotwin.cli import main
from protocols.errors import DeviceError, LimitError
from protocols.stopping import ending_signals
from tests.rig.bench import RESISTANCE, all_at_zero, direct, history, rig_for, rig_values

ONE_CONTROL = (0.3, 0, 0, 0, 0, 0)
# So long that a test which waited for it would fail on pytest's own time limit.
FOR_EVER = "600 s"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has none of these.")
@pytest.mark.parametrize("name", ["SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGHUP"])
def test_every_signal_that_ends_a_process_ramps_down_first(lab, name):
    number = getattr(signal, name)
    before = signal.signal(number, signal.SIG_DFL)
    try:
        with pytest.raises(KeyboardInterrupt), rig_for(lab, only=["U0", "U1"]) as rig:
            rig.acquire(direct(0.1, ONE_CONTROL))
            assert signal.SIG_DFL not in map(signal.getsignal, ending_signals())
            signal.raise_signal(number)
        assert signal.getsignal(number) == signal.SIG_DFL
    finally:
        signal.signal(number, before)
    assert all_at_zero(lab)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGUSR1.")
def test_a_signal_that_the_program_uses_is_left_to_it(lab):
    received = []
    before = signal.signal(signal.SIGUSR1, lambda number, frame: received.append(number))
    try:
        with rig_for(lab, only=["U0"]):
            signal.raise_signal(signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert received == [signal.SIGUSR1]


def test_ctrl_c_does_not_wait_for_a_meter_that_cannot_be_interrupted(lab, mocker):
    """A vendor's VISA waits in C, where no signal reaches it."""
    answers = threading.Event()

    def silent(self, count):
        signal.raise_signal(signal.SIGINT)
        answers.wait()

    rig = rig_for(lab, only=["U0", "U1"], timeout=FOR_EVER)
    try:
        with pytest.raises(KeyboardInterrupt), rig:
            rig.acquire(direct(0.1, ONE_CONTROL))
            mocker.patch.object(Keysight34465A, "readings", silent)
            rig.acquire(direct(0.1, ONE_CONTROL))
        assert all_at_zero(lab)
    finally:
        answers.set()


def test_ctrl_c_does_not_wait_for_a_connection_that_hangs(lab):
    lab.send("U1", ":SOUR:RANG 1;:SOUR:LEV 0.2;:OUTP 1")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        accepted = []

        def interrupt_once_asked():
            accepted.append(silent.accept()[0])
            signal.raise_signal(signal.SIGTERM)

        threading.Thread(target=interrupt_once_asked, daemon=True).start()
        resource = f"TCPIP::127.0.0.1::{silent.getsockname()[1]}::SOCKET"
        rig = rig_for(lab, only=["U0", "U1"], scope={"resource": resource}, timeout=FOR_EVER)
        with pytest.raises(KeyboardInterrupt), rig:
            pytest.fail("The rig was entered without its scope.")
        accepted[0].close()
    assert all_at_zero(lab)


def test_a_source_that_was_given_up_on_is_still_ramped_down(lab, mocker):
    with pytest.raises(KeyboardInterrupt), rig_for(lab, only=["U0", "U1"], timeout=FOR_EVER) as rig:
        rig.acquire(direct(0.1, ONE_CONTROL))
        lab.inject("timeout", instrument="U1")

        def interrupt_once_lost():
            while not lab.faults_struck:
                time.sleep(0.01)
            signal.raise_signal(signal.SIGINT)

        threading.Thread(target=interrupt_once_lost, daemon=True).start()
        rig.acquire(direct(0.1))
    assert all_at_zero(lab)


def test_a_silent_dac_costs_the_others_one_wait_however_many_channels_it_has():
    with VirtualLab(Resistor(RESISTANCE), controls="qdac2") as lab:
        rig = rig_for(lab, retries=1)
        with pytest.raises(DeviceError) as raised, rig:
            rig.acquire(direct(0.2, (0.1,) * 6))
            lab.inject("drop", instrument="controls", count=None)
            before = len(lab.messages)
        sent = [name for name, _ in lab.messages[before:]]
        assert lab.levels()["U0"] == 0
    assert str(raised.value).count("may still be live") == 6
    # One hurried attempt, two for the first channel, and one to see that it is the whole DAC.
    assert sent.count("controls") == 4


def test_leaving_raises_for_an_unconfirmed_electrode_even_if_nothing_was_played(lab):
    rig = rig_for(lab, only=["U0", "U1"], retries=0)
    with pytest.raises(DeviceError, match=r"(?s)U1 may still be live.*--zero"), rig:
        lab.inject("dead", instrument="U1")


@pytest.fixture
def rig_file(lab, tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text(tomli_w.dumps(rig_values(lab, only=["U0", "U1"], retries=0)), encoding="utf-8")
    return str(path)


def test_check_advises_the_way_to_zero_which_needs_no_meter(lab, rig_file, capsys):
    lab.send("U1", ":SOUR:RANG 1;:SOUR:LEV 0.44;:OUTP 1")
    lab.send("amplifier", "BSLV 100;BSON 1")
    assert main(["check", rig_file]) == 0
    assert "--zero" in capsys.readouterr().err
    for name in ("voltmeter", "scope", "thermometer"):
        lab.inject("dead", instrument=name)

    assert main(["check", rig_file, "--zero", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["zeroed"] == ["U0", "U1"]
    assert "U1 was found live at 440 mV" in report["warnings"][0]
    assert all_at_zero(lab)


def test_asking_for_zero_fails_if_a_source_is_dead_and_zeroes_the_others(lab, rig_file, capsys):
    lab.send("U1", ":SOUR:RANG 1;:SOUR:LEV 0.44;:OUTP 1")
    lab.inject("dead", instrument="generator")
    assert main(["check", rig_file, "--zero"]) == 1
    assert "U0 may still be live" in capsys.readouterr().err
    assert lab.levels()["U1"] == 0


def test_a_script_that_never_leaves_the_rig_ramps_down_as_it_ends(lab, rig_file):
    script = (
        "import nanotwin as nt, sys; rig = nt.load_device(sys.argv[1]).__enter__();"
        "rig.acquire(nt.Stimulus.on_input(nt.Constant(0.2), (0, 0.02), repeats=2))"
    )
    subprocess.run([sys.executable, "-c", script, rig_file], check=True)
    assert lab.peak_voltage() == approx(0.2)
    assert all_at_zero(lab)


def test_a_dac_with_a_slow_slew_of_its_own_is_followed_at_that_pace(caplog):
    with VirtualLab(Resistor(RESISTANCE), controls="qdac2") as lab:
        lab.send("controls", "SOUR1:VOLT:SLEW 0.05")
        with rig_for(lab) as rig:
            rig.acquire(direct(0.0, (0.004, 0, 0, 0, 0, 0)))
            assert lab.levels()["U1"] == approx(0.004, abs=2e-5)
        assert all_at_zero(lab)
        levels = [entry.low for entry in history(lab, "U1")]
    # No step takes the DAC longer than 20 ms, so that none can hold up a ramp down.
    assert np.abs(np.diff([0, *levels])).max() == approx(0.02 * 0.05, abs=2e-5)
    assert "slew rate of 50 mV/s" in caplog.text


def test_a_point_waits_for_the_filter_of_a_dac():
    with VirtualLab(Resistor(RESISTANCE), controls="qdac2") as lab:
        lab.send("controls", "SOUR1:FILT DC")
        with rig_for(lab) as rig:
            rig.acquire(direct(0.0, (0.01, 0, 0, 0, 0, 0)))
            # It has a time constant of 16 ms.
            assert time.perf_counter() - history(lab, "U1")[-1].time > 10 * 0.016


def test_an_absurd_point_is_refused_before_an_electrode_moves(lab):
    with rig_for(lab, only=["U0"]) as rig, pytest.raises(LimitError, match="days"):
        rig.acquire(direct(0.1, repeats=10**9))
    assert lab.peak_voltage() == 0


@pytest.mark.parametrize("respell", [("::127.0.0.1::", "::127.0.0.1::0"), ("127.0.0.1", "127.1")])
def test_the_lock_holds_whatever_the_address_of_an_instrument(lab, respell):
    generator = {"resource": lab.resources["generator"].replace(*respell)}
    by_hand = {"resource": None, "bandwidth": "1 kHz", "saturation": "5 V"}
    second = rig_for(
        lab, only=["U0"], generator=generator, amplifier=by_hand, multimeter=None, thermometer=None
    )
    with rig_for(lab, only=["U0"], scope=None, thermometer=None) as first:
        first.acquire(direct(0.3))
        log = lab.voltage_log
        for attempt in (second.__enter__, second.zero):
            with pytest.raises(DeviceError, match=r"in use.*generator"):
                attempt()
        assert lab.voltage_log == log


def test_one_instrument_under_two_addresses_in_one_file_is_refused(lab):
    twice = {"model": "GS200", "resource": lab.resources["U1"].replace("127.0.0.1", "127.1")}
    with pytest.raises(DeviceError, match="are the same instrument"):
        rig_for(lab, only=["U0", "U1", "U2"], sources={"U2": twice}).__enter__()


def test_a_bus_that_lacks_its_package_names_it_and_opens_nothing(lab, mocker):
    mocker.patch("instruments.rig.sockets.find_spec", return_value=None)
    adapter = mocker.patch("instruments.rig.link.VISAAdapter", side_effect=ConnectionRefusedError)
    rig = rig_for(lab, only=["U0"], scope={"resource": "GPIB0::7::INSTR"}, retries=0)
    with pytest.raises(DeviceError, match=r"scope .*nanotwin\[gpib\]"):
        rig.__enter__()
    assert "GPIB0::7::INSTR" not in [call.args[0] for call in adapter.call_args_list]


def test_ctrl_c_in_a_last_ramp_that_succeeds_leaves_zero_confirmed(lab, tmp_path, mocker):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return shut_down(*arguments)

    mocker.patch("instruments.rig.device.shut_down", interrupted)
    with pytest.raises(KeyboardInterrupt):
        nt.run(nt.DC(bias=0.1, repeats=2), rig_for(lab, only=["U0"]), tmp_path / "run.h5")
    assert all_at_zero(lab)
    assert nt.open_run(tmp_path / "run.h5").record.zero_confirmed
