"""Walk a shrinking cloud of trials to the minimum, with rising Monte Carlo effort."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibration.networks import JUNCTION, RESISTANCE, SUBSTRATE
from calibration.parameters import GAIN, TEMPERATURE, Space
from calibration.replay import Replay, is_slow
from calibration.setup_effects import ChainCorrections
from calibration.solution import Solution, solve
from calibration.surrogate import Surrogate, TrustRegion
from protocols.arrays import Floats


class _Level(NamedTuple):
    noise: float  # The variance of one trial, over that of the data.
    share: float  # Of the budget, for one round.
    rounds: int  # The most that are spent on it.
    swept: bool = False


_LEVELS = (_Level(12.0, 0.06, 8, swept=True), _Level(4.0, 0.15, 3), _Level(1.0, 0.55, 2))
_FIRST_WIDTH = {JUNCTION: 0.07, SUBSTRATE: 0.2, RESISTANCE: 0.1, TEMPERATURE: 0.3}
_WIDEST = 0.4
_LARGEST_CHANGE = 2.5
# A cloud spans at least this many standard errors, and enough to keep its slopes clear of noise.
_FEWEST_ERRORS = 4.0
_SLOPE_OVER_NOISE = 4.0
# A minimum within this many widths of a cloud's centre is interpolated, not guessed.
_INSIDE = 1.3
# A step that lowers chi-square by more than this is no wandering.
_PROGRESS = 20.0
_ROUGH_CHANGE = 0.6
# Random networks differ far more than trials of one network do.
_MORE_NETWORKS = 4
_FIRST_SCATTER = 0.5
# Their mean has no staircase, so a quadratic holds over a wider range.
_WIDEST_FOR_NETWORKS = 0.55


class Refined(NamedTuple):
    """The last solution, and whether it lay well inside its cloud."""

    solution: Solution
    converged: bool


def refine_size(replay: Replay, space: Space) -> int:
    """Return about how many trials `refine` makes."""
    return (len(_LEVELS) + 1) * _trials(replay, _first_cloud(replay, space, space.start))


def refine(
    replay: Replay, space: Space, position: Floats, budget: float, generator: np.random.Generator
) -> Refined:
    """Return the minimum near a position, spending about `budget` seconds of simulation."""
    data, setup, values = replay.data, ChainCorrections(replay.data), space.values(position)
    slow = data.for_readings([float(is_slow(probe, replay.twin, values)) for probe in data.probes])
    cloud = _first_cloud(replay, space, position)
    count = _trials(replay, cloud)
    first = _LEVELS[0]
    roughness = (_FIRST_SCATTER * data.value) ** 2 * (replay.spread is not None)
    aim = first.noise * data.variance + roughness / 4
    outcome = replay.pilot(values, aim, first.share * budget / count)
    widest = _WIDEST if replay.spread is None else _WIDEST_FOR_NETWORKS
    for level in _LEVELS:
        swept = level.swept or replay.spread is not None
        for attempt in range(level.rounds):
            gain = space.values(cloud.centre).get(GAIN, 1.0)
            aim = (level.noise * data.variance + roughness / 4) / gain**2
            change = replay.aim(outcome, aim, level.share * budget / count)
            if attempt == 0 and level is not first and replay.spread is None:
                cloud = _narrowed(cloud, change)
            positions = space.simulable(cloud.draw(count, generator))
            outcome = replay.run([space.values(each) for each in positions], swept=swept)
            solution = solve(Surrogate(space, cloud, positions, outcome, slow), setup, space)
            is_too_wide = solution.is_rough and replay.spread is None
            cloud, is_inside, is_settled = _next_cloud(cloud, solution, widest, is_too_wide)
            roughness = solution.roughness
            if is_settled:
                break
    return Refined(solution, is_inside)


def _trials(replay: Replay, cloud: TrustRegion) -> int:
    return cloud.size if replay.spread is None else max(cloud.size, 24) * _MORE_NETWORKS


def _first_cloud(replay: Replay, space: Space, position: Floats) -> TrustRegion:
    # For direct current R is an exact factor, and needs no trials of its own.
    direct = all(probe.is_direct for probe in replay.data.probes)
    axes = space.axes(JUNCTION, SUBSTRATE, TEMPERATURE, *(() if direct else (RESISTANCE,)))
    widths = [
        _WIDEST_FOR_NETWORKS if replay.spread else _FIRST_WIDTH[space.names[axis]] for axis in axes
    ]
    return TrustRegion(position, axes, np.diag(widths))


def _narrowed(cloud: TrustRegion, noise_change: float) -> TrustRegion:
    """Return the smaller cloud that suits quieter trials, except where it had to stay too small."""
    widths = np.linalg.norm(cloud.shape, axis=0)
    factor = min(max(noise_change, 0.25), 1.0) ** 0.3
    return replace(cloud, shape=cloud.shape * np.where(widths < 0.99 * _WIDEST, factor, 1.0))


def _next_cloud(
    cloud: TrustRegion, solution: Solution, widest: float, is_too_wide: bool
) -> tuple[TrustRegion, bool, bool]:
    """Return the cloud around a solution, whether that lay inside, and whether little changed."""
    inverse = np.linalg.inv(cloud.shape)
    covariance = inverse @ solution.covariance[np.ix_(cloud.axes, cloud.axes)] @ inverse.T
    variances, directions = np.linalg.eigh(covariance)
    errors = np.sqrt(np.maximum(variances, 0.0))
    step = np.abs(cloud.local(solution.position) @ directions)
    # Where the data say little, the minimum wanders without meaning anything.
    wander = 2 * errors * (solution.improvement < _PROGRESS)
    is_inside = bool(np.all(step < np.maximum(_INSIDE, wander)))
    span = max(_FEWEST_ERRORS, math.sqrt(_SLOPE_OVER_NOISE * solution.slope_noise))
    change = np.clip(span * errors, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    # A cloud too wide for a quadratic gives large errors, which would keep it wide for good.
    is_stuck = is_too_wide and bool(np.all(change > 1))
    change = np.where(
        step < _INSIDE, _ROUGH_CHANGE if is_stuck else change, np.maximum(change, 1.3)
    )
    principal, widths, _ = np.linalg.svd(cloud.shape @ directions * change)
    shape = principal * np.minimum(widths, widest)
    ratios = np.linalg.svd(inverse @ shape, compute_uv=False)
    is_similar = bool(np.all(np.abs(np.log(ratios)) < 0.9 * math.log(_LARGEST_CHANGE)))
    is_settled = is_inside and is_similar and not is_stuck
    return TrustRegion(solution.position, cloud.axes, shape), is_inside, is_settled
