"""Nothing stray reaches the chip. Several tests replay failures that labs have reported."""

import logging
import socket
import threading
import time

import pytest
from pytest import approx
from pyvisa.constants import StatusCode

from instruments.drivers.generator import Keysight33500
from instruments.drivers.sources import GS200
from instruments.rig.commissioning import inspect_rack
from instruments.rig.link import Link, LinkError
from nanotwin import DC, run
from protocols.errors import DeviceError, LimitError
from tests.rig.bench import (
    RESISTANCE,
    all_at_zero,
    direct,
    history,
    pulse,
    rig_for,
    settings_for,
    sine,
    static_steps,
)

STEP = 0.05 * (1 + 1e-3)
ONE_CONTROL = (0.3, 0, 0, 0, 0, 0)


def leave_live(lab, electrode, level, size=1):
    lab.send(electrode, f":SOUR:FUNC VOLT;:SOUR:RANG {size};:SOUR:LEV {level};:OUTP 1")


def largest_step(entries):
    return max(size for size, _ in static_steps(entries))


def test_a_late_reply_is_never_taken_for_the_next_answer(lab):
    """pyvisa-py issue 376."""
    with rig_for(lab, only=["U0"], timeout="0.3 s") as rig:
        rig.acquire(direct(0.1))
        before = len(lab.messages)
        lab.inject("late_reply", match="READ?")
        traces = [rig.acquire(direct(bias)) for bias in (0.2, -0.3)]

    assert [trace.current[0] * RESISTANCE for trace in traces] == approx([0.2, -0.3], rel=1e-3)
    asked = [text for name, text in lab.messages[before:] if name == "voltmeter"]
    assert asked[asked.index("READ?") + 1] == "*IDN?"


def test_another_instrument_behind_a_reopened_link_gets_no_command(lab, mocker):
    rig = rig_for(lab, only=["U0", "U1"], retries=1)
    with pytest.raises(DeviceError, match=r"U1 may still be live.*now answers as"), rig:
        rig.acquire(direct(0.0, ONE_CONTROL))
        mocker.patch.object(GS200, "identify", return_value="YOKOGAWA,GS210,OTHER,2.02")
        lab.inject("garble", instrument="U1")
        rig.acquire(direct(0.0))
    assert lab.levels()["U1"] == approx(0.3)


def test_an_instrument_that_never_answers_is_named_within_a_deadline(lab):
    """pyvisa issue 470."""
    with socket.create_server(("127.0.0.1", 0)) as silent:
        resource = f"TCPIP::127.0.0.1::{silent.getsockname()[1]}::SOCKET"
        rig = rig_for(lab, only=["U0"], scope={"resource": resource}, timeout="0.2 s", retries=1)
        with pytest.raises(DeviceError, match=f"scope .*{resource}.*no reply came in time"), rig:
            pytest.fail("The rig was entered without its scope.")


def test_opening_a_link_is_given_a_deadline(lab, mocker):
    """pyvisa issue 470."""
    adapter = mocker.patch("instruments.rig.link.VISAAdapter", side_effect=TimeoutError)
    faults = inspect_rack(settings_for(lab, only=["U0"], timeout="2 s", retries=2)).faults

    assert {call.kwargs["open_timeout"] for call in adapter.call_args_list} == {2000}
    assert adapter.call_count == 3 * len(faults)


@pytest.mark.parametrize("ending", [None, RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("make", [direct, sine, pulse])
def test_every_ending_ramps_every_electrode_to_zero(lab, make, ending):
    """PyMeasure issue 426."""
    try:
        with rig_for(lab) as rig:
            rig.acquire(make(0.2, controls=(0.1, -0.2, 0.1, 0.1, 0.1, 0.1)))
            assert lab.levels()["U2"] == approx(-0.2)
            if ending:
                raise ending
    except (RuntimeError, KeyboardInterrupt) as error:
        assert type(error) is ending

    assert all_at_zero(lab)
    assert lab.send("generator", "OUTP1?").strip() == "0"
    assert max(largest_step(history(lab, f"U{number}")) for number in range(1, 7)) <= STEP


def test_a_dead_source_is_named_and_does_not_stop_the_others(lab):
    """PyMeasure issue 426."""
    with pytest.raises(DeviceError) as raised, rig_for(lab, timeout="0.2 s", retries=1) as rig:
        rig.acquire(direct(0.1, (0.2,) * 6))
        lab.inject("dead", instrument="U2")

    assert {name for name, level in lab.levels().items() if level} == {"U2"}
    assert str(raised.value).count("may still be live") == 1
    assert "U2 may still be live" in str(raised.value)


def test_a_silent_source_keeps_the_others_waiting_for_one_timeout_only(lab):
    rig = rig_for(lab, only=["U0", "U1", "U2"], timeout="0.5 s")
    with pytest.raises(DeviceError, match="U1 may still be live"), rig:
        rig.acquire(direct(0.0, (0.2, 0.2, 0, 0, 0, 0)))
        lab.inject("timeout", instrument="U1", count=None)
        before = len(lab.messages)

    sent = lab.messages[before:]
    assert [name for name, _ in sent[: sent.index(("U2", ":SOUR:LEV 0"))]].count("U1") == 1


def test_an_amplifier_whose_link_is_cut_is_set_again_or_stops_the_run(lab):
    lab.inject("drop", instrument="amplifier", match="GNMD", count=2)
    with rig_for(lab, only=["U0"]) as rig:
        assert rig.acquire(direct(0.1)).current * RESISTANCE == approx(0.1, rel=1e-3)
    lab.inject("dead", instrument="amplifier", match="BSON")
    with pytest.raises(DeviceError, match="amplifier"), rig:
        rig.acquire(direct(0.1))


@pytest.mark.parametrize("stimulus", [sine(0.2, offset=0.1), pulse(-0.3, rest=0.2)])
def test_a_wave_left_by_a_killed_run_is_reported_and_ramped_down(lab, mocker, stimulus):
    killed = mocker.patch("instruments.rig.device.shut_down", return_value={})
    with rig_for(lab, only=["U0"]) as rig:
        rig.acquire(stimulus)
    mocker.stop(killed)
    with rig_for(lab, only=["U0"]) as rig:
        assert "with a wave" in rig.details()["warnings"][0]

    assert lab.peak_voltage() == approx(0.3)
    assert largest_step(history(lab, "U0")) <= STEP
    assert all_at_zero(lab)


def test_connecting_changes_no_output(lab):
    """QCoDeS issue 478."""
    leave_live(lab, "U3", 0.25)
    lab.send("generator", "SOUR1:FUNC SIN;:SOUR1:VOLT 0.1;:OUTP1 1")
    log = lab.voltage_log

    found = inspect_rack(settings_for(lab))
    with rig_for(lab):
        assert lab.voltage_log == log
        assert all("?" in text for _, text in lab.messages if text)

    assert found.outputs["U3"].level == 0.25
    assert found.outputs["U0"].swing == approx(0.1)


@pytest.mark.parametrize("level", [-0.4, 0.9])
def test_a_live_output_is_reported_and_ramped_from(lab, caplog, level):
    """GrapheneLab issue 8."""
    leave_live(lab, "U1", level, size=10)
    found = len(history(lab, "U1")) - 1
    with caplog.at_level(logging.WARNING), rig_for(lab, only=["U0", "U1"]) as rig:
        (warning,) = rig.details()["warnings"]
        rig.acquire(direct(0.0, ONE_CONTROL))

    assert f"U1 was found live at {level * 1e3:g} mV" in warning
    assert ("beyond its limit" in warning) == (level > 0.5)
    assert warning in caplog.text
    assert largest_step(history(lab, "U1")[found:]) <= STEP
    assert lab.peak_voltage("U1") == abs(level)


def test_a_ramp_starts_from_a_fresh_reading(lab):
    """QCoDeS pull request 554."""
    with rig_for(lab, only=["U0", "U1"]) as rig:
        rig.acquire(direct(0.0, ONE_CONTROL))
        lab.send("U1", ":SOUR:LEV -0.3")
        turned = len(history(lab, "U1")) - 1
        rig.acquire(direct(0.0, ONE_CONTROL))
    assert largest_step(history(lab, "U1")[turned:]) <= STEP


def test_a_reading_with_a_wrong_digit_does_not_start_a_ramp(lab, mocker):
    lies, honest = iter(["1;VOLT;1E+0;4.0E-1"]), GS200.ask

    def ask(self, command):
        reply = honest(self, command)
        return next(lies, reply) if command.startswith(":OUTP?;") else reply

    with rig_for(lab, only=["U0", "U1"]) as rig:
        rig.acquire(direct(0.0, (0.1, 0, 0, 0, 0, 0)))
        mocker.patch.object(GS200, "ask", ask)
        rig.acquire(direct(0.0, (0.05, 0, 0, 0, 0, 0)))
    assert next(lies, None) is None
    assert lab.peak_voltage("U1") == approx(0.1)


def test_a_safety_setting_that_is_ignored_keeps_the_output_off(lab):
    """Qcodes_contrib_drivers pull request 297."""
    lab.inject("timeout", match="VOLT:LIM:HIGH 0.5", count=None)
    with pytest.raises(DeviceError, match="LIM:HIGH reads"), rig_for(lab, only=["U0"]) as rig:
        rig.acquire(sine(0.1))
    assert lab.peak_voltage() == 0


def test_a_sweep_does_not_return_to_zero_and_keeps_to_the_slew_rate(lab):
    """SkyNEt issue 6."""
    limits = {"slew_rate": "2 V/s", "U1": {"slew_rate": "1 V/s"}}
    with rig_for(lab, only=["U0", "U1"], limits=limits) as rig:
        for bias in (0.1, 0.2, 0.15):
            rig.acquire(direct(bias, (bias, 0, 0, 0, 0, 0)))
        during = {name: history(lab, name) for name in ("U0", "U1")}

    for name, rate in (("U0", 2.0), ("U1", 1.0)):
        levels = [entry.low for entry in during[name]]
        assert min(levels[levels.index(approx(0.1)) :]) == approx(0.1)
        steps = [step for step in static_steps(history(lab, name)) if step[0] > 0.002]
        assert max(size / duration for size, duration in steps) <= rate


def test_a_generator_found_live_at_the_50_ohm_setting_is_ramped_from_its_true_voltage(lab):
    lab.send("generator", "SOUR1:FUNC DC;:SOUR1:VOLT:OFFS 0.2;:OUTP1 1")
    found = len(history(lab, "U0")) - 1
    with rig_for(lab, only=["U0"]) as rig:
        assert "live at 400 mV" in rig.details()["warnings"][0]
        rig.acquire(direct(0.3))
        assert lab.levels()["U0"] == approx(0.3)
    assert largest_step(history(lab, "U0")[found:]) <= STEP
    assert lab.peak_voltage() == approx(0.4)


def test_settings_left_in_switched_off_instruments_never_reach_the_chip(lab):
    lab.send("generator", "SOUR1:FUNC SQU;:SOUR1:VOLT 5;:SOUR1:VOLT:OFFS 2")
    lab.send("U1", ":OUTP 0;:SOUR:RANG 30;:SOUR:LEV 20")
    with rig_for(lab, only=["U0", "U1"]) as rig:
        assert rig.details()["warnings"] == []
        rig.acquire(sine(0.01))

    sent = [text for name, text in lab.messages if name == "generator"]
    assert sent.index("OUTP1:LOAD INF") < sent.index("OUTP1 1")
    assert lab.peak_voltage() == approx(0.01)


def test_changing_between_drives_at_the_limit_never_exceeds_it(lab):
    drives = [direct(0.4), pulse(-0.4, 0.4), sine(0.1, offset=-0.3), pulse(0.4, 0.39), sine(0.4)]
    with rig_for(lab, only=["U0"], limits={"voltage": "0.4 V"}) as rig:
        for stimulus in [*drives, direct(-0.4)]:
            rig.acquire(stimulus)
    assert lab.peak_voltage() == approx(0.4, rel=1e-9)
    assert largest_step(history(lab, "U0")) <= STEP


def test_a_bias_left_on_the_amplifier_is_switched_off_first(lab):
    lab.send("amplifier", "BSLV 100;BSON 1")
    assert lab.levels()["U7"] == approx(0.1)
    with rig_for(lab, only=["U0"]) as rig:
        rig.acquire(direct(0.1))
        assert lab.levels()["U7"] == 0


def test_a_source_in_current_mode_is_left_alone_and_named(lab):
    lab.send("U1", ":SOUR:FUNC CURR;:OUTP 1")
    leave_live(lab, "U2", 0.2)
    with (
        pytest.raises(DeviceError, match=r"sourcing a current.*U1 may still be live"),
        rig_for(lab),
    ):
        pytest.fail("The rig was entered.")
    assert all("?" in text for name, text in lab.messages if name == "U1")
    assert lab.levels()["U2"] == 0


def test_an_output_that_changes_during_a_point_spoils_it(lab, mocker):
    honest = Keysight33500.fire
    mocker.patch.object(
        Keysight33500, "fire", lambda self: (lab.send("U1", ":OUTP 0"), honest(self))
    )
    with pytest.raises(DeviceError, match="changed during a point"), rig_for(lab) as rig:
        rig.acquire(pulse(0.1, controls=ONE_CONTROL))


def test_a_wrong_serial_number_is_refused(lab):
    with pytest.raises(DeviceError, match="without the serial"):
        rig_for(lab, only=["U0"], generator={"serial": "MY00000000"}).__enter__()


def test_the_whole_experiment_is_checked_before_any_connection(lab):
    with pytest.raises(LimitError, match=r"U0 would reach 0\.6 V"):
        run(DC(bias=[0.1, 0.6]), rig_for(lab))
    assert lab.messages == []


def test_a_copy_of_the_rig_file_cannot_drive_the_same_instruments(lab):
    respelled = lab.resources["generator"].replace("TCPIP::127.0.0.1", "TCPIP0::localhost")
    copy = rig_for(lab, only=["U0"], generator={"resource": respelled})
    with rig_for(lab) as rig:
        rig.acquire(direct(0.1))
        with pytest.raises(DeviceError, match=r"in use.*generator"), copy:
            pytest.fail("Two rigs were entered.")
        assert lab.levels()["U0"] == approx(0.1)
    with rig_for(lab):
        pass


def test_a_rig_in_another_thread_still_ends_at_zero(lab, caplog):
    def work():
        with rig_for(lab, only=["U0"]) as rig:
            rig.acquire(direct(0.1))

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert lab.peak_voltage() == approx(0.1)
    assert all_at_zero(lab)
    assert "main thread" in caplog.text


@pytest.mark.parametrize("failure", [BrokenPipeError, SystemExit])
def test_a_terminal_that_is_gone_does_not_stop_the_ramp_down(lab, mocker, failure):
    handler = logging.Handler()
    mocker.patch.object(handler, "emit", side_effect=failure)
    mocker.patch.object(logging.getLogger("instruments"), "handlers", [handler])
    with pytest.raises(KeyboardInterrupt), rig_for(lab, only=["U0", "U1"]) as rig:
        rig.acquire(direct(0.2, ONE_CONTROL))
        lab.inject("drop", instrument="U1", count=2)
        raise KeyboardInterrupt
    assert all_at_zero(lab)


def test_a_source_that_ignores_small_steps_is_given_up_on_and_named(lab, caplog):
    # Steps of 20 uV read back within the generator's tolerance even if they are lost.
    lab.send("generator", "OUTP1:LOAD INF;:SOUR1:FUNC DC;:SOUR1:VOLT:OFFS 0.01;:OUTP1 1")
    lab.inject("timeout", match="VOLT:OFFS 0", count=200)
    rig = rig_for(lab, only=["U0"], limits={"step": "20 uV"})
    with pytest.raises(DeviceError, match="U0 may still be live"), rig:
        pass
    assert "still live: U0" in caplog.text


def test_a_write_to_an_instrument_that_has_stopped_reading_has_a_deadline(lab, mocker):
    mocker.patch.object(Keysight33500, "identify", return_value="Keysight Technologies,33522B")
    mocker.patch.object(Keysight33500, "pending_errors", return_value=[])
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        resource = f"TCPIP::127.0.0.1::{deaf.getsockname()[1]}::SOCKET"
        settings = settings_for(lab, generator={"resource": resource}, timeout="0.1 s")
        link = Link("generator", settings, time.sleep)
        with pytest.raises(LinkError, match="stopped taking data"):
            link.once(lambda generator: generator.write("0," * 2**24))


def test_a_frequency_changed_by_hand_between_points_is_set_again(lab):
    with rig_for(lab, only=["U0"]) as rig:
        rig.acquire(sine(0.1, 100))
        lab.send("generator", "SOUR1:FREQ 103")
        rig.acquire(sine(0.1, 100))
        assert float(lab.send("generator", "SOUR1:FREQ?")) == 100


def test_a_connection_that_times_out_is_explained(lab, mocker):
    session = "pyvisa_py.tcpip.TCPIPSocketSession"
    mocker.patch(f"{session}._connect", return_value=StatusCode.error_timeout)
    mocker.patch(f"{session}.close")
    faults = inspect_rack(settings_for(lab, only=["U0"], retries=0)).faults
    assert "no connection was made in time" in faults["generator"]


@pytest.mark.parametrize("stimulus", [sine(0.12349), pulse(-0.1, rest=0.12349)])
def test_the_generators_rounding_never_lifts_a_wave_over_the_limit(lab, stimulus):
    with rig_for(lab, only=["U0"], limits={"voltage": "123.49 mV"}, retries=0) as rig:
        rig.acquire(stimulus)
    assert lab.peak_voltage() <= 0.12349 * (1 + 1e-9)
