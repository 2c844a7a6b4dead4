"""Import traces with known nuisances, and count how often the result is right or warned of.

Run `python -m validation.nuisances [--cases N] [--seed S] [WORD]`; a word picks the rows that hold
it. A case passes if the truth is within two stated errors, or a warning names one of its causes.
The exit code is 1 if under 90 % of a row pass, or over 5 % of clean data get any such warning.
"""

import argparse
import re
import sys
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nanotwin
from validation.nuisance_traces import Case, pulse_case, sine_case

Maker = Callable[[np.random.Generator, Collection[str]], Case]

# The words by which a warning names a cause, as opposed to a remedy.
CAUSES = {
    "mains": "from the mains",
    "mains on a harmonic": "from the mains",
    "drift": "drift or a slow|noise and drift",
    "1/f noise": "slow noise",
    "another tone": "changes during the trace",
    "clipping": "looks clipped",
    "stray": "(?i)stray capacitance",
    "amplifier": "amplifier bandwidth|slow amplifier",
}
_SLOW = ("mains", "offset", "drift", "1/f noise")
_CHAIN = ("stray", "amplifier")
_COMMON = [
    (),
    *[(one,) for one in (*_SLOW, "clipping", *_CHAIN)],
    _CHAIN,
    ("stray", "stated"),
    ("amplifier", "stated"),
    (*_CHAIN, "stated"),
    (*_CHAIN, "stated", "wrongly"),
    _SLOW,
    (*_SLOW, *_CHAIN),
    (*_SLOW, *_CHAIN, "stated"),
    (*_SLOW, *_CHAIN, "clipping"),
    (*_SLOW, *_CHAIN, "clipping", "stated"),
]
ROWS: dict[str, tuple[Maker, list[tuple[str, ...]]]] = {
    "sine": (sine_case, [*_COMMON, ("mains on a harmonic",)]),
    "pulses": (pulse_case, [*_COMMON, ("blanking",), (*_SLOW, *_CHAIN, "blanking")]),
}


class Outcome(NamedTuple):
    """How far each metric is from its truth in errors, and which warnings there were."""

    pulls: dict[str, float]
    names_a_cause: bool
    names_any: bool


def outcome(case: Case, nuisances: Collection[str], path: Path) -> Outcome:
    """Save a case as a NumPy file, import it, and judge the result."""
    columns = {"t (s)": case.time, "U0 (V)": case.drive, "I (A)": case.current}
    np.savez(path, **columns)
    result = nanotwin.import_data(path, controls="0", temperature="4.2 K", **case.options)
    point, pulls = result.points[0], {}
    for name, truth in case.truth.items():
        key = f"corrected_{name}" if f"corrected_{name}" in point else name
        pulls[name] = (point[key] - truth) / point[f"{key}_error"]
    text = " ".join(result.warnings)
    named = {cause for cause, words in CAUSES.items() if re.search(words, text)}
    return Outcome(pulls, not named.isdisjoint(nuisances), bool(named))


def outcomes(make: Maker, nuisances: tuple[str, ...], cases: int, seed: int) -> list[Outcome]:
    """Return the outcomes of so many random cases."""
    with tempfile.TemporaryDirectory() as folder:
        path, salt = Path(folder) / "trace.npz", list("".join(nuisances).encode())
        generators = (np.random.default_rng([seed, number, *salt]) for number in range(cases))
        return [outcome(make(random, nuisances), nuisances, path) for random in generators]


def report(title: str, found: list[Outcome], is_clean: bool) -> bool:
    """Print a row, and return whether it meets the targets."""
    warned = np.array([one.names_any if is_clean else one.names_a_cause for one in found])
    cells, is_met = [], not is_clean or warned.mean() <= 0.05
    for name in found[0].pulls:
        covered = np.array([abs(one.pulls[name]) <= 2 for one in found])
        passed = covered if is_clean else covered | warned
        cells.append(f"{name} {passed.mean():4.0%} ({covered.mean():4.0%} within two errors)")
        is_met &= passed.mean() >= 0.9
    verdict = "ok  " if is_met else "FAIL"
    print(verdict, *cells, f"warned {warned.mean():4.0%}", title, sep="  ", flush=True)
    return bool(is_met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("word", nargs="?", default="")
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    verdicts = [
        report(title, outcomes(make, nuisances, options.cases, options.seed), not nuisances)
        for name, (make, rows) in ROWS.items()
        for nuisances in rows
        if options.word in (title := f"{name}: {', '.join(nuisances) or 'clean'}")
    ]
    return 0 if verdicts and all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
