"""`nanotwin run`: measure an experiment."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from nanotwin.cli import output
from protocols.errors import InputError

if TYPE_CHECKING:
    from nanotwin.result import Result
    from protocols.experiment import Analysis

_CONSOLE_ROWS = 50


def command(
    experiment: Path,
    /,
    *,
    device: Path | None = None,
    out: Path | None = None,
    dry_run: bool = False,
    twin: Path | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    json: bool = False,
    no_plot: bool = False,
) -> None:
    """Measure an experiment on the twin or a rig.

    Parameters
    ----------
    experiment
        The TOML file that names the protocol and its settings.
    device
        A twin or rig file; by default the 9 x 9 twin.
    out
        The record to create; by default a fresh name under runs/.
    dry_run
        Rehearse on a twin, within the rig's limits; no instrument is touched.
    twin
        The twin file that stands in for the chip in a dry run.
    resume
        Finish the interrupted run in --out.
    workers
        Threads of the twin; by default all cores.
    scheduler
        Spread the points over the dask scheduler at this address.
    json
        Print one JSON object in SI units.
    no_plot
        Save no PNG file beside the record.
    """
    from nanotwin.api import fresh_record_path, run

    if out is None and not resume:
        out = fresh_record_path(experiment.stem + "-dry-run" * dry_run)
    with resume_hint(out), output.progress_bar(experiment.name) as progress:
        result = run(
            experiment,
            device,
            out,
            resume=resume,
            dry_run=dry_run,
            twin=twin,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    output.print_note(f"Saved {out}")
    print_result(result, json=json)
    if out is not None and not no_plot and not (resume and out.with_suffix(".png").exists()):
        save_plot(result, out.with_suffix(".png"))


@contextmanager
def resume_hint(out: Path | None) -> Iterator[None]:
    """If a run stops after its record was begun, add to the error how to go on."""
    try:
        yield
    except BaseException as error:
        if out is not None and os.path.lexists(out) and not isinstance(error, InputError):
            error.add_note(f'Finished points are kept. To go on, add: --out "{out}" --resume')
        raise


def print_result(result: "Result", *, json: bool = False) -> None:
    """Print the metrics of a run, and its warnings on standard error."""
    from nanotwin.result import headline

    if json:
        output.print_json(result.to_dict())
    else:
        print_analysis(result.analysis, headline(result.record))
    output.print_warnings(result.warnings)


def print_analysis(analysis: "Analysis", title: str) -> None:
    """Print points and summary as tables."""
    from nanotwin.report.text_tables import analysis_tables

    output.print_text(f"{title}\n")
    for table in analysis_tables(analysis, _CONSOLE_ROWS):
        output.print_table(*table)


def save_plot(result: "Result", wanted: Path) -> None:
    """Save all plots of a run as one PNG file, under a numbered name if this one is taken."""
    from nanotwin.report import fresh_path, write_new
    from protocols.plots.style import contact_sheet

    try:
        if figures := result.figures():
            output.print_note(f"Saved {write_new(fresh_path(wanted), contact_sheet(figures))}")
    except Exception as error:
        # The measurement is stored and printed; a script must not take it for failed.
        output.print_warnings([f"No plot was saved ({type(error).__name__}: {error})."])
