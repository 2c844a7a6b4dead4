"""The twin beside that of an earlier commit, on the cases of `benchmarks.kernel`.

    python -m benchmarks.released [CASE ...] [--commit 707a01b] [--runs 3]

Each version plays on one core, in a process of its own, and the two take turns. A figure is our CPU
time over theirs: the median over the runs, with the lowest and the highest in brackets.
"""

import argparse
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

PROJECT = Path(__file__).parents[1]
TITLES = ("per trajectory", "equal error", "same, A_1 only", "chi^2/n")
# Short turns, taken until each version has had this long, even out a busy host.
TIMING_WINDOW = 0.3  # s


def look_first_in(folder: str) -> None:
    sys.path.insert(0, folder)


@cache
def prepared(name: str):
    # Imported late, once the process has been told which version it is.
    from benchmarks.kernel import CASES, stimuli
    from twin.device import Twin

    case = CASES[name]
    twin = Twin(temperature=case.temperature, network={"lattice": case.lattice}, workers=1)
    first = stimuli(case, twin.electrostatics.threshold)[0]
    twin.acquire(first.replace(cycles=1, settle_cycles=0, repeats=1))
    return case, twin


def play(name: str, number: int, draw: int) -> tuple[float, np.ndarray]:
    """Return the CPU time of one control set, and the harmonics of its batches."""
    from benchmarks.kernel import harmonics_of, stimuli

    case, twin = prepared(name)
    stimulus = stimuli(case, twin.electrostatics.threshold, draw)[number]
    start = time.process_time()
    trace = twin.acquire(stimulus)
    return time.process_time() - start, harmonics_of(trace)


def one_set(versions: list[ProcessPoolExecutor], name: str, number: int, run: int) -> list[float]:
    """Return the figures of `TITLES`."""
    from benchmarks.kernel import misfit, variances

    times, harmonics, draw = np.zeros(2), ([], []), 1000 * run
    while times.min() < TIMING_WINDOW:
        for index, version in enumerate(versions):
            # Each has its own random numbers, so that the difference of their means is a test.
            draw += 1
            seconds, batches = version.submit(play, name, number, draw).result()
            times[index] += seconds
            harmonics[index].extend(batches)
    ours, theirs = map(np.array, harmonics)
    slower = times[0] / times[1]
    return [slower, *(slower * variances(ours) / variances(theirs)), misfit(ours, theirs)]


def main() -> None:
    from benchmarks.kernel import CASES, over_sets, print_row, print_titles

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--commit", default="707a01b")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    archive = subprocess.check_output(
        ["git", "archive", options.commit, "twin", "protocols"], cwd=PROJECT
    )
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(earlier, filter="data")
        fresh = multiprocessing.get_context("spawn")
        with (
            ProcessPoolExecutor(1, fresh, look_first_in, (str(PROJECT),)) as ours,
            ProcessPoolExecutor(1, fresh, look_first_in, (earlier,)) as theirs,
        ):
            print_titles(TITLES)
            for name in options.cases or CASES:
                sets = range(CASES[name].control_sets)
                runs = [
                    over_sets([one_set([ours, theirs], name, number, run) for number in sets])
                    for run in range(options.runs)
                ]
                print_row(name, runs, digits=2)


if __name__ == "__main__":
    main()
