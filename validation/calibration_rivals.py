"""Fit data that leave rival solutions, make the measurement that the fit names, and fit again.

Run `python -m validation.calibration_rivals [--seeds N] [--budget SECONDS] [RECORD ...]`. The
records are slow sines and pulses at grounded controls, from a 3 x 3 lattice with C_ij = 1.9 aF,
C_i = 0.45 aF and R = 60 MOhm at 4.2 K; without any, they are simulated. The exit code is 1 if a
fit misses the truth by over three errors, or if the named measurement leaves C_i open.
"""

import argparse
import sys
from pathlib import Path

import nanotwin
from instruments.chain import ChainSettings, SignalChain
from nanotwin.calibrated import CalibrationResult

TRUTH = {"junction_capacitance": 1.9e-18, "substrate_capacitance": 0.45e-18, "resistance": 60e6}
TOLERANCE = 0.02


def hidden_chip(seed: int) -> nanotwin.Twin:
    return nanotwin.Twin(seed=seed, temperature=4.2, network={"lattice": 3, **TRUTH}, workers=1)


def grounded_records() -> list[nanotwin.Result]:
    chip = SignalChain(hidden_chip(100), ChainSettings(noise=5e-14))
    sines = nanotwin.Sine(amplitude=[0.04, 0.06, 0.085], frequency=17, precision=0.003)
    pulses = nanotwin.PairedPulse(amplitude=0.06, width=0.01, wait=[0.001, 0.01, 0.03], repeats=32)
    return [nanotwin.run(experiment, chip) for experiment in (sines, pulses)]


def holds_truth(result: CalibrationResult) -> bool:
    print(f"    {result!r}, {len(result.rivals)} rivals", flush=True)
    found = result.parameters
    return all(abs(found[name].value - at) < 3 * found[name].error for name, at in TRUTH.items())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--budget", type=float, default=20.0)
    options = parser.parse_args()
    data, failures = options.records or grounded_records(), 0
    for seed in range(options.seeds):
        print(f"seed {seed}")
        start = nanotwin.Twin(seed=seed, network={"lattice": 3})
        first = nanotwin.calibrate(data, start, budget=options.budget, tolerance=TOLERANCE)
        failures += not holds_truth(first)
        if first.next_measurement is None:
            continue
        curves = nanotwin.run(first.next_measurement, hidden_chip(200 + seed))
        more = [*data, curves]
        second = nanotwin.calibrate(more, start, budget=options.budget, tolerance=TOLERANCE)
        is_decided = second.parameters["substrate_capacitance"].constrained and second.fits
        failures += not (holds_truth(second) and is_decided)
    print(f"{failures} failures")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
