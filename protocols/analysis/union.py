"""The volume of a union of equal balls, in any dimension.

Counting hits in a bounding box fails in eight dimensions, where the balls fill almost none of it.
Following Karp and Luby, points are drawn inside the balls instead, and each is weighted by one
over the number of balls that hold it.
"""

import math
from dataclasses import dataclass

import numpy as np

from protocols.arrays import Floats

Box = tuple[Floats, Floats]
"""The lowest and the highest corner."""

_PAIRS_PER_ROUND = 2048
# Rounds times the precision asked for; a crowded cloud would otherwise never finish.
_EFFORT = 0.2
_CROWD_SAMPLE = 1024
_POINTS_FOR_SOLE_VOLUMES = 32_768
# Distances are taken in blocks that stay in the cache, and whose counts fit in a byte.
_BLOCK = 16
_ALL_PAIRS_UP_TO = 2000


@dataclass(frozen=True)
class Union:
    """A volume and its two standard errors.

    Attributes
    ----------
    integration_error
        From the Monte Carlo integration, for these very centres.
    sampling_error
        From taking the centres as one random draw: the jackknife over them, which errs high.
    """

    volume: float
    integration_error: float
    sampling_error: float

    @property
    def error(self) -> float:
        """Both errors together."""
        return math.hypot(self.integration_error, self.sampling_error)


def ball_volume(radius: float, dimensions: int) -> float:
    """Return the volume of one ball."""
    return math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1) * radius**dimensions


def median_distance(points: Floats) -> float:
    """Return the median distance between rows; of two million random pairs if there are more."""
    count = len(points)
    if count < 2:
        return math.nan
    if count <= _ALL_PAIRS_UP_TO:
        blocks = (points[row + 1 :] - points[row] for row in range(count - 1))
    else:
        shuffled = np.random.default_rng(0).permutation(points)
        shifts = range(1, math.ceil(_ALL_PAIRS_UP_TO**2 / 2 / count) + 1)
        blocks = (np.roll(shuffled, shift, axis=0) - shuffled for shift in shifts)
    squares = np.concatenate([np.einsum("ij,ij->i", block, block) for block in blocks])
    return float(np.median(np.sqrt(squares)))


def union_volume(
    centres: Floats,
    radius: float,
    *,
    box: Box | None = None,
    precision: float = 0.005,
    seed: int = 0,
) -> Union:
    """Return the volume covered by balls around the rows of `centres`.

    Parameters
    ----------
    box
        If given, only the part inside it counts.
    precision
        The relative integration error at which to stop. At most about 800 / precision points are
        drawn, so a crowded cloud can miss it.
    """
    if not len(centres) or radius == 0:
        return Union(0.0, 0.0, 0.0)
    random = np.random.default_rng(seed)
    origin = np.median(centres, axis=0)
    balls = (centres - origin) / radius
    walls = None if box is None else ((box[0] - origin) / radius, (box[1] - origin) / radius)
    chances = _chances(balls, random)
    rounds = []
    for _ in range(math.ceil(_EFFORT / precision)):
        rounds.append(_draw_pairs(balls, chances, walls, random))
        shares, alone, both_alone = np.concatenate(rounds, axis=1)
        error = shares.std(ddof=1) / math.sqrt(len(shares))
        if 0 < shares.mean() * precision >= error:
            break
    # Leaving a ball out loses the part that it alone covers; this is the scatter of those parts.
    jackknife_variance = max(both_alone.mean() - alone.mean() ** 2 / len(balls), 0.0)
    unit = ball_volume(radius, centres.shape[1])
    return Union(
        float(unit * shares.mean()), float(unit * error), unit * math.sqrt(jackknife_variance)
    )


def sole_volumes(centres: Floats, radius: float) -> Floats:
    """Return the volume that each ball alone covers, which the union would lose without it."""
    if not len(centres) or radius == 0:
        return np.zeros(len(centres))
    random = np.random.default_rng(0)
    balls = (centres - np.median(centres, axis=0)) / radius
    # Fixed counts, unlike random picks, leave no ball out and give a lone one its exact volume.
    points = max(_POINTS_FOR_SOLE_VOLUMES, 4 * len(balls))
    counts = np.ceil(points * _chances(balls, random)).astype(int)
    owners = np.repeat(np.arange(len(balls)), counts)
    probes = balls[owners] + _in_unit_ball(random, (len(owners),), balls.shape[1])
    blocks = np.array_split(probes, math.ceil(len(probes) / (2 * _PAIRS_PER_ROUND)))
    alone = np.concatenate([_cover(block, balls) == 1 for block in blocks])
    return ball_volume(radius, balls.shape[1]) * np.bincount(owners, alone) / counts


def _in_unit_ball(random: np.random.Generator, shape: tuple[int, ...], dimensions: int) -> Floats:
    steps = random.normal(size=(*shape, dimensions))
    lengths = random.random((*shape, 1)) ** (1 / dimensions)
    return steps * lengths / np.linalg.norm(steps, axis=-1, keepdims=True)


def _chances(balls: Floats, random: np.random.Generator) -> Floats:
    """Return how often to pick each ball: outliers hold most of the volume, so favour them."""
    some = random.permutation(balls)[:_CROWD_SAMPLE]
    lengths = np.linalg.norm(balls, axis=1, keepdims=True)
    # A ball adds most on the side that faces away from the cloud. The two constants were found by
    # trial; they change the variance, never the mean.
    outer_sides = balls * (1 + 0.75 / np.maximum(lengths, 1e-9))
    weights = _cover(outer_sides, some) ** -0.75
    return weights / weights.sum()


def _draw_pairs(
    balls: Floats, chances: Floats, walls: Box | None, random: np.random.Generator
) -> Floats:
    """Draw two points in each picked ball, and return three rows of unbiased estimates.

    In units of one ball, they estimate the union, the sum of the parts that only one ball covers,
    and the sum of the squares of those parts.
    """
    picked = random.choice(len(balls), size=_PAIRS_PER_ROUND, p=chances)
    dimensions = balls.shape[1]
    points = balls[picked] + _in_unit_ball(random, (2, _PAIRS_PER_ROUND), dimensions)
    cover = _cover(points.reshape(-1, dimensions), balls).reshape(2, -1)
    inside = True if walls is None else np.all((points >= walls[0]) & (points <= walls[1]), axis=-1)
    alone = inside & (cover == 1)
    estimates = [np.mean(inside / cover, axis=0), alone.mean(axis=0), alone.all(axis=0)]
    return np.array(estimates) / chances[picked]


def _cover(points: Floats, balls: Floats) -> Floats:
    """Return how many unit balls hold each point, and at least 1."""
    # |p - b|^2 <= 1 is rearranged to need one matrix product and one comparison.
    left = np.column_stack([2 * balls, -np.sum(balls**2, axis=1), np.ones(len(balls))])
    right = np.vstack([points.T, np.ones(len(points)), 1 - np.sum(points**2, axis=1)])
    counts = np.zeros(len(points))
    for first in range(0, len(balls), _BLOCK):
        holds = left[first : first + _BLOCK] @ right >= 0
        counts += holds.view(np.uint8).sum(axis=0, dtype=np.uint8)
    return np.maximum(counts, 1.0)
