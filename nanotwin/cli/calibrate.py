"""`nanotwin calibrate`: fit the twin to measured data."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from nanotwin.cli import output
from nanotwin.cli.compare import assignments
from protocols.errors import InputError


def command(
    *data: Path,
    device: Path | None = None,
    out: Path | None = None,
    report: Path | None = None,
    no_report: bool = False,
    fix: list[str] | None = None,
    free: list[str] | None = None,
    bound: list[str] | None = None,
    lattice: Annotated[list[int] | None, Parameter(consume_multiple=True)] = None,
    effective: bool = False,
    per_element: bool = False,
    members: int | None = None,
    add_junctions: Literal["auto", "yes", "no"] = "auto",
    resume: bool = False,
    noise: str = "0 A",
    tolerance: float = 0.0,
    budget: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    json: bool = False,
) -> None:
    """Fit the twin to measured data.

    Parameters
    ----------
    data
        Run records or tables, of any mix of protocols.
    device
        The twin file to start from; by default the 9 x 9 twin, or 5 x 5 with --per-element.
    out
        The fitted twin file to create; by default a fresh name under runs/.
    report
        The HTML page with the plots; by default beside the fitted file.
    no_report
        Write no page unless --report names one.
    fix
        NAME or NAME=VALUE to hold, such as resistance=60MOhm. Free by default are
        junction_capacitance, substrate_capacitance and resistance. May be repeated.
    free
        NAME or NAME=START to fit as well: offset, stray_capacitance, gain or
        electron_temperature. May be repeated.
    bound
        NAME=LOW:HIGH, such as junction_capacitance=1aF:3aF. May be repeated.
    lattice
        Lattice sizes to fit in turn, such as 3 5 7; the best is kept.
    effective
        Also give parameters whose errors include random offset charges and unequal junctions.
    per_element
        Fit every resistance, offset charge and capacitance to the steady currents of one chip.
    members
        How many networks such a fit keeps, whose disagreement gives its errors; by default 8.
    add_junctions
        Whether it adds diagonal junctions; auto keeps them only if the data need them.
    resume
        Go on with such a fit that was interrupted while it made --out.
    noise
        An error added to every reading, such as "0.2 pA", or "10 uV" for voltages.
    tolerance
        A relative error added to every reading, such as 0.02.
    budget
        For all the work, in time of one core: by default "120 s", or "360 s" with --per-element.
        If it is too small, the cost is said beforehand.
    workers
        Threads to use; by default all cores.
    scheduler
        Spread the trials over the dask scheduler at this address.
    json
        Print one JSON object in SI units.
    """
    from nanotwin.api import fresh_record_path
    from nanotwin.calibrated import CalibrationResult
    from nanotwin.fitting import calibrate
    from nanotwin.report import fresh_path, require_new
    from protocols.records.files import beside

    if resume and out is None:
        raise InputError(
            "--resume needs --out: the twin file that the unfinished fit was to write."
        )
    out = out or fresh_record_path("fitted").with_suffix(".toml")
    if report is not None:
        require_new(report)
        if report.resolve() == out.resolve():
            raise InputError(f"--out and --report both name {out}; give two names.")
    with output.progress_bar("Seconds of budget" if per_element else "Trials") as progress:
        result = calibrate(
            data,
            device,
            out,
            fix=assignments("--fix", fix),
            free=assignments("--free", free),
            bounds=_bounds(bound),
            lattices=lattice or (),
            effective=effective,
            per_element=per_element,
            members=members,
            add_junctions={"yes": True, "no": False}.get(add_junctions),
            resume=resume,
            noise=noise,
            tolerance=tolerance,
            budget=budget,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    if json:
        output.print_json(result.to_dict() | {"path": out})
    else:
        for table in result.tables():
            output.print_table(*table)
        output.print_text(str(result))
    output.print_warnings(result.warnings)
    output.print_note(f"Saved {out}")
    if isinstance(result, CalibrationResult) and result.next_measurement is not None:
        experiment = result.save_next_measurement(fresh_path(beside(out, "_next.toml")))
        output.print_note(f"Saved {experiment}, the measurement that tells the solutions apart")
    if report is not None or not no_report:
        page = result.save_report(report or fresh_path(beside(out, ".html")))
        output.print_note(f"Saved {page}")


def _bounds(entries: list[str] | None) -> dict[str, list[str]]:
    bounds = {
        name: (text or "").split(":") for name, text in assignments("--bound", entries).items()
    }
    for name, ends in bounds.items():
        if len(ends) != 2:
            raise InputError(
                f"--bound {name}: give NAME=LOW:HIGH, such as junction_capacitance=1aF:3aF."
            )
    return bounds
