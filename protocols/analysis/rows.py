"""Pieces that the result rows and warnings of several protocols share."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from protocols.analysis.noise import ENOUGH_REPEATS, SIGNIFICANCE, systematic_share
from protocols.analysis.partial import lacks_mean
from protocols.measurement import Point
from protocols.results import Column
from protocols.trace import Estimate, Trace
from protocols.units import format_quantity

T = TypeVar("T")
Key = TypeVar("Key", bound=Hashable)
Row = dict[str, Any]

UNKNOWN = Estimate(math.nan, math.nan)

TEMPERATURE_COLUMN = Column("temperature", float, "K", "As asked for, or else as recorded")
CONTROLS_COLUMN = Column("controls", list[float], "V", "The controls, in the device's order")
VOLTAGES_COLUMN = Column("voltages", dict[str, float], "V", "The voltage of each driven electrode")
RESPONSE_COLUMNS = (
    Column("current", float, "A", "The mean current into the output", error=True),
    Column("voltage", float, "V", 'The mean output voltage, with read = "voltage"', error=True),
)
MOMENT_COLUMNS = (
    Column("timestamp", str, "", "When it was measured, in ISO 8601 and UTC; null if simulated"),
    Column("measured_temperature", float, "K", "The temperature that the device found"),
    Column("gain", float, "V/A", "Of the current amplifier, where there is one"),
)


def entries(name: str, estimate: Estimate) -> Row:
    """Return an estimate as plain values: "x" and "x_error", or lists "xs" and "x_errors"."""
    value, error = (np.asarray(part, dtype=float).tolist() for part in estimate)
    if isinstance(value, list):
        return {f"{name}s": value, f"{name}_errors": error}
    return {name: value, f"{name}_error": error}


def mean_response(trace: Trace) -> Estimate:
    """Return the mean current or voltage; its error is at least one counted electron near zero."""
    if lacks_mean(trace):
        return UNKNOWN
    shares = np.diff(trace.edges) / (trace.edges[-1] - trace.edges[0])
    value, error = trace.estimate(lambda response: np.sum(response * shares, axis=-1))
    if abs(value) < SIGNIFICANCE * trace.resolution:
        error = np.fmax(error, trace.resolution)
    return Estimate(float(value), float(error))


def voltages_of(point: Point) -> dict[str, float]:
    """Return the voltage of each driven electrode at the start of a point, in V."""
    levels, output = point.stimulus.levels, point.stimulus.roles.output
    return {name: level for name, level in levels.items() if name != output or level}


def moment_of(point: Point) -> Row:
    """Return the entries of `MOMENT_COLUMNS`."""
    found = {"timestamp": point.timestamp, "measured_temperature": point.measured_temperature}
    gain = point.trace.details.get("gain")
    return found if gain is None else found | {"gain": gain}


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
    is_unchecked = False
    for point in points:
        missed += point.reached is False
        single += len(point.trace.weights) < 2
        few += len(point.trace.weights) in (2, 3) and not point.trace.details.get("stated_error")
        is_unchecked |= len(point.trace.weights) in (2, 3) and systematic_share(point.trace) > 0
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
        unchecked = (
            " With so few, time compression is not checked either; it greatly inflates a current "
            "whose charge enters and leaves by the output."
        )
        warnings.append(
            f"{few} of {len(points)} points hold only two or three repeats, so their errors can be "
            f"several times too small. Take {ENOUGH_REPEATS} repeats or more."
            + (unchecked if is_unchecked else "")
        )
    return warnings
