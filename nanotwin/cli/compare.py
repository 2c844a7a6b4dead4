"""`nanotwin compare`: judge whether a twin describes measured data."""

from collections.abc import Iterable
from pathlib import Path

from nanotwin.cli import output
from protocols.errors import InputError

_CONSOLE_ROWS = 40


def command(
    *data: Path,
    device: Path | None = None,
    report: Path | None = None,
    no_report: bool = False,
    assume: list[str] | None = None,
    noise: str = "0 A",
    tolerance: float = 0.0,
    budget: str = "30 s",
    workers: int | None = None,
    json: bool = False,
) -> None:
    """Compare measured data with the twin.

    Parameters
    ----------
    data
        Run records or tables.
    device
        A twin file; by default the 9 x 9 twin.
    report
        The HTML page with overlays and residuals; by default a fresh name under runs/.
    no_report
        Write no page unless --report names one.
    assume
        NAME=VALUE for offset, stray_capacitance, gain or electron_temperature, such as
        offset=2pA. May be repeated.
    noise
        An error added to every reading, such as "0.2 pA", or "10 uV" for voltages.
    tolerance
        A relative error added to every reading, such as 0.02.
    budget
        For all the work, in time of one core. If it cannot pay for every point, a part is used.
    workers
        Threads to use; by default all cores.
    json
        Print one JSON object in SI units.
    """
    from nanotwin.api import fresh_record_path
    from nanotwin.compared import metric_tables
    from nanotwin.fitting import compare
    from nanotwin.report import require_new

    if report is not None:
        require_new(report)
    elif not no_report:
        report = fresh_record_path("compare").with_suffix(".html")
    with output.progress_bar("Replaying") as progress:
        result = compare(
            data,
            device,
            assume=assignments("--assume", assume),  # type: ignore[arg-type]
            noise=noise,
            tolerance=tolerance,
            budget=budget,
            workers=workers,
            progress=progress,
        )
    if json:
        output.print_json(result.to_dict())
    else:
        for table in metric_tables(result, _CONSOLE_ROWS):
            output.print_table(*table)
        output.print_text(str(result))
    output.print_warnings(result.warnings)
    if report is not None:
        output.print_note(f"Saved {result.save_report(report)}")


def assignments(option: str, entries: Iterable[str] | None) -> dict[str, str | None]:
    """Return the value of each NAME=VALUE, and None for a bare NAME."""
    found: dict[str, str | None] = {}
    for entry in entries or ():
        name, has_value, value = (part.strip() for part in entry.partition("="))
        if name in found:
            raise InputError(f"{option} names {name} twice; give it once.")
        found[name] = value if has_value else None
    return found
