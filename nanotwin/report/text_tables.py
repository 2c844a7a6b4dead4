"""Lay out an analysis as tables of text, for the console and for pages."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeGuard

from protocols.results import Analysis, list_error_name
from protocols.units import format_quantity, si_prefix

Row = Mapping[str, Any]
Units = Mapping[str, str]

_SPELLINGS = {"thd": "THD", "ppr": "PPR", "ev": "in eV", "floor": "noise floor"}
_HARMONICS = {"amplitudes": "amplitude", "phases": "phase"}
_LONGEST_INLINE_LIST = 6
_LONGEST_SETTING = 12


class Table(NamedTuple):
    """Cells of text. A table of names beside their values has empty headers."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""


def error_key(key: str, row: Row) -> str | None:
    """Return the key of a row that holds the error of `key`, if there is one."""
    candidates = [f"{key}_error"] + [list_error_name(key)] * is_list(row[key])
    return next((name for name in candidates if name in row), None)


def is_list(value: Any) -> TypeGuard[Sequence[Any]]:
    """Return whether a value holds several entries."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def analysis_tables(analysis: Analysis, max_rows: int) -> list[Table]:
    """Return the points, then the summary; a title tells of rows left out."""
    if len(analysis.points) == 1:
        tables = _row_tables(analysis.points[0], analysis.units, "", max_rows)
    else:
        tables = _point_tables(analysis.points, analysis.units, max_rows)
    tables += _row_tables(analysis.summary, analysis.units, "Summary", max_rows)
    return [table for table in tables if table.rows]


def settings_table(values: Row, title: str, units: Units | None = None) -> Table:
    """Return nested settings as dotted keys beside their values; `units` has the same keys."""
    return Table(("", ""), list(_flattened(values, "", units or {})), title)


def _flattened(values: Row, prefix: str, units: Units) -> Iterator[tuple[str, str]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.", units)
        elif value not in (None, "", []):
            yield prefix + name, _setting_text(value, prefix + name, units)


def _setting_text(value: Any, key: str, units: Units) -> str:
    if isinstance(value, Mapping):
        pairs = _flattened(value, f"{key}.", units)
        return ", ".join(f"{name.removeprefix(f'{key}.')} {text}" for name, text in pairs)
    if is_list(value):
        nested = any(isinstance(entry, list | Mapping) for entry in value[:1])
        entries = [_setting_text(entry, key, units) for entry in value[:_LONGEST_SETTING]]
        entries += [f"... ({len(value)} in all)"] * (len(value) > _LONGEST_SETTING)
        return ("\n" if nested else ", ").join(entries)
    if isinstance(value, float):
        scale, prefix = si_prefix(value) if key in units else (1.0, "")
        return f"{value / scale:.8g} {prefix}{units.get(key, '')}".rstrip()
    return str(value).lower() if isinstance(value, bool) else str(value)


def _label(key: str) -> str:
    return " ".join(_SPELLINGS.get(word, word) for word in key.split("_"))


def _value_keys(row: Row) -> list[str]:
    errors = {error_key(key, row) for key in row}
    return [key for key in row if key not in errors]


def _is_unknown(value: Any) -> bool:
    if is_list(value):
        return all(map(_is_unknown, value))
    return value is None or (isinstance(value, float) and math.isnan(value))


def _text(value: Any, unit: str, error: Any = None) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {_text(one, unit)}" for name, one in value.items())
    if is_list(value):
        if len(value) > _LONGEST_INLINE_LIST:
            return f"{len(value)} values"
        if unit == "V" and error is None and all(isinstance(one, float) for one in value):
            scale, prefix = si_prefix(max(map(abs, value), default=0.0))
            return f"{', '.join(f'{one / scale:.4g}' for one in value)} {prefix}V"
        errors = error if is_list(error) else [None] * len(value)
        return ", ".join(
            _text(one, unit, spread) for one, spread in zip(value, errors, strict=True)
        )
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or (isinstance(value, Real) and (unit or not isinstance(value, int))):
        return format_quantity(None if value is None else float(value), unit, error)
    return str(value)


def _cell(row: Row, key: str, units: Units, entry: int | None = None) -> str:
    if key not in row:
        return ""
    value, error = row[key], row.get(error_key(key, row) or "")
    if entry is not None:
        value, error = value[entry], error[entry] if is_list(error) else None
    if "bound" in key and _is_unknown(value):
        return "-"
    return _text(value, units.get(key, ""), error)


def _shown_keys(rows: Sequence[Row]) -> list[str]:
    """Return the keys worth showing: a measured value shows even if it is undefined."""
    keys = dict.fromkeys(key for row in rows for key in _value_keys(row))
    # A simulation measures no temperature, and voltages by name say what `controls` would.
    if not any(row.get("timestamp") for row in rows):
        keys.pop("measured_temperature", None)
    if keys.keys() & {"voltages", "control_voltages"}:
        keys.pop("controls", None)
    return [
        key
        for key in keys
        if any(key in row and (not _is_unknown(row[key]) or f"{key}_error" in row) for row in rows)
    ]


def _capped(headers: Sequence[str], rows: list[list[str]], title: str, total: int) -> Table:
    if total > len(rows):
        title = f"{title or 'Values'} (the first {len(rows)} of {total}; --csv or --json gives all)"
    return Table(headers, rows, title)


def _row_tables(row: Row, units: Units, title: str, max_rows: int) -> list[Table]:
    """Return the single values of a row, and a table for its lists of each length."""
    facts, nested, lists = [], [], dict[int, list[str]]()
    for key in _shown_keys([row]):
        if is_list(row[key]) and isinstance(row[key][0], Mapping):
            columns = _shown_keys(row[key])
            cells = [[_cell(line, name, units) for name in columns] for line in row[key][:max_rows]]
            heading = _label(key).capitalize()
            nested.append(_capped([*map(_label, columns)], cells, heading, len(row[key])))
        elif is_list(row[key]) and not key.endswith("controls"):
            lists.setdefault(len(row[key]), []).append(key)
        else:
            facts.append((_label(key), _cell(row, key, units)))
    tables = [Table(("", ""), facts, title)]
    for length, keys in lists.items():
        headers = [_HARMONICS.get(key, _label(key)) for key in keys]
        entries = range(min(length, max_rows))
        cells = [[_cell(row, key, units, entry) for key in keys] for entry in entries]
        if "amplitudes" in keys:
            headers = ["harmonic", *headers]
            cells = [[str(order), *line] for order, line in enumerate(cells, start=1)]
        tables.append(_capped(headers, cells, "", length))
    return tables + nested


def _point_tables(points: Sequence[Row], units: Units, max_rows: int) -> list[Table]:
    """Return what all points share, and a line for each; of harmonics, only the first."""
    shared, columns, shown = [], {}, points[:max_rows]
    for key in _shown_keys(shown):
        first = shown[0].get(key)
        is_setting = key in shown[0] and error_key(key, shown[0]) is None
        if is_setting and all(str(row.get(key)) == str(first) for row in points):
            shared.append((_label(key), _cell(shown[0], key, units)))
        elif key == "timestamp":
            shared.append(("measured", f"{first} to {points[-1].get(key)}"))
        elif key in _HARMONICS:
            columns[f"{_HARMONICS[key]} 1"] = [_cell(row, key, units, 0) for row in shown]
        elif not (is_list(first) and len(first) > _LONGEST_INLINE_LIST):
            columns[_label(key)] = [_cell(row, key, units) for row in shown]
    if columns and "name" not in columns:
        columns = {"#": [str(number + 1) for number in range(len(shown))], **columns}
    lines = [list(line) for line in zip(*columns.values(), strict=True)]
    return [Table(("", ""), shared), _capped(list(columns), lines, "Points", len(points))]
