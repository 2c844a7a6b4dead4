"""The outcome of `compare`, as numbers, tables and plots."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calibration.advice import misfit_warning
from calibration.comparison import Comparison
from calibration.verdict import Match
from nanotwin.report import Page
from nanotwin.report.text_tables import Table, error_key, is_list, settings_table
from nanotwin.result import NOTEBOOK_ROWS, REPORT_ROWS
from protocols.experiment import Analysis
from protocols.units import format_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


# A longer list is a trace, which the plots show.
_LONGEST_METRIC_LIST = 24
_CONDITIONS = ("bias", "frequency", "wait", "temperature")


class ComparisonResult:
    """Data beside a twin, in SI units. A residual is data minus twin, in standard errors."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison

    @property
    def fits(self) -> bool:
        """Whether the twin describes the data, within the errors of both."""
        return self._comparison.verdict.fits

    @property
    def reduced_chi_square(self) -> float:
        """Near 1 if the twin describes the data."""
        return self._comparison.verdict.reduced_chi_square

    @property
    def warnings(self) -> list[str]:
        """What a reader of these numbers must know."""
        misfit = [] if self.fits else [misfit_warning(self._comparison, ())]
        return misfit + self._comparison.warnings

    @property
    def points(self) -> list[dict[str, Any]]:
        """The conditions of each point, and the readings that the verdict rests on, in A."""
        names, matches = self._comparison.data.names, self._comparison.matches
        return [_point(names[match.observation.source], match) for match in matches]

    @cached_property
    def metrics(self) -> list[dict[str, Any]]:
        """Each metric of the protocol from the data and from the twin, with errors."""
        rows: list[dict[str, Any]] = []
        data = self._comparison.data
        for source, (record, name) in enumerate(zip(data.records, data.names, strict=True)):
            own = [each for each in self._comparison.matches if each.observation.source == source]
            # The scores of a search need all its points, and a user's function is not stored.
            is_whole = len(own) == len(record.points)
            if record.protocol == "tune" and (
                not is_whole or record.experiment["task"]["kind"] == "custom"
            ):
                continue
            measured = replace(record, points=[each.observation.point for each in own]).analysis
            twin = replace(record, points=[each.point for each in own]).analysis
            numbers = [each.observation.number + 1 for each in own]
            rows += ({"data": name} | row for row in _paired(measured, twin, numbers))
        return rows

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        verdict = self._comparison.verdict
        keys = ("reduced_chi_square", "fits", "warnings", "points", "metrics")
        return {key: getattr(self, key) for key in keys} | vars(verdict)

    def to_dataframe(self) -> "DataFrame":
        """Return the metrics as a pandas table."""
        import pandas

        return pandas.DataFrame(self.metrics)

    def figures(self) -> dict[str, "Figure"]:
        """Return overlays and residuals, by title."""
        from nanotwin.plots.comparison import figures

        return figures(self._comparison)

    def save_report(self, path: Path | str) -> Path:
        """Write the verdict, tables and plots to a new, self-contained HTML page."""
        page = self._page(REPORT_ROWS)
        add_twin(page, self._comparison)
        return page.save(path)

    def __repr__(self) -> str:
        return f"<ComparisonResult: {headline(self._comparison)}>"

    def _repr_html_(self) -> str:
        return self._page(NOTEBOOK_ROWS).html(fragment=True)

    def _page(self, max_rows: int) -> Page:
        page = Page("Data and twin")
        page.text(headline(self._comparison))
        page.warnings(self.warnings)
        page.figures(self.figures())
        for table in metric_tables(self, max_rows):
            page.table(*table)
        return page

    def __str__(self) -> str:
        return headline(self._comparison)


def headline(comparison: Comparison) -> str:
    """Return the verdict as a sentence."""
    verdict = comparison.verdict
    chance = "p < 1e-12" if verdict.p_value < 1e-12 else f"p = {verdict.p_value:.2g}"
    return (
        f"The twin {'describes' if verdict.fits else 'does not describe'} the data: reduced "
        f"chi-square {verdict.reduced_chi_square:.3g} on {verdict.degrees_of_freedom} degrees of "
        f"freedom ({chance})."
    )


def metric_tables(compared: ComparisonResult, max_rows: int) -> list[Table]:
    """Return a table of metrics for each record; a title tells of rows left out."""
    tables = []
    for name in dict.fromkeys(row["data"] for row in compared.metrics):
        rows = [row for row in compared.metrics if row["data"] == name]
        # A summary is what a reader came for, so it is the last to be cut.
        shown = sorted(rows, key=lambda row: row["point"] is not None)[:max_rows]
        cut = f" (the first {max_rows} of {len(rows)}; --json gives all)" * (len(rows) > max_rows)
        headers = ("point", "metric", "data", "twin", "difference in errors")
        tables.append(Table(headers, [_cells(row) for row in shown], name + cut))
    return tables


def add_twin(page: Page, comparison: Comparison) -> None:
    """Add the settings of the twin to a page."""
    page.table(*settings_table(comparison.twin.settings(), "The twin, in SI units"))


def _cells(row: Mapping[str, Any]) -> list[str]:
    return [
        row["conditions"] if row["point"] is None else f"{row['point']}: {row['conditions']}",
        row["metric"],
        format_quantity(row["measured"], row["unit"], row["measured_error"]),
        format_quantity(row["twin"], row["unit"], row["twin_error"]),
        f"{row['residual']:+.1f}" if math.isfinite(row["residual"]) else "-",
    ]


def _point(name: str, match: Match) -> dict[str, Any]:
    observation = match.observation
    probe = observation.probe
    columns = {
        "name": probe.names,
        "measured": observation.value.tolist(),
        "measured_error": (observation.variance**0.5).tolist(),
        "twin": match.value.tolist(),
        "twin_error": (match.variance**0.5).tolist(),
        "residual": match.residual.tolist(),
    }
    rows = zip(*columns.values(), strict=True)
    return {
        "data": name,
        "point": observation.number + 1,
        "bias": probe.stimulus.drive.extremes()[0] if probe.is_direct else None,
        "frequency": probe.frequency,
        "controls": list(probe.stimulus.controls),
        "temperature": match.point.trace.temperature,
        "readings": [dict(zip(columns, row, strict=True)) for row in rows],
    }


def _paired(measured: Analysis, twin: Analysis, numbers: Sequence[int]) -> Iterator[dict[str, Any]]:
    """Yield every metric that has an error, from both analyses of the points with these numbers."""
    units = measured.units
    pairs: list[tuple[int | None, Any, Any]] = [(None, measured.summary, twin.summary)]
    if len(measured.points) == len(twin.points):
        # The rows of a waveform are its samples, and those of a search its evaluations.
        if len(numbers) != len(twin.points):
            numbers = range(1, len(twin.points) + 1)
        pairs[:0] = zip(numbers, measured.points, twin.points, strict=True)
    for number, row, twin_row in pairs:
        stated = [key for key in _CONDITIONS if isinstance(row.get(key), float)]
        conditions = ", ".join(format_quantity(row[key], units.get(key, "")) for key in stated)
        theirs = _metrics(twin_row, units)
        for metric, (value, error, unit) in _metrics(row, units).items():
            twin_value, twin_error, _ = theirs.get(metric, (math.nan, math.nan, unit))
            if math.isnan(value) and math.isnan(twin_value):
                continue
            difference, both = value - twin_value, math.hypot(error, twin_error)
            if unit == "rad" and math.isfinite(difference):
                difference = math.remainder(difference, math.tau)
            yield {
                "point": number,
                "conditions": "summary" if number is None else conditions,
                "metric": metric,
                "unit": unit,
                "measured": value,
                "measured_error": error,
                "twin": twin_value,
                "twin_error": twin_error,
                "residual": difference / both if both > 0 else math.nan,
            }


def _metrics(
    row: Mapping[str, Any], units: Mapping[str, str]
) -> dict[str, tuple[float, float, str]]:
    """Return value, error and unit by name; the entries of a list are numbered from 1."""
    found = {}
    for key, value in row.items():
        if (errors := error_key(key, row)) is None:
            continue
        entries = {key: (value, row[errors])}
        if is_list(value):
            name = errors.removesuffix("_errors").removesuffix("_error")
            pairs = zip(value, row[errors], strict=True)
            short = len(value) <= _LONGEST_METRIC_LIST
            entries = {f"{name} {at}": pair for at, pair in enumerate(pairs, start=1) if short}
        for name, pair in entries.items():
            number, error = (math.nan if part is None else float(part) for part in pair)
            found[name] = (number, error, units.get(key, ""))
    return found


Compared = ComparisonResult
"""The released name."""
