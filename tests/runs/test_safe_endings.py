"""A record says whether its chip was left at zero, and passing faults cost no run."""

import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

import nanotwin
from nanotwin.cli import main
from protocols.records import files
from tests.runs.toy import ROOT, Resistor

IV = nanotwin.DC(bias=[0.01, 0.02, 0.03], repeats=4)


class Stuck(Resistor):
    """Cannot confirm zero."""

    def __exit__(self, *failure):
        raise nanotwin.DeviceError("U1 may still be live")


def test_a_labs_own_hardware_gets_its_runs_saved_and_timed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = nanotwin.run(IV, Resistor())
    reopened = nanotwin.open_run(*(tmp_path / "runs").iterdir())
    assert reopened.record.zero_confirmed is True
    moments = [row.timestamp for row in reopened.points]
    assert moments == sorted(row["timestamp"] for row in result.points)
    assert all(moment.endswith("+00:00") for moment in moments)


def test_a_failed_last_ramp_is_recorded_and_resuming_repeats_it(tmp_path):
    out, device = tmp_path / "iv.h5", Resistor()
    with pytest.raises(nanotwin.DeviceError, match="live"):
        nanotwin.run(IV, Stuck(), out)
    left = nanotwin.open_run(out)
    assert (left.complete, left.to_dict()["zero_confirmed"]) == (True, False)
    assert any("not confirmed at 0 V" in warning for warning in left.warnings)
    with pytest.raises(nanotwin.InputError, match="not confirmed at 0 V"):
        nanotwin.run(IV.replace(repeats=5), device, out, resume=True)
    with pytest.raises(nanotwin.DeviceError, match="live"):
        nanotwin.run(IV, Stuck(), out, resume=True)
    assert nanotwin.open_run(out).record.zero_confirmed is False

    for _ in range(2):
        nanotwin.run(IV, device, out, resume=True)

    assert (device.entered, device.left, device.acquired) == (1, 1, 0)
    assert nanotwin.open_run(out).record.zero_confirmed is True


@pytest.mark.parametrize(("device", "confirmed"), [(Resistor, True), (Stuck, False)])
def test_a_run_that_fails_says_whether_its_ramp_succeeded(tmp_path, device, confirmed):
    with pytest.raises(nanotwin.DeviceError):
        nanotwin.run(IV, device(fail_at=2), tmp_path / "iv.h5")
    assert nanotwin.open_run(tmp_path / "iv.h5").record.zero_confirmed is confirmed


def test_an_absurd_size_is_refused_before_the_device_is_entered(tmp_path):
    device = Resistor(delay=1e8)
    with pytest.raises(nanotwin.LimitError, match="days"):
        nanotwin.run(IV, device, tmp_path / "iv.h5")
    assert device.entered == 0


@pytest.mark.parametrize("call", ["fsync", "replace", "link"])
@pytest.mark.parametrize("code", [13, 5, 116], ids=["denied", "io", "stale"])
def test_a_passing_disk_error_is_retried(tmp_path, monkeypatch, call, code):
    real, calls = getattr(os, call), []

    def fail_every_other_time(*arguments, **options):
        calls.append(arguments)
        if len(calls) % 2:
            raise OSError(code, os.strerror(code))
        return real(*arguments, **options)

    monkeypatch.setattr(os, call, fail_every_other_time)
    monkeypatch.setattr(files, "_PAUSE", 0.0)
    nanotwin.run(IV, Resistor(), tmp_path / "iv.h5")
    assert calls
    assert [path.name for path in tmp_path.iterdir()] == ["iv.h5"]
    assert len(nanotwin.open_run(tmp_path / "iv.h5").points) == 3


def test_a_callback_gets_each_point_and_cannot_stop_the_run(tmp_path, caplog):
    seen = []

    def plot(point):
        seen.append(point.stimulus.levels["U0"])
        return 1 / (2 - len(seen))

    assert nanotwin.run(IV, Resistor(), tmp_path / "iv.h5", on_point=plot).complete
    assert seen == [0.01, 0.02]
    assert "ZeroDivisionError" in caplog.text


@pytest.fixture
def small(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "twin.toml").write_text('kind = "twin"\n[network]\nlattice = 3\n')
    return tmp_path


def test_the_plot_keeps_a_name_that_holds_a_decimal_point(small):
    (small / "iv.toml").write_text('protocol = "dc"\nbias = ["40 mV", "50 mV"]\nrepeats = 2\n')
    assert main(["run", "iv.toml", "--device", "twin.toml", "--out", "iv_1.5K"]) == 0
    assert [path.name for path in small.glob("*.png")] == ["iv_1.5K.png"]


def test_a_closed_terminal_ends_a_run_as_an_interruption(small):
    bias = '{ start = "40 mV", stop = "90 mV", points = 5000 }'
    (small / "iv.toml").write_text(f'protocol = "dc"\nbias = {bias}\nrepeats = 64\n')
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "nanotwin",
            "run",
            "iv.toml",
            "--device",
            "twin.toml",
            "--out",
            "iv.h5",
        ],
        stdin=terminal,
        stdout=terminal,
        stderr=terminal,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    os.close(terminal)
    os.set_blocking(screen, False)
    journal = small / "iv.h5.journal"
    while process.poll() is None and not (journal.exists() and journal.stat().st_size):
        with suppress(OSError):
            os.read(screen, 65536)
        time.sleep(0.02)
    os.close(screen)
    process.send_signal(signal.SIGHUP)
    assert process.wait() == 130
    assert not journal.exists()


def test_ctrl_c_does_not_wait_for_a_long_run_to_be_rewritten(tmp_path, mocker):
    mocker.patch("protocols.records.writing._SECONDS_A_POINT", 1.0)
    out = tmp_path / "iv.h5"
    with pytest.raises(KeyboardInterrupt):
        nanotwin.run(IV, Resistor(fail_at=2, failure=KeyboardInterrupt), out)

    assert (tmp_path / "iv.h5.journal").exists()
    left, (listed,) = nanotwin.open_run(out), nanotwin.list_runs(tmp_path).runs
    assert (len(left.points), left.record.zero_confirmed, listed.state) == (2, True, "stopped")
    assert len(nanotwin.run(IV, Resistor(), out, resume=True).points) == 3
    assert [path.name for path in tmp_path.iterdir()] == ["iv.h5"]
