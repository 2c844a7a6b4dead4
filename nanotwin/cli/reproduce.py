"""`nanotwin reproduce`: repeat the studies of the paper."""

from pathlib import Path
from typing import Any

from nanotwin.cli import output


def command(
    *studies: str,
    quick: bool = False,
    out: Path | None = None,
    resume: bool = False,
    estimate: bool = False,
    configurations: int | None = None,
    realisations: int | None = None,
    largest_lattice: int | None = None,
    control_range: float | None = None,
    sweep_precision: float | None = None,
    sweep_budget: float | None = None,
    precision: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    json: bool = False,
) -> None:
    """Repeat the studies of the paper, and write one HTML report on its rules and claims.

    Parameters
    ----------
    studies
        Any of electrostatics, response, cutoff, memory, expressivity, disorder, temperature and
        frequency, or their numbers 1 to 8; by default all.
    quick
        Use small ensembles, which take minutes instead of days.
    out
        The folder for the records and the report; by default a fresh one under runs/.
    resume
        Go on with the records in --out.
    estimate
        State the cost, and stop.
    configurations
        Control sets for each network: 1,000, or 40 with --quick.
    realisations
        Disordered networks: 32, or 4 with --quick.
    largest_lattice
        The largest L of the control sweeps: 15, or 11 with --quick.
    control_range
        The controls' reach in thresholds: 5, or 2 with --quick.
    sweep_precision
        The relative error of each control set's fundamental: 0.01, or 0.02 with --quick.
    sweep_budget
        The most seconds for one control set: 60, or 0.35 with --quick.
    precision
        The relative error of a point outside the sweeps: 0.005, or 0.015 with --quick.
    workers
        Threads of the twin; by default all cores.
    scheduler
        Spread the points over the dask scheduler at this address.
    json
        Print one JSON object in SI units.
    """
    from nanotwin.cli.run import resume_hint
    from nanotwin.studies import fresh_folder, reproduce, total_effort

    given = {
        "configurations": configurations,
        "realisations": realisations,
        "largest_lattice": largest_lattice,
        "control_range": control_range,
        "sweep_precision": sweep_precision,
        "sweep_budget": sweep_budget,
        "precision": precision,
    }
    sizes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    effort = total_effort(studies, quick, **sizes)
    minutes = effort.seconds / 60
    time = f"{minutes / 60:,.0f} core-hours" if minutes > 180 else f"{minutes:.1f} core-minutes"
    output.print_note(f"Cost: about {effort.points:,} points and {time}, to a factor of two or so.")
    if estimate:
        if json:
            output.print_json({"points": effort.points, "core_seconds": effort.seconds})
        return
    if out is None and not resume:
        out = fresh_folder()
    with resume_hint(out), output.progress_bar("Points") as progress:
        reproduction = reproduce(
            studies,
            quick=quick,
            out=out,
            resume=resume,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
            **sizes,
        )
    if json:
        output.print_json(reproduction.to_dict())
    else:
        for rule in reproduction.rules:
            output.print_text(rule.headline)
        output.print_text()
        for title, headers, rows in reproduction.text_tables():
            output.print_table(headers, rows, title)
    output.print_note(f"Saved {reproduction.report}")
