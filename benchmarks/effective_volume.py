"""Time V_eff of 1,000 points, and whole control sweeps of 1,000 and 10,000 sets.

Run ``python -m benchmarks.effective_volume``. The sweeps use a 3 x 3 twin and short averages, so
that recording and analysis, whose growth is in question, are a large part of the time. Each runs
in a process of its own, so that its peak memory is its own.
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from protocols.analysis.volume import Cloud, Scale, measure_cloud
from protocols.experiments.control_sweep import ControlSweep
from protocols.runner import run_experiment
from twin.device import Twin


def time_volumes() -> None:
    """Print the time for the radius, V_eff and the noise volume of two kinds of cloud."""
    random = np.random.default_rng(0)
    noise = np.broadcast_to(0.1 * np.eye(8), (1000, 8, 8))
    clouds = {
        "Gaussian": Cloud(random.normal(size=(1000, 8)), noise),
        "heavy-tailed": Cloud(random.standard_t(3, size=(1000, 8)) * 0.6 ** np.arange(8), noise),
    }
    for name, cloud in clouds.items():
        for gamma in (0.5, 1.0, 2.0):
            start = time.perf_counter()
            row = measure_cloud(cloud, Scale.of([cloud], gamma))
            seconds = time.perf_counter() - start
            error = row["integration_uncertainty"] / row["effective_volume"]
            print(f"V_eff of 1,000 {name} points, gamma {gamma}: {error:.2%} in {seconds:.2f} s")


def sweep(configurations: int) -> tuple[float, float, float]:
    """Return the seconds to record and to analyse a sweep, and the peak memory in MB."""
    twin = Twin(network={"lattice": 3}, workers=1)
    experiment = ControlSweep(
        frequency=160e6, control_range="1 threshold", repeats=32, periods=10, settle_periods=2
    )
    run_experiment(experiment.replace(configurations=2), twin, None)  # Loads the kernel.
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        sized = experiment.replace(configurations=configurations)
        record = run_experiment(sized, twin, Path(folder) / "sweep.h5")
        recorded = time.perf_counter()
        if len(record.analysis.points) != configurations:
            raise RuntimeError("The sweep lost points.")
        analysed = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return recorded - start, analysed - recorded, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    """Print all figures."""
    time_volumes()
    totals = []
    for configurations in (1000, 10_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            recording, analysis, memory = pool.submit(sweep, configurations).result()
        totals.append(recording + analysis)
        print(
            f"Sweep of {configurations:,}: {recording:.1f} s to run, {analysis:.1f} s to analyse, "
            f"peak {memory:.0f} MB"
        )
    print(f"10,000 sets take {totals[1] / totals[0]:.1f} x the time of 1,000")


if __name__ == "__main__":
    main()
