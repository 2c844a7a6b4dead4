"""Fit every element of random chips, and test the predictions and their errors on unseen points.

Run `python -m validation.chip_fit [--chips N] [--points N...] [--budget S] [--lattice L]`.
Even chips are lattices and odd ones scattered networks; the fit always starts from a lattice. The
chips are measured with the twin's exact kernel, not with the fit's own. The exit code is 1 unless
85 to 99 % of all unseen points lie within two errors: the stated one, with that of the point added.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nanotwin
from benchmarks.regression import GaussianProcess
from calibration.per_element.assessment import miss_error_of, miss_of
from calibration.per_element.fit import DEFAULT_BUDGET, DEFAULT_MEMBERS
from calibration.per_element.model import Model, wrapped
from nanotwin.per_element_result import PerElementResult
from protocols.arrays import Floats
from twin.sensitivity import elements_of

TEMPERATURE = 4.2
RANGE = 0.05
UNSEEN_POINTS = 200


def hidden_chip(seed: int, lattice: int = 5, **keys: object) -> nanotwin.Twin:
    """Return a chip with unequal junctions and random offset charges; an odd seed scatters it."""
    layout = (
        {"scattered": round(1.2 * lattice**2), "seed": seed} if seed % 2 else {"lattice": lattice}
    )
    sizes = {"resistance": 50e6, "junction_capacitance": 2.1e-18, "substrate_capacitance": 0.38e-18}
    spread = {"resistance": 0.8, "radius": 0.1, "offset_charge": 0.5, "seed": seed}
    network = layout | sizes | {"spread": spread}
    return nanotwin.Twin(seed=seed, temperature=TEMPERATURE, network=network, **keys)


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `fit` reads."""
    parser.add_argument("--budget", type=float, default=DEFAULT_BUDGET, help="in s of one core")
    parser.add_argument("--members", type=int, default=DEFAULT_MEMBERS)
    parser.add_argument("--lattice", type=int, default=5, help="of the start and of the chips")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--keep", type=Path, help="a folder for the fitted twins")


def survey_of(chip: nanotwin.Twin, points: int, reach: float) -> nanotwin.Result:
    """Measure random voltages to about 2 %."""
    plan = nanotwin.Survey(points=points, range=reach, precision=0.02, budget=0.01)
    return nanotwin.run(plan, chip)


def fit(survey: nanotwin.Result, options: argparse.Namespace, name: str) -> PerElementResult:
    """Fit every element, starting from the default lattice; `name` is that of a kept twin."""
    start = nanotwin.Twin(network={"lattice": options.lattice})
    choices = {key: getattr(options, key) for key in ("budget", "members", "workers")}
    out = options.keep and options.keep / f"{name}.toml"
    return nanotwin.calibrate(survey, start, out, per_element=True, **choices)


class Score(NamedTuple):
    miss: float
    regression_miss: float
    uniform_miss: float
    coverage: float
    cpu: float
    element_residuals: list[float]


def _arrays(survey: nanotwin.Result) -> tuple[dict[str, Floats], Floats, Floats]:
    rows = survey.points
    moved = [name for name in rows[0]["voltages"] if name != "U7"]
    voltages = {name: np.array([row["voltages"][name] for row in rows]) for name in moved}
    return voltages, *(np.array([row[key] for row in rows]) for key in ("current", "current_error"))


def element_residuals(fitted: PerElementResult, chip: nanotwin.Twin) -> list[float]:
    """Return how many errors each determined element lies from the truth."""
    truth = dict(zip(Model(chip.network).names, elements_of(chip.network), strict=True))
    return [
        float(
            wrapped(one.value - truth[one.name])
            if one.unit == "e"
            else one.value * (np.log(one.value) - truth[one.name])
        )
        / one.error
        for one in fitted.elements
        if one.determined
    ]


def score(seed: int, points: int, options: argparse.Namespace) -> Score:
    """Survey, fit and test one chip."""
    chip = hidden_chip(seed, options.lattice, workers=options.workers)
    reach = RANGE * options.lattice / 5
    survey = survey_of(chip, points, reach)
    exam = nanotwin.Survey(points=UNSEEN_POINTS, range=reach, seed=1, precision=0.003, budget=0.015)
    voltages, measured, noise = _arrays(nanotwin.run(exam, chip))
    began = time.process_time()
    fitted = fit(survey, options, f"chip_{seed}_{points}")
    cpu = time.process_time() - began
    found = nanotwin.predict(voltages, fitted.twin, workers=options.workers)
    errors = np.hypot(found.current_error, noise)
    known, *readings = _arrays(survey)
    process = GaussianProcess(np.column_stack(list(known.values())), *readings)
    result = Score(
        miss_of(found.current, measured),
        miss_of(process(np.column_stack(list(voltages.values()))), measured),
        fitted.holdout.uniform_miss,
        float(np.mean(np.abs(found.current - measured) <= 2 * errors)),
        cpu,
        [] if seed % 2 else element_residuals(fitted, chip),
    )
    print(
        f"chip {seed} ({'scattered' if seed % 2 else 'lattice'}), {points} points, {cpu:.0f} s: "
        f"miss {result.miss:.3f} +- {miss_error_of(found.current, measured):.3f} "
        f"(noise of the unseen points {miss_of(measured + noise, measured):.3f}, "
        f"held out {fitted.holdout.miss:.3f}, Gaussian process "
        f"{result.regression_miss:.3f}, uniform {result.uniform_miss:.2f}), {result.coverage:.0%} "
        f"within two errors, {sum(one.determined for one in fitted.elements)} elements determined, "
        f"{sum(one.added for one in fitted.elements) // 2} junctions added",
        flush=True,
    )
    return result


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chips", type=int, default=8)
    parser.add_argument("--first", type=int, default=100, help="the seed of the first chip")
    parser.add_argument("--points", type=int, nargs="+", default=[1000])
    add_fit_options(parser)
    options, passed = parser.parse_args(), True
    for points in options.points:
        scores = [score(options.first + at, points, options) for at in range(options.chips)]
        miss, regression, uniform, _, cpu = np.median([each[:5] for each in scores], axis=0)
        coverage = np.mean([each.coverage for each in scores])
        residuals = np.abs(np.concatenate([each.element_residuals for each in scores]))
        print(
            f"{points} points: median miss {miss:.3f} (Gaussian process {regression:.3f}, uniform "
            f"{uniform:.2f}) in {cpu:.0f} s; {coverage:.1%} of unseen points within two errors; "
            f"{np.sum(residuals <= 2)} of {len(residuals)} determined elements within two errors",
            flush=True,
        )
        passed &= 0.85 <= coverage <= 0.99
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
