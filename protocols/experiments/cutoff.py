"""The `cutoff` protocol: search for the frequency at which displacement overtakes tunnelling."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Literal, Self

from pydantic import model_validator

from protocols.analysis.crossing import PARTS, Crossing, balance, find_crossing
from protocols.analysis.rows import (
    TEMPERATURE_COLUMN,
    UNKNOWN,
    Row,
    at_temperature,
    averaging_warnings,
    entries,
    first_and_all,
    grouped,
    temperature_of,
)
from protocols.analysis.sine_metrics import SineMetrics, frequency_of, sine_columns
from protocols.device import Capabilities
from protocols.errors import LimitError
from protocols.experiment import DEFAULT_PRECISION, Analysis, Plan
from protocols.experiments.sine import Frequency, SineDriven
from protocols.experiments.sizes import check_size
from protocols.measurement import Goal, Point, Request
from protocols.results import Chart, Column, Curve
from protocols.stimulus import Stimulus
from protocols.units import format_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

_FIRST_FREQUENCY = 20e6
_USUAL_POINTS = 6
_MAX_STEPS = 24
_MAX_PAIRS = 6
# In ln f: the smallest step of the search, and how close a look must come to end it.
_STRIDE = 0.3

_Requester = Callable[[float, Goal | None], Request]


class Cutoff(SineDriven):
    """Find the frequency at which the tunnel and displacement currents swing equally.

    `precision` refers to that frequency.
    """

    columns = (
        *sine_columns(),
        Column("tunnel_swing", float, "A", "The tunnel current's standard deviation", error=True),
        Column("displacement_swing", float, "A", "That of the displacement current", error=True),
    )
    summary_columns = (
        TEMPERATURE_COLUMN,
        Column("cutoff_frequency", float, "Hz", "Where the two swings are equal", error=True),
    )

    protocol: Literal["cutoff"] = "cutoff"
    frequency_range: tuple[Frequency, Frequency] = (1e3, 1e12)
    """The lowest and highest frequency to try."""

    @model_validator(mode="after")
    def _can_search(self) -> Self:
        check_size(self, _MAX_STEPS + 2 * _MAX_PAIRS, self.periods or 1)
        if self.read != "current":
            raise ValueError(
                "read: the cutoff compares two parts of the output current, so it cannot read a "
                'voltage; take protocol = "sine" with a list of frequencies'
            )
        if self.frequency_range[0] >= self.frequency_range[1]:
            raise ValueError("frequency_range: give the lower frequency first, then a higher one")
        return self

    def envelope(self, capabilities: Capabilities) -> Iterator[Stimulus]:
        for temperature in self.temperatures():
            for frequency in self.frequency_range:
                yield self._look(capabilities, frequency, temperature, 0)

    def expected_points(self, capabilities: Capabilities) -> int:
        return _USUAL_POINTS * len(self.temperatures())

    def plan(self, capabilities: Capabilities) -> Plan:
        draws = count()

        def request(temperature: float | None, frequency: float, goal: Goal | None) -> Request:
            return Request(self._look(capabilities, frequency, temperature, next(draws)), goal=goal)

        for temperature in self.temperatures():
            seen: list[Point] = []
            yield from self._approach(partial(request, temperature), seen)
            yield from self._refine(partial(request, temperature), seen)

    def charts(self) -> Sequence[Chart]:
        return [
            Curve(
                f"Swing of the {part} current",
                "frequency",
                f"{part}_swing",
                ("temperature",),
                log_x=True,
                joined=False,
            )
            for part in ("tunnel", "displacement")
        ]

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.cutoff import figures

        return figures(record, analysis)

    def analyse(self, points: Sequence[Point]) -> Analysis:
        warnings, summaries = averaging_warnings(points), []
        for own in grouped(points, lambda point: point.stimulus.temperature).values():
            crossing, temperature = self._crossing(own), temperature_of(own[0])
            found = crossing.frequency if crossing else UNKNOWN
            summaries.append({"temperature": temperature, **entries("cutoff_frequency", found)})
            if crossing is None:
                warnings.append(self._no_crossing(own, temperature))
            elif math.isnan(found.error):
                warnings.append(
                    f"The cutoff{at_temperature(temperature)} is only interpolated between two "
                    "points, and its error is unknown. Raise `budget` or `repeats`."
                )
        summary = first_and_all(summaries or [entries("cutoff_frequency", UNKNOWN)])
        return self.tabulate([self._row(point) for point in points], summary, warnings)

    def _look(
        self, capabilities: Capabilities, frequency: float, temperature: float | None, draw: int
    ) -> Stimulus:
        if not capabilities.observables.issuperset(PARTS):
            raise LimitError(
                "The cutoff compares the tunnel and displacement currents, and this device gives "
                'only their sum. Take a Bode sweep instead: protocol = "sine" with a list of '
                "frequencies. Nothing was sent."
            )
        stimulus = self.stimulus(capabilities, frequency, temperature, draw)
        return stimulus.replace(observables=stimulus.observables.union(PARTS))

    def _approach(self, request: _Requester, seen: list[Point]) -> Plan:
        """Walk towards the crossing with rough looks, adding them to `seen`."""
        frequency = self._within_range(_FIRST_FREQUENCY)
        for _ in range(_MAX_STEPS):
            seen += yield [request(frequency, self._goal(0.05, relative=0.25))]
            value = balance(seen[-1].trace, self.harmonics).value
            if crossing := self._crossing(seen):
                following = crossing.frequency.value
                if abs(math.log(following / frequency)) < _STRIDE:
                    return
            else:
                stride = math.copysign(max(abs(value), _STRIDE), value)
                following = self._within_range(frequency * math.exp(-stride))
                if math.isnan(value) or following == frequency:
                    return
            frequency = following

    def _refine(self, request: _Requester, seen: list[Point]) -> Plan:
        """Measure well on either side of the crossing, until it lies between the two."""
        precision = self.precision or DEFAULT_PRECISION
        # The bias of a straight line grows as the square of this spread.
        spread = min(math.sqrt(precision), 0.2)
        pair: list[float] = []
        for _ in range(_MAX_PAIRS):
            crossing = self._crossing(seen)
            if crossing is None or (pair and self._is_final(crossing, pair)):
                return
            centre, goal = crossing.frequency.value, self._goal(1.2 * precision * crossing.slope)
            pair = [self._within_range(centre * math.exp(side * spread)) for side in (-1, 1)]
            seen += yield [request(frequency, goal) for frequency in pair]
            if seen[-1].reached is False:
                return

    def _is_final(self, crossing: Crossing, pair: Sequence[float]) -> bool:
        value, error = crossing.frequency
        is_precise = bool(self.repeats) or error <= (self.precision or DEFAULT_PRECISION) * value
        return pair[0] <= value <= pair[1] and is_precise

    def _goal(self, error: float, relative: float = 0.0) -> Goal | None:
        statistic = partial(balance, harmonics=self.harmonics)
        return None if self.repeats else Goal(statistic, relative, self.budget, error, self.grown)

    def _within_range(self, frequency: float) -> float:
        return min(max(frequency, self.frequency_range[0]), self.frequency_range[1])

    def _crossing(self, points: Sequence[Point]) -> Crossing | None:
        return find_crossing(
            [frequency_of(point.stimulus) for point in points],
            [balance(point.trace, self.harmonics) for point in points],
        )

    def _row(self, point: Point) -> Row:
        tunnel, displacement = (self.spectrum(point, part).swing for part in PARTS)
        swings = entries("tunnel_swing", tunnel) | entries("displacement_swing", displacement)
        return SineMetrics(point, self.harmonics).row | swings

    def _no_crossing(self, points: Sequence[Point], temperature: float | None) -> str:
        tried = sorted(frequency_of(point.stimulus) for point in points)
        low, high = (format_quantity(tried[end], "Hz") for end in (0, -1))
        cause = (
            "Tunnelling is the larger throughout: extend `frequency_range` upwards"
            if balance(points[-1].trace, self.harmonics).value < 0
            else "Little or nothing tunnels, as in blockade: raise the amplitude"
        )
        return (
            f"No cutoff was found{at_temperature(temperature)} from {low} to {high}. "
            f"{cause}, or finish the run if it was stopped."
        )
