"""Tell what a folder of records holds, without reading their traces."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Literal

from protocols.errors import InputError
from protocols.records import hdf5
from protocols.records.files import RECORD_SUFFIXES
from protocols.records.journal import journal_path, read_journal
from protocols.records.record import Record
from protocols.records.writing import is_being_written

State = Literal["complete", "running", "stopped", "may be live"]


@dataclass(frozen=True)
class RunEntry:
    """One record of a folder.

    Attributes
    ----------
    started
        In ISO 8601.
    complete
        Whether every point was measured.
    state
        "may be live" if it ended without its electrodes being confirmed at 0 V.
    """

    path: Path
    name: str
    protocol: str
    started: str
    points: int
    complete: bool
    state: State


@dataclass(frozen=True)
class Listing:
    """The runs of a folder, oldest first, and a warning for each file that cannot be read."""

    runs: list[RunEntry]
    warnings: list[str]


def list_runs(folder: Path | str = "runs") -> Listing:
    """Return the runs in a folder and its subfolders."""
    if not os.path.isdir(folder):  # noqa: PTH112 (Path.is_dir raises on long names)
        raise InputError(f"{folder} is not a folder; name the one that holds the records.")
    runs, warnings = [], []
    for path in record_files(Path(folder)):
        try:
            runs.append(run_entry(path))
        except InputError as error:
            warnings.append(str(error))
    runs.sort(key=lambda run: (datetime.fromisoformat(run.started), run.path))
    return Listing(runs, warnings)


def record_files(folder: Path) -> list[Path]:
    """Return the files under a folder that are named like records, or begin as HDF5 files do."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        paths = (Path(parent, name) for name in names if not name.startswith("."))
        found += [path for path in paths if path.is_file() and _may_be_a_record(path)]
    return sorted(found)


def _may_be_a_record(path: Path) -> bool:
    if path.suffix.lower() in RECORD_SUFFIXES:
        return True
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(hdf5.SIGNATURE)) == hdf5.SIGNATURE
    return False


def run_entry(path: Path) -> RunEntry:
    """Return what a record says of itself, or raise `InputError` if it cannot be read."""
    try:
        journal = read_journal(journal_path(path))
        with path.open("rb") as handle:
            record, points = hdf5.heading_from_file(handle, path)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}).") from None
    for values, _ in journal.frames if journal else ():
        if values["identity"] == record.identity:
            points = max(points, values["index"] + ("point" in values))
            if "point" not in values:
                record = replace(record, **values["changes"])
    name, started = record.experiment.get("name", ""), record.sessions[0]["started"]
    return RunEntry(path, name, record.protocol, started, points, record.complete, state_of(record))


def state_of(record: Record) -> State:
    """Return whether a run is going and, if not, how it ended."""
    if record.path is not None and is_being_written(record.path):
        return "running"
    if record.zero_confirmed is False:
        return "may be live"
    return "complete" if record.complete else "stopped"
