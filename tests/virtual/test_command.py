"""`nanotwin virtual-lab` as a process."""

import math
import signal
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from instruments.virtual import Resistor, VirtualLab
from nanotwin.cli import main
from nanotwin.served_twin import ServedTwin
from protocols.errors import DeviceError, InputError
from protocols.signals import Constant
from protocols.stimulus import Stimulus
from twin.device import Twin

LAUNCH = "import sys; from nanotwin.cli import main; sys.exit(main())"


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("stop", "options", "threshold"),
    [
        (signal.SIGINT, ["--resistor", "100 MOhm", "--controls", "qdac2", "--fault=garble:30"], 0),
        (signal.SIGTERM, ["--thermometer", "336"], 0.0195),
    ],
)
def test_it_serves_a_run_and_stops_cleanly(tmp_path, stop, options, threshold):
    rig, log, experiment = (tmp_path / name for name in ("é rig.toml", "log.csv", "dc.toml"))
    experiment.write_text('protocol = "dc"\nbias = "40 mV"\nrepeats = 2', encoding="utf-8")
    command = [sys.executable, "-c", LAUNCH, "virtual-lab", "--write-rig", rig, "--log", log]
    with subprocess.Popen([*command, *options], stderr=subprocess.PIPE, text=True) as server:
        try:
            while not rig.exists():
                assert server.poll() is None, server.stderr.read()
                time.sleep(0.05)
            out = tmp_path / "run.h5"
            assert main(["run", str(experiment), "--device", str(rig), "--out", str(out)]) == 0
            server.send_signal(stop)
            assert server.wait(60) == 0
            assert "at most 40 mV" in server.stderr.read()
        finally:
            server.kill()
    values = tomllib.loads(rig.read_text(encoding="utf-8"))
    assert values["limits"]["voltage"] == "0.5 V"
    assert float(values.get("threshold", "0 V")[:-2]) == pytest.approx(threshold, abs=1e-5)
    assert ",U0,0.04,0.04," in log.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--write-rig", "kept"], "kept"),
        (["--write-rig", "new", "--log", "kept"], "kept"),
        (["--write-rig", "new", "--log", "new"], "same file"),
        (["--write-rig", "new", "--resistor", "100"], "no unit"),
        (["--write-rig", "new", "--resistor", "0 Ohm"], "above zero"),
        (["--write-rig", "new", "--resistor", "1 GOhm", "--twin", "kept"], "only one"),
        (["--write-rig", "new", "--twin", "absent"], "does not exist"),
        (["--write-rig", "new", "--resistor", "1 GOhm", "--fault", "drop:soon"], "drop:200"),
        (["--write-rig", "new", "--resistor", "1 GOhm", "--fault", "drop:1:dmm"], "voltmeter"),
        (["--write-rig", "new", "--resistor", "1 GOhm", "--jump", "5 pA"], "40:5 pA"),
        (["--write-rig", "new", "--resistor", "1 GOhm", "--drift", "1"], "10 %"),
        (["--write-rig", "new", "--resistor", "1 GOhm", "--output", "D"], "U6, U7"),
        (["--write-rig", "new", "--resistor", "1 GOhm", "--model", "2400"], "no such choice"),
    ],
)
def test_bad_options_are_refused_and_write_nothing(tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kept").write_text("mine", encoding="utf-8")
    assert main(["virtual-lab", *options]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["mine"]


def test_a_rig_file_is_never_overwritten(tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text("mine", encoding="utf-8")
    with VirtualLab(Resistor(1e9)) as lab, pytest.raises(InputError, match="never overwritten"):
        lab.write_rig(path)
    assert [file.read_text(encoding="utf-8") for file in tmp_path.iterdir()] == ["mine"]


def test_a_served_twin_ends_the_simulations_of_other_threads_when_it_is_left():
    twin = ServedTwin(Twin(network={"lattice": 5}, temperature=300).description)
    endless = Stimulus.on_input(Constant(0.4), (0, 1e-6), cycles=10**9, repeats=1)
    with ThreadPoolExecutor(1) as pool:
        with twin:
            simulation = pool.submit(twin.acquire_within, endless, math.inf)
        with pytest.raises(DeviceError, match="stopped"):
            simulation.result()
