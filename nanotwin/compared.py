"""The outcome of `compare`, as numbers, tables and plots."""

import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calibration.advice import misfit_warning
from calibration.comparison import Comparison
from calibration.metrics import MetricPair, PairedMetrics, paired_metrics
from calibration.verdict import Match
from nanotwin.report import Page
from nanotwin.report.text_tables import Table, settings_table
from nanotwin.result import NOTEBOOK_ROWS, REPORT_ROWS
from protocols.units import format_quantity
from twin.device import Twin

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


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
        return misfit + self._comparison.warnings + self._metrics.warnings

    @property
    def points(self) -> list[dict[str, Any]]:
        """The conditions of each point, and the readings that the verdict rests on."""
        names, matches = self._comparison.data.names, self._comparison.matches
        return [_point(names[match.observation.source], match) for match in matches]

    @property
    def metrics(self) -> list[MetricPair]:
        """Each metric of the protocol from the data and from the twin, with errors."""
        return self._metrics.pairs

    @property
    def points_used(self) -> list[dict[str, str | int]]:
        """For each record, how many points or excerpts were `available` and how many `used`."""
        return [usage._asdict() for usage in self._comparison.data.usage]

    @property
    def cost(self) -> float:
        """The nominal seconds of one core that the comparison took."""
        return self._comparison.cost

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        verdict = self._comparison.verdict
        keys = (
            "reduced_chi_square",
            "fits",
            "warnings",
            "points",
            "metrics",
            "points_used",
            "cost",
        )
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
        add_twin(page, self._comparison.twin)
        return page.save(path)

    def __repr__(self) -> str:
        return f"<ComparisonResult: {headline(self._comparison)}>"

    def _repr_html_(self) -> str:
        return self._page(NOTEBOOK_ROWS).html(fragment=True)

    @cached_property
    def _metrics(self) -> PairedMetrics:
        return paired_metrics(self._comparison)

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


def add_twin(page: Page, twin: Twin) -> None:
    """Add the settings of the twin to a page."""
    page.table(*settings_table(twin.settings(), "The twin, in SI units"))


def _cells(row: MetricPair) -> list[str]:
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
    has_bias = probe.is_direct and probe.stimulus.roles.input is not None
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
        "bias": probe.stimulus.drive.extremes()[0] if has_bias else None,
        "frequency": probe.frequency,
        "controls": list(probe.stimulus.controls),
        "voltages": probe.stimulus.levels,
        "output": probe.stimulus.roles.output,
        "unit": probe.quantity.unit,
        "start": observation.start,
        "temperature": match.point.trace.temperature,
        "readings": [dict(zip(columns, row, strict=True)) for row in rows],
    }


Compared = ComparisonResult
"""The released name."""
