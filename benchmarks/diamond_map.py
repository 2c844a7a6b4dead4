"""The cost of a map of Coulomb diamonds on the twin, and how well it matches the exact one.

Run `python -m benchmarks.diamond_map [SIDE]`. The target for 200 x 200 points is 2 minutes and
1 GB on two cores, with the record written, read again and analysed.
"""

import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import nanotwin
from tests.everyday.transistor import exact_current

ROOT = Path(__file__).resolve().parents[1]


def main(side: int) -> None:
    twin = nanotwin.load_device(ROOT / "examples" / "twin_transistor.toml")
    example = nanotwin.load_experiment(ROOT / "examples" / "diamonds.toml")

    def sweep(points: int) -> nanotwin.Experiment:
        spans = [{"start": axis.values[0], "stop": axis.values[-1]} for axis in example.axes]
        pairs = zip(example.axes, spans, strict=True)
        return example.replace(
            axes=[axis.replace(values=span | {"points": points}) for axis, span in pairs]
        )

    # Loading or compiling the kernel is no part of the map.
    nanotwin.run(sweep(2), twin)
    with TemporaryDirectory() as folder:
        path, started = Path(folder, "map.h5"), (time.process_time(), time.perf_counter())
        nanotwin.run(sweep(side), twin, path)
        measured = time.process_time()
        rows = nanotwin.open_run(path).points
        cpu, wall = time.process_time() - started[0], time.perf_counter() - started[1]
        size = path.stat().st_size
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{len(rows):,} points: {cpu:.1f} s of CPU ({measured - started[0]:.1f} s to measure and")
    print(f"store), {wall:.1f} s by the clock, {memory:.2f} GB, a record of {size / 1e6:.0f} MB")
    exact = np.array([exact_current(row.voltages["S"], row.voltages["G"]) for row in rows])
    found, errors = np.array([[row.current, row.current_error] for row in rows]).T
    pulls = (found - exact) / errors
    flows = np.abs(exact) > 10 * errors
    print(f"Where a current flows ({flows.mean():.0%} of the map), it misses the exact one by")
    print(
        f"{pulls[flows].std():.2f} errors (rms); {np.mean(abs(pulls) < 3):.1%} of all are within 3"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
