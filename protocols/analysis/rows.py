"""Pieces that the result rows and warnings of several protocols share."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from protocols.analysis.noise import ENOUGH_REPEATS
from protocols.measurement import Point
from protocols.trace import Estimate
from protocols.units import format_quantity

T = TypeVar("T")
Key = TypeVar("Key", bound=Hashable)
Row = dict[str, Any]

UNKNOWN = Estimate(math.nan, math.nan)


def entries(name: str, estimate: Estimate) -> Row:
    """Return an estimate as plain values: "x" and "x_error", or lists "xs" and "x_errors"."""
    value, error = (np.asarray(part, dtype=float).tolist() for part in estimate)
    if isinstance(value, list):
        return {f"{name}s": value, f"{name}_errors": error}
    return {name: value, f"{name}_error": error}


def temperature_of(point: Point) -> float | None:
    """Return the temperature asked for or, failing that, the one recorded; in K."""
    asked = point.stimulus.temperature
    return point.trace.temperature if asked is None else asked


def at_temperature(temperature: float | None) -> str:
    """Return words such as " at 4.2 K" for a message; none if the temperature is unknown."""
    return "" if temperature is None else f" at {format_quantity(temperature, 'K')}"


def grouped(items: Iterable[T], key: Callable[[T], Key]) -> dict[Key, list[T]]:
    """Return the items that share each key, in order of first appearance."""
    groups: dict[Key, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def first_and_all(summaries: Sequence[Row]) -> Row:
    """Return the summary of the first condition and, if there are several, all as "conditions"."""
    return summaries[0] | ({"conditions": list(summaries)} if len(summaries) > 1 else {})


def all_conditions(summary: Row) -> list[Row]:
    """Undo `first_and_all`."""
    return summary.get("conditions", [summary])


def averaging_warnings(points: Sequence[Point]) -> list[str]:
    """Return warnings on points that missed their precision, or whose errors mean little."""
    missed = single = few = 0
    for point in points:
        missed += point.reached is False
        single += len(point.trace.weights) < 2
        few += len(point.trace.weights) in (2, 3) and not point.trace.details.get("stated_error")
    warnings = []
    if missed:
        warnings.append(
            f"{missed} of {len(points)} points did not reach the precision asked for within the "
            "budget; their errors say how far they got. Raise `budget` or loosen `precision`."
        )
    if single:
        warnings.append(
            f"{single} of {len(points)} points hold a single repeat, so their errors are unknown "
            f"and no noise was subtracted. Take {ENOUGH_REPEATS} repeats or more."
        )
    if few:
        warnings.append(
            f"{few} of {len(points)} points hold only two or three repeats, so their errors can be "
            f"several times too small. Take {ENOUGH_REPEATS} repeats or more."
        )
    return warnings
