"""The readings of records, each with an error that a fit can trust."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from calibration.excerpts import Excerpt, cut, find_excerpts
from calibration.measurement_errors import (
    ASSUMED_FLOOR,
    ASSUMED_SHARE,
    AddedErrors,
    ReadingErrors,
    ReadPoint,
    estimate_errors,
)
from calibration.readings import ReplayedPoint
from calibration.variances import student_variance
from instruments.chain import ChainSettings
from protocols.analysis import stated_chain
from protocols.analysis.rows import grouped
from protocols.analysis.stability import check_stability
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.experiments.references import without_references
from protocols.measurement import Point
from protocols.observables import Observable
from protocols.records import Record

# A point's number, and the excerpt of it, if it is cut.
_Part = tuple[int, Excerpt | None]


@dataclass(frozen=True, eq=False)
class Observation:
    """The readings of one measured point, or of one excerpt of it, in A or V.

    `variance` is an estimate with `freedom` degrees of freedom; `correlation` is between the
    point's own readings. `source` and `number` count records and points from 0, without
    reference points. `start` is where an excerpt's time begins within its point, in s, and None
    for a whole point.
    """

    source: int
    number: int
    point: Point
    probe: ReplayedPoint
    value: Floats
    variance: Floats
    freedom: Floats
    correlation: Floats
    start: float | None = None


class Usage(NamedTuple):
    """How many of a record's usable `parts`, which are "points" or "excerpts", were used."""

    data: str
    parts: str
    available: int
    used: int


@dataclass(frozen=True, eq=False)
class Data:
    """Observations from one or more records. Arrays run over all their readings in turn.

    `available` counts the observations that each record could give, by its number. `drift` is the
    relative error of a value that may mix the states of a chip which changed while it was measured.
    """

    records: Sequence[Record]
    observations: Sequence[Observation]
    warnings: Sequence[str] = ()
    has_assumed_errors: bool = False
    available: Mapping[int, int] = field(default_factory=dict)
    drift: float = 0.0

    @cached_property
    def names(self) -> list[str]:
        """What to call each record."""
        return _names_of(self.records)

    @cached_property
    def probes(self) -> list[ReplayedPoint]:
        """How each observation is replayed and read."""
        return [observation.probe for observation in self.observations]

    @cached_property
    def spans(self) -> list[slice]:
        """Where each observation's readings lie."""
        return [slice(first, last) for first, last in pairwise(self._bounds.tolist())]

    @cached_property
    def value(self) -> Floats:
        """All readings."""
        return np.concatenate([observation.value for observation in self.observations])

    @cached_property
    def variance(self) -> Floats:
        """The expected squared deviation of each reading from its truth."""
        variance = np.concatenate([each.variance for each in self.observations])
        freedom = np.concatenate([each.freedom for each in self.observations])
        return variance * student_variance(freedom)

    @cached_property
    def is_current(self) -> Floats:
        """1 for each reading that is a current, and 0 for a voltage."""
        return self.for_readings([float(probe.reads_current) for probe in self.probes])

    @property
    def usage(self) -> list[Usage]:
        """How much of each record these observations are."""
        used = Counter(each.source for each in self.observations)
        is_cut = {each.source for each in self.observations if each.start is not None}
        return [
            Usage(self.names[at], "excerpts" if at in is_cut else "points", available, used[at])
            for at, available in self.available.items()
        ]

    @property
    def temperature(self) -> float | None:
        """The temperature of most points in K, the colder one in a tie; None if none states one."""
        stated = [probe.stimulus.temperature for probe in self.probes]
        groups = grouped([each for each in stated if each is not None], temperature_band)
        largest = max(groups.values(), key=lambda same: (len(same), -same[0]), default=None)
        return float(f"{np.median(largest):.6g}") if largest else None

    def for_readings(self, of_points: Sequence[float] | Floats) -> Floats:
        """Repeat one value for each observation over its readings."""
        return np.repeat(of_points, np.diff(self._bounds))

    def for_points(self, of_readings: Floats) -> Floats:
        """Average one value for each reading over each observation."""
        return np.add.reduceat(of_readings, self._bounds[:-1]) / np.diff(self._bounds)

    def only(self, observations: Sequence[Observation]) -> Self:
        """Return the same data, cut down to some of its observations."""
        return replace(self, observations=observations)

    def without_clipped(self) -> Self:
        """Return the data without the points at which the amplifier or digitiser saturated."""
        kept = [each for each in self.observations if not _is_clipped(each)]
        if not kept:
            raise InputError(
                "Every point is clipped by the amplifier; measure again at a lower gain."
            )
        lost = Counter(each.source for each in self.observations)
        lost.subtract(each.source for each in kept)
        if not lost.total():
            return self
        warning = (
            f"{lost.total()} points are clipped by the amplifier, and are left out of the fit."
        )
        available = {source: count - lost[source] for source, count in self.available.items()}
        warnings = [*self.warnings, warning]
        return replace(self, observations=kept, warnings=warnings, available=available)

    def thinning_warnings(self, work: str) -> list[str]:
        """Name the records of which `work`, such as "The fit", used only a part."""
        return [
            f"{work} rests on {usage.used:,} of the {usage.available:,} {usage.parts} of "
            f"{usage.data}, spread evenly: the budget pays for no more."
            for usage in self.usage
            if usage.used < usage.available
        ]

    @cached_property
    def _bounds(self) -> np.ndarray:
        return np.cumsum([0, *(len(observation.value) for observation in self.observations)])


def temperature_band(temperature: float) -> float:
    """Return a label that temperatures within about 1 % share, as a thermometer's readings do."""
    return round(100 * float(np.log(temperature))) if temperature else -np.inf


def spaced(count: int, most: int) -> list[int]:
    """Return at most `most` of the indices below `count`, one drawn from each equal stretch."""
    if count <= most:
        return list(range(count))
    # A fixed stride could fall in step with a sweep and pick the same bias every time.
    bounds = np.linspace(0, count, most + 1).astype(int)
    return np.random.default_rng(0).integers(bounds[:-1], bounds[1:]).tolist()


def gather(
    records: Sequence[Record],
    most_points: int,
    noise: float,
    tolerance: float,
    voltage_noise: float = 0.0,
) -> Data:
    """Return the observations of records, at most `most_points` from each.

    `noise` (in A), `voltage_noise` (in V) and `tolerance` (relative) are added to every error in
    quadrature.
    """
    noises = {Observable.CURRENT: noise, Observable.VOLTAGE: voltage_noise}
    observations: list[Observation] = []
    warnings: list[str] = []
    available, any_assumed, drift = {}, False, 0.0
    for source, (record, name) in enumerate(zip(records, _names_of(records), strict=True)):
        points = without_references(record.points)
        if not points:
            raise InputError(f"{name} holds no points; resume the run, or give other data.")
        chosen, available[source] = _choose_parts(record, points, most_points)
        _require_numbers(name, chosen, points)
        parts = [_read_part(record, points[number], excerpt) for number, excerpt in chosen]
        errors: dict[ReadPoint, ReadingErrors] = {}
        for quantity, same in grouped(parts, lambda part: part.probe.quantity).items():
            added = AddedErrors(noises[quantity], tolerance)
            errors.update(zip(same, estimate_errors(same, added), strict=True))
        for (number, excerpt), part in zip(chosen, parts, strict=True):
            start = excerpt and points[number].stimulus.edges[excerpt.lead]
            variance, freedom, correlation, _ = errors[part]
            readings = (part.stack[0], variance, freedom, correlation)
            observations.append(
                Observation(source, number, part.point, part.probe, *readings, start)
            )
        assumed = sum(each.is_assumed for each in errors.values())
        any_assumed |= assumed > 0
        warnings += [*record.warnings, *record.details.get("warnings", ())]
        stability = check_stability(record.points)
        drift = max(drift, stability.doubt(1.0))
        warnings += (f"{name}: {warning}" for warning in stability.warnings)
        warnings += _record_warnings(record, name, any(excerpt for _, excerpt in chosen), assumed)
    return Data(records, observations, warnings, any_assumed, available, drift)


def _choose_parts(record: Record, points: Sequence[Point], most: int) -> tuple[list[_Part], int]:
    """Return at most `most` parts of a record's points, and how many there are."""
    numbers = spaced(len(points), most)
    parts: list[_Part] = []
    for number in numbers:
        excerpts = find_excerpts(points[number], _chain_of(record, points[number]).bandwidth)
        parts += [(number, excerpt) for excerpt in excerpts] or [(number, None)]
    available = round(len(parts) * len(points) / len(numbers))
    return [parts[at] for at in spaced(len(parts), most)], available


def _read_part(record: Record, point: Point, excerpt: Excerpt | None) -> ReadPoint:
    unread = None
    if excerpt is not None:
        point, unread = cut(point, excerpt), excerpt.first - excerpt.lead
    probe = ReplayedPoint.of(point, _chain_of(record, point), unread)
    return ReadPoint(point, probe, probe.read(point.trace))


def _require_numbers(name: str, chosen: Sequence[_Part], points: Sequence[Point]) -> None:
    for number in dict.fromkeys(number for number, _ in chosen):
        trace = points[number].trace
        if not np.isfinite(trace.batches[trace.quantity]).all():
            raise InputError(
                f"{name}: point {number + 1} holds a {trace.quantity} that is not a number; "
                "remove it or measure it again."
            )


def _chain_of(record: Record, point: Point) -> ChainSettings:
    """Return the signal chain of a point; what it states itself overrides its record."""
    if point.stimulus.roles.read is not Observable.CURRENT:
        return _noiseless_chain()
    values = dict(record.device.get(stated_chain.KEY) or {})
    values |= stated_chain.stated_values(record.device, point.trace)
    if gain := point.trace.details.get("gain"):
        values["gain"] = abs(gain)
    return _noiseless_chain(**values)


@lru_cache(maxsize=64)
def _noiseless_chain(**values: float | None) -> ChainSettings:
    return ChainSettings.model_validate(values).noiseless()


def _is_clipped(observation: Observation) -> bool:
    trace = observation.point.trace
    if trace.details.get(stated_chain.KEY, {}).get("clipped"):
        return True
    return bool(np.abs(trace.response).max() >= 0.999 * observation.probe.chain.largest_current)


def _record_warnings(record: Record, name: str, is_cut: bool, assumed: int) -> list[str]:
    warnings = []
    if not record.complete:
        warnings.append(f"{name} is incomplete; its {len(record.points)} finished points are used.")
    if is_cut:
        warnings.append(
            f"{name} is a long recording, which is replayed in short excerpts. Charges that stay "
            "trapped from one excerpt to the next are missed."
        )
    if assumed:
        which = "its recording" if is_cut else f"{assumed} of its points"
        warnings.append(
            f"{name} gives no error for {which}, so {ASSUMED_SHARE:.0%} of each reading and "
            f"{ASSUMED_FLOOR:.0%} of the typical reading are assumed, and the verdict rests on "
            "that guess. Give an error column or repeats, or state the noise."
        )
    return warnings


def _names_of(records: Sequence[Record]) -> list[str]:
    """Return the file names, or the protocols; those that occur twice get their positions."""
    names = [each.path.name if each.path else f"the {each.protocol} run" for each in records]
    return [
        f"{name} (data {number})" if names.count(name) > 1 else name
        for number, name in enumerate(names, start=1)
    ]
