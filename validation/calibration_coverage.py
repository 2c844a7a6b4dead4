"""Calibrate many hidden 3 x 3 twins, and count how often the 95 % intervals hold the truth.

Run `python -m validation.calibration_coverage [--truths N] [--budget SECONDS]`. Each fit starts a
factor of three from its truth in every parameter, in a random direction. The exit code is 1 if
so few intervals hold that the chance of it is below 1 %.
"""

import argparse
import math
import sys

import numpy as np
from scipy.stats import binom

import nanotwin

RANGES = {
    "junction_capacitance": (1.2e-18, 3e-18),
    "substrate_capacitance": (0.3e-18, 1e-18),
    "resistance": (15e6, 100e6),
}
LEVEL, REACH = 0.95, 1.96


def one_fit(number: int, budget: float) -> tuple[list[float], bool]:
    """Return each parameter's deviation in standard errors, and the verdict."""
    generator = np.random.default_rng(number)
    truth = {name: math.exp(generator.uniform(*np.log(span))) for name, span in RANGES.items()}
    start = {name: value * 3.0 ** generator.choice([-1, 1]) for name, value in truth.items()}
    chip = nanotwin.Twin(seed=number, temperature=4.2, network={"lattice": 3, **truth}, workers=1)
    controls = [np.zeros(6), *generator.uniform(-0.07, 0.07, (2, 6))]
    sweep = nanotwin.DC(bias=np.linspace(-0.11, 0.13, 6), controls=controls, hold=0.1, repeats=16)
    guess = nanotwin.Twin(seed=1000 + number, network={"lattice": 3, **start})
    result = nanotwin.calibrate(nanotwin.run(sweep, chip), guess, budget=budget, workers=1)
    found = result.parameters
    pulls = [(found[name].value - value) / found[name].error for name, value in truth.items()]
    columns = (
        f"{found[name].value / value - 1:+7.1%} +/- {found[name].error / value:6.1%}"
        for name, value in truth.items()
    )
    print(f"{number:3}", *columns, f"{result.reduced_chi_square:6.2f}", result.fits, sep="  ")
    # An infinite error holds any truth, and so proves nothing.
    known = [math.isfinite(found[name].error) for name in truth]
    return np.where(known, pulls, np.nan).tolist(), result.fits


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=20)
    parser.add_argument("--budget", type=float, default=10.0)
    options = parser.parse_args()
    print("truth, then miss and error of C_ij, C_i and R, reduced chi-square, fits")
    results = [one_fit(number, options.budget) for number in range(options.truths)]
    pulls = np.array([pulls for pulls, _ in results])
    for name, column in zip(RANGES, pulls.T, strict=True):
        print(
            f"{name}: {np.sum(np.abs(column) < REACH)} of {np.isfinite(column).sum()} intervals "
            f"hold the truth; rms deviation {np.sqrt(np.nanmean(column**2)):.2f} errors"
        )
    held, count = int(np.sum(np.abs(pulls) < REACH)), int(np.isfinite(pulls).sum())
    print(f"all: {held} of {count}; {pulls.size - count} parameters unconstrained")
    print(f"verdict true in {sum(fits for _, fits in results)} of {len(results)}")
    return int(binom.cdf(held, count, LEVEL) < 0.01)


if __name__ == "__main__":
    sys.exit(main())
