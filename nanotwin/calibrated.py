"""The outcome of `calibrate`, as numbers, tables, plots and a twin file."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calibration.estimates import Estimates, Fitted
from calibration.fit import Fit, spread_of
from nanotwin.compared import ComparisonResult, add_twin, headline, metric_tables
from nanotwin.report import Page, write_new
from nanotwin.report.text_tables import Table
from nanotwin.result import REPORT_ROWS
from protocols.units import format_quantity
from twin.device import Twin

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CalibrationResult:
    """Fitted parameters in SI units, with standard errors, and the twin that has them."""

    def __init__(self, best: Fit, tried: Sequence[Fit], effective: Estimates | None) -> None:
        self._best, self._tried, self._effective = best, tried, effective

    @property
    def parameters(self) -> dict[str, Fitted]:
        """Each parameter's `value`, `error` and `unit`, and whether the data `constrained` it."""
        return self._best.estimates.parameters

    @property
    def effective_parameters(self) -> dict[str, Fitted] | None:
        """Those of the mean of random networks, if they were asked for."""
        return None if self._effective is None else self._effective.parameters

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        """The correlation coefficient of each pair of free parameters."""
        names, matrix = self._best.estimates.free_names, self._best.estimates.correlation.tolist()
        rows = (dict(zip(names, row, strict=True)) for row in matrix)
        return dict(zip(names, rows, strict=True))

    @property
    def twin(self) -> Twin:
        """The fitted twin."""
        return Twin(self._best.comparison.twin.description)

    @property
    def fits(self) -> bool:
        """Whether the fitted twin describes the data, within the errors of both."""
        return self._best.comparison.verdict.fits

    @property
    def reduced_chi_square(self) -> float:
        """Near 1 if the fitted twin describes the data."""
        return self._best.comparison.verdict.reduced_chi_square

    @property
    def warnings(self) -> list[str]:
        """What a reader of these numbers must know."""
        warnings = list(self._best.warnings)
        if len(sizes := [row["lattice"] for row in self._lattices() if row["fits"]]) > 1:
            warnings.append(
                f"Lattices of {' and '.join(map(str, sizes))} all describe the data, and the "
                "errors hold for the chosen one alone. Add curves with other control voltages."
            )
        effective = self.effective_parameters or {}
        if loose := [name for name, fitted in effective.items() if not fitted.constrained]:
            warnings.append(
                f"Among random networks, the data do not constrain {' or '.join(loose)}. Warm "
                "data and large voltages depend least on the offset charges."
            )
        return warnings

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        keys = ("reduced_chi_square", "fits", "warnings", "correlations")
        effective = self.effective_parameters
        return {
            "parameters": {name: vars(each) for name, each in self.parameters.items()},
            **{key: getattr(self, key) for key in keys},
            **vars(self._best.comparison.verdict),
            "effective_parameters": effective and {n: vars(each) for n, each in effective.items()},
            "lattice": self._best.comparison.twin.description.network.lattice_size,
            "lattices": self._lattices(),
        }

    def figures(self) -> dict[str, "Figure"]:
        """Return the confidence regions, overlays and residuals, by title."""
        from nanotwin.plots.calibration import figures

        return ComparisonResult(self._best.comparison).figures() | figures(self._best.estimates)

    def save(self, path: Path | str) -> Path:
        """Write the fitted twin to a new file, with the errors and the verdict as comments."""
        names = json.dumps(self._best.comparison.data.names)
        lines = [f"CalibrationResult on {names[1:-1]}.", str(self)]
        lines += [f"{name} = {_text(each)}" for name, each in self.parameters.items()]
        for name, each in (self.effective_parameters or {}).items():
            lines.append(f"effective {name} = {_text(each)}")
        comments = "".join(f"# {line}\n" for line in lines)
        return write_new(path, comments + self._best.comparison.twin.description.to_toml())

    def save_report(self, path: Path | str) -> Path:
        """Write the verdict, tables and plots to a new, self-contained HTML page."""
        page = self._page()
        for table in metric_tables(ComparisonResult(self._best.comparison), REPORT_ROWS):
            page.table(*table)
        add_twin(page, self._best.comparison)
        return page.save(path)

    def tables(self) -> list[Table]:
        """Return the parameters, their correlations and the lattices tried, as text."""
        tables = [_parameter_table(self.parameters, "Parameters, with standard errors")]
        if len(correlations := self.correlations) > 1:
            rows = [
                [name, *(f"{r:+.2f}" for r in row.values())] for name, row in correlations.items()
            ]
            tables.append(Table(["", *correlations], rows, "Correlations"))
        if self._effective is not None:
            spread = spread_of(self._best.comparison.twin.description)
            title = (
                f"Effective parameters, for offset charges within {spread.offset_charge:g} e, and "
                f"spreads of {spread.resistance:.0%} in resistance and {spread.radius:.0%} in size"
            )
            tables.append(_parameter_table(self._effective.parameters, title))
        if len(self._tried) > 1:
            rows = [
                [str(row["lattice"]), f"{row['reduced_chi_square']:.3g}", _yes(row["fits"])]
                for row in self._lattices()
            ]
            tables.append(Table(("lattice", "reduced chi-square", "fits"), rows, "Lattices tried"))
        return tables

    def __str__(self) -> str:
        size = self._best.comparison.twin.description.network.lattice_size
        layout = "the given graph" if size is None else f"a {size} x {size} lattice"
        return f"Fitted {layout}. {headline(self._best.comparison)}"

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {_text(each)}" for name, each in self.parameters.items())
        return f"<CalibrationResult: {values}; {'fits' if self.fits else 'does not fit'}>"

    def _repr_html_(self) -> str:
        return self._page().html(fragment=True)

    def _page(self) -> Page:
        page = Page("Calibration")
        page.text(str(self))
        page.warnings(self.warnings)
        for table in self.tables():
            page.table(*table)
        page.figures(self.figures())
        return page

    def _lattices(self) -> list[dict[str, Any]]:
        return [
            {
                "lattice": each.comparison.twin.description.network.lattice_size,
                "reduced_chi_square": each.comparison.verdict.reduced_chi_square,
                "fits": each.comparison.verdict.fits,
            }
            for each in self._tried
        ]


def _yes(answer: bool) -> str:
    return "yes" if answer else "no"


def _text(fitted: Fitted) -> str:
    notes = ["fixed"] * (not fitted.free) + ["not constrained"] * (not fitted.constrained)
    notes += ["at its bound"] * fitted.at_bound
    value = format_quantity(fitted.value, fitted.unit, fitted.error)
    return f"{value} ({', '.join(notes)})" if notes else value


def _parameter_table(parameters: dict[str, Fitted], title: str) -> Table:
    return Table(("", ""), [(name, _text(each)) for name, each in parameters.items()], title)


Calibrated = CalibrationResult
"""The released name."""
