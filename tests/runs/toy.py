"""A quick stand-in device, and a run on it that tests start as a process of its own."""

import sys
import time
from pathlib import Path

import numpy as np

from protocols.device import Capabilities, Device
from protocols.errors import DeviceError
from protocols.experiments.sine import Sine
from protocols.records import writing
from protocols.runner import run_experiment
from protocols.stimulus import Observable
from protocols.trace import Trace

CONDUCTANCE = 2e-9
ROOT = Path(__file__).resolve().parents[2]


class Resistor(Device):
    """A noisy resistor whose noise depends on how often it was used, as a chip's charges do."""

    def __init__(self, *, seed=0, fail_at=None, failure=DeviceError, delay=0.0, warning=""):
        self.seed, self.fail_at, self.failure = seed, fail_at, failure
        self.delay, self.warning = delay, warning
        self.used = self.acquired = self.entered = self.left = 0

    @property
    def capabilities(self):
        return Capabilities(voltage_limits=(1.0,) * 8)

    def settings(self):
        return {"kind": "resistor", "noise": {"seed": self.seed}}

    def duration(self, stimulus):
        return self.delay

    def save_state(self):
        return {"used": self.used}

    def restore_state(self, state):
        self.used = state["used"]

    def __enter__(self):
        self.entered += 1
        return self

    def __exit__(self, *failure):
        self.left += 1

    def acquire(self, stimulus):
        if self.used == self.fail_at:
            raise self.failure("The cable fell out.")
        time.sleep(self.delay)
        self.used += 1
        self.acquired += 1
        drive = stimulus.drive.mean(stimulus.grid)
        noise = np.random.default_rng([self.seed, self.used]).normal(size=(8, len(drive)))
        return Trace(
            stimulus.grid,
            drive,
            {Observable.CURRENT: CONDUCTANCE * drive + 1e-12 * noise},
            np.ones(8),
            warnings=(self.warning.format(self.used),) if self.warning else (),
        )


def sweep(points=6, **keys):
    keys = {"amplitude": 0.05, "frequency": np.arange(1.0, points + 1), "repeats": 8} | keys
    return Sine(**keys)


def assert_same_points(found, expected):
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        assert (one.stimulus, one.labels, one.reached) == (
            other.stimulus,
            other.labels,
            other.reached,
        )
        assert one.trace.batches.keys() == other.trace.batches.keys()
        for name, values in vars(one.trace).items():
            np.testing.assert_equal(values, getattr(other.trace, name))


if __name__ == "__main__":
    out, points, delay, *size_limit = sys.argv[1:]
    if size_limit:
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (int(size_limit[0]),) * 2)
    # Rewriting the HDF5 file for half of the time lets kills land there too.
    writing._REFRESH_INTERVAL, writing._REFRESH_SHARE = 0.0, 1.0
    run_experiment(
        sweep(int(points)),
        Resistor(delay=float(delay)),
        Path(out),
        resume=True,
        progress=lambda done, expected: print(done, flush=True),
    )
