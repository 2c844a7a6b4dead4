"""The whole loop on the virtual lab: survey a hidden chip, fit it, and predict slow sines.

Run `python -m validation.chip_fit_loop [--chip SEED] [--points N] [--sines N] [--budget S]`.
It prints the predicted THD at random controls beside the one that the emulated rig measures.
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np

import nanotwin
from instruments.virtual import VirtualLab
from validation.chip_fit import (
    RANGE,
    TEMPERATURE,
    add_fit_options,
    element_residuals,
    fit,
    hidden_chip,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chip", type=int, default=100)
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--sines", type=int, default=10)
    add_fit_options(parser)
    options = parser.parse_args()
    controls = (
        np.random.default_rng(options.chip).uniform(-RANGE, RANGE, (options.sines, 6)).round(4)
    )
    sines = [
        nanotwin.Sine(
            amplitude=RANGE, frequency=37, controls=levels, repeats=64, temperature=TEMPERATURE
        )
        for levels in controls.tolist()
    ]
    chip = hidden_chip(options.chip, options.lattice, memory="carried", workers=1)
    with tempfile.TemporaryDirectory() as folder, VirtualLab(chip) as lab:
        rig = Path(folder) / "rig.toml"
        lab.write_rig(rig)
        plan = nanotwin.Survey(points=options.points, range=RANGE, repeats=4)
        survey = nanotwin.run(plan, rig, rig.with_name("survey.h5"))
        measured = [
            nanotwin.run(sine, rig, rig.with_name(f"sine{number}.h5")).points[0]
            for number, sine in enumerate(sines)
        ]
        fitted = fit(survey, options, f"loop_{options.chip}")
    print(fitted)
    if options.chip % 2 == 0:
        off = np.abs(element_residuals(fitted, chip))
        print(f"{np.sum(off <= 2)} of {len(off)} determined elements lie within two errors.")
    print("THD measured      predicted         difference in errors")
    differences, residuals = [], []
    for sine, row in zip(sines, measured, strict=True):
        twin = nanotwin.run(
            sine.replace(repeats=None, precision=0.02, budget=2.0), fitted.twin
        ).points[0]
        differences.append(twin["thd"] - row["thd"])
        residuals.append(differences[-1] / math.hypot(twin["thd_error"], row["thd_error"]))
        both = "    ".join(f"{each['thd']:.3f} +- {each['thd_error']:.3f}" for each in (row, twin))
        print(f"{both}    {residuals[-1]:+.1f}", flush=True)
    relative = np.nanmedian(np.abs(differences) / [row["thd"] for row in measured])
    signed = np.nanmedian(np.divide(differences, [row["thd"] for row in measured]))
    print(
        f"Median difference {relative:.0%} of the measured THD ({signed:+.0%} with its sign); "
        f"{np.sum(np.abs(residuals) <= 2)} of {len(sines)} within two errors."
    )


if __name__ == "__main__":
    main()
