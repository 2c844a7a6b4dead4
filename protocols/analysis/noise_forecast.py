"""Foretell, from some measured control sets, how much averaging a sweep's V_eff needs.

An *effort* is the periods that a set gets, over the noise that one period leaves in its features.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from protocols.analysis.correction import chip_spectrum
from protocols.analysis.harmonics import Spectrum
from protocols.analysis.union import ball_volume, sole_volumes, union_volume
from protocols.analysis.volume import (
    FEATURE_HARMONICS,
    HarmonicFeatures,
    Scale,
    features,
    noise_excess,
)
from protocols.arrays import Floats
from protocols.measurement import Point
from protocols.trace import Estimate, Trace, jackknife_error

LONGEST = 8
"""A set with hardly any fundamental gets at most this many times the usual periods."""

# Noise adds about this many times (noise / median distance)^2 to the V_eff of 1,000 Gaussian
# points. A sample of them would promise less.
_LEAST_SWELLING = 3.0
# Noise over the median distance. At 0.71 a cloud is nothing but noise.
_FIRST_GUESS, _MOST_NOISE = 0.3, 0.45
# The power by which V_eff grows with the number of sets falls as they crowd: to this share.
_CROWDING = 0.8
# Noise alone always fills one ball, so in a small sweep a plan cannot aim much below this many.
_FEWEST_BALLS = 1.4
_MOST_FOR_A_MEDIAN = 512
_MOST_FOR_A_VOLUME = 2000
_ROUGH = 0.03
# Features closer than this differ by rounding alone.
_ROUNDING = 1e-9


def overtones(trace: Trace) -> Estimate:
    """Return the size and the noise of the overtones, over A_1 or, if larger, over its noise."""
    phasors = _spectrum(trace).phasors
    noise = np.hypot(jackknife_error(phasors[1:].real), jackknife_error(phasors[1:].imag))
    fundamental = max(abs(phasors[0, 0]), noise[0]) or math.inf
    return Estimate(*(np.linalg.norm(part[1:]) / fundamental for part in (phasors[0], noise)))


@dataclass(frozen=True, eq=False)
class NoiseForecast:
    """Sets that were measured with the `asked` efforts. Variances fall as one over the effort."""

    points: Sequence[Point]
    asked: Floats
    gamma: float

    @property
    def has_pairs(self) -> bool:
        """Whether two sets have a fundamental, so that there is a distance to resolve."""
        return len(self._cloud.centres) > 1

    @cached_property
    def periods(self) -> Floats:
        """Those behind each set."""
        return np.array([point.trace.weights.sum() for point in self.points])

    @property
    def first_look(self) -> int:
        """The periods of a first look."""
        stimulus = self.points[-1].stimulus
        return stimulus.cycles * stimulus.repeats

    @property
    def effort(self) -> float:
        """The effort that gives the sets, on average, the periods that they have had."""
        return self.effort_for_looks(float(self.periods.mean()) / self.first_look)

    def effort_for_looks(self, looks: float) -> float:
        """Return the effort that gives a set so many times its first look, on average."""
        noises = self.periods / self._efforts
        usual = np.minimum(noises, LONGEST * np.median(noises)).mean()
        return float(looks * self.first_look / usual)

    def effort_for_noise(self, noise: float, largest: float = 1.0) -> float:
        """Return the effort for a root-mean-square noise, where no set counts above `largest`."""
        at_unit_effort = self._cloud.variances * self._efforts[self._cloud.kept]
        effort = math.inf
        for _ in range(8):
            effort = float(np.minimum(at_unit_effort, effort * largest**2).mean()) / noise**2
        return effort

    def effort_for_excess(self, excess: float) -> float:
        """Return the effort at which noise adds this share to V_eff; infinite without a spread."""
        if (settled := self._without_choice) is not None:
            return settled
        distance = Scale.of([self._cloud], 1.0).radius
        ratio_squared = np.minimum(self._cloud.variances / distance**2, 1.0).mean()
        # Noise thickens a cloud that spreads in few directions far more than a round one.
        seen = noise_excess(self._cloud, self.gamma * distance)
        swelling = max(_LEAST_SWELLING, seen.value / ratio_squared)
        return self._effort_at(math.sqrt(excess / swelling))

    def effort_for_share(self, share: float, sets: int) -> float:
        """Return the effort at which noise alone fills this share of the V_eff of so many sets."""
        if (settled := self._without_choice) is not None:
            return settled
        cloud, random, sets = self._cloud, np.random.default_rng(0), min(sets, _MOST_FOR_A_VOLUME)
        allowed = max(share * self._balls_of(sets), _FEWEST_BALLS)
        rows = np.arange(sets) % len(cloud.centres)
        scales = np.sqrt(self._efforts[cloud.kept])[rows, np.newaxis]
        at_unit_effort, ratio = cloud.draw_noise(random, rows) * scales, _FIRST_GUESS
        for _ in range(3):
            noise = at_unit_effort / math.sqrt(self._effort_at(ratio))
            filled = _balls(noise, self.gamma * self._distance_at(ratio))
            # The logarithm of that volume grows about as the noise does.
            ratio = min(ratio * math.log(allowed) / math.log(max(filled, 1.01)), _MOST_NOISE)
        return self._effort_at(ratio)

    @cached_property
    def _cloud(self) -> HarmonicFeatures:
        return HarmonicFeatures.from_features(features(_spectrum(one.trace)) for one in self.points)

    @cached_property
    def _efforts(self) -> Floats:
        """The effort that each set has had; more than was asked where one look was too much."""
        efforts = self.asked.copy()
        for place in np.flatnonzero((self.periods <= self.first_look) | (self.asked == 0)).tolist():
            noise = overtones(self.points[place].trace).error
            efforts[place] = math.sqrt(self.periods[place]) / np.fmax(noise, _ROUNDING)
        return efforts

    @cached_property
    def _distance(self) -> float:
        """Roughly the median distance that the features would have without their noise."""
        centres, variances = self._cloud.centres, self._cloud.variances
        one, other = np.triu_indices(min(len(centres), _MOST_FOR_A_MEDIAN), 1)
        squares = np.sum((centres[one] - centres[other]) ** 2, axis=1)
        return math.sqrt(max(float(np.median(squares - variances[one] - variances[other])), 0.0))

    @property
    def _without_choice(self) -> float | None:
        """The effort if there is no noise to lower, or no spread to resolve."""
        if self._cloud.variances.max() < _ROUNDING**2:
            return 0.0
        return None if self._distance > _ROUNDING else math.inf

    def _distance_at(self, ratio: float) -> float:
        """Return the median distance if the noise, which adds to it, is this share of it."""
        return self._distance / math.sqrt(1 - 2 * ratio**2)

    def _effort_at(self, ratio: float) -> float:
        distance = self._distance_at(ratio)
        # However noisy a set is, it adds no more than its own ball.
        return self.effort_for_noise(ratio * distance, largest=distance)

    def _balls_of(self, sets: int) -> float:
        """Return the V_eff that so many sets would have, in units of one ball."""
        centres = self._cloud.centres[:_MOST_FOR_A_VOLUME]
        radius = Scale.of([HarmonicFeatures(centres)], self.gamma).radius
        balls, one_ball = _balls(centres, radius), ball_volume(radius, centres.shape[1])
        # A further set adds as much as each of these would take away.
        power = sole_volumes(centres, radius).sum() / one_ball / balls
        return balls * max(sets / len(centres), 1.0) ** float(_CROWDING * power)


def _balls(centres: Floats, radius: float) -> float:
    volume = union_volume(centres, radius, precision=_ROUGH).volume
    return volume / ball_volume(radius, centres.shape[1])


def _spectrum(trace: Trace) -> Spectrum:
    return chip_spectrum(trace.without_disagreement(), FEATURE_HARMONICS)
