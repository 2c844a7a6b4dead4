"""The `dc` protocol: I-V curves over control sets and temperatures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from protocols.analysis.conductance import (
    Arrhenius,
    Conductance,
    arrhenius,
    zero_bias_conductance,
)
from protocols.analysis.noise import POOR_FIT, SIGNIFICANCE, upper_bound
from protocols.analysis.rows import (
    UNKNOWN,
    Row,
    at_temperature,
    averaging_warnings,
    entries,
    grouped,
    temperature_of,
)
from protocols.constants import ELEMENTARY_CHARGE
from protocols.device import Capabilities
from protocols.experiment import Analysis, Experiment, Plan
from protocols.experiments.patience import stop_if_no_signal
from protocols.experiments.sizes import check_size
from protocols.measurement import Point, Request
from protocols.settings import Amperes, OneOrMany, Seconds, Voltage
from protocols.signals import Constant
from protocols.stimulus import Stimulus
from protocols.trace import Estimate, Trace
from protocols.units import format_quantity

_UNITS = {
    "bias": "V",
    "temperature": "K",
    "temperatures": "K",
    "controls": "V",
    "current": "A",
    "current_bound": "A",
    "conductances": "S",
    "conductance_bounds": "S",
    "conductance_prefactor": "S",
    "activation_energy": "J",
    "activation_energies": "J",
    "activation_energy_errors": "J",
    "activation_energy_ev": "eV",
}


def _as_control_sets(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    is_list = isinstance(value, list | tuple)
    is_nested = is_list and any(isinstance(entry, list | tuple | np.ndarray) for entry in value)
    return value if is_nested else (value,)


ControlSet = Annotated[tuple[Voltage, ...], Field(min_length=6, max_length=6)]
ControlSets = Annotated[tuple[ControlSet, ...], BeforeValidator(_as_control_sets)]


def direct_current(trace: Trace) -> Estimate:
    """Return the mean current in A; where hardly any electron was counted, the error is one."""
    shares = np.diff(trace.edges) / (trace.edges[-1] - trace.edges[0])
    value, error = trace.estimate(lambda current: np.sum(current * shares, axis=-1))
    if abs(value) < SIGNIFICANCE * trace.resolution:
        error = np.fmax(error, trace.resolution)
    return Estimate(float(value), float(error))


class DC(Experiment):
    """Hold the input at each bias in the order given, and report the current.

    The biases are swept for each control set, and the control sets for each temperature.
    """

    protocol: Literal["dc"] = "dc"
    bias: OneOrMany[Voltage]
    controls: ControlSets = ((0.0,) * 6,)  # type: ignore[assignment]
    """Six voltages, or a list of such sets."""
    hold: Annotated[Seconds, Field(ge=1e-15, le=1e6)] = 0.1
    """The time averaged in each repeat of a first look; by default whole periods of the mains."""
    current_floor: Annotated[Amperes, Field(ge=0)] = 1e-17
    """An absolute error at which `precision` counts as reached."""

    @model_validator(mode="after")
    def _fits_in_a_run(self) -> Self:
        check_size(self, len(self.bias) * len(self.controls))
        return self

    def plan(self, capabilities: Capabilities) -> Plan:
        goal = stop_if_no_signal(self.goal(direct_current, floor=self.current_floor))
        conditions = enumerate(product(self.temperatures(), self.controls, self.bias))
        stimuli = (
            Stimulus.on_input(
                Constant(capabilities.volts(bias)),
                (0.0, self.hold),
                [capabilities.volts(level) for level in controls],
                temperature=temperature,
                repeats=self.repeats or capabilities.first_repeats,
                draw=(draw,),
            )
            for draw, (temperature, controls, bias) in conditions
        )
        yield [Request(stimulus, goal=goal) for stimulus in stimuli]

    def analyse(self, points: Sequence[Point]) -> Analysis:
        rows = [_row(point) for point in points]
        curves = _curves(rows, [point.stimulus.temperature for point in points])
        fits = [_fit(same) for same in grouped(curves, lambda curve: curve.controls).values()]
        warnings = averaging_warnings(points) + _warnings(curves, fits)
        return Analysis(rows, _summary(curves, fits), warnings, _UNITS)


@dataclass(frozen=True)
class _Curve:
    controls: tuple[float, ...]
    temperature: float | None
    conductance: Conductance

    @property
    def is_usable(self) -> bool:
        """Whether it is a value, not a bound, and can go into an Arrhenius fit."""
        found = self.conductance
        is_value = found.bound is None and found.slope.value > 0
        return bool(self.temperature) and is_value and found.linear is not False


def _row(point: Point) -> Row:
    current = direct_current(point.trace)
    return {
        "bias": float(point.stimulus.drive.at(0.0)),
        "temperature": temperature_of(point),
        **entries("current", current),
        "current_bound": upper_bound(current),
        "controls": list(point.stimulus.controls),
    }


def _curves(rows: Sequence[Row], asked: Sequence[float | None]) -> list[_Curve]:
    """Return the curves that fix a conductance, given the temperature asked for at each row."""
    # Grouping by what was asked for keeps a curve whole when a thermometer's readings drift.
    groups = grouped(range(len(rows)), lambda index: (tuple(rows[index]["controls"]), asked[index]))
    curves = []
    for (controls, _), indices in groups.items():
        bias, current, error = (
            np.array([rows[index][key] for index in indices])
            for key in ("bias", "current", "current_error")
        )
        temperature = rows[indices[int(np.argmin(np.abs(bias)))]]["temperature"]
        found = zero_bias_conductance(
            bias, Estimate(current, error), temperature, grounded=not any(controls)
        )
        if found is not None:
            curves.append(_Curve(controls, temperature, found))
    return curves


def _fit(curves: Sequence[_Curve]) -> Arrhenius | None:
    usable = [curve for curve in curves if curve.is_usable]
    temperatures = [curve.temperature or 0.0 for curve in usable]
    return arrhenius(temperatures, [curve.conductance.slope for curve in usable])


def _summary(curves: Sequence[_Curve], fits: Sequence[Arrhenius | None]) -> Row:
    found = [curve.conductance for curve in curves]
    slopes = [each.slope if each.bound is None else UNKNOWN for each in found]
    first = (fits[0] if fits else None) or Arrhenius(UNKNOWN, UNKNOWN, math.nan)
    in_electronvolts = Estimate(*(part / ELEMENTARY_CHARGE for part in first.activation_energy))
    summary = {
        "temperatures": [curve.temperature for curve in curves],
        "conductances": [slope.value for slope in slopes],
        "conductance_errors": [slope.error for slope in slopes],
        "conductance_bounds": [each.bound for each in found],
        "linear": [each.linear for each in found],
        **entries("activation_energy", first.activation_energy),
        **entries("activation_energy_ev", in_electronvolts),
        **entries("conductance_prefactor", first.prefactor),
        "reduced_chi_square": first.reduced_chi_square,
    }
    if len(fits) > 1:
        order = list(dict.fromkeys(curve.controls for curve in curves))
        numbers = {controls: number for number, controls in enumerate(order, start=1)}
        energies = [fit.activation_energy if fit else UNKNOWN for fit in fits]
        summary["control_sets"] = [numbers[curve.controls] for curve in curves]
        summary["activation_energies"] = [float(energy.value) for energy in energies]
        summary["activation_energy_errors"] = [float(energy.error) for energy in energies]
    return summary


def _warnings(curves: Sequence[_Curve], fits: Sequence[Arrhenius | None]) -> list[str]:
    warnings = []
    values = [curve for curve in curves if curve.conductance.bound is None]
    for linear, finding in (
        (False, "is outside the linear range, so its slope is left out of any Arrhenius fit"),
        (None, "is above kT/e, and no larger one shows whether it is in the linear range"),
    ):
        if doubtful := [curve for curve in values if curve.conductance.linear is linear]:
            first, others = doubtful[0], len(doubtful) - 1
            warnings.append(
                f"The smallest bias{at_temperature(first.temperature)}, "
                f"{format_quantity(first.conductance.bias, 'V')}, {finding}"
                f"{f'; likewise on {others} more curves' if others else ''}. "
                "Add smaller biases for a true zero-bias conductance."
            )
    if any(fit and fit.reduced_chi_square > POOR_FIT for fit in fits):
        warnings.append(
            "The conductances do not follow one Arrhenius line within their errors, so the "
            "activation energy depends on the range of temperatures. Its error has been widened."
        )
    return warnings
