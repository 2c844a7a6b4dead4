"""The kernel beside the published algorithm, on a sine drive.

    python -m benchmarks.kernel [CASE ...]

Set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx2,+fma to limit both to AVX2.
"""

import sys
import time
from typing import NamedTuple

import numpy as np

from benchmarks.baseline import baseline_harmonics, fourier_basis
from protocols.signals import Sinusoid
from protocols.stimulus import Observable, Stimulus
from twin.device import Twin

HARMONICS = 9
SLICES = 40
TIMING_WINDOW = 0.5  # s


class Case(NamedTuple):
    lattice: int
    frequency: float
    temperature: float
    periods: int
    repeats: int
    control_sets: int


CASES = {
    "L9": Case(9, 26e6, 0.1, 100, 32, 8),
    "L15": Case(15, 8.4e6, 0.1, 40, 32, 4),
    "4.2K": Case(9, 26e6, 4.2, 100, 32, 4),
    "77K": Case(9, 26e6, 77.0, 5, 16, 3),
    "L3": Case(3, 162e6, 0.1, 1000, 32, 8),
    "L47": Case(47, 1e6, 0.1, 5, 4, 3),
}


def stimuli(case: Case, threshold: float) -> list[Stimulus]:
    drive = Sinusoid(2 * threshold, case.frequency)
    edges = np.linspace(0, 1 / case.frequency, SLICES + 1)
    dropped = case.periods // 5
    counts = {"settle_cycles": dropped, "cycles": case.periods - dropped, "repeats": case.repeats}
    controls = np.random.default_rng(1).uniform(-2, 2, (case.control_sets, 6)) * threshold
    return [Stimulus.on_input(drive, edges, levels, **counts) for levels in controls]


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


def summary(ratios: np.ndarray, digits: int = 1) -> str:
    """Return the geometric mean over control sets, with its standard error."""
    logs = np.log(ratios)
    mean = np.exp(logs.mean())
    return f"{mean:6.{digits}f} +/- {mean * logs.std(ddof=1) / np.sqrt(len(logs)):4.{digits}f}"


def compare(name: str, case: Case) -> None:
    twin = Twin(temperature=case.temperature, network={"lattice": case.lattice}, workers=1)
    played = stimuli(case, twin.electrostatics.threshold)
    warm_up = played[0].replace(cycles=1, settle_cycles=0, repeats=1)
    twin.acquire(warm_up)
    baseline_harmonics(twin, warm_up, HARMONICS, 0)
    rows, clock = [], time.process_time
    for seed, stimulus in enumerate(played):
        trace, before = twin.acquire(stimulus), mean_time(twin, stimulus)
        theirs, baseline = timed(clock, baseline_harmonics, twin, stimulus, HARMONICS, seed)
        ours = (before + mean_time(twin, stimulus)) / 2
        _, shortcut = timed(clock, baseline_harmonics, twin, stimulus, HARMONICS, seed, True)
        mine = trace.batches[Observable.CURRENT] @ fourier_basis(SLICES, HARMONICS)
        variances = mine.var(axis=0, ddof=1), theirs.var(axis=0, ddof=1)
        misfit = abs(mine.mean(axis=0) - theirs.mean(axis=0)) ** 2 * len(mine) / sum(variances)
        gain, gain_first = (
            variances[1].sum() / variances[0].sum(),
            variances[1][0] / variances[0][0],
        )
        step = ours / trace.details["steps"] * 1e9
        rows.append((baseline / ours, gain, gain_first, shortcut / ours, step, misfit.mean()))
    speed, gain, gain_first, against_shortcut, step, misfit = np.array(rows).T
    print(
        f"{name:6} {summary(speed)} {summary(speed * gain)} {summary(speed * gain_first)} "
        f"{summary(against_shortcut)} {summary(step)} {misfit.mean():7.2f}"
    )


def two_cores() -> None:
    ratios = []
    twins = [Twin(workers=workers) for workers in (1, 2)]
    played = stimuli(CASES["L9"]._replace(repeats=512), twins[0].electrostatics.threshold)
    twins[0].acquire(played[0])
    for stimulus in played * 3:
        one, two = (timed(time.perf_counter, twin.acquire, stimulus)[1] for twin in twins)
        ratios.append(one / two)
    print(f"two cores over one, L9: {summary(np.array(ratios), 2)}")


def main() -> None:
    titles = ("per trajectory", "equal error", "same, A_1 only", "vs shortcut", "ns a step")
    print("case  ", *(f"{title:>15}" for title in titles), "chi^2/n")
    for name in sys.argv[1:] or [*CASES, "cores"]:
        two_cores() if name == "cores" else compare(name, CASES[name])


if __name__ == "__main__":
    main()
