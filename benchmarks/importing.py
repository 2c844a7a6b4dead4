"""Time and memory of importing ten million samples: python -m benchmarks.importing [SAMPLES]."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SAMPLES = 10_000_000
STEP = 1e-6
FREQUENCY = 137.31
THD = 0.25
_BLOCK = 100_000


def write_trace(path: Path, samples: int) -> None:
    """Write a noisy two-channel trace as a Tektronix scope would."""
    random = np.random.default_rng(1)
    with path.open("w", encoding="ascii") as file:
        file.write(f"Model,MDO3024\nSample Interval,{STEP},{STEP}\nRecord Length,{samples}\n")
        file.write("Vertical Units,V,V\nTIME,CH1,CH2\n")
        for start in range(0, samples, _BLOCK):
            moments = STEP * np.arange(start, min(start + _BLOCK, samples))
            angle = 2 * np.pi * FREQUENCY * moments + 1
            noise = random.normal(0, 0.01, (2, len(moments)))
            channels = noise + np.array([np.sin(angle), np.sin(angle) + THD * np.sin(3 * angle)])
            cells = np.vstack([moments, channels]).T.ravel().tolist()
            file.write("%.7e,%.6e,%.6e\n" * len(moments) % tuple(cells))


def main() -> None:
    """Import the trace in a process of its own, and print what that took."""
    samples = int(float(sys.argv[1])) if len(sys.argv) > 1 else SAMPLES
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace.csv"
        write_trace(path, samples)
        command = [sys.executable, "-m", "nanotwin", "import", str(path), "--json"]
        command += ["--out", str(path.with_suffix(".h5")), "--drive", "CH1", "--output", "CH2"]
        command += ["--gain", "1e9 V/A", "--divider", "25", "--controls", "0"]
        started = time.perf_counter()
        printed = subprocess.check_output([*command, "--temperature", "4.2 K"])
        elapsed = time.perf_counter() - started
        print(f"{samples:,} rows of time and two channels, {path.stat().st_size / 1e6:.0f} MB")
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    point = json.loads(printed)["points"][0]
    print(f"{elapsed:.1f} s ({usage.ru_utime + usage.ru_stime:.1f} s of CPU); the goal is 30 s")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{peak / 1e9:.2f} GB at the peak; the goal is 2 GB")
    print(f"frequency {point['frequency']:.6f} Hz (true {FREQUENCY})")
    print(f"THD {point['thd']:.6f} +/- {point['thd_error']:.6f} (true {THD})")


if __name__ == "__main__":
    main()
