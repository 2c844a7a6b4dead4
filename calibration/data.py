"""Gather the readings of records, each with an error that a fit can trust."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from calibration.readings import ReplayedPoint, freedom_of
from calibration.variances import EXACT, moderated, student_variance, summed
from instruments.chain import ChainSettings
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.measurement import Point
from protocols.records import Record
from protocols.trace import jackknife_error

_ASSUMED_SHARE = 0.02
_ASSUMED_FLOOR = 0.01
# The kernel works in single precision, so even a noiseless reading is not exact.
_ROUNDING = 1e-5
# No amplifier or twin resolves this current, in A; it keeps weights finite on all-zero data.
_NO_CURRENT = 1e-24
_FEWEST_FOR_CORRELATION = 5


@dataclass(frozen=True, eq=False)
class Observation:
    """The readings of one measured point, in A.

    `variance` is an estimate with `freedom` degrees of freedom; `correlation` is between the
    point's own readings. `source` and `number` count records and points from 0.
    """

    source: int
    number: int
    point: Point
    probe: ReplayedPoint
    value: Floats
    variance: Floats
    freedom: Floats
    correlation: Floats


@dataclass(frozen=True, eq=False)
class Data:
    """Observations from one or more records. Arrays run over all their readings in turn."""

    records: Sequence[Record]
    observations: Sequence[Observation]
    warnings: Sequence[str] = ()
    has_assumed_errors: bool = False

    @cached_property
    def names(self) -> list[str]:
        """What to call each record."""
        return _names_of(self.records)

    @cached_property
    def probes(self) -> list[ReplayedPoint]:
        """The probe of each observation."""
        return [observation.probe for observation in self.observations]

    @cached_property
    def spans(self) -> list[slice]:
        """Where each observation's readings lie."""
        ends = np.cumsum([0, *(len(observation.value) for observation in self.observations)])
        return [slice(first, last) for first, last in pairwise(ends)]

    @cached_property
    def value(self) -> Floats:
        """All readings, in A."""
        return np.concatenate([observation.value for observation in self.observations])

    @cached_property
    def variance(self) -> Floats:
        """The expected squared deviation of each reading from its truth, in A^2."""
        return np.concatenate(
            [each.variance * student_variance(each.freedom) for each in self.observations]
        )

    def for_readings(self, of_points: Sequence[float] | Floats) -> Floats:
        """Repeat one value for each observation over its readings."""
        return np.repeat(of_points, [span.stop - span.start for span in self.spans])

    def for_points(self, of_readings: Floats) -> Floats:
        """Average one value for each reading over each observation."""
        return np.array([of_readings[span].mean() for span in self.spans])

    def only(self, observations: Sequence[Observation]) -> "Data":
        """Return the same data, cut down to some of its observations."""
        return Data(self.records, observations, self.warnings, self.has_assumed_errors)


def _names_of(records: Sequence[Record]) -> list[str]:
    """Return the file names, or the protocols; those that occur twice get their positions."""
    names = [each.path.name if each.path else f"the {each.protocol} run" for each in records]
    return [
        f"{name} (data {number})" if names.count(name) > 1 else name
        for number, name in enumerate(names, start=1)
    ]


def spaced(count: int, most: int) -> list[int]:
    """Return at most `most` of the indices below `count`, one drawn from each equal stretch."""
    if count <= most:
        return list(range(count))
    # A fixed stride could fall in step with a sweep and pick the same bias every time.
    bounds = np.linspace(0, count, most + 1).astype(int)
    return np.random.default_rng(0).integers(bounds[:-1], bounds[1:]).tolist()


def gather(records: Sequence[Record], most_points: int, noise: float, tolerance: float) -> Data:
    """Return the observations of records, at most `most_points` from each.

    `noise` (in A) and `tolerance` (relative) are added to every error in quadrature.
    """
    observations: list[Observation] = []
    warnings: list[str] = []
    any_assumed = False
    for source, (record, name) in enumerate(zip(records, _names_of(records), strict=True)):
        count = len(record.points)
        if not count:
            raise InputError(f"{name} holds no points; resume the run, or give other data.")
        numbers = spaced(count, most_points)
        for number in numbers:
            if not np.isfinite(record.points[number].trace.current).all():
                raise InputError(
                    f"{name}: point {number + 1} holds a current that is not a number; "
                    "remove it or measure it again."
                )
        found, assumed = _observe(source, record, numbers, noise, tolerance)
        observations += found
        any_assumed |= assumed > 0
        warnings += [*record.warnings, *record.details.get("warnings", ())]
        if not record.complete:
            warnings.append(f"{name} is incomplete; its {count} finished points are used.")
        if len(found) < count:
            warnings.append(
                f"{name} holds {count:,} points; {len(found):,} of them, spread evenly, are used."
            )
        if assumed:
            warnings.append(
                f"{name} gives no error for {assumed} of its points, so {_ASSUMED_SHARE:.0%} of "
                f"each current and {_ASSUMED_FLOOR:.0%} of the typical current are assumed, and "
                "the verdict rests on that guess. Give an error column, repeats, or --noise."
            )
    return Data(records, observations, warnings, any_assumed)


def _observe(
    source: int, record: Record, numbers: list[int], noise: float, tolerance: float
) -> tuple[list[Observation], int]:
    """Return the observations of some points, and how many of them have a guessed error."""
    chain = ChainSettings(**record.device.get("signal_chain") or {})
    points = [record.points[number] for number in numbers]
    simulated = record.device.get("kind") == "twin"
    probes = [ReplayedPoint.of(point, chain, simulated=simulated) for point in points]
    stacks = [probe.read(point.trace) for probe, point in zip(probes, points, strict=True)]
    value = np.concatenate([stack[0] for stack in stacks])
    variance, freedom, unknown = _variances(points, probes, stacks)
    added = noise**2 + (tolerance**2 + _ROUNDING**2) * value**2 + _NO_CURRENT**2
    floor = (_ASSUMED_FLOOR**2) * np.mean(value**2)
    if noise:
        unknown[:] = False
    elif tolerance:
        added[unknown] += tolerance**2 * floor / _ASSUMED_SHARE**2
        unknown[:] = False
    added[unknown] += (_ASSUMED_SHARE * value[unknown]) ** 2 + floor
    total, freedom = summed(variance, freedom, added, EXACT)
    cuts = np.cumsum([stack.shape[1] for stack in stacks])[:-1]
    totals, freedoms, shares = (np.split(part, cuts) for part in (total, freedom, variance / total))
    correlations = map(_correlation, stacks, shares)
    observations = [
        Observation(source, number, point, probe, stack[0], *scatter)
        for number, point, probe, stack, *scatter in zip(
            numbers, points, probes, stacks, totals, freedoms, correlations, strict=True
        )
    ]
    return observations, sum(bool(part.any()) for part in np.split(unknown, cuts))


def _variances(
    points: list[Point], probes: list[ReplayedPoint], stacks: list[Floats]
) -> tuple[Floats, Floats, np.ndarray]:
    """Return each reading's variance, its degrees of freedom, and whether it is unknown."""
    columns = []
    for point, probe, stack in zip(points, probes, stacks, strict=True):
        trace = point.trace
        scatter, counting = jackknife_error(stack[1:]) ** 2, probe.counting_variance(trace)
        if len(trace.weights) < 2:
            # One repeat has no scatter, but counted electrons still have their shot noise.
            counting += trace.resolution * np.abs(stack[0]).max() * probe.noise_gain
        stated = trace.details.get("stated_error") or len(trace.weights) < 2
        freedom = np.full(len(scatter), EXACT if stated else max(freedom_of(trace), 1.0))
        white = probe.noise_gain / (trace.weights.sum() * point.stimulus.cycle_time)
        columns.append([np.nan_to_num(scatter), freedom, white, counting])
    variance, freedom, white, counting = np.concatenate(columns, axis=1)
    pooled = (variance > 0) & (freedom < EXACT)
    density, freedom[pooled] = moderated(variance[pooled] / white[pooled], freedom[pooled])
    variance[pooled] = density * white[pooled]
    variance, freedom = summed(variance, freedom, counting, EXACT)
    missing = variance == 0
    if missing.any() and not missing.all():
        # An error of zero among others is rounding or blockade, not perfect knowledge.
        several = np.concatenate([[len(stack) > 2] * stack.shape[1] for stack in stacks])
        variance[missing & several] = variance[~missing].min()
    return variance, freedom, variance == 0


def _correlation(stack: Floats, scattered_share: Floats) -> Floats:
    """Return the correlation of a point's readings; only their scatter is correlated."""
    if len(stack) - 1 < _FEWEST_FOR_CORRELATION:
        return np.eye(stack.shape[1])
    deviations = stack[1:] - stack[1:].mean(axis=0)
    lengths = np.linalg.norm(deviations, axis=0)
    unit = deviations / np.where(lengths > 0, lengths, 1.0) * np.sqrt(scattered_share)
    correlation = unit.T @ unit
    np.fill_diagonal(correlation, 1.0)
    return correlation
