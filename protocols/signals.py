"""The voltage of one electrode over time, in volts at the chip and seconds."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from protocols.arrays import Floats, frozen
from protocols.errors import InputError


def _require_finite(name: str, *values: ArrayLike) -> None:
    for value in values:
        # NumPy is slow on single numbers, and a large map has a million of them.
        if not (math.isfinite(value) if isinstance(value, float) else np.isfinite(value).all()):
            raise InputError(f"{name} holds NaN or infinity; give finite numbers.")


@dataclass(frozen=True)
class Constant:
    """A static level."""

    level: float = 0.0

    def __post_init__(self) -> None:
        _require_finite("A constant voltage", self.level)

    def at(self, time: ArrayLike, *, before: bool = False) -> Floats:
        """Return the voltage at each time."""
        return np.full(np.shape(time), float(self.level))

    def mean(self, edges: Floats) -> Floats:
        """Return the mean voltage between each pair of neighbouring edges."""
        return self.at(edges[1:])

    def extremes(self) -> tuple[float, float]:
        """Return the lowest and highest voltage."""
        return self.level, self.level


@dataclass(frozen=True)
class Sinusoid:
    """offset + amplitude sin(2 pi frequency t + phase); the amplitude is the peak value."""

    amplitude: float
    frequency: float
    offset: float = 0.0
    phase: float = 0.0

    def __post_init__(self) -> None:
        _require_finite("A sinusoid", self.amplitude, self.frequency, self.offset, self.phase)
        if self.frequency <= 0:
            raise InputError(f"A sinusoid needs a frequency above zero, not {self.frequency} Hz.")

    def at(self, time: ArrayLike, *, before: bool = False) -> Floats:
        """Return the voltage at each time."""
        angle = 2 * math.pi * self.frequency * np.asarray(time, dtype=float) + self.phase
        return self.offset + self.amplitude * np.sin(angle)

    def mean(self, edges: Floats) -> Floats:
        """Return the mean voltage between each pair of neighbouring edges."""
        swing = self.at((edges[1:] + edges[:-1]) / 2) - self.offset
        return self.offset + swing * np.sinc(self.frequency * np.diff(edges))

    def extremes(self) -> tuple[float, float]:
        """Return the lowest and highest voltage."""
        return self.offset - abs(self.amplitude), self.offset + abs(self.amplitude)


@dataclass(frozen=True, eq=False, init=False)
class Piecewise:
    """Levels at rising times, either held until the next time or joined by straight lines.

    The first level also holds before the first time, and the last after the last.
    """

    times: Floats
    levels: Floats
    interpolation: Literal["hold", "linear"]

    def __init__(
        self, times: ArrayLike, levels: ArrayLike, interpolation: Literal["hold", "linear"] = "hold"
    ) -> None:
        object.__setattr__(self, "times", frozen(times))
        object.__setattr__(self, "levels", frozen(levels))
        object.__setattr__(self, "interpolation", interpolation)
        _require_finite("A voltage table", self.times, self.levels)
        if self.times.ndim != 1 or self.times.shape != self.levels.shape or not self.times.size:
            raise InputError("A voltage table needs one level for each time, and at least one.")
        if np.any(np.diff(self.times) <= 0):
            raise InputError("The times of a voltage table must rise from row to row.")
        if interpolation not in ("hold", "linear"):
            raise InputError(f"interpolation is 'hold' or 'linear', not {interpolation!r}.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Piecewise) and signal_to_dict(self) == signal_to_dict(other)

    def __hash__(self) -> int:
        return hash((self.times.size, float(self.levels.sum()), self.interpolation))

    def at(self, time: ArrayLike, *, before: bool = False) -> Floats:
        """Return the voltage at each time; at a step, the new level unless `before` is set."""
        moments = np.asarray(time, dtype=float)
        if self.interpolation == "linear":
            return np.interp(moments, self.times, self.levels)
        row = np.searchsorted(self.times, moments, side="left" if before else "right") - 1
        return self.levels[np.maximum(row, 0)]

    def mean(self, edges: Floats) -> Floats:
        """Return the mean voltage between each pair of neighbouring edges."""
        inside = self.times[(self.times > edges[0]) & (self.times < edges[-1])]
        knots = np.union1d(edges, inside)
        areas = np.diff(knots) * (self.at(knots[:-1]) + self.at(knots[1:], before=True)) / 2
        return np.add.reduceat(areas, np.searchsorted(knots, edges[:-1])) / np.diff(edges)

    def extremes(self) -> tuple[float, float]:
        """Return the lowest and highest voltage."""
        return float(self.levels.min()), float(self.levels.max())


Signal = Constant | Sinusoid | Piecewise

_SHAPES: dict[str, type[Signal]] = {
    "constant": Constant,
    "sinusoid": Sinusoid,
    "piecewise": Piecewise,
}


def signal_to_dict(signal: Signal) -> dict[str, Any]:
    """Return a signal as plain JSON values."""
    shape = next(name for name, kind in _SHAPES.items() if isinstance(signal, kind))
    fields = {name: np.asarray(value).tolist() for name, value in vars(signal).items()}
    return {"shape": shape, **fields}


def signal_from_dict(values: dict[str, Any]) -> Signal:
    """Undo `signal_to_dict`."""
    fields = dict(values)
    return _SHAPES[fields.pop("shape")](**fields)
