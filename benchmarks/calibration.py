"""Calibrate a 5 x 5 lattice from the default starting values, and time it.

Run `python -m benchmarks.calibration [TABLE]`. The table is iv_5x5.csv: 96 DC points from an
independent simulator, with C_ij = 1.9 aF, C_i = 0.45 aF and R = 60 MOhm. The exit code is 1 if a
parameter misses its tolerance or the verdict is false.
"""

import sys
import time
from pathlib import Path

import nanotwin
from protocols.units import format_quantity

TABLE = Path(__file__).parents[2] / "shared" / "data" / "iv_5x5.csv"
TARGETS = {
    "junction_capacitance": (1.9e-18, 0.03),
    "substrate_capacitance": (0.45e-18, 0.08),
    "resistance": (60e6, 0.03),
}


def main() -> int:
    table = Path(sys.argv[1]) if len(sys.argv) > 1 else TABLE
    if not table.exists():
        print(f"Skipped: {table.name} was not found; give its path.")
        return 0
    wall, cpu = time.perf_counter(), time.process_time()
    result = nanotwin.calibrate(table, nanotwin.Twin(network={"lattice": 5}))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    passed = result.fits
    for name, (truth, tolerance) in TARGETS.items():
        found = result.parameters[name]
        miss = found.value / truth - 1
        passed &= abs(miss) < tolerance
        value = format_quantity(found.value, found.unit, found.error)
        print(f"{name}: {value}, {miss:+.2%} from the truth (allowed {tolerance:.0%})")
    print(result)
    print(f"{wall:.0f} s of wall time, {cpu:.0f} s of CPU")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
