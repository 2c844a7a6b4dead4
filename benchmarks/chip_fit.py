"""Fit every element of two stored chips, and predict points that the fit never saw.

Run `python -m benchmarks.chip_fit [lattice] [scattered] [--budget S] [--workers N] [--keep DIR]`.
Each chip has 1,000 points within 50 mV at 4.2 K, from a simulator that shares no code with
nanotwin; the fit starts from a 5 x 5 lattice. The exit code is 1 if a limit is passed.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np

import nanotwin
from benchmarks.regression import GaussianProcess
from calibration.per_element.assessment import miss_error_of, miss_of
from calibration.per_element.fit import DEFAULT_BUDGET
from protocols.arrays import Floats

CHIPS = Path(__file__).parent / "chips"
LARGEST_MISS = {
    "lattice": {"unseen": 0.055, "far": 0.05},
    "scattered": {"unseen": 0.085, "far": 0.1},
}
MOST_CPU, MOST_MEMORY = 600.0, 2e9
"""Five minutes of two cores in s, and bytes."""


def columns(name: str) -> Floats:
    """Return U0 to U6 in mV, the temperature, and the current and any error in pA."""
    return np.loadtxt(CHIPS / f"{name}.csv", delimiter=",", skiprows=1)


def measure(chip: str, options: argparse.Namespace) -> bool:
    """Print the misses of one chip, and return whether all are within their limits."""
    start = nanotwin.Twin(seed=options.seed, network={"lattice": 5})
    out = options.keep and options.keep / f"{chip}.toml"
    cpu, wall = time.process_time(), time.perf_counter()
    fitted = nanotwin.calibrate(
        CHIPS / f"{chip}.csv",
        start,
        out,
        per_element=True,
        budget=options.budget,
        workers=options.workers,
    )
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"{chip}: {cpu:.0f} s of CPU, {wall:.0f} s on the clock, {memory / 1e9:.2f} GB\n{fitted}")
    if out:
        fitted.save_report(out.with_suffix(".html"))
    table = columns(chip)
    process = GaussianProcess(table[:, :7], table[:, 8], table[:, 9])
    passed = cpu <= MOST_CPU and memory <= MOST_MEMORY
    for part, limit in LARGEST_MISS[chip].items():
        table = columns(f"{chip}_{part}")
        found = nanotwin.predict(CHIPS / f"{chip}_{part}.csv", fitted.twin, workers=options.workers)
        measured = table[:, 8] * 1e-12
        miss = miss_of(found.current, measured)
        covered = np.mean(np.abs(found.current - measured) <= 2 * found.current_error)
        print(
            f"  {part:6}: miss {miss:.3f} +- {miss_error_of(found.current, measured):.3f} "
            f"(limit {limit}), {covered:.0%} within two errors; "
            f"Gaussian process {miss_of(process(table[:, :7]), table[:, 8]):.3f}",
            flush=True,
        )
        passed &= miss <= limit
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chips", nargs="*", default=list(LARGEST_MISS))
    parser.add_argument("--budget", type=float, default=DEFAULT_BUDGET, help="in s of one core")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the twins and their reports")
    options = parser.parse_args()
    return int(not all([measure(chip, options) for chip in options.chips]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
