"""Software overhead of the rig for each point, on loopback: python -m benchmarks.rig_overhead

Each rack is connected in turn, in a virtual lab in another process. From the time of a point
we take off the waits for ramps and settling, and the time in which the lab simulates readings,
triggers and records. All else counts: every message and transfer, and the emulators' work on them.
"""

import multiprocessing
import time
from collections.abc import Callable
from functools import wraps
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np

from instruments.rig import Rig, RigSettings
from instruments.rig.assembly import as_meter, as_source, make_rig
from instruments.rig.interrupts import Interrupts
from instruments.virtual import Resistor, VirtualLab
from instruments.virtual.acquisition import Acquisition
from instruments.virtual.lock_in import LockIn
from instruments.virtual.source_meter import SourceMeter
from instruments.virtual.voltmeter import Voltmeter
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus

POINTS = 30


def taken_off(owner: type, method: str, excluded: Any) -> Any:
    """Return a patch that adds the time spent in a method to a shared sum, in s."""
    function = getattr(owner, method)

    @wraps(function)
    def timed(*arguments: Any, **options: Any) -> Any:
        started = time.perf_counter()
        result = function(*arguments, **options)
        excluded.value += time.perf_counter() - started
        return result

    return patch.object(owner, method, timed)


def serve(pipe: Connection, excluded: Any, options: dict[str, Any]) -> None:
    with (
        taken_off(Acquisition, "codes", excluded),
        taken_off(Acquisition, "crossing", excluded),
        taken_off(Voltmeter, "_take", excluded),
        taken_off(SourceMeter, "take", excluded),
        taken_off(LockIn, "measure", excluded),
        VirtualLab(Resistor(1e7), **options) as lab,
    ):
        pipe.send(lab.rig_values())
        pipe.recv()


def direct(index: int) -> Stimulus:
    return Stimulus.on_input(Constant(0.005 * index), (0, 0.1), repeats=8)


def controls(index: int) -> Stimulus:
    return Stimulus.on_input(Constant(0.04), (0, 0.1), [0.005 * index] * 6, repeats=8)


def sine(index: int, repeats: int = 1) -> Stimulus:
    frequency = 100.0 + index
    edges = np.linspace(0, 1 / frequency, 41)
    return Stimulus.on_input(Sinusoid(0.04, frequency), edges, cycles=10, repeats=repeats)


def pulses(index: int) -> Stimulus:
    times = 1e-3 * np.cumsum([0, 1, 10, 1 + index, 10, 1])
    drive = Piecewise(times[:-1], [0, 0.04, 0, 0.04, 0])
    return Stimulus.on_input(drive, times, periodic=False, repeats=1)


def slope(index: int) -> Stimulus:
    drive = Sinusoid(0.01, 1000.0, offset=0.005 * index)
    return Stimulus.on_input(drive, np.linspace(0, 1e-3, 17), repeats=8, harmonics=1)


# For each rack, the options of its virtual lab and the points to time.
RACKS: list[tuple[dict[str, Any], dict[str, Callable[[int], Stimulus]]]] = [
    (
        {},
        {
            "dc, bias swept": direct,
            "dc, six controls swept": controls,
            "sine, one shot": sine,
            "sine, eight shots": lambda index: sine(index, 8),
            "new pulse pair, one shot": pulses,
        },
    ),
    ({"rack": "source-meter", "model": "2400"}, {"dc, Keithley 2400": direct}),
    ({"rack": "source-meter", "model": "2450"}, {"dc, Keithley 2450": direct}),
    ({"rack": "lock-in", "model": "SR830"}, {"dI/dV, SR830": slope}),
    ({"rack": "lock-in", "model": "SR860"}, {"dI/dV, SR860": slope}),
]


def measure(rig: Rig, make: Callable[[int], Stimulus], excluded: Any) -> tuple[float, ...]:
    """Return the medians of a point's whole time, its overhead, and this process's CPU time."""
    rig.acquire(make(0))
    rows = []
    for stimulus in map(make, range(1, POINTS + 1)):
        excluded.value = 0.0
        started, cpu = time.perf_counter(), time.process_time()
        rig.acquire(stimulus)
        whole = time.perf_counter() - started
        rows.append((whole, whole - excluded.value, time.process_time() - cpu))
    return tuple(map(median, zip(*rows, strict=True)))


def report(name: str, rig: Rig, make: Callable[[int], Stimulus], excluded: Any) -> None:
    whole, overhead, cpu = (1e3 * value for value in measure(rig, make, excluded))
    print(f"{name:26}{whole:8.1f}{overhead:10.1f}{cpu:9.1f}", flush=True)


def bridged() -> Rig:
    """Return a rig of plain functions that take no time."""
    levels = [0.0]
    source = as_source(lambda: levels[-1], levels.append)
    wiring = {"U0": source, "U7": as_meter(lambda: levels[-1] / 1e7)}
    return make_rig(limits={"voltage": 0.5, "slew_rate": 10.0}, wiring=wiring)


def main() -> None:
    context = multiprocessing.get_context("spawn")
    excluded = context.RawValue("d")
    print(f"Medians of {POINTS} points, in ms. A static point's overhead should be under 20 ms.")
    print(f"{'':26}{'whole':>8}{'overhead':>10}{'own CPU':>9}")
    with taken_off(Interrupts, "pause", excluded):
        for options, cases in RACKS:
            ours, theirs = context.Pipe()
            server = context.Process(target=serve, args=(theirs, excluded, options), daemon=True)
            server.start()
            with Rig(RigSettings.from_file_values(ours.recv(), Path("rig.toml"))) as rig:
                for name, make in cases.items():
                    report(name, rig, make, excluded)
            ours.send("stop")
            server.join()
        with bridged() as rig:
            report("dc, Python functions", rig, direct, excluded)


if __name__ == "__main__":
    main()
