"""Set each metric of a protocol, as the data give it, beside the twin's."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np

from calibration.comparison import Comparison
from calibration.verdict import Match
from protocols.analysis.rows import Row, grouped
from protocols.experiments.references import without_references
from protocols.records import Record
from protocols.results import Analysis, list_error_name
from protocols.units import format_quantity

# A longer list is a trace, which the plots show.
_LONGEST_LIST = 24
_MOST_CONDITIONS = 4


class MetricPair(TypedDict):
    """One metric in SI units. `residual` is data minus twin, in standard errors of that.

    `point` counts the rows of the result from 1, and is None for its summary.
    """

    data: str
    point: int | None
    conditions: str
    metric: str
    unit: str
    measured: float
    measured_error: float
    twin: float
    twin_error: float
    residual: float


class PairedMetrics(NamedTuple):
    """The metrics of all records, and why any record has none."""

    pairs: list[MetricPair]
    warnings: list[str]


def paired_metrics(comparison: Comparison) -> PairedMetrics:
    """Analyse the replayed points of each record, once as measured and once as simulated."""
    found = PairedMetrics([], [])
    data = comparison.data
    for source, own in grouped(comparison.matches, lambda each: each.observation.source).items():
        record, name = data.records[source], data.names[source]
        if not _has_metrics(record, own):
            continue
        try:
            measured = replace(record, points=[each.observation.point for each in own]).analysis
            twin = replace(record, points=[each.point for each in own]).analysis
        # A lab's own analysis may need all its points or samples. The verdict does not need it.
        except Exception as error:
            found.warnings.append(
                f"The metrics of {name} are left out, since its analysis failed on the replayed "
                f"points ({type(error).__name__}: {error})."
            )
            continue
        numbers = [each.observation.number + 1 for each in own]
        found.pairs.extend(_paired(name, measured, twin, numbers))
    return found


def _has_metrics(record: Record, matches: Sequence[Match]) -> bool:
    if any(each.observation.start is not None for each in matches):
        return False
    is_whole = len(matches) == len(without_references(record.points))
    return record.rebuild_experiment().can_analyse_replay(is_whole=is_whole)


def _paired(
    name: str, measured: Analysis, twin: Analysis, numbers: Sequence[int]
) -> Iterator[MetricPair]:
    """Yield every metric that has an error, from both analyses of the points with these numbers."""
    rows: list[tuple[int | None, str, Row, Row]] = []
    if len(measured.points) == len(twin.points):
        # The rows of a waveform are its samples, and those of a search its evaluations.
        if len(numbers) != len(twin.points):
            numbers = range(1, len(twin.points) + 1)
        rows += zip(numbers, _conditions(measured), measured.points, twin.points, strict=True)
    rows.append((None, "summary", measured.summary, twin.summary))
    for number, conditions, row, twin_row in rows:
        theirs = _metrics(twin_row, measured.units)
        for metric, (value, error, unit) in _metrics(row, measured.units).items():
            twin_value, twin_error, _ = theirs.get(metric, (math.nan, math.nan, unit))
            if math.isnan(value) and math.isnan(twin_value):
                continue
            difference, both = value - twin_value, math.hypot(error, twin_error)
            if unit == "rad" and math.isfinite(difference):
                difference = math.remainder(difference, math.tau)
            yield MetricPair(
                data=name,
                point=number,
                conditions=conditions,
                metric=metric,
                unit=unit,
                measured=value,
                measured_error=error,
                twin=twin_value,
                twin_error=twin_error,
                residual=difference / both if both > 0 else math.nan,
            )


def _conditions(analysis: Analysis) -> list[str]:
    """Describe each row by its settings: the usual ones, and any voltages that differ otherwise."""
    rows, units = analysis.points, analysis.units
    usual = [key for key in ("bias", "frequency", "wait", "temperature") if key in units]
    voltages = [row.get("voltages") or {} for row in rows]
    moving = []
    if rows and "bias" not in rows[0]:
        moving = [name for name in voltages[0] if len({each.get(name) for each in voltages}) > 1]
    described = []
    for row, levels in zip(rows, voltages, strict=True):
        parts = [
            f"{name} = {format_quantity(levels.get(name), 'V')}"
            for name in (moving if len(moving) <= _MOST_CONDITIONS else ())
        ]
        parts += (format_quantity(row[k], units[k]) for k in usual if isinstance(row.get(k), float))
        described.append(", ".join(parts))
    return described


def _metrics(row: Row, units: Mapping[str, str]) -> dict[str, tuple[float, float, str]]:
    """Return value, error and unit by name; the entries of a list are numbered from 1."""
    found = {}
    for key, value in row.items():
        entries = {}
        if not isinstance(value, list | tuple | np.ndarray):
            entries = {key: (value, row[f"{key}_error"])} if f"{key}_error" in row else {}
        elif len(value) <= _LONGEST_LIST:
            errors = next((k for k in (f"{key}_error", list_error_name(key)) if k in row), None)
            name = (errors or "").removesuffix("_errors").removesuffix("_error")
            pairs = zip(value, row[errors], strict=True) if errors else ()
            entries = {f"{name} {at}": pair for at, pair in enumerate(pairs, start=1)}
        for name, pair in entries.items():
            if all(part is None or isinstance(part, int | float | np.number) for part in pair):
                number, error = (math.nan if part is None else float(part) for part in pair)
                found[name] = (number, error, units.get(key, ""))
    return found
