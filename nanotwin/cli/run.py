"""`nanotwin run`: measure an experiment, or a queue of them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from nanotwin.cli import output
from protocols.errors import InputError

if TYPE_CHECKING:
    from nanotwin.result import Result
    from protocols.device import Device
    from protocols.estimating import Forecast
    from protocols.experiment import Experiment
    from protocols.results import Analysis

_CONSOLE_ROWS = 50
# In s: a longer run states its duration first, after sampling for this long.
_LONG_RUN = 60.0
_BRIEF_SAMPLING = 1.0


def command(
    experiment: Path,
    /,
    *more: Path,
    device: Path | None = None,
    out: Path | None = None,
    dry_run: bool = False,
    twin: Path | None = None,
    resume: bool = False,
    estimate: bool = False,
    live: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    json: bool = False,
    no_plot: bool = False,
) -> None:
    """Measure an experiment on the twin or a rig. Several files are a queue.

    Parameters
    ----------
    experiment
        The TOML file that names the protocol and its settings.
    more
        Further experiments. All are checked before the first starts.
    device
        A twin or rig file; by default the 9 x 9 twin.
    out
        The record to create, or the folder of a queue; by default a fresh name under runs/.
    dry_run
        Rehearse on a twin, within the rig's limits; no instrument is touched.
    twin
        The twin file that stands in for the chip in a dry run, or in a rig's estimate.
    resume
        Finish the interrupted run or queue in --out.
    estimate
        State the points and the duration, and stop; nothing is connected.
    live
        Serve a page on this computer that shows the run as it goes.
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
    from nanotwin.devices import choose_device
    from nanotwin.live import live_page
    from nanotwin.loading import load_experiment
    from nanotwin.queueing import QueuedRun, each_afresh, fresh_queue_folder, plan_queue
    from protocols.runner import check_start, record_path

    files = [experiment, *more]
    if estimate:
        _print_estimate(files, device, twin, workers, json=json)
        return
    first = load_experiment(experiment)
    chosen = choose_device(device, dry_run=dry_run, twin=twin, workers=workers, scheduler=scheduler)
    if out is None and not resume:
        name = experiment.stem + "-dry-run" * dry_run
        out = fresh_queue_folder() if more else fresh_record_path(name)
    if more:
        queue = plan_queue(files, chosen, out, resume=resume)
    else:
        queue = [QueuedRun(first, record_path(out, resume=resume))]
        if live:
            # The run checks itself, but a page must not be served for one that will be refused.
            check_start(first, chosen, queue[0].out, resume=resume)
    if scheduler is None:
        _announce([job.experiment for job in queue if not job.out.exists()], chosen)
    results = []
    with resume_hint(out), live_page(out) if live and out else nullcontext() as address:
        if address:
            output.print_note(f"Live page: {address}")
        for file, job in zip(files, each_afresh(queue, chosen), strict=True):
            with output.progress_bar(file.name) as progress:
                results.append(
                    run(
                        job.experiment,
                        chosen,
                        job.out,
                        resume=resume,
                        scheduler=scheduler,
                        progress=progress,
                    )
                )
            output.print_note(f"Saved {job.out}")
            if not (more and json):
                print_result(results[-1], json=json)
            if not no_plot:
                save_plot(results[-1], job.out, again=not resume)
    if more and json:
        print_several(results)


def _print_estimate(
    files: Sequence[Path], device: Path | None, twin: Path | None, workers: int | None, json: bool
) -> None:
    from nanotwin.estimating import estimate

    forecast = estimate(files, device, twin=twin, workers=workers)
    if json:
        output.print_json(asdict(forecast))
    else:
        output.print_text(_in_words(forecast))


def _announce(experiments: Sequence["Experiment"], device: "Device") -> None:
    from nanotwin.estimating import estimate, may_take_longer

    # The run itself will meet, and report, whatever fails here.
    with suppress(Exception):
        if may_take_longer(experiments, device, _LONG_RUN):
            forecast = estimate(experiments, device, patience=_BRIEF_SAMPLING)
            # The forecast may be short by a factor of two.
            if 2 * forecast.expected_duration > _LONG_RUN:
                output.print_note(_in_words(forecast))


def _in_words(forecast: "Forecast") -> str:
    from protocols.units import format_duration

    size = f"{forecast.points:,} point{'s' * (forecast.points != 1)}"
    duration = format_duration(forecast.expected_duration)
    return " ".join([f"Estimated duration: {duration}, for {size}.", *forecast.assumptions])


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


def print_several(results: Sequence["Result"]) -> None:
    """Print the JSON object of several runs, and their warnings on standard error."""
    from nanotwin.result import joined_dict

    joined = joined_dict(results)
    output.print_json(joined)
    output.print_warnings(joined["warnings"])


def print_analysis(analysis: "Analysis", title: str) -> None:
    """Print points and summary as tables."""
    from nanotwin.report.text_tables import analysis_tables

    output.print_text(f"{title}\n")
    for table in analysis_tables(analysis, _CONSOLE_ROWS):
        output.print_table(*table)


def save_plot(result: "Result", record: Path, *, again: bool) -> None:
    """Save all plots as one PNG file beside a record; a further one only with `again`."""
    from nanotwin.report import fresh_path, write_new
    from protocols.plots.style import contact_sheet
    from protocols.records.files import beside

    wanted = beside(record, ".png")
    if wanted.exists() and not again:
        return
    try:
        if figures := result.figures():
            output.print_note(f"Saved {write_new(fresh_path(wanted), contact_sheet(figures))}")
    except Exception as error:
        # The measurement is stored and printed; a script must not take it for failed.
        output.print_warnings([f"No plot was saved ({type(error).__name__}: {error})."])
