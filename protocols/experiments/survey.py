"""The `survey` protocol: static points that fill the box of all driven electrodes."""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from itertools import product
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)

from protocols.analysis.rows import (
    RESPONSE_COLUMNS,
    TEMPERATURE_COLUMN,
    VOLTAGES_COLUMN,
)
from protocols.analysis.stability import Stability
from protocols.analysis.static import static_rows
from protocols.arrays import Floats, frozen
from protocols.controls import Level, by_name
from protocols.device import Capabilities
from protocols.electrodes import ElectrodeName, Roles, require_distinct, require_known
from protocols.errors import InputError
from protocols.experiments.references import Referenced
from protocols.experiments.sizes import check_size
from protocols.experiments.static import Static
from protocols.measurement import Point, Request
from protocols.observables import Observable
from protocols.results import Analysis, Chart, Column, Curve
from protocols.settings import Count, OneOrMany, Seed, Voltage
from protocols.units import Thresholds, format_quantity

# Each tour of this many points fills the box by itself, so an unfinished survey is of use too.
_TOUR = 1024

_Bounds = Annotated[OneOrMany[Voltage], Field(max_length=2)]
Box = dict[str, tuple[Level, ...]] | tuple[Level, ...]


@cache
def _form(named: bool) -> TypeAdapter[Box]:
    return TypeAdapter(dict[ElectrodeName, _Bounds] if named else _Bounds)


def _read_box(value: object, info: ValidationInfo) -> Box:
    if isinstance(value, Mapping) and value.keys() == {"start", "stop"}:
        value = (value["start"], value["stop"])
    return _form(isinstance(value, Mapping)).validate_python(value, context=info.context)


def _write_box(box: Box) -> object:
    return _form(isinstance(box, Mapping)).dump_python(box)


class Survey(Static, Referenced):
    """Measure the output at voltages spread evenly over a box: the data for a per-element fit.

    Each temperature and each output gets `points` of its own.
    """

    columns = (
        VOLTAGES_COLUMN,
        TEMPERATURE_COLUMN,
        *RESPONSE_COLUMNS,
        Column("output", str, "", "The electrode that was read"),
    )
    needs_input = False

    protocol: Literal["survey"] = "survey"
    points: Count = 1000
    range: Annotated[Box, PlainValidator(_read_box), PlainSerializer(_write_box)] = (
        Thresholds(2.0),
    )
    """The largest voltage to either side of zero, or the lowest and the highest.

    It holds for every electrode that can be driven and is not named in `controls`. A table
    gives each electrode its own, and moves only those that it names.
    """
    outputs: OneOrMany[ElectrodeName] | None = None
    """Several electrodes to read in turn, in place of `output`. Each is driven meanwhile."""
    seed: Seed = 0
    """Fixes the points."""

    @model_validator(mode="after")
    def _fits_in_a_run(self) -> Self:
        if self.outputs and self.output:
            raise ValueError("give either output or outputs, not both")
        check_size(self, self.points * len(self.outputs or [self.output]))
        return self

    def roles(self, capabilities: Capabilities) -> Roles:
        """Return the roles while the first output is read."""
        return self._all_roles(capabilities)[0]

    def requests(self, capabilities: Capabilities) -> list[Request]:
        goal, requests = self.steady_goal(), list[Request]()
        fixed = {name: capabilities.volts(level) for name, level in by_name(self.controls).items()}
        conditions = product(self.temperatures(), self._all_roles(capabilities))
        for number, (temperature, roles) in enumerate(conditions):
            box = self._box(capabilities, roles)
            low, high = np.array(list(box.values())).T
            levels = low + (high - low) * _spread(self.points, len(box), self.seed, number)
            settings = [
                (temperature, fixed | dict(zip(box, row, strict=True))) for row in levels.tolist()
            ]
            stimuli = self.held(capabilities, roles, settings, first_draw=len(requests))
            requests += [Request(stimulus, goal=goal) for stimulus in stimuli]
        return requests

    def expected_points(self, capabilities: Capabilities) -> int:
        if self.reference_every:
            return len(next(self.plan(capabilities)))
        return self.points * len(self.outputs or [self.output]) * len(self.temperatures())

    def analyse_measured(self, points: Sequence[Point], stability: Stability) -> Analysis:
        rows = static_rows(points)
        for row, point in zip(rows, points, strict=True):
            row["output"] = point.stimulus.roles.output
        return self.tabulate(rows)

    def charts(self) -> Sequence[Chart]:
        by = ("output", *["temperature"] * (len(self.temperatures()) > 1))
        return [Curve(f"{self.read.capitalize()} at each point", "#", self.read, by, joined=False)]

    def _all_roles(self, capabilities: Capabilities) -> list[Roles]:
        require_distinct({"outputs": self.outputs or ()}, capabilities.names)
        return [
            capabilities.roles(self.input, output, self.floating, Observable(self.read), False)
            for output in self.outputs or [self.output]
        ]

    def _box(self, capabilities: Capabilities, roles: Roles) -> dict[str, tuple[float, float]]:
        """Return the lowest and highest voltage of each electrode that moves, in V."""
        held = by_name(self.controls)
        uses = {"output": [roles.output], "floating": roles.floating, "controls": [*held]}
        if isinstance(self.range, Mapping):
            require_known(self.range, roles.electrodes, "range")
            # One of several outputs is driven while another is read.
            is_read = [roles.output] if self.outputs else []
            wanted = {name: own for name, own in self.range.items() if name not in is_read}
        else:
            taken = (roles.output, *roles.floating, *held)
            movable = [each.name for each in capabilities.electrodes if each.is_movable]
            wanted = {name: self.range for name in movable if name not in taken}
        require_distinct(uses | {"range": [*wanted]}, roles.electrodes)
        if not wanted:
            raise InputError(
                "range: no electrode is left to move; name one here, or fewer in controls"
            )
        return {name: _limits(bounds, capabilities) for name, bounds in wanted.items()}


def _limits(bounds: Sequence[Level], capabilities: Capabilities) -> tuple[float, float]:
    levels = [capabilities.volts(bound) for bound in bounds]
    low, high = levels if len(levels) == 2 else (-levels[0], levels[0])
    if not low < high:
        raise InputError(
            f"range: runs from {format_quantity(low, 'V')} to {format_quantity(high, 'V')}; "
            "give one positive voltage, or the lower one first"
        )
    return low, high


@lru_cache(maxsize=4)
def _spread(count: int, dimensions: int, seed: int, stream: int) -> Floats:
    """Return points that fill the unit cube, in an order of short steps from its centre."""
    from scipy.stats import qmc

    sobol = qmc.Sobol(dimensions, seed=np.random.default_rng([seed, stream]))
    points = sobol.random_base2((count - 1).bit_length())[:count]
    here = np.full(dimensions, 0.5)
    for start in range(0, count, _TOUR):
        # Each step goes to the nearest point left. A ramp lasts as long as its largest step.
        tour = points[start : start + _TOUR].T.copy()
        for done in range(tour.shape[1]):
            nearest = done + np.abs(tour[:, done:] - here[:, np.newaxis]).max(axis=0).argmin()
            here = tour[:, nearest].copy()
            tour[:, nearest], points[start + done] = tour[:, done], here
    return frozen(points)
