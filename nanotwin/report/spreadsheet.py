"""Lay out result rows as flat columns with units, for pandas and for CSV files."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from nanotwin.report.text_tables import Row, Units, error_key, is_list
from protocols.results import Column

if TYPE_CHECKING:
    from pandas import DataFrame

_FORMULA_STARTS = ("=", "+", "-", "@")


def flat_rows(
    points: Sequence[Row], units: Units, notes: Mapping[str, str]
) -> list[dict[str, Any]]:
    """Return rows of single values under headings such as "amplitudes_1 (A)".

    A point with a list of times gives a row for each time. `notes` fill the last columns.
    """
    return [flat | dict(notes) for point in points for flat in _flatten(point, units)]


def _flatten(point: Row, units: Units) -> Iterator[dict[str, Any]]:
    known = {error_key(key, point) or key: units[key] for key in point if key in units} | dict(
        units
    )
    time_key = next((key for key in ("time", "times") if is_list(point.get(key))), None)
    samples = len(point[time_key]) if time_key else None
    fixed, sampled = dict[str, Any](), {}
    for key, value in point.items():
        unit = known.get(key)
        if isinstance(value, Mapping):
            fixed |= {_heading(f"{key}_{name}", unit): one for name, one in value.items()}
        elif not is_list(value):
            fixed[_heading(key, unit)] = value
        elif len(value) == samples and key != "controls":
            sampled[_heading(key, unit)] = value
        else:
            fixed |= {
                _heading(f"{key}_{number}", unit): one for number, one in enumerate(value, start=1)
            }
    for sample in range(samples or 1):
        yield {heading: values[sample] for heading, values in sampled.items()} | fixed


def to_frame(rows: Sequence[Row], columns: Sequence[Column]) -> "DataFrame":
    """Return flat rows as a pandas table, in which a declared number is one even if unknown."""
    import pandas

    numbers = [
        _heading(name, one.unit)
        for one in columns
        if one.type is float
        for name in ([one.name, one.error_name] if one.error else [one.name])
    ]
    frame = pandas.DataFrame(rows) if rows else pandas.DataFrame(columns=numbers)
    frame = frame.astype({heading: float for heading in numbers if heading in frame})
    if "timestamp" in frame:
        frame["timestamp"] = pandas.to_datetime(frame["timestamp"], utc=True, format="ISO8601")
    return frame


def _heading(key: str, unit: str | None) -> str:
    return f"{key} ({unit})" if unit else key


def to_csv(rows: Sequence[Row]) -> bytes:
    """Return rows as CSV with every digit. Unknown values are empty, and no text is a formula."""
    text = io.StringIO()
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    writer = csv.writer(text)
    writer.writerow(headings)
    writer.writerows([_cell(row.get(heading)) for heading in headings] for row in rows)
    content = text.getvalue()
    # Without the byte-order mark, Excel reads UTF-8 in the local code page.
    return content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(_FORMULA_STARTS) else value
    if isinstance(value, float):
        return None if math.isnan(value) else float(value)
    return value
