"""Look for other solutions that fit as well, and judge whether the data rule them out.

Data fix the Coulomb threshold far better than the ratio C_i / C_ij. So the solutions that fit lie
along a long valley of equal thresholds, and that valley can hold several minima.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from calibration.budget import network_cost
from calibration.data import Data
from calibration.networks import JUNCTION, SUBSTRATE, with_values
from calibration.refine import INSIDE, Candidate, Descent
from calibration.solution import Solution
from calibration.surrogate import TrustRegion
from calibration.verdict import correlation_weight
from protocols.arrays import Floats
from twin.electrostatics import Electrostatics
from twin.network import build_network

# A solution is ruled out if its chi-square exceeds the best one's by this gap, which is three
# standard deviations of the data. So many standard deviations of Monte Carlo noise widen it.
_CHI_SQUARE_GAP, _NOISE_DEVIATIONS = 9.0, 2.3
# Another solution takes the lead when the best one's disadvantage exceeds this.
_CLEARLY_BETTER = 0.5
# The trials of a cloud reach this many of its widths from the centre.
_CLOUD_REACH = math.sqrt(3)
# The valley is followed in steps of ln(C_i / C_ij + shift); the shift makes them even near zero.
_STEP, _RATIO_SHIFT = 0.7, 0.05
_LOWEST_RATIO, _HIGHEST_RATIO = 0.0, 6.0
# The widths of the cloud at each step: along the valley in steps, and across it in ln C.
_ALONG, _ACROSS = 0.3, 0.05


def disadvantage(candidate: Solution, best: Solution, data: Data) -> float:
    """Return how much worse a solution fits than another; above 1, the data rule it out.

    The difference of their chi-squares is measured against what chance can do to it, through the
    errors of the data and through the Monte Carlo noise of both solutions.
    """
    variance = data.variance + candidate.misfit_noise + best.misfit_noise
    own, other = (_squares(each, variance) for each in (candidate, best))
    measured, first, second = (
        part / variance for part in (data.variance, candidate.misfit_noise, best.misfit_noise)
    )
    noise = np.sum(2 * first**2 + 2 * second**2 + 4 * measured * (first + second))
    weight = correlation_weight(data.observations)
    # If even the best does not fit, the errors are too small by about this factor.
    mismatch = max(float(np.mean(best.misfit**2 / variance)), 1.0)
    chance = math.hypot(_CHI_SQUARE_GAP * weight, _NOISE_DEVIATIONS * math.sqrt(weight * noise))
    return (own - other) / (mismatch * chance)


def leader(candidates: Sequence[Candidate], data: Data) -> Candidate:
    """Return the first candidate, unless another one fits clearly better."""
    first = candidates[0].solution
    advantages = [disadvantage(first, each.solution, data) for each in candidates]
    return candidates[int(np.argmax(advantages)) if max(advantages) > _CLEARLY_BETTER else 0]


def rivals_of(best: Candidate, others: Sequence[Candidate], data: Data) -> list[Candidate]:
    """Return the candidates that the data do not rule out, the likeliest first.

    One that lies among the best one's own trials is left out, since those have judged its place.
    """
    kept: list[Candidate] = []
    gaps = {other: disadvantage(other.solution, best.solution, data) for other in others}
    for other in sorted(others, key=gaps.__getitem__):
        position = other.solution.position
        is_repeat = any(_lies_within(position, rival.searched, 0.5) for rival in kept)
        is_new = not is_repeat and not _lies_within(position, best.searched)
        if is_new and gaps[other] < 1:
            kept.append(other)
    return kept


def restricted(candidate: Candidate, data: Data, part: Data) -> Candidate:
    """Return a candidate that was fitted to some data, with its misfit on a part of them."""
    wanted = set(part.observations)
    kept = data.for_readings([each in wanted for each in data.observations]).astype(bool)
    solution = candidate.solution
    solution = replace(
        solution, misfit=solution.misfit[kept], misfit_noise=solution.misfit_noise[kept]
    )
    return replace(candidate, solution=solution)


def closer_cloud(rival: Candidate) -> TrustRegion:
    """Return the cloud for a closer look: narrower wherever the last one found sharp changes."""
    searched = rival.searched
    directions, factors, _ = np.linalg.svd(np.linalg.solve(searched.shape, rival.cloud.shape))
    shape = (
        searched.shape @ directions * np.minimum(factors, 0.6 if rival.solution.is_rough else 0.8)
    )
    return TrustRegion(rival.solution.position, searched.axes, shape)


def _lies_within(position: Floats, cloud: TrustRegion, share: float = 1.0) -> bool:
    """Tell whether each coordinate lies in a share of the range that a cloud's trials cover."""
    reach = share * _CLOUD_REACH * np.linalg.norm(cloud.shape, axis=1)
    return bool(np.all(np.abs(position - cloud.centre)[cloud.axes] < reach))


class Valley:
    """The line of equal thresholds through a solution, in the coordinates of a descent."""

    def __init__(self, descent: Descent, origin: Floats) -> None:
        self._descent, self._space = descent, descent.space
        self._axes = descent.space.axes(JUNCTION, SUBSTRATE)
        values = descent.space.values(origin)
        self._origin = math.log(values[SUBSTRATE] / values[JUNCTION] + _RATIO_SHIFT)

    def ratios(self, direction: int) -> Iterator[float]:
        """Yield C_i / C_ij at each step, upwards for a direction of 1 and downwards for -1."""
        if len(self._axes) < 2:
            return
        for step in count(1):
            ratio = math.exp(self._origin + direction * step * _STEP) - _RATIO_SHIFT
            if not _LOWEST_RATIO < ratio < _HIGHEST_RATIO:
                return
            yield ratio

    def cloud_at(self, ratio: float, neighbour: Floats) -> TrustRegion | None:
        """Return the cloud at a ratio with a neighbour's threshold; None outside the bounds."""
        values, space = self._space.values(neighbour), self._space
        own = values[SUBSTRATE] / values[JUNCTION]
        junction = values[JUNCTION] * self._threshold(ratio) / self._threshold(own)
        centre = self._position(neighbour, junction, ratio)
        if np.any(centre != np.clip(centre, *space.limits)):
            return None
        # Between the neighbour and here, C_ij changes about evenly from step to step.
        slope = math.log(junction / values[JUNCTION]) / (_place(ratio) - _place(own) or math.inf)
        ahead = (ratio + _RATIO_SHIFT) * math.exp(_ALONG * _STEP) - _RATIO_SHIFT
        along = self._position(centre, junction * math.exp(slope * _ALONG * _STEP), ahead)
        across = self._position(centre, junction * math.exp(_ACROSS), ratio)
        cloud = self._descent.first_cloud(centre)
        shape = cloud.shape.copy()
        shape[:, :2] = (np.array([along, across]) - centre)[:, cloud.axes].T
        return TrustRegion(centre, cloud.axes, shape)

    @staticmethod
    def has_missed(cloud: TrustRegion, found: Candidate) -> bool:
        """Tell whether the floor of the valley lay to one side of a cloud from `cloud_at`."""
        return bool(abs(cloud.local(found.solution.position)[1]) > INSIDE)

    def _position(self, base: Floats, junction: float, ratio: float) -> Floats:
        position = base.copy()
        for axis, value in zip(self._axes, (junction, ratio * junction), strict=True):
            position[axis] = self._space.free[axis].coordinate(value)
        return position

    def _threshold(self, ratio: float) -> float:
        """Return the threshold at a fixed C_ij; with all capacitances it scales as 1 / C_ij."""
        replay, values = self._descent.replay, self._space.values(self._space.start)
        values[SUBSTRATE] = ratio * values[JUNCTION]
        replay.account.charge(network_cost(replay.twin.network))
        return Electrostatics(build_network(with_values(replay.twin.network, values))).threshold


def _place(ratio: float) -> float:
    return math.log(ratio + _RATIO_SHIFT)


def _squares(solution: Solution, variance: Floats) -> float:
    """Return chi-square, less what the solution's Monte Carlo noise adds to it on average."""
    return max(float(np.sum((solution.misfit**2 - solution.misfit_noise) / variance)), 0.0)
