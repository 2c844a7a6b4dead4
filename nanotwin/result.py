"""A run with its metrics, as tables, plots and files."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nanotwin.report import Page, write_new
from nanotwin.report.settings import device_units, units_of
from nanotwin.report.spreadsheet import flat_rows, to_csv, to_frame
from nanotwin.report.text_tables import analysis_tables, settings_table
from protocols.analysis.stability import is_reference
from protocols.importers.exports import stated_roles
from protocols.measurement import Point
from protocols.records import Record, hdf5
from protocols.records.listing import state_of
from protocols.results import Analysis, Column
from protocols.runner import MAYBE_LIVE
from protocols.trace import Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset

_NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?(?: [afpnumkMGT]?(?:Hz|[AVsK])\b)?")
_SHOWN_ELSEWHERE = ("warnings", "positions")
NOTEBOOK_ROWS = 30
REPORT_ROWS = 1000


class Result:
    """A run and its metrics, in SI units; NaN or None marks what is unknown.

    The metrics are computed from the raw traces in `record`, when they are first asked for.
    """

    def __init__(self, record: Record) -> None:
        self.record = record

    @property
    def protocol(self) -> str:
        """The name of the protocol."""
        return self.record.protocol

    @property
    def path(self) -> Path | None:
        """Where the record is stored; None if it is only in memory."""
        return self.record.path

    @property
    def complete(self) -> bool:
        """Whether every point was measured."""
        return self.record.complete

    @property
    def points(self) -> list[dict[str, Any]]:
        """The metrics of each point. The error of "x" is "x_error"; of a list "xs", "x_errors"."""
        return self.analysis.points

    @property
    def columns(self) -> dict[str, Column]:
        """The type, unit and meaning of the keys of `points`."""
        present = {key for row in self.points for key in row}
        declared = self.analysis.columns
        return {one.name: one for one in declared if one.name in present or not self.points}

    @property
    def summary(self) -> dict[str, Any]:
        """The metrics of all points together."""
        return self.analysis.summary

    @property
    def warnings(self) -> list[str]:
        """What a reader of these numbers must know."""
        return self.analysis.warnings

    @property
    def traces(self) -> list[Trace]:
        """The raw trace of each measured point, references included."""
        return [point.trace for point in self.record.points]

    @cached_property
    def analysis(self) -> Analysis:
        """The points, summary and warnings together, with the unit of each key."""
        record, analysis = self.record, self.record.analysis
        if any("dry_run" in point.trace.details for point in record.points[:1]):
            analysis = _with_rehearsal(analysis, record.points)
        warnings = [
            *state_warnings(record),
            *record.warnings,
            *record.details.get("warnings", ()),
            *_mixed_versions(record),
            *_trace_warnings(record.points),
            *analysis.warnings,
        ]
        return replace(analysis, warnings=list(dict.fromkeys(warnings)))

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        keys = ("protocol", "complete", "warnings", "points", "summary", "path")
        return {key: getattr(self, key) for key in keys} | {
            "units": dict(self.analysis.units),
            "zero_confirmed": self.record.zero_confirmed,
        }

    def to_dataframe(self) -> "DataFrame":
        """Return the points as a pandas table, with units in its headings."""
        return to_frame(spreadsheet_rows(self), list(self.columns.values()))

    def to_xarray(self) -> "Dataset":
        """Return the points as an xarray dataset, with units and meanings as attributes.

        Points that lie on a grid, as those of a map do, get its axes as their dimensions.
        """
        from nanotwin.report.dataset import to_dataset

        return to_dataset(self.record, self.analysis)

    def figures(self) -> dict[str, "Figure"]:
        """Return the plots of the protocol, by title. Those of a simulation say that they are."""
        from protocols.plots.style import mark_as_simulated

        if not self.record.points:
            return {}
        figures = self.record.rebuild_experiment().figures(self.record, self.record.analysis)
        for figure in figures.values() if self.record.simulated else ():
            mark_as_simulated(figure)
        return figures

    def save_figures(self, path: Path | str, width: str | float = "86 mm") -> list[Path]:
        """Write each plot to a new PDF, SVG or PNG file, `width` wide and with 7 pt letters.

        The default is one column of a journal. Several plots get their titles added to the name.
        """
        from nanotwin.report.print_figures import save_for_print

        return save_for_print(self.figures, Path(path), width)

    def save(self, path: Path | str) -> Path:
        """Write the run to a new record file."""
        return write_new(path, hdf5.to_image(self.record))

    def save_csv(self, path: Path | str) -> Path:
        """Write the points to a new CSV file, with units in its headings."""
        return write_new(path, to_csv(spreadsheet_rows(self)))

    def save_report(self, path: Path | str) -> Path:
        """Write settings, tables and plots to a new, self-contained HTML page."""
        page = Page(headline(self.record))
        add_report(page, self)
        return page.save(path)

    def __repr__(self) -> str:
        return f"<Result: {headline(self.record)}>"

    def _repr_html_(self) -> str:
        page = Page(headline(self.record))
        _add_findings(page, self, NOTEBOOK_ROWS)
        return page.html(fragment=True)


def headline(record: Record, *, with_state: bool = True) -> str:
    """Return words such as "sine on the twin, 3 points"."""
    kind, count = record.device.get("kind"), len(record.points)
    places = {"twin": "on the twin", "rig": "on the rig", "dry_run": "as a dry run"}
    words = f"{record.protocol} {places.get(str(kind), f'({kind})')}"
    words += f", {count} point{'s' * (count != 1)}"
    words += ", incomplete" * (with_state and not record.complete)
    return f"{name}: {words}" if (name := record.experiment.get("name")) else words


def joined_dict(results: Sequence[Result]) -> dict[str, Any]:
    """Return what `--json` prints for several runs."""
    protocols = {result.protocol for result in results}
    return {
        "protocol": protocols.pop() if len(protocols) == 1 else None,
        "complete": all(result.complete for result in results),
        "warnings": [f"{each.path}: {warning}" for each in results for warning in each.warnings],
        "points": [{"run": each.path, **row} for each in results for row in each.points],
        "summary": {},
        "runs": [result.to_dict() for result in results],
    }


def spreadsheet_rows(result: Result) -> list[dict[str, Any]]:
    """Return the points as flat rows, each with the run's roles, name and notes if it has any."""
    record = result.record
    texts = {key: text for key in ("name", "notes") if (text := record.experiment.get(key))}
    return flat_rows(result.points, result.analysis.units, stated_roles(record.points) | texts)


def add_report(page: Page, result: Result) -> None:
    """Add the findings and the settings of a run to a page."""
    record = result.record
    _add_findings(page, result, REPORT_ROWS)
    page.heading("Settings")
    page.text("Quantities without a unit are in SI units.")
    origin = {
        "record": record.path and record.path.name,
        "started": record.sessions[0]["started"],
        "resumed": [session["started"] for session in record.sessions[1:]],
        "finished": record.finished,
        **record.sessions[-1]["software"],
    }
    details = {key: value for key, value in record.details.items() if key not in _SHOWN_ELSEWHERE}
    for table in (
        settings_table(
            record.experiment, "Experiment", units_of(type(record.rebuild_experiment()))
        ),
        settings_table(record.device, "Device", device_units(record.device.get("kind"))),
        settings_table(details, "Device details", {"threshold": "V"}),
        settings_table(origin, "Origin"),
    ):
        if table.rows:
            page.table(*table)


def _add_findings(page: Page, result: Result, max_rows: int) -> None:
    if notes := result.record.experiment.get("notes"):
        page.text(notes)
    page.warnings(result.warnings)
    for table in analysis_tables(result.analysis, max_rows):
        page.table(*table)
    page.figures(result.figures())


def state_warnings(record: Record) -> list[str]:
    """Return what a reader must know of a run that is going, or did not end well."""
    state, warnings = state_of(record), []
    if state == "running" and not record.complete:
        return [f"The run is incomplete: it is still going, and has {len(record.points)} points."]
    if not record.complete:
        warnings.append(
            f"The run is incomplete: it stopped after {len(record.points)} points, or is still "
            "going elsewhere. Repeating its command with --out and --resume finishes it."
        )
    if state == "may be live":
        warnings.append(
            f"{MAYBE_LIVE} Resuming it ramps them down, as does `nanotwin check RIG --zero`."
        )
    return warnings


def _mixed_versions(record: Record) -> list[str]:
    versions = dict.fromkeys(session["software"]["nanotwin"] for session in record.sessions)
    if len(versions) < 2:
        return []
    return [f"The points were measured by several versions of nanotwin: {', '.join(versions)}."]


def _trace_warnings(points: Sequence[Point]) -> list[str]:
    """Return one sentence for each kind of warning; a kind is its words without the numbers."""
    kinds: dict[str, dict[int, str]] = {}
    for number, point in enumerate(points, start=1):
        for warning in point.trace.warnings:
            kinds.setdefault(_NUMBER.sub("", warning), {}).setdefault(number, warning)
    sentences = []
    for cases in kinds.values():
        number, first = next(iter(cases.items()))
        if len(cases) == len(points) and set(cases.values()) == {first}:
            sentences.append(first)
        else:
            others = f", and likewise {len(cases) - 1} more" if len(cases) > 1 else ""
            sentences.append(f"Point {number} of {len(points)}{others}: {first}")
    return sentences


def _with_rehearsal(analysis: Analysis, points: Sequence[Point]) -> Analysis:
    from instruments.dry_run import summarise

    report, rows = summarise(points), analysis.points
    pairs = zip(report.points, points, strict=True)
    extras = [extra for extra, point in pairs if not is_reference(point)]
    if len(rows) == len(extras):
        rows = [row | extra for row, extra in zip(rows, extras, strict=True)]
    return replace(
        analysis,
        points=rows,
        summary=analysis.summary | report.summary,
        warnings=report.warnings + analysis.warnings,
        units={**report.units, **analysis.units},
        columns=(*analysis.columns, *report.columns),
        summary_columns=(*analysis.summary_columns, *report.summary_columns),
    )
