"""Software overhead of the rig for each point, on loopback: python -m benchmarks.rig_overhead

The whole default rack is connected, in a virtual lab in another process. From the time of a point
we take off the waits for ramps and settling, and the time in which the multimeter or the scope
produces its data. Everything else counts, the emulators' answers to all other messages included.
"""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np

from instruments.drivers import Driver
from instruments.rig import Rig, RigSettings
from instruments.rig.interrupts import Interrupts
from instruments.virtual import Resistor, VirtualLab
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus

POINTS = 30
TARGET = 0.05
# The emulators work out their data while one of these is awaited.
ACQUIRING = ("READ?", ":AER?", ":OPER:COND?", ":WAV:PRE?")


def serve(pipe: Connection) -> None:
    with VirtualLab(Resistor(1e7)) as lab:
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


CASES: dict[str, Callable[[int], Stimulus]] = {
    "dc, bias swept": direct,
    "dc, six controls swept": controls,
    "sine, one shot": sine,
    "sine, eight shots": lambda index: sine(index, 8),
    "new pulse pair, one shot": pulses,
}


@contextmanager
def excluded_times() -> Iterator[list[float]]:
    """Collect the durations of waits and acquisitions."""
    durations: list[float] = []

    def timed(function: Callable[..., Any], counts: Callable[..., bool]) -> Callable[..., Any]:
        def wrapper(self: Any, *arguments: Any) -> Any:
            started = time.perf_counter()
            result = function(self, *arguments)
            if counts(*arguments):
                durations.append(time.perf_counter() - started)
            return result

        return wrapper

    with ExitStack() as patches:
        patches.enter_context(
            patch.object(Interrupts, "pause", timed(Interrupts.pause, lambda *_: True))
        )
        patches.enter_context(
            patch.object(
                Driver, "ask", timed(Driver.ask, lambda query, *_: query.endswith(ACQUIRING))
            )
        )
        yield durations


def measure(rig: Rig, make: Callable[[int], Stimulus], excluded: list[float]) -> tuple[float, ...]:
    """Return the medians of a point's whole time, its overhead, and this process's CPU time."""
    rig.acquire(make(0))
    rows = []
    for stimulus in map(make, range(1, POINTS + 1)):
        excluded.clear()
        started, cpu = time.perf_counter(), time.process_time()
        rig.acquire(stimulus)
        whole = time.perf_counter() - started
        rows.append((whole, whole - sum(excluded), time.process_time() - cpu))
    return tuple(map(median, zip(*rows, strict=True)))


def main() -> None:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    server = context.Process(target=serve, args=(theirs,), daemon=True)
    server.start()
    settings = RigSettings.from_file_values(ours.recv(), Path("rig.toml"))
    print(f"Medians of {POINTS} points, in ms; the overhead should be under {1e3 * TARGET:.0f} ms.")
    print(f"{'':26}{'whole':>8}{'overhead':>10}{'own CPU':>9}")
    with excluded_times() as excluded, Rig(settings) as rig:
        for name, make in CASES.items():
            whole, overhead, cpu = (1e3 * value for value in measure(rig, make, excluded))
            print(f"{name:26}{whole:8.1f}{overhead:10.1f}{cpu:9.1f}")
    ours.send("stop")
    server.join()


if __name__ == "__main__":
    main()
