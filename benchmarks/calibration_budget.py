"""Time comparisons and fits against their budgets.

Run `python -m benchmarks.calibration_budget [CASE ...]` on an idle machine. The exit code is 1 if
the CPU time of a case exceeds 1.5 times its budget, or the cost that it announced instead.
"""

import logging
import sys
import time
from collections.abc import Callable
from pathlib import Path

import nanotwin
from nanotwin.calibrated import CalibrationResult
from nanotwin.compared import ComparisonResult

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "calibration" / "data"
ALLOWED = 1.5

Work = Callable[..., CalibrationResult | ComparisonResult]


def lattice(size: int) -> nanotwin.Twin:
    return nanotwin.Twin(network={"lattice": size})


class Announcements(logging.Handler):
    """Keeps the last cost that was said beforehand."""

    cost = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        self.cost = float(record.getMessage().removeprefix("This will cost about ").split()[0])


def main() -> int:
    cases: dict[str, tuple[Work, Path, nanotwin.Twin | Path, float]] = {
        "compare": (nanotwin.compare, DATA / "lattice.csv", lattice(9), 5.0),
        "island": (nanotwin.calibrate, DATA / "gated_island.csv", DATA / "gated_island.toml", 2.0),
        "lattice": (nanotwin.calibrate, DATA / "lattice.csv", lattice(5), 40.0),
    }
    # The first simulation loads the compiled kernel, which belongs to the start-up.
    nanotwin.compare(ROOT / "examples" / "iv_3x3.csv", lattice(3), budget=0.1)
    passed, logger = True, logging.getLogger("calibration.budget")
    for name in sys.argv[1:] or cases:
        work, data, twin, budget = cases[name]
        logger.addHandler(announced := Announcements())
        started = time.process_time()
        result = work(data, twin, budget=budget)
        seconds = time.process_time() - started
        logger.removeHandler(announced)
        promised = max(budget, announced.cost)
        passed &= seconds < ALLOWED * promised
        print(
            f"{name}: budget {budget:g} s, promised {promised:g} s, counted {result.cost:.1f} s, "
            f"CPU {seconds:.1f} s ({seconds / promised:.2f} of the promise)"
        )
        print(f"    {result!r}\n    {result.points_used}")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
