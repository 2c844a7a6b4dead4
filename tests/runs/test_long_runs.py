"""Queues, listings and estimates."""

import json
from pathlib import Path

import pytest

import nanotwin
from nanotwin.cli import main
from nanotwin.cli import run as run_command
from protocols.estimating import forecast
from protocols.records.writing import sole_writer
from tests.runs.toy import Resistor

IV = nanotwin.DC(name="first", bias=[0.01, 0.02, 0.03], repeats=4)
RIG = Path(__file__).parents[2] / "examples" / "rig.toml"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("twin.toml").write_text('kind = "twin"\nmemory = "carried"\n[network]\nlattice = 3\n')
    for name, bias in (("a", "40 mV"), ("b", "50 mV"), ("high", "5 kV")):
        Path(f"{name}.toml").write_text(
            f'protocol = "dc"\nbias = ["{bias}", "30 mV"]\nrepeats = 2\n'
        )
    return tmp_path


def printed_json(capsys, command):
    assert main([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_queue_leaves_the_device_between_its_runs_and_resumes(folder):
    queue = [IV, IV.replace(bias=[0.04, 0.05]), IV.replace(name="")]
    failing = Resistor()

    def fail_in_the_second(point):
        if point.stimulus.levels["U0"] == 0.04:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nanotwin.run_queue(queue, failing, "night", on_point=fail_in_the_second)
    assert (failing.entered, failing.left, failing.acquired) == (2, 2, 4)

    device = Resistor()
    resumed = nanotwin.run_queue(queue, device, "night", resume=True)

    assert (device.entered, device.acquired) == (2, 4)
    assert [result.path.name for result in resumed] == ["first.h5", "first-2.h5", "dc.h5"]
    whole = nanotwin.run_queue(queue, Resistor(), "whole")
    currents = [[row.current for run in runs for row in run.points] for runs in (resumed, whole)]
    assert currents[0] == currents[1]


@pytest.mark.parametrize("last", ["high.toml", "missing.toml"])
def test_every_file_of_a_queue_is_checked_before_the_first_starts(folder, capsys, last):
    assert main(["run", "a.toml", last, "--device", "twin.toml", "--out", "night"]) == 2
    assert last in capsys.readouterr().err
    assert not list(folder.rglob("*.h5"))


def test_a_queue_overwrites_nothing_and_refuses_a_changed_file_before_it_starts(folder, capsys):
    command = "run a.toml b.toml --device twin.toml --out night --no-plot"
    assert [len(run["points"]) for run in printed_json(capsys, command)["runs"]] == [2, 2]
    Path("night/a.h5").unlink()
    assert main(command.split()) == 2
    Path("b.toml").write_text(Path("a.toml").read_text())
    assert main([*command.split(), "--resume"]) == 2
    assert "experiment.bias" in capsys.readouterr().err
    assert not Path("night/a.h5").exists()


def test_a_listing_gives_each_runs_state_and_survives_damaged_files(folder, capsys):
    nanotwin.run(IV, Resistor(), "runs/done.h5")
    with pytest.raises(nanotwin.DeviceError):
        nanotwin.run(IV.replace(name="=2+2"), Resistor(fail_at=2), "runs/day 2/stopped")
    Path("runs/cut.h5").write_bytes(Path("runs/done.h5").read_bytes()[:900])
    Path("runs/empty.h5").touch()
    Path("runs/notes.txt").write_text("no record")

    listed = printed_json(capsys, "list")

    runs = {Path(run["path"]).name: run for run in listed["runs"]}
    found = {
        key: (run["name"], run["protocol"], run["complete"], run["state"])
        for key, run in runs.items()
    }
    assert found == {
        "done.h5": ("first", "dc", True, "complete"),
        "stopped": ("=2+2", "dc", False, "stopped"),
    }
    assert (
        runs["done.h5"]["started"]
        == nanotwin.open_run("runs/done.h5").record.sessions[0]["started"]
    )
    assert [Path(warning.split()[0]).name for warning in listed["warnings"]] == [
        "cut.h5",
        "empty.h5",
    ]
    with sole_writer(Path("runs/done.h5")):
        assert "running" in [run.state for run in nanotwin.list_runs("runs").runs]
    assert main(["list", "nowhere"]) == 2


def test_a_listing_counts_the_points_in_a_journal():
    released = Path(__file__).parents[1] / "fixtures" / "released_0_1"
    killed = [run for run in nanotwin.list_runs(released).runs if "killed" in run.path.name]
    assert [(run.points, run.state) for run in killed] == [(2, "stopped")] * 10


def test_the_estimate_of_hardware_adds_up_its_points_without_entering_it():
    device = Resistor(delay=20.0)
    found = nanotwin.estimate([IV, IV], device)
    assert (found.points, device.entered) == (6, 0)
    assert found.expected_duration == pytest.approx(120, rel=0.05)


def test_the_estimate_of_a_rig_counts_its_ramps_and_connects_to_nothing(folder, capsys, mocker):
    connect = mocker.patch("socket.socket.connect", side_effect=OSError)
    Path("slow.toml").write_text(
        f'protocol = "dc"\nbias = {["0.4 V", "-0.4 V"] * 5}\nrepeats = 2\n'
    )
    assert main(["run", "slow.toml", "--device", str(RIG), "--estimate", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    ramps = (0.4 + 9 * 0.8) / 0.1
    assert found["points"] == 10
    assert ramps < found["expected_duration"] < 2 * ramps
    assert not connect.called
    assert not Path("runs").exists()


def test_the_estimate_of_a_simulation_follows_the_averaging_and_leaves_its_state(mocker):
    twin = nanotwin.Twin(memory="carried", network={"lattice": 3})
    spent, acquire = [0.0], twin.acquire_within

    def counted(stimulus, budget):
        trace = acquire(stimulus, budget)
        spent[0] += trace.cost
        return trace

    # The twin's own count of its work stands in for the clock.
    mocker.patch.object(twin, "acquire_within", counted)
    mocker.patch("protocols.estimating.time.perf_counter", lambda: spent[0])
    mocker.patch("protocols.estimating._COST_OF_A_SAMPLE", 0.01)
    mocker.patch("protocols.estimating._START_AND_END", 0.0)
    experiment = nanotwin.DC(bias=[0.05, 0.06, 0.07, 0.08, 0.09], precision=0.002, hold=1e-7)
    before = twin.save_state()

    expected = forecast(experiment, twin, patience=60).expected_duration

    assert twin.save_state() == before
    cost = sum(trace.cost for trace in nanotwin.run(experiment, twin).traces)
    assert 0.5 < expected / cost < 2


def test_only_a_long_run_states_its_duration_first(folder, capsys, monkeypatch):
    command = ["run", "a.toml", "--device", "twin.toml", "--no-plot"]
    assert main(command) == 0
    assert "Estimated" not in capsys.readouterr().err
    monkeypatch.setattr(run_command, "_LONG_RUN", 1e-3)
    assert main(command) == 0
    assert capsys.readouterr().err.startswith("Estimated duration: ")
