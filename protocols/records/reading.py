"""Read a record, also while it is being written. A reader takes no lock and changes nothing."""

import time
from dataclasses import replace
from pathlib import Path

from protocols.errors import InputError
from protocols.records import hdf5
from protocols.records.encoding import build_point
from protocols.records.journal import Contents, journal_path, read_journal
from protocols.records.record import Record

_ATTEMPTS = 3
_PAUSE = 0.05


def read_record(path: Path | str) -> Record:
    """Return a run with every point that was finished by now.

    Raises
    ------
    InputError
        If the file is missing, damaged, of a newer format, or no run record.
    """
    path = Path(path)
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            # The journal comes first: if it is merged meanwhile, the file holds all it held.
            journal = read_journal(journal_path(path))
            with path.open("rb") as handle:
                record, journal_open = hdf5.from_file(handle, path)
        except FileNotFoundError:
            raise InputError(f"{path} does not exist; check the name and the folder.") from None
        except OSError as error:
            # Windows denies access for the moment in which a file is replaced or removed.
            if isinstance(error, PermissionError) and attempt < _ATTEMPTS:
                time.sleep(_PAUSE)
                continue
            raise InputError(f"{path} cannot be read ({error.strerror}); give a record.") from None
        if journal is not None and belongs_to(journal, record):
            return with_journal(record, journal, path)
        if not journal_open:
            return record
    return _warned(
        record,
        f"The journal {journal_path(path).name} is missing, so any points after the first "
        f"{len(record.points)} are not shown. Copy an unfinished run together with its journal.",
    )


def belongs_to(journal: Contents, record: Record) -> bool:
    """Return whether a journal continues this very record."""
    return all(
        frame.values["identity"] == record.identity
        and frame.values.get("index", 0) <= len(record.points)
        for frame in journal.frames[:1]
    )


def with_journal(record: Record, journal: Contents, path: Path) -> Record:
    """Return a record with the points and changes that its journal adds."""
    if record.complete:
        return record
    points, changes = list(record.points), {}
    for values, arrays in journal.frames:
        if values["index"] != len(points):
            continue
        if "point" in values:
            points.append(build_point(values["point"], arrays))
        changes.update(values["changes"])
    record = replace(record, points=tuple(points), **changes)
    if not journal.damaged:
        return record
    return _warned(
        record,
        f"The journal {journal_path(path).name} is damaged after {len(points)} points; "
        "later ones are not shown, and --resume measures them again.",
    )


def _warned(record: Record, warning: str) -> Record:
    return replace(record, warnings=(*record.warnings, warning))
