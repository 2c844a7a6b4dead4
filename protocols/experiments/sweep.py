"""The `sweep` protocol: static points on a grid of voltages and temperatures."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from protocols.analysis.partial import PLAYED_AMPLITUDE
from protocols.analysis.rows import (
    RESPONSE_COLUMNS,
    TEMPERATURE_COLUMN,
    VOLTAGES_COLUMN,
    Row,
    entries,
)
from protocols.analysis.slopes import demodulated, in_phase, slopes_along
from protocols.analysis.stability import STABILITY_COLUMNS, Stability
from protocols.analysis.static import static_rows
from protocols.controls import by_name
from protocols.device import Capabilities
from protocols.electrodes import PAPER_INPUT, Roles, require_distinct
from protocols.errors import InputError
from protocols.experiments.patience import stop_if_no_signal
from protocols.experiments.references import Referenced
from protocols.experiments.sine import Frequency, Magnitude, first_cycles
from protocols.experiments.sizes import check_size
from protocols.experiments.static import Static
from protocols.experiments.sweep_axes import BACK, MAX_AXES, Axis
from protocols.measurement import Point, Request
from protocols.results import Analysis, Chart, ColourMap, Column, Curve
from protocols.settings import Settings, Voltage
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Estimate

# Harmonics of the response up to the 14th cannot pose as its fundamental.
_LOCK_IN_SAMPLES = 16
# With fewer lines than this, curves say more than a map.
_FEWEST_LINES_IN_A_MAP = 3
_MOST_CURVES = 12


def _as_axes(value: object) -> object:
    axes = [value] if isinstance(value, Mapping | Axis) else value
    if not isinstance(axes, list | tuple) or not 1 <= len(axes) <= MAX_AXES:
        raise ValueError(f"give 1 to {MAX_AXES} tables, each under a heading [[axes]]")
    return axes


class LockIn(Settings):
    """A small sine on the input, whose response gives the slope at each point."""

    amplitude: Magnitude
    """The peak value."""
    frequency: Frequency


class Sweep(Static, Referenced):
    """Visit every combination of the values on some axes; the last axis is the fastest."""

    columns = (
        VOLTAGES_COLUMN,
        TEMPERATURE_COLUMN,
        *RESPONSE_COLUMNS,
        Column("direction", str, "", '"forward" or "back", on the fastest axis that returns'),
        Column("directions", str, "", "The same for each axis that returns, if several do"),
        Column("differential_conductance", float, "S", "dI/dV along `slope_along`", error=True),
        Column("quadrature_conductance", float, "S", "A lock-in's part ahead by 90°", error=True),
        Column("voltage_gain", float, "", 'The slope, with read = "voltage"', error=True),
        Column("quadrature_gain", float, "", "A lock-in's part of it ahead by 90°", error=True),
    )
    summary_columns = (
        Column("slope_along", str, "", "The electrode whose voltage the slopes refer to"),
        *STABILITY_COLUMNS,
    )
    needs_input = False

    protocol: Literal["sweep"] = "sweep"
    axes: Annotated[tuple[Axis, ...], BeforeValidator(_as_axes)]
    bias: Voltage | None = None
    """The voltage on the input, if no axis sweeps it."""
    lock_in: LockIn | None = None
    """Measure the slope with a sine, instead of taking it from neighbouring points."""

    @model_validator(mode="after")
    def _fits_in_a_run(self) -> Self:
        if sum(axis.electrode is None for axis in self.axes) + bool(self.temperature) > 1:
            raise ValueError("the temperature is given twice; keep one axis, or the key")
        check_size(self, math.prod(axis.count for axis in self.axes))
        return self

    def requests(self, capabilities: Capabilities) -> list[Request]:
        roles = self.roles(capabilities)
        fixed = self._fixed_levels(capabilities, roles)
        courses = [self._course(axis, capabilities) for axis in self.axes]
        settings, labels = [], []
        for temperature, steps in product(self.temperatures(), product(*courses)):
            levels, returning = dict(fixed), []
            for number, (axis, (value, is_back)) in enumerate(zip(self.axes, steps, strict=True)):
                temperature = value if axis.electrode is None else temperature
                levels.update(dict.fromkeys(axis.electrode or (), value))
                returning += [number] * is_back
            settings.append((temperature, levels))
            labels.append({BACK: returning} if returning else {})
        stimuli, goal = self.held(capabilities, roles, settings), self.steady_goal()
        if self.lock_in is not None:
            stimuli = [_modulated(each, self.lock_in, capabilities) for each in stimuli]
            goal = stop_if_no_signal(self.goal(in_phase, floor=self.error_floor))
        return [Request(*pair, goal) for pair in zip(stimuli, labels, strict=True)]

    def envelope(self, capabilities: Capabilities) -> Iterator[Stimulus]:
        """Yield the corners of the grid, so that a large map is checked at once."""
        ends = [axis.ends([capabilities.volts(one) for one in axis.values]) for axis in self.axes]
        for request in next(self.replace(axes=ends).plan(capabilities)):
            yield request.stimulus

    def expected_points(self, capabilities: Capabilities) -> int:
        if self.reference_every:
            return len(next(self.plan(capabilities)))
        return math.prod(axis.count for axis in self.axes) * len(self.temperatures())

    def analyse_measured(self, points: Sequence[Point], stability: Stability) -> Analysis:
        rows = static_rows(points)
        for row, point in zip(rows, points, strict=True):
            row |= self._directions(point)
        if self.lock_in is not None:
            for row, point in zip(rows, points, strict=True):
                row |= self._lock_in_entries(point)
        elif self._slope_axis is not None:
            self._add_slopes(rows, points, self._slope_axis, stability)
        return self.tabulate(rows, {"slope_along": self._slope_along})

    def charts(self) -> Sequence[Chart]:
        moving = [axis for axis in self.axes if len(axis.values) > 1] or [self.axes[-1]]
        turns = sum(axis.back for axis in self.axes)
        passes = (("directions",) if turns > 1 else ("direction",)) if turns else ()
        shared = ("temperature",) * (len(self.temperatures()) > 1) + passes
        shown = {self.read.capitalize(): str(self.read)}
        if self._slope_along is not None:
            symbol = "dI/dV" if self.read == "current" else "Voltage gain"
            shown[f"{symbol} along {self._slope_along}"] = self._slope_names[0]
        *slower, fastest = keys = [axis.key for axis in moving]
        charts: list[Chart] = []
        lines = math.prod(len(axis.values) for axis in moving[:-1])
        if slower and len(moving[-2].values) >= _FEWEST_LINES_IN_A_MAP:
            # Stability diagrams have the bias upwards, whichever axis is the faster.
            x, y = keys[-2:][:: -1 if moving[-2] is self._input_axis else 1]
            by = (*slower[:-1], *shared)
            charts += [ColourMap(f"{name}, map", x, y, key, by) for name, key in shown.items()]
        if not charts or lines <= _MOST_CURVES:
            charts += [Curve(name, fastest, key, (*slower, *shared)) for name, key in shown.items()]
        return charts

    @property
    def _input_axis(self) -> Axis | None:
        name = self.input or PAPER_INPUT
        return next((axis for axis in self.axes if name in (axis.electrode or ())), None)

    @property
    def _slope_axis(self) -> Axis | None:
        """The axis of the input if it moves, and otherwise the fastest voltage that does."""
        axes = [axis for axis in (*self.axes, self._input_axis) if axis and axis.electrode]
        return next((axis for axis in reversed(axes) if len(axis.values) > 1), None)

    @property
    def _slope_along(self) -> str | None:
        if self.lock_in is not None:
            return self.input or PAPER_INPUT
        axis = self._slope_axis
        return None if axis is None else " and ".join(axis.electrode or ())

    @property
    def _slope_names(self) -> tuple[str, str]:
        if self.read == "voltage":
            return "voltage_gain", "quadrature_gain"
        return "differential_conductance", "quadrature_conductance"

    def _fixed_levels(self, capabilities: Capabilities, roles: Roles) -> dict[str, float]:
        """Return the voltages that no axis moves, after checking that each name has one use."""
        if roles.input is None and (self.bias is not None or self.lock_in is not None):
            raise InputError(
                f"input: is missing, and {'lock_in' if self.bias is None else 'bias'} needs it; "
                f"name one of the electrodes {', '.join(roles.electrodes)}"
            )
        levels = by_name(self.controls)
        swept = [name for axis in self.axes for name in axis.electrode or ()]
        uses = {"output": [roles.output], "floating": roles.floating, "controls": [*levels]}
        biased = [] if self.bias is None else [str(roles.input)]
        require_distinct(uses | {"axes": swept, "bias": biased}, roles.electrodes)
        require_distinct({"input": [self.input] if self.input else [], **uses}, roles.electrodes)
        levels |= dict.fromkeys(biased, self.bias or 0.0)
        return {name: capabilities.volts(level) for name, level in levels.items()}

    @staticmethod
    def _course(axis: Axis, capabilities: Capabilities) -> list[tuple[float, bool]]:
        """Return the values of an axis in V or K, each with whether it is on the way back."""
        there = [(capabilities.volts(value), False) for value in axis.values]
        return there + [(value, True) for value, _ in reversed(there) if axis.back]

    def _directions(self, point: Point) -> Row:
        returning = point.labels.get(BACK, ())
        words = [
            "back" if number in returning else "forward"
            for number, axis in enumerate(self.axes)
            if axis.back
        ]
        several = {"directions": ", ".join(words)} if len(words) > 1 else {}
        return {"direction": words[-1] if words else "forward", **several}

    def _lock_in_entries(self, point: Point) -> Row:
        lowest, highest = point.stimulus.drive.extremes()
        amplitude, found = point.trace.details.get(PLAYED_AMPLITUDE, (highest - lowest) / 2), Row()
        for name, (value, error) in zip(self._slope_names, demodulated(point.trace), strict=True):
            found |= entries(name, Estimate(value / amplitude, error / amplitude))
        return found

    def _add_slopes(
        self, rows: Sequence[Row], points: Sequence[Point], axis: Axis, stability: Stability
    ) -> None:
        moved = axis.electrode or ()
        others = [one.electrode[0] for one in self.axes if one.electrode and one is not axis]
        numbers: dict[tuple[object, ...], int] = {}
        lines = [
            numbers.setdefault(
                (
                    point.stimulus.temperature,
                    tuple(point.labels.get(BACK, ())),
                    *(row["voltages"][name] for name in others),
                ),
                len(numbers),
            )
            for row, point in zip(rows, points, strict=True)
        ]
        levels = np.array([row["voltages"][moved[0]] for row in rows])
        keys = (self.read, f"{self.read}_error")
        response = Estimate(*(np.array([row[key] for row in rows]) for key in keys))
        values, errors = stability.widen(slopes_along(levels, response, np.array(lines, dtype=int)))
        name = self._slope_names[0]
        for row, value, error in zip(rows, values.tolist(), errors.tolist(), strict=True):
            row[name], row[f"{name}_error"] = value, error


def _modulated(held: Stimulus, lock_in: LockIn, capabilities: Capabilities) -> Stimulus:
    """Return one period of the lock-in's sine around a static point."""
    amplitude, period = capabilities.volts(lock_in.amplitude), 1 / lock_in.frequency
    if not amplitude:
        raise InputError('lock_in.amplitude: should be above zero, such as "1 mV"')
    sine = Sinusoid(amplitude, lock_in.frequency, offset=held.drive.extremes()[0])
    pairs = zip(held.roles.electrodes, held.voltages, strict=True)
    return held.replace(
        voltages=tuple(sine if name == held.roles.input else level for name, level in pairs),
        edges=np.linspace(0.0, period, _LOCK_IN_SAMPLES + 1),
        cycles=first_cycles(capabilities, period),
        harmonics=1,
    )
