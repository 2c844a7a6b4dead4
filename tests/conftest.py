"""`pytest --shift-seeds N` gives every seed other noise, to find tests that pass by luck."""

import sys

import numpy as np
import pytest

# Here a seed names a chip or a list of voltages, which is the case under test and not its noise.
DRAW_THE_CASE = (
    "twin.layout",
    "twin.network",
    "protocols.experiments.control_sweep",
    "protocols.experiments.survey",
    "protocols.tuning.sequences",
)


def pytest_addoption(parser):
    parser.addoption("--shift-seeds", type=int, default=0, metavar="N", help="draw other noise")


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "pinned_seed: compares with numbers that another process or version drew"
    )
    if shift := config.getoption("--shift-seeds"):
        shift_seeds(shift)


def pytest_runtest_setup(item):
    if item.config.getoption("--shift-seeds") and item.get_closest_marker("pinned_seed"):
        pytest.skip("seeds are shifted in this process only")


def shift_seeds(shift):
    default_rng = np.random.default_rng

    def shifted(seed):
        is_number = isinstance(seed, int | np.integer | list | tuple)
        return [seed, 7919, shift] if is_number else seed

    def shifted_rng(seed=None):
        caller = sys._getframe(1).f_globals.get("__name__", "")
        return default_rng(seed if caller.startswith(DRAW_THE_CASE) else shifted(seed))

    class ShiftedSequence(np.random.SeedSequence):
        def __init__(self, entropy=None, **spawned):
            super().__init__(entropy if spawned else shifted(entropy), **spawned)

    np.random.default_rng, np.random.SeedSequence = shifted_rng, ShiftedSequence
