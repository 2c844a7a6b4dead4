"""The base of every protocol: data that plans stimuli and analyses their traces."""

from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from protocols.device import Capabilities
from protocols.measurement import Goal, Point, Request
from protocols.settings import Count, Kelvin, Number, OneOrMany, Seconds, Settings, Voltage
from protocols.stimulus import Stimulus
from protocols.trace import Estimate, Trace

DEFAULT_PRECISION = 0.01

Plan = Generator[Sequence[Request], Sequence[Point], None]
"""Yields groups of requests that may be measured together, and is sent each group's points."""


@dataclass(frozen=True)
class Analysis:
    """The metrics of a run, in SI units; None or NaN where a value is unknown.

    Attributes
    ----------
    points
        One row for each result. The error of "x" is "x_error", and that of a list "xs" is
        "x_errors".
    summary
        What follows from all rows together, named likewise.
    units
        The unit of each key that has one; errors share their value's.
    """

    points: list[dict[str, Any]]
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    units: Mapping[str, str] = field(default_factory=dict)


class Experiment(Settings):
    """The keys and steps that all protocols share.

    A plan must depend on nothing but the experiment, the capabilities and the points sent to it.
    A run is resumed by replaying its stored points into a new plan.
    """

    protocol: str
    name: str = ""
    notes: str = ""
    controls: Annotated[tuple[Voltage, ...], Field(min_length=6, max_length=6)] = (0.0,) * 6
    temperature: OneOrMany[Kelvin] | None = None
    """None keeps the device's own."""
    precision: Annotated[Number, Field(gt=0, lt=1)] | None = None
    """The relative standard error to reach; 0.01 unless `repeats` is given."""
    repeats: Count | None = None
    budget: Seconds = 30.0
    """The most that `precision` may spend on one point."""

    @model_validator(mode="after")
    def _one_way_to_average(self) -> Self:
        if self.precision is not None and self.repeats is not None:
            raise ValueError("give either precision or repeats, not both")
        return self

    @abstractmethod
    def plan(self, capabilities: Capabilities) -> Plan:
        """Yield the requests to measure, in order."""

    @abstractmethod
    def analyse(self, points: Sequence[Point]) -> Analysis:
        """Return the metrics of the points measured so far, which may be none."""

    def envelope(self, capabilities: Capabilities) -> Iterator[Stimulus]:
        """Yield stimuli such that a device that accepts them all accepts the whole experiment.

        This default suits plans of one group; a search yields its extremes instead.
        """
        for request in next(self.plan(capabilities)):
            yield request.stimulus

    def expected_points(self, capabilities: Capabilities) -> int:
        """Return how many points the run will hold; for a search, an estimate."""
        return sum(1 for _ in self.envelope(capabilities))

    def temperatures(self) -> tuple[float | None, ...]:
        """Return the temperatures to visit, in K."""
        return self.temperature or (None,)

    def control_levels(self, capabilities: Capabilities) -> tuple[float, ...]:
        """Return the six control voltages, in V."""
        return tuple(capabilities.volts(level) for level in self.controls)

    def goal(self, statistic: Callable[[Trace], Estimate], **options: Any) -> Goal | None:
        """Return the goal that `precision` sets on a statistic; None if `repeats` was given."""
        if self.repeats is not None:
            return None
        return Goal(statistic, self.precision or DEFAULT_PRECISION, self.budget, **options)
