"""The kernel beside the published algorithm, on a sine drive.

    python -m benchmarks.kernel [CASE ...] [--runs 3]

Each figure is the median over the runs, with the lowest and the highest in brackets. A run plays
the same control sets with new random numbers, and takes the geometric mean over them.

Set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx2,+fma to limit both to AVX2.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np

from benchmarks.baseline import baseline_harmonics, fourier_basis
from protocols.signals import Sinusoid
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Trace
from twin.device import Twin

HARMONICS = 9
SLICES = 40
TIMING_WINDOW = 0.5  # s
TITLES = ("per trajectory", "equal error", "same, A_1 only", "ns a step", "chi^2/n")
WIDTH = 22


class Case(NamedTuple):
    lattice: int
    frequency: float
    temperature: float
    periods: int
    repeats: int
    control_sets: int
    control_range: float = 2.0  # thresholds


CASES = {
    "L9": Case(9, 26e6, 0.1, 100, 32, 8),
    "L15": Case(15, 8.4e6, 0.1, 40, 32, 4),
    "L9wide": Case(9, 26e6, 0.1, 50, 32, 4, control_range=5.0),
    "L15wide": Case(15, 8.4e6, 0.1, 20, 32, 3, control_range=5.0),
    "4.2K": Case(9, 26e6, 4.2, 100, 32, 4),
    "77K": Case(9, 26e6, 77.0, 5, 16, 3),
    "L3": Case(3, 162e6, 0.1, 1000, 32, 8),
    "L47": Case(47, 1e6, 0.1, 5, 4, 3),
}


def stimuli(case: Case, threshold: float, run: int = 0) -> list[Stimulus]:
    drive = Sinusoid(2 * threshold, case.frequency)
    edges = np.linspace(0, 1 / case.frequency, SLICES + 1)
    dropped = case.periods // 5
    counts = {"settle_cycles": dropped, "cycles": case.periods - dropped, "repeats": case.repeats}
    widest = case.control_range * threshold
    controls = np.random.default_rng(1).uniform(-widest, widest, (case.control_sets, 6))
    return [Stimulus.on_input(drive, edges, levels, draw=(run,), **counts) for levels in controls]


def timed(clock, function, *arguments):
    start = clock()
    result = function(*arguments)
    return result, clock() - start


def mean_time(twin: Twin, stimulus: Stimulus) -> float:
    """Return the CPU time of an acquisition, averaged for long enough to even out a busy host."""
    start, count = time.process_time(), 0
    while time.process_time() - start < TIMING_WINDOW:
        twin.acquire(stimulus)
        count += 1
    return (time.process_time() - start) / count


def spread(runs: np.ndarray, digits: int = 1) -> str:
    """Return the median over runs, and their range."""
    low, median, high = (f"{value:.{digits}f}" for value in np.percentile(runs, [0, 50, 100]))
    return f"{f'{median} ({low} to {high})':>{WIDTH}}"


def print_titles(titles: tuple[str, ...]) -> None:
    print(f"{'case':8}", *(f"{title:>{WIDTH}}" for title in titles))


def print_row(name: str, runs: list[np.ndarray], digits: int) -> None:
    *ratios, misfits = np.transpose(runs)
    print(f"{name:8}", *(spread(ratio, digits) for ratio in ratios), spread(misfits, 2), flush=True)


def harmonics_of(trace: Trace) -> np.ndarray:
    return trace.batches[Observable.CURRENT] @ fourier_basis(SLICES, HARMONICS)


def variances(batches: np.ndarray) -> np.ndarray:
    """Return the variance of all harmonics together, and that of the first."""
    each = batches.var(axis=0, ddof=1)
    return np.array([each.sum(), each[0]])


def misfit(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return chi^2/n between the mean harmonics of equally many batches."""
    variance = (ours.var(axis=0, ddof=1) + theirs.var(axis=0, ddof=1)) / len(ours)
    return np.mean(abs(ours.mean(axis=0) - theirs.mean(axis=0)) ** 2 / variance)


def over_sets(rows: list[list[float]]) -> np.ndarray:
    """Return the geometric mean of each figure, and the plain mean of the last: the misfit."""
    ratios, misfits = np.split(np.array(rows), [-1], axis=1)
    return np.append(np.exp(np.log(ratios).mean(axis=0)), misfits.mean())


def one_run(twin: Twin, case: Case, run: int) -> np.ndarray:
    """Return the figures of `TITLES`."""
    rows = []
    for number, stimulus in enumerate(stimuli(case, twin.electrostatics.threshold, run)):
        seed = run * case.control_sets + number
        trace, before = twin.acquire(stimulus), mean_time(twin, stimulus)
        theirs, baseline = timed(
            time.process_time, baseline_harmonics, twin, stimulus, HARMONICS, seed
        )
        seconds, ours = (before + mean_time(twin, stimulus)) / 2, harmonics_of(trace)
        speed, step = baseline / seconds, seconds / trace.details["steps"] * 1e9
        equal_error = speed * variances(theirs) / variances(ours)
        rows.append([speed, *equal_error, step, misfit(ours, theirs)])
    return over_sets(rows)


def compare(name: str, case: Case, runs: int) -> None:
    twin = Twin(temperature=case.temperature, network={"lattice": case.lattice}, workers=1)
    first = stimuli(case, twin.electrostatics.threshold)[0]
    warm_up = first.replace(cycles=1, settle_cycles=0, repeats=1)
    twin.acquire(warm_up)
    baseline_harmonics(twin, warm_up, HARMONICS, 0)
    print_row(name, [one_run(twin, case, run) for run in range(runs)], digits=1)


def two_cores(runs: int) -> None:
    twins = [Twin(workers=workers) for workers in (1, 2)]
    played = stimuli(CASES["L9"]._replace(repeats=512), twins[0].electrostatics.threshold)
    twins[0].acquire(played[0])
    gains = []
    for _ in range(runs):
        times = [
            [timed(time.perf_counter, twin.acquire, one)[1] for twin in twins] for one in played
        ]
        one_core, both = np.sum(times, axis=0)
        gains.append(one_core / both)
    print(f"two cores over one, L9: {spread(np.array(gains), 2).strip()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*CASES, "cores"]))
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    print_titles(TITLES)
    for name in options.cases or [*CASES, "cores"]:
        two_cores(options.runs) if name == "cores" else compare(name, CASES[name], options.runs)


if __name__ == "__main__":
    main()
