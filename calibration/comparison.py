"""Replay data on one twin, and judge the result."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from calibration.budget import KERNEL_FACTOR, Account, network_cost, work_of
from calibration.data import Data, Observation
from calibration.prices import FirstLook, Price, affordable, price_by_kind, total
from calibration.readings import freedom_of
from calibration.setup_effects import ChainCorrections, StatedValue, as_recorded
from calibration.trial import replayed
from calibration.verdict import Match, Verdict, judge
from protocols.analysis import stated_chain
from protocols.analysis.partial import as_partial_as
from protocols.measurement import Point
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from twin.device import Twin

MOST_POINTS = 50_000
"""Of each record, whatever the budget."""

POINT_COST = 2.5e-3
"""Nominal seconds to prepare the replay of one point, read it and report it."""

# The first of these numbers of repeats that the budget pays for is taken.
_MANY_REPEATS, _USUAL_REPEATS, _FEW_REPEATS = 16, 8, 4
# With a budget for fewer points than this, more points are worth more than more repeats.
_FEW_POINTS = 12
# In s. Every budget pays for this much, which is less than the program takes to start.
_LEAST_BUDGET = 0.7
# The twin's error, relative to the data's, at which it stops averaging.
_PRECISION = 0.5
# A point is averaged further if its share of the budget is this many times what it has cost.
_WORTH_AVERAGING = 2.5
_MOST_ROUNDS = 6
# Nominal seconds to judge the precision of a point between its rounds of averaging.
_AVERAGING_COST = 2e-3
# A point is cut short when it costs this many times its price.
_DEAREST_POINT = 12.0
# Beyond this variance of the twin over that of the data, the comparison tests little.
_BLUNT = 4.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """The data that were replayed, the twin's answer at each point, and the verdict.

    Attributes
    ----------
    shifts
        By how many standard errors each stated bandwidth and stray capacitance was moved to suit
        the data; the twin's readings include that.
    cost
        The nominal seconds that it took.
    """

    data: Data
    twin: Twin
    matches: Sequence[Match]
    verdict: Verdict
    shifts: Mapping[StatedValue, float] = field(default_factory=dict)
    cost: float = 0.0

    @property
    def warnings(self) -> list[str]:
        """What limits the comparison, whatever its verdict."""
        warnings = [*self.data.thinning_warnings("The verdict"), *self.data.warnings]
        warnings += self.twin.network.warnings()
        for match in self.matches:
            warnings += match.observation.point.trace.warnings + match.point.trace.warnings
            if match.observation.probe.stimulus.temperature is None:
                warnings.append(
                    f"{self.data.names[match.observation.source]} states no "
                    f"temperature, so {match.point.trace.temperature:g} K is used."
                )
        ratios = np.concatenate(
            [(each.variance / each.observation.variance)[each.is_telling] for each in self.matches]
        )
        if not ratios.size:
            warnings.append("Neither the data nor the twin show any signal, which tests little.")
        elif np.median(ratios) > _BLUNT and self.verdict.fits:
            cause, remedy = "Monte Carlo error", "Raise the budget."
            if self.twin.description.fit is not None:
                cause = "error, with the disagreement of its members,"
                remedy = "A larger budget lowers only the noise in it."
            warnings.append(
                f"The twin's {cause} is {math.sqrt(np.median(ratios)):.2g} times the error of "
                f"the data, so a small mismatch would go unseen. {remedy}"
            )
        return list(dict.fromkeys(warnings))


@dataclass(frozen=True)
class ReplayPrices:
    """The twin's cost for each observation at the usual number of repeats."""

    usual: Price

    @classmethod
    def look(cls, data: Data, twin: Twin, setup: Mapping[str, float], account: Account) -> Self:
        """Take a first look at a few points of each record."""
        look = FirstLook(twin, account)

        def cost(sample: Sequence[Observation]) -> float:
            return sum(look.cost(_stimulus(each, twin, setup, _USUAL_REPEATS)) for each in sample)

        return cls(price_by_kind(data, cost))

    def at(self, repeats: int) -> Price:
        """Return the whole price of each observation at a number of repeats."""
        return lambda each: POINT_COST + self.usual(each) * repeats / _USUAL_REPEATS

    def choose(self, data: Data, budget: float) -> tuple[Data, int]:
        """Return the points and the repeats that a budget pays for, or else the fewest."""
        budget = max(budget, _LEAST_BUDGET)
        if total(self.at(_MANY_REPEATS), data.observations) < budget:
            return data, _MANY_REPEATS
        chosen = affordable(data, self.at(_USUAL_REPEATS), budget, 1)
        # Few repeats cannot show whether a moving drive has settled, but static points do well.
        enough = math.inf if all(probe.is_direct for probe in data.probes) else _FEW_POINTS
        if len(chosen.observations) >= min(enough, len(data.observations)):
            return chosen, _USUAL_REPEATS
        return affordable(data, self.at(_FEW_REPEATS), budget, 1), _FEW_REPEATS

    def cost_of_all(self, data: Data) -> float:
        """Return a budget that pays for every point, with a margin for the first look, in s."""
        is_static = all(probe.is_direct for probe in data.probes)
        return 1.15 * total(
            self.at(_FEW_REPEATS if is_static else _USUAL_REPEATS), data.observations
        )

    def cost(self, data: Data, budget: float) -> float:
        """Return what the choice for a budget costs before any further averaging, in s."""
        chosen, repeats = self.choose(data, budget)
        return total(self.at(repeats), chosen.observations)


def compare_data(
    data: Data,
    twin: Twin,
    setup: Mapping[str, float],
    budget: float | Account,
    tick: Callable[[], None],
) -> Comparison:
    """Replay the observations that a budget in s pays for, in order, and judge the result.

    `setup` may give the electron temperature, the offset, the stray capacitance and a gain factor.
    `tick` is called for each observation, replayed or not.
    """
    account = budget if isinstance(budget, Account) else Account(budget)
    before = account.spent
    account.charge(network_cost(twin.description.network))
    prices = ReplayPrices.look(data, twin, setup, account)
    chosen, repeats = prices.choose(data, account.left)
    price, wanted = prices.at(repeats), set(chosen.observations)
    to_come, owed = total(price, wanted), 0.0
    matches: list[Match] = []
    account.require(to_come)
    for observation in data.observations:
        if observation in wanted:
            # If the points turn out dearer than their price, leave out as many as it takes.
            owed += min(account.most_left / max(to_come, price(observation)), 1.0)
            share = price(observation) + max(account.left - to_come, 0.0) / len(wanted)
            if owed >= 1 or not matches or account.spent - before < 1.5 * _LEAST_BUDGET:
                owed = max(owed - 1, 0.0)
                stimulus = _stimulus(observation, twin, setup, repeats)
                point = _replay(
                    observation, stimulus, twin, setup, price(observation), share, account
                )
                matches.append(_match(observation, point, setup))
            to_come -= price(observation)
            wanted.remove(observation)
        tick()
    data = data.only([match.observation for match in matches])
    matches, shifts = _allow_for_stated_errors(matches, ChainCorrections(data, setup))
    verdict = judge(matches, 0, shifts.values())
    return Comparison(data, twin, matches, verdict, shifts, account.spent - before)


def _stimulus(
    observation: Observation, twin: Twin, setup: Mapping[str, float], repeats: int
) -> Stimulus:
    probe, own_temperature = observation.probe, twin.description.temperature
    draw = (-1, observation.source, observation.number)
    stimulus = replayed(probe.stimulus, setup, own_temperature, *draw)
    return stimulus.replace(repeats=repeats, cycles=stimulus.cycles if probe.is_transient else 1)


def _replay(
    observation: Observation,
    stimulus: Stimulus,
    twin: Twin,
    setup: Mapping[str, float],
    price: float,
    share: float,
    account: Account,
) -> Point:
    """Return the twin's point, averaged as far as its share of the budget makes worthwhile.

    Unlike in a run, the first round may pass that share: cutting it short would bias the verdict.
    """
    limit = max(_DEAREST_POINT * price, share) / KERNEL_FACTOR
    trace = twin.acquire_within(stimulus, limit)
    work, grown = work_of(trace), "repeats" if observation.probe.is_transient else "cycles"
    taken = first = getattr(stimulus, grown)
    for round_number in range(1, _MOST_ROUNDS):
        affordable = (share - POINT_COST - round_number * _AVERAGING_COST) / work
        if affordable < _WORTH_AVERAGING:
            break
        account.charge(_AVERAGING_COST)
        if (shortfall := _variance_ratio(observation, setup, trace) / _PRECISION**2) <= 1:
            break
        # Whole multiples of the first count keep the batches equally heavy.
        count = first * math.ceil(taken / first * (min(1.25 * shortfall, 0.8 * affordable, 64) - 1))
        more = stimulus.replace(draw=(*stimulus.draw, -round_number), **{grown: count})
        latest = twin.acquire_within(more, limit)
        trace, work, taken = trace.merged(latest), work + work_of(latest), taken + count
    account.charge(work + POINT_COST)
    return Point(stimulus, trace, observation.point.labels)


def _match(observation: Observation, point: Point, setup: Mapping[str, float]) -> Match:
    measured, probe = observation.point, observation.probe
    trace, bias = as_recorded(probe, setup, point.trace), probe.systematic_variance(point.trace)
    # Stating the same chain makes the analysis correct the twin's metrics as it does the data's.
    if stated := stated_chain.stated_values({}, measured.trace):
        trace = replace(trace, details={**trace.details, stated_chain.KEY: stated})
    # A lock-in measures only some harmonics, and the paired metrics must count the same ones.
    trace = as_partial_as(measured.trace, trace)
    # The analysis groups points by the temperature that was asked for.
    asked = point.stimulus.replace(temperature=measured.stimulus.temperature)
    point = replace(point, stimulus=asked, trace=trace, reached=None)
    value, variance = probe.read_simulation(trace)
    return Match(observation, point, value, variance + bias, freedom_of(trace))


def _variance_ratio(observation: Observation, setup: Mapping[str, float], trace: Trace) -> float:
    """Return the twin's Monte Carlo variance over that of the data, averaged over the readings."""
    probe = observation.probe
    variance = probe.read_simulation(as_recorded(probe, setup, trace.without_disagreement()))[1]
    return float(np.mean(variance / observation.variance))


def _allow_for_stated_errors(
    matches: list[Match], setup: ChainCorrections
) -> tuple[list[Match], dict[StatedValue, float]]:
    """Move each stated value as far as the data and its own error make likeliest."""
    if not setup.doubts:
        return matches, {}
    data = setup.data
    variance = data.variance + np.concatenate([match.variance for match in matches])
    residual = data.value - np.concatenate([match.value for match in matches])
    shifts = setup.shifts(residual, variance**-0.5)
    change = setup.doubt_columns @ shifts
    moved = [
        replace(match, value=match.value + change[span])
        for match, span in zip(matches, data.spans, strict=True)
    ]
    return moved, dict(zip(setup.doubts, shifts.tolist(), strict=True))
