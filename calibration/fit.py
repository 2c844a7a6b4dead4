"""Fit the twin to data: scan, refine, and judge the result by a fresh simulation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.advice import misfit_warning, parameter_warnings
from calibration.comparison import Comparison, compare_data
from calibration.data import Data
from calibration.estimates import Estimates
from calibration.networks import with_values
from calibration.parameters import SETUP, TEMPERATURE, Space
from calibration.refine import refine, refine_size
from calibration.replay import Replay
from calibration.scan import scan, scan_size
from calibration.verdict import judge
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.measurement import Mapper
from twin.device import Twin
from twin.settings import Spread, TwinSettings

MOST_POINTS = 400
"""Of each record; the points of a longer one are thinned."""

USUAL_SPREAD = Spread(radius=0.05, resistance=0.3, offset_charge=0.5)
"""The disorder behind effective parameters, unless the start twin states its own."""

_SCAN_SHARE, _REFINE_SHARE, _VERDICT_SHARE = 0.12, 0.7, 0.18
# Roughness is measured over a cloud several errors wide; about this much of it lies within one.
_NEARBY_ROUGHNESS = 0.25
# Beyond this variance of a trial over that of the data, the trials limit the errors of a fit.
_STARVED = 10.0


@dataclass(frozen=True)
class FitResources:
    """How a fit is carried out. `budget` is in seconds of simulation; `tick` counts its steps."""

    budget: float
    mapper: Mapper
    workers: int | None
    tick: Callable[[], None]


@dataclass(frozen=True, eq=False)
class Fit:
    """The best parameters, and the comparison of their twin with the data."""

    estimates: Estimates
    comparison: Comparison
    position: Floats
    warnings: Sequence[str]


def without_clipped(data: Data) -> Data:
    """Return data without the points at which the amplifier or the digitiser was at its limit."""
    kept = [
        each
        for each in data.observations
        if not each.point.trace.details.get("signal_chain", {}).get("clipped")
        and np.abs(each.point.trace.current).max() < 0.999 * each.probe.chain.largest_current
    ]
    if not kept:
        raise InputError("Every point is clipped by the amplifier; measure again at a lower gain.")
    if lost := len(data.observations) - len(kept):
        warning = f"{lost} points are clipped by the amplifier, and are left out of the fit."
        return replace(data.only(kept), warnings=[*data.warnings, warning])
    return data


def fit_size(data: Data, start: TwinSettings, space: Space) -> int:
    """Return about how many steps `fit` takes."""
    return scan_size(space) + refine_size(Replay(data, start, map, lambda: None), space)


def fit(data: Data, start: TwinSettings, space: Space, work: FitResources) -> Fit:
    """Return the best fit of one network."""
    generator = np.random.default_rng(start.seed)
    replay = Replay(data, start, work.mapper, work.tick)
    position = scan(replay, space, _SCAN_SHARE * work.budget, generator)
    solution, converged = refine(replay, space, position, _REFINE_SHARE * work.budget, generator)
    values = space.values(solution.position)
    twin = Twin(twin_with(start, values), workers=work.workers)
    setup = {name: values[name] for name in SETUP if name in values}
    comparison = compare_data(data, twin, setup, _VERDICT_SHARE * work.budget, lambda: None)
    matches = [
        replace(match, variance=match.variance + _NEARBY_ROUGHNESS * solution.roughness[span])
        for match, span in zip(comparison.matches, data.spans, strict=True)
    ]
    verdict = judge(matches, len(space.free))
    comparison = replace(comparison, matches=matches, verdict=verdict)
    doubted = data.has_assumed_errors or not verdict.fits
    widening = math.sqrt(max(verdict.reduced_chi_square, 1.0)) if doubted else 1.0
    estimates = Estimates.of(space, solution, widening)
    warnings = parameter_warnings(estimates, twin)
    if not verdict.fits:
        warnings[:0] = [
            misfit_warning(comparison, space.names),
            f"The errors were widened {widening:.2g} times for the mismatch, and may still be too "
            "small: they say how well a wrong model is pinned down.",
        ]
    if solution.trial_noise > _STARVED:
        warnings.append(
            f"The budget left the trials {math.sqrt(solution.trial_noise):.2g} times noisier than "
            "the data, which widens the errors and can mislead the search. Raise the budget."
        )
    if not converged:
        warnings.append(
            "The search was still moving when it stopped. Calibrate again from the fitted twin."
        )
    if not verdict.degrees_of_freedom:
        warnings.append("The data hold no more readings than free parameters, so any model fits.")
    return Fit(estimates, comparison, solution.position, [*warnings, *comparison.warnings])


def fit_effective(
    data: Data, start: TwinSettings, space: Space, best: Fit, work: FitResources
) -> Estimates:
    """Fit the mean of random networks, with errors that include how much one of them strays.

    Every trial is a new realisation, so the regression finds the ensemble's mean and its scatter.
    """
    replay = Replay(data, start, work.mapper, work.tick).on(data, spread_of(start))
    generator = np.random.default_rng([start.seed, 1])
    # The plain fit bends its parameters to mimic one realisation, and may lie far from the mean's.
    position = (best.position + space.start) / 2
    return Estimates.of(
        space, refine(replay, space, position, work.budget, generator).solution, 1.0
    )


def spread_of(start: TwinSettings) -> Spread:
    """Return the disorder that effective parameters allow for."""
    return start.network.spread or USUAL_SPREAD


def twin_with(start: TwinSettings, values: dict[str, float]) -> TwinSettings:
    """Return the start twin with fitted values, rounded far below any error."""
    rounded = {name: float(f"{value:.7g}") for name, value in values.items()}
    twin = start.replace(network=with_values(start.network, rounded))
    return twin.replace(temperature=rounded[TEMPERATURE]) if TEMPERATURE in rounded else twin
