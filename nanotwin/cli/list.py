"""`nanotwin list`: the runs in a folder."""

from dataclasses import asdict
from datetime import datetime
from pathlib import Path

from nanotwin.cli import output


def command(folder: Path | None = None, /, *, json: bool = False) -> None:
    """List the runs in a folder and its subfolders, oldest first.

    Parameters
    ----------
    folder
        By default runs/ if there is one, or else the current folder.
    json
        Print one JSON object.
    """
    from protocols.records.listing import list_runs

    folder = folder or Path("runs" if Path("runs").is_dir() else ".")
    listing = list_runs(folder)
    if json:
        output.print_json(asdict(listing))
    elif listing.runs:
        rows = [
            (_local(run.started), run.name, run.protocol, run.points, run.state, run.path)
            for run in listing.runs
        ]
        output.print_lines(("started", "name", "protocol", "points", "state", "record"), rows)
    else:
        output.print_text(f"There are no runs in {folder}.")
    output.print_warnings(listing.warnings)


def _local(moment: str) -> str:
    return f"{datetime.fromisoformat(moment).astimezone():%Y-%m-%d %H:%M}"
