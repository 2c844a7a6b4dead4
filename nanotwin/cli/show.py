"""`nanotwin show`: analyse stored runs, and compare control sweeps."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nanotwin.cli import output
from nanotwin.cli.run import print_analysis, print_result
from protocols.errors import InputError

if TYPE_CHECKING:
    from nanotwin.result import Result
    from protocols.experiment import Analysis

_COMPARISON = "The sweeps on one shared radius"


def command(
    *runs: Path,
    report: Path | None = None,
    csv: Path | None = None,
    figures: Path | None = None,
    width: str = "86 mm",
    json: bool = False,
    gamma: float | None = None,
    clipped: bool = False,
    resamples: int | None = None,
) -> None:
    """Analyse stored runs, finished or not. Several control sweeps are compared.

    Parameters
    ----------
    runs
        Run records.
    report
        Write settings, tables and plots to this HTML file.
    csv
        Write the points to this CSV file.
    figures
        Write the plots to PDF, SVG or PNG files of this name, sized for print.
    width
        Of those figures; by default one column of a journal.
    json
        Print one JSON object in SI units.
    gamma
        For sweeps: the radius of the balls, in median distances between points.
    clipped
        For sweeps: also give the paper's volume, clipped to the bounding box.
    resamples
        For sweeps: also give the paper's resampled volume, from this many resamples.
    """
    from nanotwin.report import require_new

    if not runs:
        raise InputError("Name the run record to show, such as: nanotwin show runs/sine.h5")
    options = {"gamma": gamma, "clipped": clipped or None, "resamples": resamples}
    changes = {key: value for key, value in options.items() if value is not None}
    if report is not None and report == csv:
        raise InputError(f"--report and --csv both name {report}; give each its own file.")
    results = [_open(path, changes) for path in runs]
    for path in filter(None, (report, csv)):
        require_new(path)
    comparison = _compare(results)
    if figures is not None:
        if len(results) > 1:
            raise InputError("--figures takes one run at a time.")
        for saved in results[0].save_figures(figures, width):
            output.print_note(f"Saved {saved}")
    if csv is not None:
        output.print_note(f"Saved {_save_csv(results, csv)}")
    if report is not None:
        output.print_note(f"Saved {_save_report(results, comparison, report)}")
    if len(results) == 1:
        print_result(results[0], json=json)
    else:
        _print_several(results, comparison, json)


def _open(path: Path, changes: dict[str, Any]) -> "Result":
    from dataclasses import replace

    from nanotwin.result import Result
    from protocols.records import read_record

    record = read_record(path)
    if not changes:
        return Result(record)
    from nanotwin.sweeps import is_sweep

    if not is_sweep(Result(record)):
        raise InputError(
            f"--{next(iter(changes))} applies to control sweeps, but {path} is a "
            f"{record.protocol} run; leave it out."
        )
    experiment = record.rebuild_experiment().replace(**changes)
    return Result(replace(record, experiment=experiment.model_dump(mode="json")))


def _compare(results: Sequence["Result"]) -> "Analysis | None":
    if len(results) < 2:
        return None
    from nanotwin.sweeps import compare_sweeps, is_sweep

    sweeps = list(filter(is_sweep, results))
    return compare_sweeps(sweeps) if len(sweeps) > 1 else None


def _print_several(results: Sequence["Result"], comparison: "Analysis | None", json: bool) -> None:
    from dataclasses import replace

    from nanotwin.result import headline, joined_dict
    from nanotwin.sweeps import is_sweep

    joined = joined_dict(results)
    if comparison:
        joined["warnings"] += comparison.warnings
        joined |= {"points": comparison.points, "summary": comparison.summary}
    if json:
        output.print_json(joined)
    else:
        for result in results:
            title = f"{result.path}: {headline(result.record)}"
            compared = comparison is not None and is_sweep(result)
            brief = replace(result.analysis, points=[], summary={})
            print_analysis(brief if compared else result.analysis, title)
        if comparison:
            print_analysis(comparison, _COMPARISON)
    output.print_warnings(joined["warnings"])


def _save_csv(results: Sequence["Result"], path: Path) -> Path:
    from nanotwin.report import write_new
    from nanotwin.report.spreadsheet import to_csv
    from nanotwin.result import spreadsheet_rows

    if len(results) == 1:
        return results[0].save_csv(path)
    rows = [{"run": str(each.path), **row} for each in results for row in spreadsheet_rows(each)]
    return write_new(path, to_csv(rows))


def _save_report(results: Sequence["Result"], comparison: "Analysis | None", path: Path) -> Path:
    from nanotwin.report import Page
    from nanotwin.report.text_tables import analysis_tables
    from nanotwin.result import add_report, headline

    if len(results) == 1:
        return results[0].save_report(path)
    page = Page(_COMPARISON if comparison else f"{len(results)} runs")
    if comparison:
        from protocols.plots.control_sweep import comparison_figures

        page.warnings(comparison.warnings)
        for table in analysis_tables(comparison, max_rows=len(comparison.points) + 100):
            page.table(*table)
        page.figures(comparison_figures(comparison))
    for result in results:
        page.heading(f"{result.path}: {headline(result.record)}")
        add_report(page, result)
    return page.save(path)
