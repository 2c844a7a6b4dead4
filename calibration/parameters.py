"""What can be fitted, what the user said about it, and the coordinates that the search moves in."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from calibration.networks import JUNCTION, PLAIN, RESISTANCE, SUBSTRATE
from protocols.arrays import Floats
from protocols.errors import InputError, did_you_mean
from protocols.units import format_quantity, parse_quantity

TEMPERATURE = "electron_temperature"
OFFSET = "offset"
STRAY = "stray_capacitance"
GAIN = "gain"
NETWORK = (JUNCTION, SUBSTRATE, RESISTANCE, PLAIN)
SETUP = (TEMPERATURE, OFFSET, STRAY, GAIN)
UNITS = {
    JUNCTION: "F",
    SUBSTRATE: "F",
    RESISTANCE: "Ohm",
    PLAIN: "F",
    TEMPERATURE: "K",
    OFFSET: "A",
    STRAY: "F",
    GAIN: "",
}
RANGES = {
    JUNCTION: (1e-22, 1e-12),
    SUBSTRATE: (0.0, 1e-12),
    RESISTANCE: (1e2, 1e16),
    PLAIN: (1e-24, 1e-12),
    TEMPERATURE: (1e-3, 1e4),
    OFFSET: (-1.0, 1.0),
    STRAY: (0.0, 1e-3),
    GAIN: (1e-6, 1e6),
}
"""The widest values that are accepted, in SI units."""

Quantity = float | str
Named = Mapping[str, Quantity | None] | Iterable[str]
"""Parameters by name, with or without values."""

# One standard deviation of the prior that keeps an unconstrained parameter near its start.
_PRIOR_WIDTH = math.log(10)


@dataclass(frozen=True)
class Parameter:
    """A free parameter, in SI units.

    Its coordinate is ln(value + `shift`), where a shift lets the value reach zero. With a `step`
    it is value / `step` instead.
    """

    name: str
    start: float
    lowest: float
    highest: float
    shift: float = 0.0
    step: float | None = None

    def coordinate(self, value: float) -> float:
        """Return the coordinate of a value."""
        return value / self.step if self.step else math.log(value + self.shift)

    def value(self, coordinate: float) -> float:
        """Return the value at a coordinate."""
        return coordinate * self.step if self.step else max(math.exp(coordinate) - self.shift, 0.0)


@dataclass(frozen=True)
class Space:
    """The free parameters, and the values of those held still. A position lists coordinates."""

    free: Sequence[Parameter]
    held: Mapping[str, float]

    @property
    def names(self) -> list[str]:
        """The names of the free parameters."""
        return [parameter.name for parameter in self.free]

    @property
    def all_names(self) -> list[str]:
        """The names of the free and of the held parameters."""
        return [*self.names, *self.held]

    @property
    def start(self) -> Floats:
        """The starting position."""
        return np.array([each.coordinate(each.start) for each in self.free])

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """The lowest and the highest coordinates."""
        lowest = [each.coordinate(each.lowest) for each in self.free]
        return np.array(lowest), np.array([each.coordinate(each.highest) for each in self.free])

    @property
    def prior_widths(self) -> Floats:
        """How far each coordinate may stray from its start where the data say nothing."""
        return np.array([_PRIOR_WIDTH * (100 if each.step else 1) for each in self.free])

    def axes(self, *names: str) -> list[int]:
        """Return where those of some parameters that are free lie in a position."""
        return [axis for axis, name in enumerate(self.names) if name in names]

    def simulated_axes(self, *, with_resistance: bool) -> list[int]:
        """Return the coordinates whose effect only a simulation can tell."""
        return self.axes(JUNCTION, SUBSTRATE, PLAIN, TEMPERATURE, *[RESISTANCE] * with_resistance)

    def values(self, position: Floats) -> dict[str, float]:
        """Return all values, free and held, at a position."""
        pairs = zip(self.free, position, strict=True)
        return {**self.held, **{each.name: each.value(float(at)) for each, at in pairs}}

    def simulable(self, positions: Floats) -> Floats:
        """Return positions moved up, where needed, so that no capacitance is negative."""
        floors = [math.log(each.shift) if each.shift else -math.inf for each in self.free]
        return np.maximum(positions, floors)


def known_name(name: str, allowed: Sequence[str] = tuple(UNITS)) -> str:
    """Return a parameter's name as it is spelled here, or raise `InputError`."""
    spelled = str(name).strip().lower().replace("-", "_")
    if spelled not in allowed:
        hint = did_you_mean(spelled, allowed)
        raise InputError(f"{name!r} is not a parameter here; {hint}known: {', '.join(allowed)}.")
    return spelled


def read_number(name: str, given: Quantity, unit: str) -> float:
    """Return a finite value in SI units, from a float or from text with its unit."""
    if isinstance(given, str) and unit:
        try:
            return parse_quantity(given, unit)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    try:
        value = float(given) if isinstance(given, str | Real) else math.nan
    except ValueError:
        value = math.nan
    if isinstance(given, bool) or not math.isfinite(value):
        raise InputError(f"{name}: {given!r} is not a finite number; write it like 1.5.")
    return value


def read_value(name: str, given: Quantity) -> float:
    """Return a parameter's value in SI units, refusing one that it cannot have."""
    unit = UNITS[name]
    value = read_number(name, given, unit)
    lowest, highest = RANGES[name]
    if not lowest <= value <= highest:
        raise InputError(
            f"{name}: {given!r} is outside {format_quantity(lowest, unit)} to "
            f"{format_quantity(highest, unit)}; check its sign and unit."
        )
    return value


def read_named(given: Named, allowed: Sequence[str] = tuple(UNITS)) -> dict[str, float | None]:
    """Return parameters by name, each with its value in SI units or None."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys([given] if isinstance(given, str) else given)
    named = {known_name(name, allowed): value for name, value in given.items()}
    return {name: None if at is None else read_value(name, at) for name, at in named.items()}


def read_bounds(given: Mapping[str, Sequence[Quantity]]) -> dict[str, tuple[float, float]]:
    """Return the lowest and highest value of parameters by name, in SI units."""
    bounds = {}
    for written, pair in given.items():
        name = known_name(written)
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"{name}: a bound is two values, the lowest and the highest.")
        lowest, highest = (read_value(name, end) for end in pair)
        if not lowest < highest:
            raise InputError(
                f"{name}: the bound {pair[0]!r} to {pair[1]!r} is empty; give the lower value "
                "first, or fix the parameter."
            )
        bounds[name] = (lowest, highest)
    return bounds
