"""Turn a range such as { start = "0 V", stop = "1 V", points = 11 } into its list of values."""

from collections.abc import Mapping
from fractions import Fraction
from numbers import Integral, Real

from protocols.errors import InputError, did_you_mean
from protocols.units import Thresholds, split_quantity, unit_factor

MAX_RANGE_POINTS = 100_000

_KEYS = ("start", "stop", "points", "step", "log")
_EXAMPLE = '{ start = "0 V", stop = "1 V", points = 11 }'


def expand_range(table: Mapping[str, object]) -> list[str] | list[float]:
    """Return the values from `start` to `stop`, written as `start` is: with a unit or without.

    `points` values include both ends. With `step` they end at the last that does not pass `stop`.
    """
    _check_keys(table)
    start, unit = _split(table, "start")
    stop = _in_unit(table, "stop", unit)
    if "step" in table:
        step = abs(_in_unit(table, "step", unit)) * (1 if stop >= start else -1)
        if step == 0:
            raise InputError("step: should not be zero")
        # Python's own sums, such as 0.1 + 0.2, may fall a rounding error short of a whole step.
        count = int((stop - start) / step + Fraction(1, 10**9)) + 1
    else:
        count = _count(table["points"], least=1 if stop == start else 2)
        step = (stop - start) / max(count - 1, 1)
    if count > MAX_RANGE_POINTS:
        raise InputError(f"a range holds up to {MAX_RANGE_POINTS:,} values; take fewer")
    if table.get("log"):
        values = _geometric(float(start), float(stop), count)
    else:
        # Fractions keep 0 and 0.3 exact, which matters at a limit.
        values = [float(start + index * step) for index in range(count)]
    return values if unit is None else [f"{value!r} {unit}" for value in values]


def _check_keys(table: Mapping[str, object]) -> None:
    for key in table:
        if key not in _KEYS:
            hint = did_you_mean(key, _KEYS)
            raise InputError(f"unknown key {key!r} in a range; {hint}write it like {_EXAMPLE}")
    if not {"start", "stop"} <= table.keys() or ("points" in table) == ("step" in table):
        raise InputError(f"a range needs start, stop, and either points or step, like {_EXAMPLE}")
    if not isinstance(table.get("log", False), bool):
        raise InputError("log: should be true or false")
    if table.get("log") and "step" in table:
        raise InputError("a logarithmic range takes points, not a step")


def _split(table: Mapping[str, object], key: str) -> tuple[Fraction, str | None]:
    value = table[key]
    if isinstance(value, str | Thresholds):
        number, unit = split_quantity(str(value))
        return Fraction(repr(number)), "thresholds" if "threshold" in unit.lower() else unit
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < 1e300:
        raise InputError(f"{key}: {value!r:.60} is not a finite quantity")
    return Fraction(repr(float(value))), None


def _in_unit(table: Mapping[str, object], key: str, unit: str | None) -> Fraction:
    number, own = _split(table, key)
    if own == unit:
        return number
    if own is None or unit is None or "thresholds" in (own, unit):
        raise InputError(
            f"{key}: {table[key]!r} and the start {table['start']!r} need units of one kind"
        )
    return number * Fraction(repr(unit_factor(own, unit)))


def _count(points: object, least: int) -> int:
    if isinstance(points, bool) or not isinstance(points, Integral) or int(points) < least:
        raise InputError(f"points: should be a whole number of {least} or more, not {points!r:.60}")
    return int(points)


def _geometric(start: float, stop: float, count: int) -> list[float]:
    if not start * stop > 0:
        raise InputError("a logarithmic range cannot include zero or cross it")
    shares = (index / max(count - 1, 1) for index in range(count))
    return [float(f"{start * (stop / start) ** share:.13g}") for share in shares]
