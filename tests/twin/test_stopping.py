"""Ctrl-C, and a `Stop` for other threads, end whatever a twin is doing."""

import _thread
import math
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

from protocols.signals import Constant, Sinusoid
from protocols.stimulus import Stimulus
from twin import threads
from twin.device import Twin
from twin.field import lattice
from twin.field.geometry import Geometry
from twin.stopping import Stop, Stopped, in_subprocess

SHORT = Stimulus.on_input(Sinusoid(0.04, 26e6), np.linspace(0, 1 / 26e6, 41), repeats=2)
ENDLESS = SHORT.replace(cycles=10**12)


@pytest.fixture
def ctrl_c():
    """Press it soon. Under nohup it starts out ignored, and pressing it would do nothing."""
    Twin().acquire(SHORT)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, _thread.interrupt_main)
    yield timer.start
    timer.cancel()
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_an_endless_acquisition_and_leaves_the_twin_usable(ctrl_c):
    twin = Twin(memory="carried")
    twin.acquire(SHORT)
    state = twin.save_state()
    with pytest.raises(KeyboardInterrupt):
        ctrl_c()
        twin.acquire(ENDLESS)
    assert twin.save_state() == state
    # The one thread of a carried twin is free again only if the kernel has stopped.
    assert twin.acquire(SHORT.replace(cycles=1000)).current.any()


def test_ctrl_c_stops_what_was_expected_to_be_brief(ctrl_c, mocker):
    mocker.patch("twin.model.CompiledNetwork.hop_rate", return_value=0.0)
    with pytest.raises(KeyboardInterrupt):
        ctrl_c()
        Twin(compression=False).acquire(Stimulus.on_input(Constant(0.1), [0, 1e4]))


def test_starting_again_in_threads_changes_no_result(mocker):
    twin, stimulus = Twin(workers=1), SHORT.replace(cycles=500, observables={"charges"})
    usual = twin.acquire(stimulus)
    mocker.patch("twin.schedule.Schedule.expected_steps", return_value=0.0)
    mocker.patch("twin.threads._LONGEST_DEAF", 1e-5)
    restarted = twin.acquire(stimulus)
    assert restarted.cost == usual.cost
    for observable, values in usual.batches.items():
        assert np.array_equal(restarted.batches[observable], values)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_stop_ends_simulations_in_the_threads_that_watch_it(workers):
    stop = Stop()
    with ThreadPoolExecutor(2, initializer=stop.watch) as pool:
        try:
            tasks = [pool.submit(Twin(workers=workers).acquire, ENDLESS) for _ in range(3)]
            time.sleep(0.2)
        finally:
            stop.set()
    assert all(isinstance(task.exception(), Stopped) for task in tasks)
    assert Twin(workers=workers).acquire(SHORT).cost > 0


def test_a_large_network_is_set_up_in_small_calls_with_the_same_result(mocker):
    network = {"lattice": [20, 15], "spread": {"radius": 0.1, "resistance": 0.5}}
    whole = Twin(network=network).electrostatics
    expected = whole.inverse, whole.ohmic_coupling
    mocker.patch("twin.algebra._LARGEST_IN_ONE_CALL", 200)
    solve = mocker.spy(np.linalg, "solve")
    pieces = Twin(network=network).electrostatics
    assert pieces.inverse == approx(expected[0], rel=1e-9, abs=0)
    assert pieces.ohmic_coupling == approx(expected[1], rel=1e-9, abs=0)
    assert max(len(call.args[0]) for call in solve.call_args_list) <= 128


def test_ctrl_c_ends_a_subprocess(ctrl_c, mocker):
    started = mocker.spy(subprocess, "Popen")
    with pytest.raises(KeyboardInterrupt):
        ctrl_c()
        in_subprocess(time.sleep, 10**6)
    assert started.spy_return.returncode is not None


def test_a_subprocess_returns_its_result_or_its_error():
    assert in_subprocess(os.getpid) != os.getpid()
    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        in_subprocess(math.sqrt, -1)


def test_a_large_field_is_solved_in_a_subprocess(mocker):
    mocker.patch("twin.field.lattice._MOST_NODES_IN_THIS_PROCESS", 0)
    mocker.patch("twin.field.lattice.in_subprocess", side_effect=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        lattice.solve_lattice(3, Geometry(10e-9, 1e-9, 2.6, 35e-9), 12)


def test_the_first_compilation_happens_in_a_subprocess(mocker, monkeypatch, tmp_path):
    import numba

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    uncached = numba.njit(cache=True)(threads.simulate.py_func)
    mocker.patch("twin.threads.simulate", uncached)
    mocker.patch("twin.compiling.in_subprocess", side_effect=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        Twin().acquire(SHORT)
    assert not uncached.signatures
