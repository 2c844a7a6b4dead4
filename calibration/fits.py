"""Share one budget among the fits of several networks and the fit of effective parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

from calibration.budget import Account
from calibration.data import Data
from calibration.estimates import Estimates
from calibration.fit import Fit, FitResources, Plan, fit, fit_effective
from calibration.parameters import Space
from twin.settings import TwinSettings


@dataclass(frozen=True, eq=False)
class Calibration:
    """The best of the fits that were `tried`, and the nominal seconds that they all cost."""

    best: Fit
    tried: Sequence[Fit]
    effective: Estimates | None
    cost: float


def plan_fits(
    data: Data,
    networks: Sequence[tuple[TwinSettings, Space]],
    account: Account,
    *,
    effective: bool,
) -> list[Plan]:
    """Price each fit, and say beforehand if the budget cannot pay for them all."""
    plans = [Plan.of(data, start, space, account) for start, space in networks]
    account.require(sum(_least_costs(plans, effective)))
    return plans


def run_fits(
    data: Data, plans: Sequence[Plan], account: Account, work: FitResources, *, effective: bool
) -> Calibration:
    """Fit each network in turn; each gets a part of the budget in proportion to its least cost."""
    costs, fits = _least_costs(plans, effective), []
    for number, plan in enumerate(plans):
        share = account.left * costs[number] / sum(costs[number:])
        fits.append(fit(data, plan, account.part(max(share, costs[number])), work))
    plan, best = min(
        zip(plans, fits, strict=True),
        key=lambda each: each[1].comparison.verdict.reduced_chi_square,
    )
    ensemble = None
    if effective:
        rest = account.part(max(account.left, plan.effective_cost))
        ensemble = fit_effective(data, plan, best, rest, work)
    return Calibration(best, fits, ensemble, account.spent)


def _least_costs(plans: Sequence[Plan], effective: bool) -> list[float]:
    costs = [plan.least_cost for plan in plans]
    return [*costs, max(plan.effective_cost for plan in plans)] if effective else costs
