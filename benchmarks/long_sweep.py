"""Time and peak memory of `run` and `show` for 1,000 and 10,000 control sets. POSIX only.

Each point is averaged briefly, so that storing and analysing weigh as much as they can. The control
range is narrow, so that the fundamentals still stand clear of the noise and count in V_eff.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SWEEP = """
protocol = "control_sweep"
frequency = "26 MHz"
configurations = {}
control_range = "1 threshold"
repeats = 32
periods = 2
settle_periods = 2
"""
BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def measure(*arguments: object) -> tuple[float, float, float]:
    """Return the wall seconds, CPU seconds and peak MB of one nanotwin command."""
    command = [sys.executable, "-m", "nanotwin", *map(str, arguments), "--json"]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {' '.join(command)}")
    megabytes = usage.ru_maxrss * BYTES_PER_RSS_UNIT / 1e6
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes


def main() -> None:
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        # The first sweep only makes sure that the kernel is compiled.
        for size in (10, 1_000, 10_000):
            experiment, record = Path(folder, f"{size}.toml"), Path(folder, f"{size}.h5")
            experiment.write_text(SWEEP.format(size), encoding="utf-8")
            runs[size] = measure("run", experiment, "--out", record)
            for name, (wall, cpu, peak) in (("run", runs[size]), ("show", measure("show", record))):
                print(f"{name:4} {size:6,} sets: {wall:6.1f} s, {cpu:6.1f} s CPU, {peak:4.0f} MB")
        print(f"record of 10,000 sets: {record.stat().st_size / 1e6:.0f} MB")
    wall, cpu, _ = (long / short for long, short in zip(runs[10_000], runs[1_000], strict=True))
    print(f"10,000 against 1,000: {wall:.1f} x the time, {cpu:.1f} x the CPU time")


if __name__ == "__main__":
    main()
