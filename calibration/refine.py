"""Walk a cloud of trials towards a minimum, one round at a time.

Each round regresses a quadratic over the cloud and fits it to the data. The next cloud lies around
that fit, and is as wide as a few of its standard errors.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibration.networks import JUNCTION, PLAIN, RESISTANCE, SUBSTRATE
from calibration.parameters import TEMPERATURE, Space
from calibration.prices import TrialPrices
from calibration.replay import Replay, are_slow
from calibration.setup_effects import ChainCorrections
from calibration.solution import Solution, solve
from calibration.surrogate import Surrogate, TrustRegion
from calibration.trial import REPEATS, Outcome
from protocols.arrays import Floats

INSIDE = 1.3
"""A minimum within this many widths of a cloud's centre is interpolated, not guessed."""

# Widths of a cloud, in the logarithm of each parameter: at first, and at most.
_FIRST_WIDTH = {JUNCTION: 0.07, SUBSTRATE: 0.2, RESISTANCE: 0.1, PLAIN: 0.025, TEMPERATURE: 0.3}
_WIDEST = 0.4
# The largest factor by which a cloud grows or shrinks in one round.
_LARGEST_CHANGE = 2.5
# A cloud spans at least this many standard errors of the fit.
_FEWEST_ERRORS = 4.0
# Across a cloud, chi-square must change this many times more than noise in the slopes can feign.
_SLOPE_OVER_NOISE = 4.0
# A step that lowers chi-square by more than this is real progress, however large the errors are.
_PROGRESS = 20.0
# The factor that shrinks a cloud across which the current is too jagged for a quadratic.
_ROUGH_CHANGE = 0.6
# A trial is cut short when it costs this many times what was planned.
_DEAREST_TRIAL = 3.0
# Where no solution fits, trials may be noisier: down to this factor below the least chi-square.
_MISMATCH_OVER_NOISE = 4.0
# With an allowance below this many times its least cost, a trial simply takes the least effort.
_HARDLY_MORE = 1.25
# Static points are played one by one if that takes less than this share of a trial's allowance.
_ALONE_SHARE = 0.3
# Nominal seconds for the regression and the fit of one round: fixed, and for each reading.
_SOLVING_COST, _SOLVING_COST_PER_READING = 0.02, 3e-5

# The next three hold when every trial is a new random network. Those differ far more than trials
# of one network do, so a round takes this many times as many of them.
_MORE_NETWORKS = 4
# Until it is measured, their relative scatter is taken to be this.
_FIRST_SCATTER = 0.5
# Their mean has no Coulomb staircase, so a quadratic holds over a wider cloud.
_WIDEST_FOR_NETWORKS = 0.55


class Precision(NamedTuple):
    """How carefully a round simulates.

    Attributes
    ----------
    noise
        The Monte Carlo variance of one trial that is good enough, over that of the data.
    is_exact
        Whether static points are played one by one, if that is affordable, and not as staircases.
    """

    noise: float
    is_exact: bool


@dataclass(frozen=True, eq=False)
class Candidate:
    """A solution on its way to a minimum.

    Attributes
    ----------
    searched, cloud
        Where its last round took its trials, and where its next one will.
    is_inside
        Whether the solution lay well inside its last cloud.
    is_settled
        Whether a further round at the same precision would change little.
    effort
        How much each trial of its last round averaged, summed over the points.
    """

    solution: Solution
    searched: TrustRegion
    cloud: TrustRegion
    is_inside: bool
    is_settled: bool
    effort: float


def round_size(axes: list[int], *, of_random_networks: bool = False) -> int:
    """Return the trials of one round over these coordinates."""
    size = TrustRegion(np.empty(0), axes, np.empty(0)).size
    return max(size, 24) * _MORE_NETWORKS if of_random_networks else size


def solving_cost(readings: int) -> float:
    """Return what a round costs besides its trials, in s."""
    return _SOLVING_COST + _SOLVING_COST_PER_READING * readings


class Descent:
    """Plays rounds on one choice of points, for any number of candidates.

    A round has `size` trials, which differ in the coordinates `axes`.
    """

    def __init__(
        self,
        replay: Replay,
        space: Space,
        prices: TrialPrices,
        axes: list[int],
        size: int,
        generator: np.random.Generator,
    ) -> None:
        self.replay, self.space, self.axes = replay, space, axes
        self.size = size
        self._setup = ChainCorrections(replay.data, space.all_names)
        self._generator, self._prices = generator, prices
        self._least_trial = prices.trial(replay.data)
        self._last: Outcome | None = None
        self._was_swept = True
        self._mismatches: list[float] = []
        is_random = replay.spread is not None
        self._roughness = (_FIRST_SCATTER * replay.data.value) ** 2 * is_random

    @property
    def least_round(self) -> float:
        """What a round costs at the least effort, in s."""
        return self.size * self._least_trial + solving_cost(len(self.replay.data.value))

    def first_cloud(self, position: Floats) -> TrustRegion:
        """Return the cloud in which to begin at a position."""
        widths = [_FIRST_WIDTH[self.space.names[axis]] for axis in self.axes]
        if self.replay.spread is not None:
            widths = [_WIDEST_FOR_NETWORKS] * len(widths)
        return TrustRegion(position, self.axes, np.diag(widths))

    def play(
        self,
        start: TrustRegion | Candidate,
        precision: Precision,
        budget: float,
        size: int | None = None,
    ) -> Candidate:
        """Return the candidate after one round, which costs `budget` s or else the least it can."""
        replay, space, data = self.replay, self.space, self.replay.data
        cloud, size = start.cloud if isinstance(start, Candidate) else start, size or self.size
        values, solving = space.values(cloud.centre), solving_cost(len(data.value))
        swept, limit = self._set_efforts(values, precision, budget - solving, size)
        effort = len(replay.efforts) * math.exp(np.log(replay.efforts).mean())
        if isinstance(start, Candidate) and replay.spread is None:
            cloud = _narrowed(cloud, start.effort / effort)
        positions = space.simulable(cloud.draw(size, self._generator))
        outcome = replay.run([space.values(each) for each in positions], swept=swept, limit=limit)
        self._last = outcome
        inverse_in_r = data.for_readings(are_slow(data, replay.twin, values)) * data.is_current
        surrogate = Surrogate(space, cloud, positions, outcome, inverse_in_r)
        solution = solve(surrogate, self._setup, space)
        replay.account.charge(solving)
        self._roughness = solution.roughness
        self._mismatches.append(solution.mismatch(data))
        if replay.spread is not None:
            return _advanced(cloud, solution, effort, _WIDEST_FOR_NETWORKS, is_too_wide=False)
        return _advanced(cloud, solution, effort, _WIDEST, is_too_wide=solution.is_rough)

    def _set_efforts(
        self, values: dict[str, float], precision: Precision, budget: float, size: int
    ) -> tuple[bool, float]:
        """Prepare a round; return whether it plays staircases, and the limit on a trial's cost."""
        replay, data = self.replay, self.replay.data
        # Averaging far below the roughness, or below a mismatch that remains, would gain nothing.
        mismatch = min(self._mismatches, default=1.0)
        variance = precision.noise * data.variance * max(mismatch / _MISMATCH_OVER_NOISE, 1.0)
        variance += self._roughness / 4
        variance /= self._setup.gains(values) ** 2
        limit = _DEAREST_TRIAL * max(budget / size, self._least_trial)
        if budget / size < _HARDLY_MORE * self._least_trial:
            replay.efforts[:], self._was_swept = REPEATS, True
            return True, limit
        if self._last is None:
            before = replay.account.spent
            self._last = replay.pilot(values, variance, budget / size, limit)
            budget -= replay.account.spent - before
        allowance = budget / size
        surcharge = self._prices.trial(data, swept=False) - self._least_trial
        affordable = surcharge < min(_ALONE_SHARE * allowance, allowance - self._least_trial)
        swept = not (precision.is_exact and affordable and replay.spread is None)
        is_switching = self._was_swept and not swept
        replay.aim(self._last, variance, allowance - surcharge * is_switching)
        self._was_swept = swept
        return swept, limit


def _narrowed(cloud: TrustRegion, noise_change: float) -> TrustRegion:
    """Return the smaller cloud that suits trials whose variance has changed by a factor.

    A direction at the widest allowed stays so: the data would have it wider still.
    """
    widths = np.linalg.norm(cloud.shape, axis=0)
    factor = min(max(noise_change, 0.25), 1.0) ** 0.3
    return replace(cloud, shape=cloud.shape * np.where(widths < 0.99 * _WIDEST, factor, 1.0))


def _advanced(
    cloud: TrustRegion, solution: Solution, effort: float, widest: float, *, is_too_wide: bool
) -> Candidate:
    """Return the candidate whose next cloud lies around a solution."""
    inverse = np.linalg.inv(cloud.shape)
    covariance = inverse @ solution.covariance[np.ix_(cloud.axes, cloud.axes)] @ inverse.T
    variances, directions = np.linalg.eigh(covariance)
    # Errors and steps along the principal directions, in widths of the cloud.
    errors = np.sqrt(np.maximum(variances, 0.0))
    step = np.abs(cloud.local(solution.position) @ directions)
    # Where the data say little, the minimum wanders without meaning anything.
    wander = 2 * errors * (solution.improvement < _PROGRESS)
    is_inside = bool(np.all(step < np.maximum(INSIDE, wander)))
    span = max(_FEWEST_ERRORS, math.sqrt(_SLOPE_OVER_NOISE * solution.slope_noise))
    change = np.clip(span * errors, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    # A cloud too wide for a quadratic gives large errors, which would keep it wide for good.
    is_stuck = is_too_wide and bool(np.all(change > 1))
    # Along a direction in which the minimum lay outside, the cloud grows to catch up with it.
    change = np.where(step < INSIDE, _ROUGH_CHANGE if is_stuck else change, np.maximum(change, 1.3))
    principal, widths, _ = np.linalg.svd(cloud.shape @ directions * change)
    shape = principal * np.minimum(widths, widest)
    ratios = np.linalg.svd(inverse @ shape, compute_uv=False)
    is_similar = bool(np.all(np.abs(np.log(ratios)) < 0.9 * math.log(_LARGEST_CHANGE)))
    following = TrustRegion(solution.position, cloud.axes, shape)
    return Candidate(
        solution, cloud, following, is_inside, is_inside and is_similar and not is_stuck, effort
    )
