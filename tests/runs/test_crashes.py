"""Real processes are killed, interrupted and starved of disk."""

import json
import os
import random
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

import nanotwin
from nanotwin.cli import main
from protocols.errors import InputError
from protocols.records import read_record
from protocols.runner import run_experiment
from tests.runs.toy import ROOT, Resistor, assert_same_points, sweep

# The process sends the signal itself, so that it cannot finish first on a busy machine.
SIGNALLED_AT_THE_FIFTH_POINT = """
import os, signal, sys
from nanotwin.cli import main
from protocols.records.journal import Journal

def append_and_signal(journal, values, arrays, append=Journal.append):
    append(journal, values, arrays)
    if values["index"] == 4:
        os.kill(os.getpid(), getattr(signal, sys.argv[1]))

Journal.append = append_and_signal
sys.exit(main(sys.argv[2:]))
"""
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@contextmanager
def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.pinned_seed
def test_kills_at_random_times_lose_no_finished_point(tmp_path):
    path, points, moments = tmp_path / "run.h5", 400, random.Random(1)
    unbroken = run_experiment(sweep(points), Resistor(), None).points
    for _ in range(6):
        with python("-m", "tests.runs.toy", path, points, 0.004) as process:
            announced = [process.stdout.readline()]
            time.sleep(moments.uniform(0, 0.2))
            process.kill()
            announced += process.stdout.readlines()
        if int(announced[-1]):
            stored = read_record(path).points
            assert len(stored) >= int(announced[-1])
            assert_same_points(stored, unbroken[: len(stored)])

    run_experiment(sweep(points), Resistor(), path, resume=True)

    assert_same_points(read_record(path).points, unbroken)


@posix_only
@pytest.mark.pinned_seed
def test_a_disk_that_fills_loses_no_finished_point(tmp_path):
    path = tmp_path / "run.h5"
    with python("-m", "tests.runs.toy", path, 60, 0, 100_000) as process:
        announced, complaint = process.communicate()
    finished = int(announced.split()[-1])

    assert "File too large" in complaint
    assert 10 < finished == len(read_record(path).points) < 60
    resumed = run_experiment(sweep(60), Resistor(), path, resume=True)
    assert_same_points(resumed.points, run_experiment(sweep(60), Resistor(), None).points)


def test_a_running_run_can_be_read_but_not_written(tmp_path, capsys):
    path, counts = tmp_path / "run.h5", []
    with python("-m", "tests.runs.toy", path, 2000, 0.05) as process:
        assert [process.stdout.readline() for _ in range(2)] == ["0\n", "1\n"]
        for resume in (False, True):
            with pytest.raises(InputError, match="being written by another"):
                run_experiment(sweep(2000), Resistor(), path, resume=resume)
        while len(set(counts)) < 5:
            record = read_record(path)
            assert record.warnings == ()
            counts.append(len(record.points))
        assert main(["show", str(path), "--json"]) == 0
        assert process.poll() is None

    shown = json.loads(capsys.readouterr().out)
    assert counts == sorted(counts)
    assert shown["complete"] is False
    assert "incomplete" in shown["warnings"][0]


@posix_only
@pytest.mark.parametrize(("stop", "memory"), [("SIGTERM", "carried"), ("SIGKILL", "fresh")])
@pytest.mark.pinned_seed
def test_the_command_resumes_a_stopped_twin_exactly(tmp_path, stop, memory):
    path, experiment, twin = (tmp_path / name for name in ("run.h5", "sine.toml", "twin.toml"))
    frequencies = json.dumps([f"{100 + step} MHz" for step in range(12)])
    keys = f'protocol = "sine"\nrepeats = 4\nperiods = 4\nfrequency = {frequencies}'
    experiment.write_text(keys, encoding="utf-8")
    twin.write_text(f'kind = "twin"\nmemory = "{memory}"\nnetwork.lattice = 3', encoding="utf-8")
    unbroken = nanotwin.run(experiment, twin, workers=1).record
    arguments = ["run", str(experiment), "--device", str(twin), "--out", str(path), "--no-plot"]
    journal = tmp_path / "run.h5.journal"

    with python("-c", SIGNALLED_AT_THE_FIFTH_POINT, stop, *arguments) as process:
        complaint = process.communicate()[1]

    if stop == "SIGTERM":
        assert (process.returncode, journal.exists()) == (130, False)
        assert "--resume" in complaint
        assert "Traceback" not in complaint
    assert len(read_record(path).points) == 5
    assert main([*arguments, "--resume"]) == 0
    assert_same_points(read_record(path).points, unbroken.points)
