"""The base of every protocol: data that plans stimuli and analyses their traces."""

from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from numpy.typing import ArrayLike
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from protocols.controls import NO_CONTROLS, Controls, by_name
from protocols.device import Capabilities, Device
from protocols.electrodes import ElectrodeName, Roles, require_distinct
from protocols.measurement import Goal, Point, Request
from protocols.observables import Observable
from protocols.registry import Registry
from protocols.results import Analysis, Chart, Column, Curve
from protocols.settings import Count, Kelvin, Number, OneOrMany, Seconds, Settings, as_sequence
from protocols.signals import Signal
from protocols.stimulus import Stimulus
from protocols.trace import Estimate, Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

DEFAULT_PRECISION = 0.01

PROTOCOLS: Registry[type["Experiment"]] = Registry(
    "nanotwin.protocols", "protocol", "protocols.experiments", "protocols.tuning"
)

Plan = Generator[Sequence[Request], Sequence[Point], None]
"""Yields groups of requests that may be measured together, and is sent each group's points."""


def _within_reach(precision: float) -> float:
    if precision < 1e-100:
        raise ValueError(f"{precision:g} cannot be reached; give a relative error such as 0.01")
    return precision


class Experiment(Settings):
    """The keys and steps that all protocols share.

    A subclass that gives `protocol` a default of its own is thereby registered under that name.

    A plan must depend on nothing but the experiment, the capabilities and the points sent to it.
    A run is resumed by replaying its stored points into a new plan.
    """

    columns: ClassVar[tuple[Column, ...]] = ()
    """The keys of each row of the result."""
    summary_columns: ClassVar[tuple[Column, ...]] = ()
    needs_input: ClassVar[bool] = True
    """False for a protocol that can do without an input electrode."""

    protocol: str
    name: str = ""
    notes: str = ""
    input: ElectrodeName | None = None
    """By default U0."""
    output: ElectrodeName | None = None
    """By default U7 or, on a device without it, the only electrode that can be read."""
    floating: Annotated[tuple[ElectrodeName, ...], BeforeValidator(as_sequence)] = ()
    read: Literal["current", "voltage"] = "current"
    controls: Controls = NO_CONTROLS
    temperature: OneOrMany[Kelvin] | None = None
    """None keeps the device's own."""
    hold_voltages: bool = False
    """Keep the voltages on while a cryostat changes its temperature, instead of resting at 0 V."""
    precision: Annotated[Number, Field(gt=0, lt=1), AfterValidator(_within_reach)] | None = None
    """The relative standard error to reach; 0.01 unless `repeats` is given."""
    repeats: Count | None = None
    budget: Seconds = 30.0
    """The most that `precision` may spend on one point."""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        name = cls.model_fields["protocol"].default
        parents = [base for base in cls.__bases__ if issubclass(base, Experiment)]
        inherited = [parent.model_fields["protocol"].default for parent in parents]
        if isinstance(name, str) and name not in inherited:
            PROTOCOLS.register(name, cls)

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

    def as_started(self, stored: Mapping[str, Any]) -> Self:
        """Return the experiment that resumes a run with these stored keys.

        A protocol whose default plan has changed since keeps the old one for an older record.
        """
        return self

    def foreseen(
        self, capabilities: Capabilities, simulation: Device | None, patience: float
    ) -> Sequence[Request] | None:
        """Return requests like those of the whole run, for a forecast; None if its plan shows them.

        It may try an entered `simulation` for about `patience` seconds.
        """
        return None

    def can_analyse_replay(self, *, is_whole: bool) -> bool:
        """Tell whether `analyse` has a meaning for a twin's replay of all points, or of some."""
        return True

    def tabulate(
        self,
        rows: Sequence[dict[str, Any]],
        summary: Mapping[str, Any] | None = None,
        warnings: Sequence[str] = (),
    ) -> Analysis:
        """Return rows and their summary as an analysis with this protocol's columns."""
        return Analysis(
            list(rows), dict(summary or {}), list(warnings), {}, self.columns, self.summary_columns
        )

    def charts(self) -> Sequence[Chart]:
        """Return the curves and maps of the rows, for figures and for the live page.

        By default, each column with errors is drawn against the first one without.
        """
        numbers = [column for column in self.columns if column.type in (float, int)]
        x = next((column.name for column in numbers if not column.error), "#")
        measured = [column.name for column in numbers if column.error]
        return [Curve(name.replace("_", " ").capitalize(), x, name) for name in measured]

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        """Return the figures of a run, by title; by default its `charts`."""
        from protocols.plots.charts import chart_figures

        return chart_figures(self.charts(), analysis)

    def envelope(self, capabilities: Capabilities) -> Iterator[Stimulus]:
        """Yield stimuli such that a device that accepts them all accepts the whole experiment.

        This default suits plans of one group; a search yields its extremes instead.
        """
        for request in next(self.plan(capabilities)):
            yield request.stimulus

    def expected_points(self, capabilities: Capabilities) -> int:
        """Return how many points the run will hold; for a search, an estimate."""
        return sum(1 for _ in self.envelope(capabilities))

    def expected_cost(self, capabilities: Capabilities, point_cost: float) -> float:
        """Return the seconds of the whole run, if a point like its first ones takes so many."""
        return self.expected_points(capabilities) * point_cost

    def temperatures(self) -> tuple[float | None, ...]:
        """Return the temperatures to visit, in K."""
        return self.temperature or (None,)

    def roles(self, capabilities: Capabilities) -> Roles:
        """Return the role of each electrode of a device, or raise `InputError` with their names."""
        return capabilities.roles(
            self.input, self.output, self.floating, Observable(self.read), self.needs_input
        )

    def control_voltages_on(
        self, capabilities: Capabilities, controls: Controls | None = None, key: str = "controls"
    ) -> dict[str, float]:
        """Return the voltage of every control of a device, in V.

        `controls` replace the experiment's own, and errors then name them as `key`.
        """
        roles = self.roles(capabilities)
        given = by_name(self.controls if controls is None else controls)
        require_distinct(roles.uses | {key: given}, roles.electrodes)
        return {name: capabilities.volts(given.get(name, 0.0)) for name in roles.controls}

    def control_levels(self, capabilities: Capabilities) -> tuple[float, ...]:
        """Return the voltages of the controls in the device's order, in V."""
        return tuple(self.control_voltages_on(capabilities).values())

    def make_stimulus(
        self,
        capabilities: Capabilities,
        drive: Signal | float | None,
        edges: ArrayLike,
        others: Mapping[str, Signal | float] | None = None,
        **options: Any,
    ) -> Stimulus:
        """Return a drive on the input, with this experiment's roles, controls and repeats.

        `others` are signals or levels in V by electrode, in place of the experiment's controls.
        `options` are the further fields of a `Stimulus`.
        """
        roles = self.roles(capabilities)
        signals = dict(self.control_voltages_on(capabilities) if others is None else others)
        if drive is not None and roles.input is not None:
            signals[roles.input] = drive
        repeats = self.repeats or capabilities.first_repeats
        usual = {"repeats": repeats, "hold_voltages": self.hold_voltages}
        return Stimulus.by_name(roles, signals, edges, **usual | options)

    def goal(self, statistic: Callable[[Trace], Estimate], **options: Any) -> Goal | None:
        """Return the goal that `precision` sets on a statistic; None if `repeats` was given."""
        if self.repeats is not None:
            return None
        return Goal(statistic, self.precision or DEFAULT_PRECISION, self.budget, **options)
