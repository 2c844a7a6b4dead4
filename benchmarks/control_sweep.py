"""Time control sweeps of the default twin that choose their own averaging.

Run ``python -m benchmarks.control_sweep [--sets N] [--ranges 2 5] [--workers N]``. With ``--pairs``
it compares sweeps instead, and prints how far pairing cuts the error of their ratios.
"""

import argparse
import math
import tempfile
from pathlib import Path

import nanotwin
from benchmarks.long_sweep import measure
from protocols.units import format_quantity

SWEEP = """
protocol = "control_sweep"
frequency = "26 MHz"
configurations = {sets}
control_range = "{reach:g} thresholds"
"""


def time_sweep(experiment: Path, workers: int | None) -> None:
    """Print the cost of the whole command, its forecast, and the precision that it reached."""
    record = experiment.with_suffix(".h5")
    foreseen = nanotwin.estimate(experiment, workers=workers).expected_duration
    threads = ("--workers", workers) if workers else ()
    wall, cpu, _ = measure("run", experiment, "--out", record, *threads)
    result = nanotwin.open_run(record)
    summary = result.summary
    periods = sum(trace.weights.sum() for trace in result.traces) / len(result.traces)
    print(f"  {wall:.0f} s, {cpu:.0f} s of CPU; the forecast was {foreseen:.0f} s")
    print(f"  {periods:,.0f} periods a set; radius {summary['radius']:.3f}")
    for key in ("effective_volume", "noise_share", "noise_excess"):
        print(f"  {key} {format_quantity(summary[key], '', summary[f'{key}_error'])}", flush=True)


def compare_in_pairs(path: Path, workers: int | None) -> None:
    """Print the paired and the unpaired error of each V_eff over that of the default twin."""
    sweep, twin = nanotwin.load_experiment(path), nanotwin.Twin(workers=workers)
    disorder = {"contrast": 4, "fraction": 1 / 3, "seed": 1}
    cases = {
        "default": (sweep, twin),
        "other noise": (sweep, nanotwin.Twin(seed=1, workers=workers)),
        "20 MHz": (sweep.replace(frequency="20 MHz"), twin),
        "disordered": (sweep, nanotwin.Twin(network={"disorder": disorder}, workers=workers)),
    }
    runs = {name: nanotwin.run(*case) for name, case in cases.items()}
    first, *others = nanotwin.compare_sweeps(runs).points
    for row in others:
        shares = (one["effective_volume_error"] / one["effective_volume"] for one in (first, row))
        ratio, paired = row["relative_volume"], row["relative_volume_error"]
        print(
            f"  {row['name']}: {ratio:.3f} ± {paired:.3f} paired, "
            f"± {ratio * math.hypot(*shares):.3f} unpaired"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--ranges", type=float, nargs="+", default=[2, 5], help="in thresholds")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--pairs", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for number, reach in enumerate(options.ranges):
            experiment = Path(folder, f"{number}.toml")
            experiment.write_text(SWEEP.format(sets=options.sets, reach=reach), encoding="utf-8")
            print(f"{options.sets} sets within {reach:g} thresholds", flush=True)
            (compare_in_pairs if options.pairs else time_sweep)(experiment, options.workers)


if __name__ == "__main__":
    main()
