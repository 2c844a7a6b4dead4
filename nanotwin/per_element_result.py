"""The outcome of a fit of every element, as numbers, tables, plots and a twin file."""

import json
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from calibration.estimates import Fitted
from calibration.per_element.fit import ChipFit
from calibration.per_element.outcome import Element, common_sizes, elements_of_fit
from nanotwin.report import Page, write_new
from nanotwin.report.text_tables import Table
from protocols.units import format_quantity
from twin.device import Twin
from twin.settings import TwinSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = {"R": "resistances", "q": "offset charges", "C": "capacitances"}
_NO_MEASUREMENT = (
    "The values in a twin file are one of several solutions that give the same currents. Only "
    "the determined elements are measurements, and only if the chip is laid out as the start."
)


class HeldOut(NamedTuple):
    """How the twin does on points that the fit had not seen.

    A miss is the root-mean-square difference over the standard deviation of the currents.

    Attributes
    ----------
    uniform_miss, noise_miss
        That of the best three-parameter twin, and what the errors of the data alone would give.
    coverage
        The share of the points within two errors.
    error_scale
        The error of a prediction over the standard deviation of the members.
    """

    miss: float
    miss_error: float
    uniform_miss: float
    noise_miss: float
    coverage: float
    error_scale: float
    points: int


class PerElementResult:
    """A twin of one chip, and how far it can be trusted. Values are in SI units.

    Attributes
    ----------
    warnings
        What a reader of these numbers must know.
    """

    def __init__(
        self, fit: ChipFit, twin: TwinSettings, sources: Sequence[str], warnings: Sequence[str]
    ) -> None:
        self._fit, self._twin, self._sources = fit, twin, sources
        self._sizes, self.warnings = common_sizes(fit), list(dict.fromkeys(warnings))

    @property
    def twin(self) -> Twin:
        """The fitted twin, with all its members, at the temperature of the data."""
        return Twin(self._twin)

    @cached_property
    def holdout(self) -> HeldOut:
        """The test on points that were kept out of the fit."""
        test = self._fit.hold_out
        misses = (test.miss, test.miss_error, test.uniform_miss, test.noise_miss)
        return HeldOut(*misses, test.coverage, test.error_scale, len(test.points))

    @property
    def fits(self) -> bool:
        """Whether it misses held-out points by under a quarter of their spread, noise aside."""
        return self._fit.hold_out.explains

    @property
    def reduced_chi_square(self) -> float:
        """Of the held-out points, against their errors and the members' unscaled spread."""
        return self._fit.hold_out.verdict.reduced_chi_square

    @property
    def parameters(self) -> dict[str, Fitted]:
        """The geometric means of R, C_ij and C_i; they are measurements only if `constrained`."""
        return self._sizes.parameters

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        """The correlation coefficient of each pair of `parameters`."""
        names = list(self.parameters)
        rows = (dict(zip(names, row, strict=True)) for row in self._sizes.correlation.tolist())
        return dict(zip(names, rows, strict=True))

    @cached_property
    def elements(self) -> list[Element]:
        """Every resistance, offset charge and capacitance; only determined ones have values."""
        return elements_of_fit(self._fit)

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints: the keys of a plain fit, and this one's own."""
        fit = self._fit
        return {
            "parameters": {name: vars(each) for name, each in self.parameters.items()},
            **{key: getattr(self, key) for key in ("fits", "warnings", "correlations")},
            **vars(fit.hold_out.verdict),
            "holdout": self.holdout._asdict(),
            "members": len(fit.members),
            "added_junctions": fit.model.added,
            "elements": [vars(each) for each in self.elements],
            "points_used": len(fit.points),
            "cost": fit.cost,
            "effective_parameters": None,
            "rivals": [],
            "next_measurement": None,
            "lattice": None,
            "lattices": [],
        }

    def figures(self) -> dict[str, "Figure"]:
        """Return predicted against measured currents, and the maps of the network, by title."""
        from nanotwin.plots.per_element import figures

        return figures(self._fit)

    def tables(self) -> list[Table]:
        """Return the held-out test, the common sizes and the determined elements, as text."""
        test = self.holdout
        misses = [
            ("this twin", format_quantity(test.miss, "", test.miss_error)),
            ("the best uniform twin", f"{test.uniform_miss:.2g}"),
            ("the noise of the data alone", f"{test.noise_miss:.2g}"),
        ]
        sizes = [
            (
                name,
                format_quantity(each.value, each.unit, each.error)
                if each.constrained
                else "not determined",
            )
            for name, each in self.parameters.items()
        ]
        tables = [
            Table(("", ""), misses, f"Miss on {test.points} held-out points, over their spread"),
            Table(("", ""), sizes, "Geometric means of the elements"),
        ]
        if known := self._determined():
            tables.append(Table(("", ""), known, "Determined elements"))
        return tables

    def save(self, path: Path | str) -> Path:
        """Write the fitted twin to a new file, with the verdict as comments."""
        lines = [
            f"Every element fitted to {json.dumps(self._sources)[1:-1]}.",
            *str(self).split("\n"),
        ]
        lines += [_NO_MEASUREMENT, *(f"{name} = {text}" for name, text in self._determined())]
        return write_new(path, "".join(f"# {line}\n" for line in lines) + self._twin.to_toml())

    def save_report(self, path: Path | str) -> Path:
        """Write the verdict, tables and plots to a new, self-contained HTML page."""
        return self._page().save(path)

    def __str__(self) -> str:
        test, fit = self.holdout, self._fit
        counts = ", ".join(
            f"{sum(each.determined for each in kind)} of {len(kind)} {word}"
            for letter, word in _KINDS.items()
            if (kind := [each for each in self.elements if each.name[0] == letter])
        )
        return (
            f"The twin {'predicts' if self.fits else 'does not predict'} the data: it misses "
            f"held-out points by {test.miss:.2g} of their spread (a uniform twin: "
            f"{test.uniform_miss:.2g}), and {test.coverage:.0%} of them lie within two errors.\n"
            f"It has {len(fit.members)} members, fitted to {len(fit.points):,} points. "
            f"Determined: {counts}."
        )

    def __repr__(self) -> str:
        verdict = "fits" if self.fits else "does not fit"
        return f"<PerElementResult: held-out miss {self.holdout.miss:.2g}; {verdict}>"

    def _repr_html_(self) -> str:
        return self._page().html(fragment=True)

    def _determined(self) -> list[tuple[str, str]]:
        return [
            (each.name, _text(each.value, each.error, each.unit))
            for each in self.elements
            if each.value is not None and each.error is not None
        ]

    def _page(self) -> Page:
        page = Page("A twin of this chip")
        page.text(str(self))
        page.warnings(self.warnings)
        page.figures(self.figures())
        page.text(_NO_MEASUREMENT)
        for table in self.tables():
            page.table(*table)
        page.text(f"Data: {', '.join(self._sources)}")
        return page


def _text(value: float, error: float, unit: str) -> str:
    # A share of an electron takes no SI prefix.
    return f"{value:+.3f} +/- {error:.3f} e" if unit == "e" else format_quantity(value, unit, error)
