"""The outcome of `calibrate`, as numbers, tables, plots and a twin file."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calibration.estimates import Fitted
from calibration.fit import spread_of
from calibration.fits import Calibration
from calibration.networks import layout_of
from calibration.parameters import UNITS
from nanotwin.compared import ComparisonResult, add_twin, headline, metric_tables
from nanotwin.report import Page, write_new
from nanotwin.report.text_tables import Table
from nanotwin.result import REPORT_ROWS
from protocols.errors import InputError
from protocols.experiments.dc import DC
from protocols.units import format_quantity
from twin.device import Twin

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CalibrationResult:
    """Fitted parameters in SI units, with standard errors, and the twin that has them."""

    def __init__(self, calibration: Calibration) -> None:
        self._best, self._tried = calibration.best, calibration.tried
        self._effective, self._cost = calibration.effective, calibration.cost

    @property
    def parameters(self) -> dict[str, Fitted]:
        """Each parameter's `value`, `error` and `unit`, and whether the data `constrained` it."""
        return self._best.estimates.parameters

    @property
    def rivals(self) -> list[dict[str, float]]:
        """The values of other solutions that the data do not rule out; the errors span them."""
        return [{name: rival[name] for name in self.parameters} for rival in self._best.rivals]

    @property
    def next_measurement(self) -> DC | None:
        """An experiment that tells the rivals apart, if there are any and one was found."""
        measurement = self._best.next_measurement
        return None if measurement is None else measurement.experiment

    @property
    def points_used(self) -> list[dict[str, str | int]]:
        """For each record, the points that were `available`, `used` by the fit, and `judged`."""
        pairs = zip(self._best.data.usage, self._best.comparison.data.usage, strict=True)
        return [fitted._asdict() | {"judged": judged.used} for fitted, judged in pairs]

    @property
    def cost(self) -> float:
        """The nominal seconds of one core that all fits took."""
        return self._cost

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
        """The fitted twin, at the temperature of most of the data."""
        return Twin(self._best.twin)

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
        keys = ("reduced_chi_square", "fits", "warnings", "correlations", "points_used", "cost")
        effective, experiment = self.effective_parameters, self.next_measurement
        return {
            "parameters": {name: vars(each) for name, each in self.parameters.items()},
            **{key: getattr(self, key) for key in keys},
            **vars(self._best.comparison.verdict),
            "effective_parameters": effective and {n: vars(each) for n, each in effective.items()},
            "rivals": self.rivals,
            "next_measurement": experiment
            and experiment.model_dump(mode="json", exclude_unset=True),
            "lattice": self._best.twin.network.lattice_size,
            "lattices": self._lattices(),
        }

    def figures(self) -> dict[str, "Figure"]:
        """Return the confidence regions, overlays and residuals, by title."""
        from nanotwin.plots.calibration import figures

        return ComparisonResult(self._best.comparison).figures() | figures(
            self._best.estimates, self._best.rivals
        )

    def save(self, path: Path | str) -> Path:
        """Write the fitted twin to a new file, with the errors and the verdict as comments."""
        names = json.dumps(self._best.comparison.data.names)
        lines = [f"Calibrated on {names[1:-1]}.", str(self)]
        lines += [f"{name} = {_text(each)}" for name, each in self.parameters.items()]
        for rival in self.rivals:
            values = (f"{name} = {_rough(name, at)}" for name, at in rival.items())
            lines.append(f"rival: {', '.join(values)}")
        for name, each in (self.effective_parameters or {}).items():
            lines.append(f"effective {name} = {_text(each)}")
        comments = "".join(f"# {line}\n" for line in lines)
        return write_new(path, comments + self._best.twin.to_toml())

    def save_next_measurement(self, path: Path | str) -> Path:
        """Write `next_measurement` to a new experiment file, which `run` accepts."""
        if self._best.next_measurement is None:
            raise InputError("This calibration proposes no measurement, so there is none to save.")
        return write_new(path, self._best.next_measurement.to_toml())

    def save_report(self, path: Path | str) -> Path:
        """Write the verdict, tables and plots to a new, self-contained HTML page."""
        page = self._page()
        for table in metric_tables(ComparisonResult(self._best.comparison), REPORT_ROWS):
            page.table(*table)
        add_twin(page, self.twin)
        return page.save(path)

    def tables(self) -> list[Table]:
        """Return the parameters, rivals, correlations and lattices tried, as text."""
        tables = [_parameter_table(self.parameters, "Parameters, with standard errors")]
        if rivals := self.rivals:
            names = self._best.estimates.free_names
            rows = [[name, *(_rough(name, rival[name]) for rival in rivals)] for name in names]
            headers = ["", *(f"rival {number + 1}" for number in range(len(rivals)))]
            tables.append(Table(headers, rows, "Other solutions that fit as well"))
        if len(correlations := self.correlations) > 1:
            rows = [
                [name, *(f"{r:+.2f}" for r in row.values())] for name, row in correlations.items()
            ]
            tables.append(Table(["", *correlations], rows, "Correlations"))
        if self._effective is not None:
            spread = spread_of(self._best.twin)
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
        return f"Fitted {layout_of(self._best.twin.network)}. {headline(self._best.comparison)}"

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
                "lattice": each.twin.network.lattice_size,
                "reduced_chi_square": each.comparison.verdict.reduced_chi_square,
                "fits": each.comparison.verdict.fits,
            }
            for each in self._tried
        ]


def _yes(answer: bool) -> str:
    return "yes" if answer else "no"


def _rough(name: str, value: float) -> str:
    return format_quantity(float(f"{value:.3g}"), UNITS[name])


def _text(fitted: Fitted) -> str:
    notes = ["fixed"] * (not fitted.free) + ["not constrained"] * (not fitted.constrained)
    notes += ["at its bound"] * fitted.at_bound
    value = format_quantity(fitted.value, fitted.unit, fitted.error)
    return f"{value} ({', '.join(notes)})" if notes else value


def _parameter_table(parameters: dict[str, Fitted], title: str) -> Table:
    return Table(("", ""), [(name, _text(each)) for name, each in parameters.items()], title)


Calibrated = CalibrationResult
"""The released name."""
