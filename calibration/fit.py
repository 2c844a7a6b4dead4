"""Fit one network to data: scan, search, and judge the result by a fresh simulation."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from calibration.advice import misfit_warning, parameter_warnings, rival_warning
from calibration.budget import Account
from calibration.comparison import Comparison, ReplayPrices, compare_data
from calibration.data import Data
from calibration.estimates import Estimates
from calibration.networks import with_values
from calibration.next_measurement import NextMeasurement, design_cost, design_measurement
from calibration.parameters import SETUP, TEMPERATURE, Space
from calibration.prices import TrialPrices
from calibration.replay import Replay, are_slow
from calibration.scan import least_scan, scan
from calibration.search import Found, Search, least_search
from calibration.verdict import Verdict, judge
from protocols.arrays import Floats
from protocols.measurement import Mapper
from twin.device import Twin
from twin.settings import Spread, TwinSettings

USUAL_SPREAD = Spread(radius=0.05, resistance=0.3, offset_charge=0.5)
"""The disorder behind effective parameters, unless the start twin states its own."""

_SCAN_SHARE = 0.12
# The verdict gets the first share of the budget, or up to the second if that covers every point.
_VERDICT_SHARE, _MOST_VERDICT_SHARE = 0.15, 0.3
# Roughness is measured over a cloud several errors wide; about this much of it lies within one.
_NEARBY_ROUGHNESS = 0.25
# Beyond this variance of a trial over that of the data, the trials limit the errors of a fit.
_STARVED = 10.0
# The design of a measurement that tells rivals apart may overdraw this share of the budget.
_DESIGN_SHARE = 0.1


@dataclass(frozen=True)
class FitResources:
    """What carries out a fit: `mapper` runs its trials, and `tick` is called after each."""

    mapper: Mapper
    workers: int | None
    tick: Callable[[], None]


@dataclass(frozen=True, eq=False)
class Plan:
    """One network to fit, and the least that each stage of its fit costs, in s."""

    start: TwinSettings
    space: Space
    prices: TrialPrices
    replay_prices: ReplayPrices
    trials: int
    scan_cost: float
    search_cost: float
    verdict_cost: float
    effective_cost: float

    @classmethod
    def of(cls, data: Data, start: TwinSettings, space: Space, account: Account) -> Self:
        """Take a first look at what the points cost on a network."""
        values = space.values(space.start)
        slow = bool(are_slow(data, start, values).all())
        prices = TrialPrices.look(data, start, values, account)
        twin = Twin(twin_with(start, values), workers=1)
        replay_prices = ReplayPrices.look(data, twin, _setup_of(values), account)
        scan_trials, scan_cost = least_scan(data, space, prices, slow=slow)
        trials, search_cost = least_search(data, space, prices, slow=slow, rivals=True)
        effective_cost = least_search(data, space, prices, slow=slow, rivals=False, random=True)[1]
        costs = (scan_cost, search_cost, replay_prices.cost(data, 0.0), effective_cost)
        return cls(start, space, prices, replay_prices, scan_trials + trials, *costs)

    @property
    def least_cost(self) -> float:
        """The least that the whole fit costs."""
        return self.scan_cost + self.search_cost + self.verdict_cost


@dataclass(frozen=True, eq=False)
class Fit:
    """The best parameters, and the comparison of their twin with the data.

    Attributes
    ----------
    estimates
        Their errors span the rivals.
    twin
        With those parameters, at the temperature of the data.
    data
        The points that the parameters were fitted to.
    rivals
        Other solutions that neither the data nor the simulation could rule out.
    next_measurement
        One that would, if any was found.
    """

    estimates: Estimates
    twin: TwinSettings
    comparison: Comparison
    data: Data
    position: Floats
    rivals: Sequence[Mapping[str, float]]
    next_measurement: NextMeasurement | None
    warnings: Sequence[str]


def fit(data: Data, plan: Plan, account: Account, work: FitResources) -> Fit:
    """Return the best fit of one network, spending what an account has left."""
    start, space, budget = plan.start, plan.space, account.left
    generator = np.random.default_rng(start.seed)
    replay = Replay(data, start, work.mapper, work.tick, account)
    spare = max(budget - plan.least_cost, 0.0)
    scan_budget = min(max(_SCAN_SHARE * budget, plan.scan_cost), plan.scan_cost + spare)
    starts = scan(replay, space, plan.prices, scan_budget, generator)
    # A fast drive costs more the lower R is, so the prices at the start may no longer hold.
    prices = TrialPrices.look(data, start, space.values(starts[0]), account)
    reserve = min(_verdict_budget(data, plan, budget), plan.verdict_cost + spare / 2)
    found = Search(replay, space, prices, reserve, generator).run(starts, rivals=True)
    values = space.values(found.best.solution.position)
    twin = Twin(twin_with(start, values), workers=work.workers)
    designing = design_cost(data, start, len(found.rivals) + 1) if found.rivals else 0.0
    reserve = min(max(account.left - designing, reserve), 2 * reserve)
    comparison = _judged(data, twin, found, space, account.part(reserve))
    verdict = comparison.verdict
    doubted = data.has_assumed_errors or not verdict.fits
    widening = math.sqrt(max(verdict.reduced_chi_square, 1.0)) if doubted else 1.0
    own = Estimates.of(space, found.best.solution, widening, data.drift)
    others = (space.values(rival.solution.position) for rival in found.rivals)
    rivals = [rival for rival in others if not own.covers(rival)]
    measurement = None
    if rivals and verdict.fits and designing < max(account.most_left, 0) + _DESIGN_SHARE * budget:
        measurement = design_measurement(replay, [own.values, *rivals], 2 * designing)
    warnings = _misfit_warnings(comparison, space, widening)
    if rivals and not verdict.fits:
        warnings.append("Distant solutions miss the data no worse, and the errors span those too.")
    elif rivals:
        is_starved = any(rival.solution.trial_noise > 1 for rival in found.rivals)
        warnings.append(rival_warning(own, rivals, measurement, twin, is_starved=is_starved))
    estimates = own.spanning(rivals)
    warnings += parameter_warnings(own, twin)
    warnings += [*_search_warnings(found, verdict), *comparison.warnings]
    return Fit(
        estimates,
        _at_temperature(twin.description, data, values),
        comparison,
        found.data,
        found.best.solution.position,
        rivals,
        measurement,
        warnings,
    )


def fit_effective(
    data: Data, plan: Plan, best: Fit, account: Account, work: FitResources
) -> Estimates:
    """Fit the mean of random networks, with errors that include how much one of them strays.

    Every trial is a new realisation, so the regression finds the ensemble's mean and its scatter.
    """
    start, space = plan.start, plan.space
    replay = Replay(data, start, work.mapper, work.tick, account, spread_of(start))
    generator = np.random.default_rng([start.seed, 1])
    # The plain fit bends its parameters to mimic one realisation, and may lie far from the mean's.
    position = (best.position + space.start) / 2
    found = Search(replay, space, plan.prices, 0.0, generator).run([position], rivals=False)
    return Estimates.of(space, found.best.solution, 1.0)


def spread_of(start: TwinSettings) -> Spread:
    """Return the disorder that effective parameters allow for."""
    return start.network.spread or USUAL_SPREAD


def twin_with(start: TwinSettings, values: Mapping[str, float]) -> TwinSettings:
    """Return the start twin with fitted values, rounded far below any error."""
    rounded = {name: float(f"{value:.7g}") for name, value in values.items()}
    return start.replace(network=with_values(start.network, rounded))


def _at_temperature(twin: TwinSettings, data: Data, values: Mapping[str, float]) -> TwinSettings:
    """Return a twin at the temperature of most of the data, or of its electrons if higher."""
    known = [each for each in (data.temperature, values.get(TEMPERATURE)) if each is not None]
    return twin.replace(temperature=float(f"{max(known):.7g}")) if known else twin


def _setup_of(values: Mapping[str, float]) -> dict[str, float]:
    return {name: values[name] for name in SETUP if name in values}


def _verdict_budget(data: Data, plan: Plan, budget: float) -> float:
    for_all = plan.replay_prices.cost_of_all(data)
    wanted = for_all if for_all < _MOST_VERDICT_SHARE * budget else 0.0
    return max(_VERDICT_SHARE * budget, wanted, plan.verdict_cost)


def _judged(data: Data, twin: Twin, found: Found, space: Space, account: Account) -> Comparison:
    """Compare the fitted twin with the data, allowing for kinks that the fit could not follow."""
    solution = found.best.solution
    setup = _setup_of(space.values(solution.position))
    comparison = compare_data(data, twin, setup, account, lambda: None)
    spans = dict(zip(found.data.observations, found.data.spans, strict=True))
    matches = [
        replace(match, variance=match.variance + _NEARBY_ROUGHNESS * solution.roughness[span])
        if (span := spans.get(match.observation))
        else match
        for match in comparison.matches
    ]
    verdict = judge(matches, len(space.free), comparison.shifts.values())
    return replace(comparison, matches=matches, verdict=verdict)


def _misfit_warnings(comparison: Comparison, space: Space, widening: float) -> list[str]:
    if comparison.verdict.fits:
        return []
    return [
        misfit_warning(comparison, space.names),
        f"The errors were widened {widening:.2g} times for the mismatch, and may still be too "
        "small: they say how well a wrong model is pinned down.",
    ]


def _search_warnings(found: Found, verdict: Verdict) -> list[str]:
    warnings = found.data.thinning_warnings("The fit")
    if (noise := found.best.solution.trial_noise) > _STARVED * max(verdict.reduced_chi_square, 1):
        warnings.append(
            f"The budget left the trials {math.sqrt(noise):.2g} times noisier than the data, "
            "which widens the errors and can mislead the search. Raise the budget."
        )
    if not found.best.is_inside:
        warnings.append(
            "The search was still moving when it stopped. Calibrate again from the fitted twin."
        )
    if not found.is_thorough:
        warnings.append(
            "The budget ended the look for rival solutions early, so a distant one may fit as "
            "well. Raise the budget."
        )
    if not verdict.degrees_of_freedom:
        warnings.append("The data hold no more readings than free parameters, so any model fits.")
    return warnings
