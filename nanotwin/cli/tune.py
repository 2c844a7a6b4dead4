"""`nanotwin tune`: search for the control voltages that solve a task."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nanotwin.cli import output
from nanotwin.cli.run import print_analysis, resume_hint, save_plot


def command(
    task: Path,
    /,
    *,
    device: Path | None = None,
    out: Path | None = None,
    start: Path | None = None,
    evaluations: int | None = None,
    time_limit: str | None = None,
    seed: int | None = None,
    dry_run: bool = False,
    twin: Path | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    json: bool = False,
    no_plot: bool = False,
) -> None:
    """Search for the control voltages that solve a task, on the twin or a rig.

    Parameters
    ----------
    task
        A TOML file with protocol = "tune".
    device
        A twin or rig file; by default the 9 x 9 twin.
    out
        The record to create; by default a fresh name under runs/.
    start
        The record of an earlier search, whose controls are refined in few evaluations.
    evaluations
        The most sets of controls to try, in place of the file's.
    time_limit
        The most time to spend measuring, such as "20 min", in place of the file's.
    seed
        The seed of the search, in place of the file's.
    dry_run
        Search on a twin, within the rig's limits; no instrument is touched.
    twin
        The twin file that stands in for the chip in a dry run.
    resume
        Finish the interrupted search in --out.
    workers
        Threads of the twin; by default all cores.
    scheduler
        Spread the evaluations over the dask scheduler at this address.
    json
        Print one JSON object in SI units.
    no_plot
        Save no PNG file beside the record.
    """
    from nanotwin.api import fresh_record_path
    from nanotwin.result import headline
    from nanotwin.tuning import tune

    flags = {"evaluations": evaluations, "time_limit": time_limit, "seed": seed}
    changes: dict[str, Any] = {key: flag for key, flag in flags.items() if flag is not None}
    if out is None and not resume:
        out = fresh_record_path(task.stem + "-dry-run" * dry_run)
    with resume_hint(out), output.progress_bar(task.name) as progress:
        result = tune(
            task,
            device,
            out,
            start=start,
            resume=resume,
            dry_run=dry_run,
            twin=twin,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            **changes,
        )
    output.print_note(f"Saved {out}")
    if json:
        about = {key: getattr(result, key) for key in ("protocol", "complete", "warnings", "path")}
        output.print_json(result.summary | about)
    else:
        print_analysis(replace(result.analysis, points=[]), headline(result.record))
    output.print_warnings(result.warnings)
    if out is not None and not no_plot:
        save_plot(result, out, again=not resume)
