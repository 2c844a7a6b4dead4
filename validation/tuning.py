"""Tune every example task on the 7 x 7 twin, and check the results with ordinary runs.

Run `python -m validation.tuning [TASK...] [--seeds N...] [--lattice L]`. Gates are verified by a
`dc` run and the doubler by a `sine` run, each on a twin with another seed. The exit code is 1 if
one of those fails; the other tasks only report their scores.
"""

import argparse
import itertools
import math
import operator
import sys
import time
from pathlib import Path

import nanotwin
from protocols.units import format_quantity

EXAMPLES = Path(__file__).parent.parent / "examples"
GATES = {
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "nand": lambda first, second: not first & second,
    "nor": lambda first, second: not first | second,
    "xnor": operator.eq,
}
TASKS = (*GATES, "doubler", "rectifier", "harmonics", "waveform", "temporal_xor", "narma2")
READOUTS = (
    "raw",
    "linear_readout",
    "untuned_raw",
    "untuned_linear_readout",
    "input_linear_readout",
    "memoryless",
)


def gate_margin(summary: dict, twin: nanotwin.Twin) -> float:
    """Return the least lead of a true output over a false one in a `dc` run, in standard errors."""
    levels, place = summary["input_levels"], int(summary["second_input"][1]) - 1
    sets = [
        [*summary["controls"][:place], level, *summary["controls"][place + 1 :]] for level in levels
    ]
    rows = nanotwin.run(nanotwin.DC(bias=levels, controls=sets, repeats=128), twin).points
    outputs: dict[bool, list[dict]] = {True: [], False: []}
    for (second, first), row in zip(itertools.product((0, 1), repeat=2), rows, strict=True):
        outputs[bool(GATES[summary["task"]](first, second))].append(row)
    return min(
        (high["current"] - low["current"]) / math.hypot(high["current_error"], low["current_error"])
        for high, low in itertools.product(outputs[True], outputs[False])
    )


def doubling(summary: dict, twin: nanotwin.Twin) -> float:
    """Return A_2 / A_1 in a `sine` run."""
    sine = nanotwin.Sine(
        amplitude=summary["drive_amplitude"],
        frequency=summary["frequency"],
        controls=summary["controls"],
        periods=50,
        repeats=32,
    )
    first, second, *_ = nanotwin.run(sine, twin).points[0]["amplitudes"]
    return second / first


def estimate(summary: dict, key: str) -> str:
    return format_quantity(summary[key], "", summary[f"{key}_error"])


def validate(task: str, seed: int, options: argparse.Namespace) -> bool:
    """Print the result of one search, and return whether its independent check passed."""
    twin, other = (
        nanotwin.Twin(seed=each, network={"lattice": options.lattice}, workers=options.workers)
        for each in (seed, seed + 1000)
    )
    search = nanotwin.load_experiment(EXAMPLES / f"tune_{task}.toml").replace(seed=seed)
    temporal = task in ("temporal_xor", "narma2")
    if temporal:
        search = search.replace(task=search.task.replace(optimise=options.optimise))
    started = time.process_time()
    summary = nanotwin.tune(search, twin).summary
    line = (
        f"{task:12} seed {seed}: {time.process_time() - started:3.0f} s of CPU, score "
        f"{estimate(summary, 'score')} (untuned {estimate(summary, 'untuned_score')}), drift costs "
        f"{estimate(summary, 'drift_sensitivity')}, {'' if summary['reached'] else 'NOT '}reached"
    )
    passed = True
    if task in GATES:
        margin = gate_margin(summary, other)
        passed = margin >= 5
        line += f"; margin {summary['margin']:.0f}, in a dc run {margin:.0f} standard errors"
    elif task == "doubler":
        ratio = doubling(summary, other)
        passed = ratio > 3
        line += f"; A_2 / A_1 = {ratio:.1f} in a sine run"
    elif temporal:
        line += f"; {summary['sequences_averaged']} sequences averaged"
        line += f"; gain over no memory {estimate(summary, 'memory_gain')}"
        for name in READOUTS:
            line += f"\n    {name:24} R^2 {estimate(summary, f'{name}_score')}"
            if task == "temporal_xor":
                line += f", accuracy {estimate(summary, f'{name}_accuracy')}"
    print(line + ("" if passed else "  FAILED"), flush=True)
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--lattice", type=int, default=7)
    parser.add_argument("--optimise", choices=["raw", "readout"], default="raw")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    cases = itertools.product(options.tasks, options.seeds)
    passed = [validate(task, seed, options) for task, seed in cases]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
