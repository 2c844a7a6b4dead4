"""The `dc` protocol: I-V curves over control sets and temperatures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from protocols.analysis.conductance import (
    Arrhenius,
    Conductance,
    arrhenius,
    zero_bias_conductance,
)
from protocols.analysis.noise import POOR_FIT, upper_bound, widened
from protocols.analysis.rows import (
    CONTROLS_COLUMN,
    RESPONSE_COLUMNS,
    TEMPERATURE_COLUMN,
    UNKNOWN,
    VOLTAGES_COLUMN,
    Row,
    at_temperature,
    entries,
    grouped,
    mean_response,
    temperature_of,
    voltages_of,
)
from protocols.analysis.stability import STABILITY_COLUMNS, Stability, repeated_settings
from protocols.arrays import Floats
from protocols.constants import ELEMENTARY_CHARGE
from protocols.controls import NO_CONTROLS, Controls
from protocols.device import Capabilities
from protocols.experiment import Analysis
from protocols.experiments.references import Referenced
from protocols.experiments.sizes import MAX_POINTS, check_size
from protocols.experiments.static import Static
from protocols.measurement import Point, Request
from protocols.observables import Observable
from protocols.results import Chart, Column, Curve
from protocols.settings import Amperes, OneOrMany, Voltage, as_sequence
from protocols.trace import Estimate
from protocols.units import format_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record


def _as_control_sets(value: Any) -> Any:
    if isinstance(value, Mapping):
        levels = [as_sequence(each) for each in value.values()]
        if math.prod(map(len, levels)) > MAX_POINTS:
            raise ValueError(f"these lists combine to over {MAX_POINTS:,} control sets; take fewer")
        return [dict(zip(value, chosen, strict=True)) for chosen in product(*levels)]
    entries = as_sequence(value)
    is_nested = any(isinstance(entry, list | tuple | np.ndarray | Mapping) for entry in entries)
    return entries if is_nested else (value,)


ControlSets = Annotated[
    tuple[Controls, ...], Field(min_length=1), BeforeValidator(_as_control_sets)
]


class DC(Static, Referenced):
    """Hold the input at each bias in the order given, and report the current.

    The biases are swept for each control set, and the control sets for each temperature.
    """

    columns = (
        Column("bias", float, "V", "The voltage on the input"),
        TEMPERATURE_COLUMN,
        *RESPONSE_COLUMNS,
        Column("current_bound", float, "A", "Its upper limit, where it cannot be told from zero"),
        CONTROLS_COLUMN,
        VOLTAGES_COLUMN,
    )
    summary_columns = (
        Column("temperatures", list[float], "K", "Of each curve that fixes a conductance"),
        Column("conductances", list[float], "S", "Each curve's slope at zero bias", error=True),
        Column("conductance_bounds", list[float], "S", "Its upper limit, where none is seen"),
        Column("linear", list[bool], "", "Whether the smallest bias is in the linear range"),
        Column("activation_energy", float, "J", "E_a of the first control set", error=True),
        Column("activation_energy_ev", float, "eV", "The same in electronvolts", error=True),
        Column("conductance_prefactor", float, "S", "G at infinite temperature", error=True),
        Column("reduced_chi_square", float, "", "Of the Arrhenius fit"),
        Column(
            "control_sets", list[int], "", "The control set of each curve, if there are several"
        ),
        Column("activation_energies", list[float], "J", "E_a of each control set", error=True),
        *STABILITY_COLUMNS,
    )

    protocol: Literal["dc"] = "dc"
    bias: OneOrMany[Voltage]
    controls: ControlSets = (NO_CONTROLS,)  # type: ignore[assignment]
    """One set or a list of sets. A table whose entries are lists gives every combination."""
    current_floor: Annotated[Amperes, Field(ge=0)] = 1e-17
    """Lower than for a map, since conductances come from the smallest currents."""

    @model_validator(mode="after")
    def _fits_in_a_run(self) -> Self:
        check_size(self, len(self.bias) * len(self.controls))
        return self

    def requests(self, capabilities: Capabilities) -> list[Request]:
        goal = self.steady_goal()
        sets = [self.control_voltages_on(capabilities, controls) for controls in self.controls]
        stimuli = (
            self.make_stimulus(
                capabilities,
                capabilities.volts(bias),
                (0.0, self.hold),
                controls,
                temperature=temperature,
                draw=(draw,),
            )
            for draw, (temperature, controls, bias) in enumerate(
                product(self.temperatures(), sets, self.bias)
            )
        )
        return [Request(stimulus, goal=goal) for stimulus in stimuli]

    def charts(self) -> Sequence[Chart]:
        title = "I-V curves" if self.read == "current" else "Output voltage"
        # A thermometer's readings differ from point to point, and must not cut a curve apart.
        by = ("temperature", "controls") if len(self.temperatures()) > 1 else ("controls",)
        return [Curve(title, "bias", self.read, by)]

    def own_figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.dc import figures

        if self.read == "voltage":
            return super().own_figures(record, analysis)
        return figures(record, analysis)

    def analyse_measured(self, points: Sequence[Point], stability: Stability) -> Analysis:
        rows = [_row(point) for point in points]
        if self.read == "voltage":
            return self.tabulate(rows)
        curves = _curves(rows, points, stability)
        fits = [_fit(same) for same in grouped(curves, lambda curve: curve.controls).values()]
        return self.tabulate(rows, _summary(curves, fits), _warnings(curves, fits))


@dataclass(frozen=True)
class _Curve:
    controls: tuple[float, ...]
    temperature: float | None
    conductance: Conductance
    drift: float
    """The error in S that comes from a chip that changed."""

    @property
    def slope(self) -> Estimate:
        """The conductance in S, with its whole error."""
        return widened(self.conductance.slope, self.drift)

    @property
    def bound(self) -> float | None:
        """Its upper limit in S, where noise hides it."""
        bound = self.conductance.bound
        return None if bound is None else bound + 2 * self.drift

    @property
    def is_usable(self) -> bool:
        """Whether it is a value, not a bound, and can go into an Arrhenius fit."""
        found = self.conductance
        is_value = found.bound is None and found.slope.value > 0
        return bool(self.temperature) and is_value and found.linear is not False


def _row(point: Point) -> Row:
    quantity, response = point.trace.quantity, mean_response(point.trace)
    bound = {"current_bound": upper_bound(response)} if quantity is Observable.CURRENT else {}
    return {
        "bias": float(point.stimulus.drive.at(0.0)),
        "temperature": temperature_of(point),
        **entries(str(quantity), response),
        **bound,
        "controls": list(point.stimulus.controls),
        "voltages": voltages_of(point),
    }


def _curves(rows: Sequence[Row], points: Sequence[Point], stability: Stability) -> list[_Curve]:
    """Return the curves that fix a conductance."""
    asked = [point.stimulus.temperature for point in points]
    shifts = _shifts(rows, points) if stability.stable is False else np.zeros(len(rows))
    # Grouping by what was asked for keeps a curve whole when a thermometer's readings drift.
    groups = grouped(range(len(rows)), lambda index: (tuple(rows[index]["controls"]), asked[index]))
    curves = []
    for (controls, _), indices in groups.items():
        bias, current, error = (
            np.array([rows[index][key] for index in indices])
            for key in ("bias", "current", "current_error")
        )
        temperature = rows[indices[int(np.argmin(np.abs(bias)))]]["temperature"]
        fit = partial(
            zero_bias_conductance, bias, temperature=temperature, grounded=not any(controls)
        )
        if (found := fit(Estimate(current, error))) is not None:
            # The points near zero bias may have changed by more than the run as a whole.
            own = fit(Estimate(current, shifts[indices])) if shifts[indices].any() else None
            drift = max(stability.doubt(found.slope.value), own.slope.error if own else 0.0)
            curves.append(_Curve(controls, temperature, found, drift))
    return curves


def _shifts(rows: Sequence[Row], points: Sequence[Point]) -> Floats:
    """Return how far the currents at each row's setting lie apart, in A."""
    shifts = np.zeros(len(rows))
    for group in repeated_settings(points):
        shifts[group] = np.ptp([rows[index]["current"] for index in group])
    return shifts


def _fit(curves: Sequence[_Curve]) -> Arrhenius | None:
    usable = [curve for curve in curves if curve.is_usable]
    temperatures = [curve.temperature or 0.0 for curve in usable]
    return arrhenius(temperatures, [curve.slope for curve in usable])


def _summary(curves: Sequence[_Curve], fits: Sequence[Arrhenius | None]) -> Row:
    slopes = [curve.slope if curve.bound is None else UNKNOWN for curve in curves]
    first = (fits[0] if fits else None) or Arrhenius(UNKNOWN, UNKNOWN, math.nan)
    in_electronvolts = Estimate(*(part / ELEMENTARY_CHARGE for part in first.activation_energy))
    summary = {
        "temperatures": [curve.temperature for curve in curves],
        "conductances": [slope.value for slope in slopes],
        "conductance_errors": [float(slope.error) for slope in slopes],
        "conductance_bounds": [curve.bound for curve in curves],
        "linear": [curve.conductance.linear for curve in curves],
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


direct_current = mean_response
"""The released name."""
