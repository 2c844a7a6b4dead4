"""Average the sets of a control sweep only as long as its V_eff needs.

What matters is the noise of the features against the distances between them. A pilot finds both,
and the sets measured so far correct it as the sweep goes on.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from protocols.analysis.noise_forecast import LONGEST, NoiseForecast, overtones
from protocols.analysis.stability import is_reference
from protocols.device import Device
from protocols.measurement import Goal, Point, Request, measure
from protocols.trace import Trace

VolumePrecision = float | Literal["auto"]

MOST_NOISE_SHARE = 1 / 3
"""The share of V_eff that "auto" lets the volume of noise alone reach."""
PILOT_SETS = 12

# Plans aim at this share of a limit, since they rest on a part of the sets.
_MARGIN = 0.75
# "auto" goes on to this precision, as far as so many first looks a set will take it.
_FINE_PRECISION = 0.05
_CHEAP_LOOKS = 5
# Beyond those looks it stops at this noise, which is about that of 1 % in A_1. Controls that do
# nothing would otherwise use up the budget of every set.
_FINEST_NOISE = 0.03

# A second round has to settle again, so one that adds little is not worth it.
_LEAST_GROWTH = 1.5
# Each round of the pilot, and each group of the sweep, is this many times the one before.
_STEP = 4
_PILOT_ROUNDS = 4
_FIRST_GROUP = 16
# The pilot ends once the noise's variance is within this factor of what is wanted.
_NEAR_ENOUGH = 6.0


class Effort(NamedTuple):
    """How long to average a set. Its points carry these as labels, so a resumed run has them.

    Attributes
    ----------
    periods_per_noise
        A set gets this many periods, times the noise that one period leaves in its features. For a
        given total, that makes the sum of the variances least.
    most_periods
        The most that a set gets.
    """

    periods_per_noise: float = 0.0
    most_periods: float = 0.0

    @classmethod
    def of(cls, point: Point) -> "Effort":
        """Return the effort with which a point was measured."""
        return cls(*(point.labels[name] for name in cls._fields))


_ONE_LOOK = Effort()


@dataclass(frozen=True)
class _Allotment(Goal):
    effort: Effort = _ONE_LOOK

    def shortfall(self, trace: Trace) -> float:
        periods = float(trace.weights.sum())
        if len(trace.weights) < 2:
            return 1.0
        noise = self.statistic(trace).error * periods**0.5
        wanted = min(self.effort.periods_per_noise * noise, self.effort.most_periods)
        return float(wanted / periods) if wanted > _LEAST_GROWTH * periods else 1.0


@dataclass(frozen=True)
class SweepAveraging:
    """Plans the averaging of the `sets` control sets of one frequency and temperature."""

    precision: VolumePrecision
    sets: int
    gamma: float
    budget: float
    grow: Literal["cycles", "repeats"]

    def plan(
        self, requests: Sequence[Request], of_references: Effort | None = None
    ) -> Generator[Sequence[Request], Sequence[Point], Effort]:
        """Yield the requests in groups, and return the effort of the references among them.

        All references of a run are averaged alike, so that they can be compared.
        """
        opening = replace(self.allot(requests[0]), prepare=partial(self._piloted, _pilot(requests)))
        points = list((yield [opening]))
        effort = Effort.of(points[0])
        of_references = of_references or effort
        while len(points) < len(requests):
            if len(points) >= _FIRST_GROUP:
                forecast = self._forecast([point for point in points if not is_reference(point)])
                if forecast.has_pairs:
                    effort = _effort(forecast, min(self._wanted(forecast), _STEP * forecast.effort))
            group = requests[len(points) : max(_FIRST_GROUP, _STEP * len(points))]
            points += yield [
                self.allot(one, of_references if is_reference(one) else effort) for one in group
            ]
        return of_references

    def allot(self, request: Request, effort: Effort = _ONE_LOOK) -> Request:
        """Return a request that is averaged with an effort; by default, only its first look."""
        # A reference's first look is longer than that of a set, and so is the rest of it.
        spent = Effort(*(2 * part for part in effort)) if is_reference(request) else effort
        goal = _Allotment(
            overtones, 1.0, self.budget, grow=self.grow, in_one_round=True, effort=spent
        )
        return Request(request.stimulus, {**request.labels, **effort._asdict()}, goal)

    def pilot(self, requests: Sequence[Request], device: Device) -> Effort:
        """Measure the first few sets, ever longer until their spread shows; return the effort."""
        effort, before = _ONE_LOOK, 0.0
        for number in range(_PILOT_ROUNDS):
            allotted = (self.allot(_drawn_again(one, number), effort) for one in _pilot(requests))
            forecast = self._forecast([measure(device, request) for request in allotted])
            wanted, periods = self._wanted(forecast), float(forecast.periods.sum())
            # If this round was no longer than the one before, the budget is spent.
            if wanted < _NEAR_ENOUGH * forecast.effort or periods < _LEAST_GROWTH * before:
                break
            effort, before = _effort(forecast, _STEP * forecast.effort), periods
        return _effort(forecast, min(wanted, _STEP**2 * forecast.effort))

    def _piloted(self, pilot: Sequence[Request], request: Request, device: Device) -> Request:
        return self.allot(request, self.pilot(pilot, device))

    def _forecast(self, points: Sequence[Point]) -> NoiseForecast:
        efforts = np.array([Effort.of(point).periods_per_noise for point in points])
        return NoiseForecast(points, efforts, self.gamma)

    def _wanted(self, forecast: NoiseForecast) -> float:
        """Return the periods per noise that the precision needs; infinite if no spread shows."""
        cheap = forecast.effort_for_looks(_CHEAP_LOOKS)
        if not forecast.has_pairs:
            return cheap
        if self.precision != "auto":
            return forecast.effort_for_excess(_MARGIN * self.precision)
        needed = min(
            forecast.effort_for_share(_MARGIN * MOST_NOISE_SHARE, self.sets),
            forecast.effort_for_noise(_FINEST_NOISE),
        )
        if needed >= cheap:
            return needed
        return max(needed, min(forecast.effort_for_excess(_FINE_PRECISION), cheap))


def _effort(forecast: NoiseForecast, periods_per_noise: float) -> Effort:
    """Return an effort with its cap, rounded so that the last digits of a sum cannot matter."""
    looks = max(periods_per_noise / forecast.effort_for_looks(1), 1.0)
    most = LONGEST * looks * forecast.first_look
    return Effort(*(float(f"{part:.3g}") for part in (periods_per_noise, most)))


def _pilot(requests: Sequence[Request]) -> list[Request]:
    return [request for request in requests if not is_reference(request)][:PILOT_SETS]


def _drawn_again(request: Request, number: int) -> Request:
    """Return a request whose noise, on a twin, is not that of the point or of another round."""
    stimulus = request.stimulus
    return replace(request, stimulus=stimulus.replace(draw=(*stimulus.draw, 0, number)))
