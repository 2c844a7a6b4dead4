"""How often a jump of five errors is found, and how often a steady chip is called unstable.

Run `python -m validation.stability [RUNS] [WORD]`; a word picks the cases that hold it.
The chip is a resistor with Gaussian noise. The jump
comes at a random point, and its size is five standard errors of an ordinary point there.
"""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from nanotwin import (
    DC,
    Capabilities,
    ControlSweep,
    Experiment,
    Point,
    Request,
    Survey,
    Sweep,
    Trace,
    Twin,
    load_device,
    run,
)
from protocols.analysis.stability import check_stability, is_reference
from protocols.trace import pool

JUMP, LEAST_FOUND, MOST_ALARMS = 5.0, 0.9, 0.05
# The noise of one repeat's mean, in A.
NOISE = 1e-13


def cases(repeats: int) -> dict[str, Experiment]:
    def bias(points: int) -> dict[str, object]:
        return {"start": -0.05, "stop": 0.05, "points": points}

    def there_and_back(points: int, lines: int = 1) -> Sweep:
        gate = {"electrode": "U1", "values": np.arange(lines) / 100}
        return Sweep(axes=[gate, {"electrode": "U0", "values": bias(points), "back": True}])

    survey = partial(Survey, range=0.05)
    sines = partial(ControlSweep, amplitude=0.05, frequency=10.0, control_range=0.01)
    experiments = {
        "dc, 10 points, 2 references": DC(bias=bias(10), reference_every=50),
        "dc, 20 points, 5 references": DC(bias=bias(20), reference_every=5),
        "survey, 1,000 points, 21 references": survey(points=1000, reference_every=50),
        "survey, 1,000 points, 201 references": survey(points=1000, reference_every=5),
        "control_sweep, 20 sets, 3 references": sines(configurations=20, reference_every=10),
        "sweep, 10 up and down, no reference": there_and_back(10),
        "sweep, 40 up and down, no reference": there_and_back(40),
        "sweep, 250 up and down, no reference": there_and_back(250),
        "map, 12 lines of 20 up and down": there_and_back(20, lines=12),
    }
    return {name: each.replace(repeats=repeats) for name, each in experiments.items()}


def measured(request: Request, jump: float, is_uneven: bool, random: np.random.Generator) -> Point:
    """Return a point whose mean or fundamental is off by `jump` times its noise of one repeat."""
    stimulus = request.stimulus
    drive = stimulus.drive.mean(stimulus.grid)
    noise = NOISE * (0.3 + 60 * np.abs(drive).max() if is_uneven else 1.0)
    # A fundamental carries the noise of the mean times the root of two.
    shape = np.ones(1) if len(drive) == 1 else drive / 0.05 * 2**0.5
    scatter = random.normal(size=(stimulus.repeats, len(drive))) * len(drive) ** 0.5
    batches, weights = pool(1e-9 * drive + noise * (jump * shape + scatter), np.ones(len(scatter)))
    trace = Trace(stimulus.grid, drive, {stimulus.roles.read: batches}, weights)
    return Point(stimulus, trace, request.labels)


def share_of_alarms(
    requests: Sequence[Request], jump: float, is_uneven: bool, runs: int, seed: int
) -> float:
    random, alarms = np.random.default_rng(seed), 0
    # Points whose setting occurs once take no part in the check.
    settings = [request.stimulus.voltages for request in requests]
    watched = {request.stimulus.voltages for request in requests if is_reference(request)}
    taking_part = [index for index, each in enumerate(settings) if not watched or each in watched]
    for moment in random.integers(1, len(requests), runs):
        points = [
            measured(requests[index], jump * (index >= moment), is_uneven, random)
            for index in taking_part
        ]
        alarms += check_stability(points).stable is False
    return alarms / runs


def alarms_on_the_twin(runs: int) -> float:
    """Return the share of false alarms with counted electrons, and averaging to a precision."""
    transistor = load_device(Path(__file__).parents[1] / "examples" / "twin_transistor.toml")
    axis = {"electrode": "S", "values": np.linspace(0.0, 0.045, 10), "back": True}
    sweep = Sweep(input="S", output="D", axes=[axis], reference_every=10)
    twins = (Twin(transistor.description, seed=seed, workers=1) for seed in range(runs))
    return sum(run(sweep, twin).summary.stable is False for twin in twins) / runs


def main(runs: int, word: str) -> int:
    print(f"{runs} runs in each cell: jumps found / false alarms, in %")
    print(f"{'':40}{'2 repeats':>14}{'3':>14}{'8':>14}{'32':>14}{'8, uneven':>14}")
    failed, columns = False, [(2, False), (3, False), (8, False), (32, False), (8, True)]
    for row, name in enumerate(cases(8)):
        if word not in name:
            continue
        print(f"{name:40}", end="", flush=True)
        for repeats, is_uneven in columns:
            requests = next(cases(repeats)[name].plan(Capabilities()))
            found, alarms = (
                share_of_alarms(
                    requests, jump / repeats**0.5, is_uneven, runs, 100 * row + repeats + is_uneven
                )
                for jump in (JUMP, 0.0)
            )
            is_short = found < LEAST_FOUND or alarms >= MOST_ALARMS
            failed |= is_short
            print(f"{100 * found:7.1f} /{100 * alarms:4.1f}{'!' if is_short else ' '}", end="")
        print(flush=True)
    if word in "twin":
        alarms = alarms_on_the_twin(runs)
        failed |= alarms >= MOST_ALARMS
        print(f"A steady twin, in and out of blockade: {100 * alarms:.1f} % false alarms")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 200, "".join(sys.argv[2:])))
