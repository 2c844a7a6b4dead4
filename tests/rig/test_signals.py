"""Interrupts, termination and hard kills."""

import json
import signal
import subprocess
import sys
import time

import pytest
import tomli_w
from pytest import approx

from instruments.drivers.multimeter import Keysight34465A
from instruments.drivers.sources import GS200
from nanotwin import DC, open_run, run
from nanotwin.cli import main
from protocols.errors import DeviceError
from tests.rig.bench import (
    RESISTANCE,
    all_at_zero,
    direct,
    history,
    rig_for,
    rig_values,
    static_steps,
)

LAUNCH = "import sys; from nanotwin.cli import main; sys.exit(main())"


def signal_during(mocker, driver, method, number, when=lambda: True):
    """Send a signal to this process before each call of a driver's method; return those done."""
    honest, completed = getattr(driver, method), []

    def disturbed(self, *arguments):
        if when():
            signal.raise_signal(number)
        completed.append(honest(self, *arguments))
        return completed[-1]

    mocker.patch.object(driver, method, disturbed)
    return completed


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_lets_the_exchange_finish_saves_the_point_and_ramps_down(
    lab, mocker, tmp_path, number
):
    """QCoDeS issue 481."""
    # However busy the computer, no exchange counts as one with a silent instrument.
    mocker.patch("instruments.rig.link._GRACE", 60.0)
    handler = signal.getsignal(number)
    signal_during(mocker, Keysight34465A, "readings", number, lambda: lab.levels()["U0"] > 0.15)
    with pytest.raises(KeyboardInterrupt):
        run(DC(bias=[0.1, 0.2, 0.3], repeats=2), rig_for(lab, only=["U0"]), tmp_path / "run.h5")

    currents = [point["current"] for point in open_run(tmp_path / "run.h5").points]
    assert currents == approx([0.1 / RESISTANCE, 0.2 / RESISTANCE], rel=1e-3, abs=0)
    assert lab.peak_voltage() == approx(0.2)
    assert all_at_zero(lab)
    assert signal.getsignal(number) == handler


def test_ctrl_c_at_every_step_of_the_ramp_down_does_not_stop_it(lab, mocker):
    with pytest.raises(KeyboardInterrupt), rig_for(lab, only=["U0", "U1"]) as rig:
        rig.acquire(direct(0.2, (0.3, 0, 0, 0, 0, 0)))
        steps = signal_during(mocker, GS200, "set_level", signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        pytest.fail("The first Ctrl-C did not interrupt the caller's own code.")
    assert len(steps) == 6
    assert all_at_zero(lab)


def test_ctrl_c_while_connecting_ramps_down_or_names_what_was_not_yet_read(lab, mocker, caplog):
    for name in ("U3", "U5"):
        lab.send(name, ":SOUR:RANG 1;:SOUR:LEV 0.2;:OUTP 1")
    for name in ("U1", "U2", "U5"):
        lab.inject("dead", instrument=name)
    reached_second = lambda: any(name == "U2" for name, _ in lab.messages)  # noqa: E731
    signal_during(mocker, GS200, "identify", signal.SIGINT, reached_second)
    with pytest.raises(DeviceError, match=r"(?s)U2 may still be live.*U5 may still be live"):
        rig_for(lab).__enter__()

    assert "U1 may still be live" in caplog.text
    assert {name for name, level in lab.levels().items() if level} == {"U5"}


def test_a_caller_that_catches_the_interrupt_can_be_interrupted_again(lab):
    with rig_for(lab, only=["U0"]) as rig:
        for _ in range(2):
            rig.acquire(direct(0.1))
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)


@pytest.fixture
def running(lab, tmp_path):
    """Start a long sweep in another process, and yield it and its command once it is live."""
    values = rig_values(lab, only=["U0", "U1"], limits={"slew_rate": "1 V/s"})
    (tmp_path / "rig.toml").write_text(tomli_w.dumps(values), encoding="utf-8")
    sweep = {"protocol": "dc", "bias": ["0.1 V", "0.2 V"] * 500, "repeats": 2}
    sweep["controls"] = ["0.3 V"] + ["0 V"] * 5
    (tmp_path / "dc.toml").write_text(tomli_w.dumps(sweep), encoding="utf-8")
    command = ["run", str(tmp_path / "dc.toml"), "--device", str(tmp_path / "rig.toml"), "--out"]
    arguments = [sys.executable, "-c", LAUNCH, *command, str(tmp_path / "run.h5")]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        try:
            while lab.levels()["U0"] < 0.15:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
            yield process, command
        finally:
            process.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these to a process.")
def test_the_command_survives_two_signals_and_keeps_its_points(lab, running, tmp_path):
    process, _ = running
    process.terminate()
    while lab.levels()["U1"] > 0.29 and process.poll() is None:
        time.sleep(0.002)
    process.send_signal(signal.SIGINT)
    process.communicate()

    assert process.returncode != 0
    assert all_at_zero(lab)
    assert len(open_run(tmp_path / "run.h5").points) >= 1


def test_a_second_process_is_kept_out_until_the_first_is_killed(lab, running, tmp_path, capsys):
    process, command = running
    (tmp_path / "dc.toml").write_text(
        'protocol = "dc"\nbias = "0 V"\nrepeats = 2', encoding="utf-8"
    )
    assert main([*command, str(tmp_path / "second.h5")]) == 1
    assert "in use" in capsys.readouterr().err

    process.kill()
    process.wait()
    assert main([*command, str(tmp_path / "third.h5"), "--json"]) == 0

    warnings = json.loads(capsys.readouterr().out)["warnings"]
    assert any("U1 was found live at 300 mV" in warning for warning in warnings)
    assert max(size for size, _ in static_steps(history(lab, "U1"))) <= 0.0201
    assert all_at_zero(lab)
