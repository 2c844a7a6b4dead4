"""The axes of a sweep, and how to find them in points that were measured elsewhere."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import PlainSerializer, TypeAdapter, ValidationInfo, field_validator, model_validator

from protocols.analysis.rows import grouped
from protocols.controls import Level
from protocols.electrodes import ElectrodeName
from protocols.errors import InputError
from protocols.experiments.sizes import MAX_POINTS
from protocols.measurement import Point
from protocols.settings import Kelvin, OneOrMany, Settings, Voltage

MAX_AXES = 8
BACK = "back"
"""The label of a point that lists the axes, from 0, that were on their way back."""


@cache
def _values_of(quantity: str) -> TypeAdapter[tuple[Level, ...]]:
    return TypeAdapter(OneOrMany[Kelvin] if quantity == "temperature" else OneOrMany[Voltage])


def _write_values(values: tuple[Level, ...]) -> list[float | str]:
    return [value if isinstance(value, float) else str(value) for value in values]


class Axis(Settings):
    """One swept quantity: the voltage on one or several electrodes, or the temperature."""

    electrode: OneOrMany[ElectrodeName] | None = None
    """Several move together."""
    quantity: Literal["voltage", "temperature"] = "voltage"
    values: Annotated[tuple[Level, ...], PlainSerializer(_write_values)]
    back: bool = False
    """Then visit the same values in reverse."""

    @model_validator(mode="before")
    @classmethod
    def _names_one_thing(cls, keys: object) -> object:
        if isinstance(keys, dict):
            is_voltage = keys.get("quantity", "voltage") == "voltage"
            if is_voltage == (keys.get("electrode") is None) and "values" in keys:
                raise ValueError('an axis takes either an electrode or quantity = "temperature"')
        return keys

    @field_validator("values", mode="wrap")
    @classmethod
    def _read_values(cls, values: object, _: object, info: ValidationInfo) -> tuple[Level, ...]:
        if "quantity" not in info.data:
            return ()
        return _values_of(info.data["quantity"]).validate_python(values, context=info.context)

    @property
    def count(self) -> int:
        """The points along it, there and back."""
        return len(self.values) * (2 if self.back else 1)

    @property
    def key(self) -> str:
        """Where a chart finds its value in a row."""
        return "temperature" if self.electrode is None else f"voltages.{self.electrode[0]}"

    def ends(self, levels: Sequence[float]) -> Self:
        """Return the axis with only the lowest and the highest of `levels`, its values in SI."""
        return self.replace(values=sorted({min(levels), max(levels)}), back=False)


def axes_of(points: Sequence[Point]) -> tuple[list[Axis], list[Point]]:
    """Return the axes along which static points lie, and the points with their directions.

    The points are in the order measured, and their lines may be ragged or unfinished.
    """
    levels = [point.stimulus.levels for point in points]
    columns = {name: tuple(each[name] for each in levels) for name in levels[0]}
    courses: list[tuple[list[str] | None, Sequence[float]]] = [
        (names, course) for course, names in grouped(columns, columns.__getitem__).items()
    ]
    temperatures = [point.stimulus.temperature for point in points]
    if None not in temperatures:
        courses.append((None, [temperature or 0.0 for temperature in temperatures]))
    moving = [(names, np.array(course)) for names, course in courses if len(set(course)) > 1]
    if not 1 <= len(moving) <= MAX_AXES:
        raise InputError(f"A sweep has 1 to {MAX_AXES} axes, and here {len(moving)} things move.")
    moving.sort(key=lambda axis: np.count_nonzero(np.diff(axis[1])))
    courses_in_order = np.array([course for _, course in moving])
    returning = _returning(courses_in_order)
    values = [np.unique(course).tolist() for course in courses_in_order]
    if math.prod(map(len, values)) * (1 + returning.any()) > MAX_POINTS:
        # Ragged lines share no grid. The points hold their own voltages anyway.
        values = [[each[0], each[-1]] for each in values]
    axes = [
        Axis(electrode=names, quantity="voltage" if names else "temperature", values=own)
        for (names, _), own in zip(moving, values, strict=True)
    ]
    if returning.any():
        axes[-1] = axes[-1].replace(back=True)
    return axes, [
        replace(point, labels={**point.labels, BACK: [len(axes) - 1]}) if is_back else point
        for point, is_back in zip(points, returning, strict=True)
    ]


def _returning(courses: np.ndarray) -> np.ndarray:
    """Return whether each point comes after the turn of its line, on the fastest axis."""
    returning = np.zeros(courses.shape[1], dtype=bool)
    starts = np.flatnonzero(np.diff(courses[:-1], axis=1).any(axis=0)) + 1
    for line, is_back in zip(*(np.split(a, starts) for a in (courses[-1], returning)), strict=True):
        steps = np.sign(np.diff(line))
        if steps.any():
            against = steps == -steps[np.flatnonzero(steps)[0]]
            # A single step against the line is the jump to the start of its next pass.
            against &= np.append(against[1:], False) | np.append(False, against[:-1])
            is_back[1:] = against | ((steps == 0) & np.append(against[1:], False))
    return returning
