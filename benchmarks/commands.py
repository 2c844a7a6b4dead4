"""Wall time and peak memory of whole commands, each in a new process (Linux or macOS).

python -m benchmarks.commands
"""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMAND = (sys.executable, "-m", "nanotwin")
DEMO = Path(__file__).parents[1] / "examples" / "sine.toml"
MEGABYTE = 1e6 if sys.platform == "darwin" else 1e3


def start(*arguments: str | Path) -> subprocess.Popen:
    quiet = subprocess.DEVNULL
    return subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=quiet, stderr=quiet)


def measure(name: str, runs: int, *arguments: str | Path) -> None:
    times, peaks = [], []
    for _ in range(runs):
        began = time.perf_counter()
        _, status, usage = os.wait4(start(*arguments).pid, 0)
        if status:
            raise SystemExit(f"{name} failed")
        times.append(time.perf_counter() - began)
        peaks.append(usage.ru_maxrss / MEGABYTE)
    mean, scatter = statistics.mean(times), statistics.stdev(times)
    print(f"{name:44} {mean:6.2f} +/- {scatter:.2f} s {max(peaks):6.0f} MB")


def written(name: str, text: str) -> str:
    Path(name).write_text(text, encoding="utf-8")
    return name


def sine(frequency: str, keys: str = "") -> str:
    return written("sine.toml", f'protocol = "sine"\nfrequency = "{frequency}"\n{keys}')


def lattice(size: int) -> str:
    return written("twin.toml", f'kind = "twin"\n[network]\nlattice = {size}')


def interrupt() -> None:
    # A shell's background job ignores SIGINT, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    delays = []
    for _ in range(3):
        process = start("run", sine("26 MHz", "repeats = 32\nperiods = 10000000"))
        time.sleep(5)
        began = time.perf_counter()
        process.send_signal(signal.SIGINT)
        process.wait()
        delays.append(time.perf_counter() - began)
    mean, scatter = statistics.mean(delays), statistics.stdev(delays)
    print(f"{'From Ctrl-C to exit':44} {mean:6.2f} +/- {scatter:.2f} s")


def main() -> None:
    start("run", DEMO).wait()
    measure("--help", 5, "--help")
    measure("The demo, compiled", 5, "run", DEMO)
    measure("10 Hz sine to 1 %", 3, "run", sine("10 Hz"))
    for repeats in (32, 100_000):
        keys = f"repeats = {repeats}\nperiods = 1\nsettle_periods = 1"
        measure(
            f"L = 15, {repeats} repeats", 2, "run", sine("8.4 MHz", keys), "--device", lattice(15)
        )
    keys = "repeats = 8\nperiods = 4\nsettle_periods = 1"
    measure("L = 47", 2, "run", sine("1 MHz", keys), "--device", lattice(47))
    interrupt()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
