"""Write a record, in one go or point by point, so that no finished point is ever lost."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.experiment import Experiment
from protocols.measurement import Point
from protocols.records import hdf5
from protocols.records.encoding import as_stored, describe_point, point_arrays
from protocols.records.files import (
    FileInUseError,
    fresh_path,
    replace_own,
    retried,
    write_new,
    writing_to,
)
from protocols.records.journal import Journal, journal_path, read_journal
from protocols.records.reading import belongs_to
from protocols.records.record import RawArray, Record, new_session, timestamp

logger = logging.getLogger(__name__)

# The HDF5 file of a running run is refreshed at most this often, in s, and with this share of time.
_REFRESH_INTERVAL = 2.0
_REFRESH_SHARE = 0.02
# The longest merge that Ctrl-C waits for, in s, and the rough speed of one.
_HURRIED_MERGE = 1.0
_SECONDS_A_POINT = 2e-4
_BYTES_A_SECOND = 1e8


def write_record(
    path: Path | str | None,
    experiment: Experiment | Mapping[str, Any],
    device: Mapping[str, Any],
    points: Iterable[Point],
    *,
    details: Mapping[str, Any] | None = None,
    raw: Mapping[str, tuple[Any, str]] | None = None,
) -> Record:
    """Store a finished run in a new file; with no path, only return it.

    `raw` maps names to (values, unit), for arrays to keep beside the points.
    """
    if isinstance(experiment, Experiment):
        experiment = experiment.model_dump(mode="json")
    record = Record(
        path=None if path is None else Path(path),
        experiment=as_stored(experiment),
        device=as_stored(device),
        details=as_stored(details or {}),
        points=tuple(points),
        complete=True,
        raw={name: RawArray(*array) for name, array in (raw or {}).items()},
        sessions=(new_session(0),),
        finished=timestamp(),
    )
    if path is not None:
        write_new(path, hdf5.to_image(record))
    return record


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Keep other writers off a record. The system frees the lock if this process dies."""
    lock_path = _lock_path(path)
    # A moment's patience, since `is_being_written` may be testing the lock just now.
    lock = FileLock(lock_path, timeout=0.2)
    with writing_to(path):
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{path} is being written by another nanotwin process. "
                "Wait for it or stop it; `nanotwin show` can read the run meanwhile."
            ) from None
    try:
        yield
    finally:
        # POSIX must unlink before it unlocks. Windows refuses here, and filelock does it there.
        with suppress(OSError):
            lock_path.unlink()
        lock.release()


def is_being_written(path: Path) -> bool:
    """Return whether a living process holds the lock of a record; nothing is created or changed."""
    try:
        with _lock_path(path).open("rb") as lock:
            if sys.platform == "win32":
                # There the holder's lock makes the first byte unreadable.
                lock.read(1)
            else:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return True
    except OSError:
        pass
    return False


def _lock_path(path: Path) -> Path:
    return journal_path(path).with_suffix(".lock")


class Recorder:
    """Collects the points of a run and, if it has a path, stores each at once.

    The caller holds `sole_writer`, calls `begin` before `add`, and always calls `close`.
    """

    def __init__(self, record: Record) -> None:
        self._record = replace(record, warnings=())
        self._points = list(record.points)
        # One assignment keeps the count and the state in step, wherever Ctrl-C strikes.
        self._progress = (len(self._points), record.state)
        self._journal: Journal | None = None
        self._refresh_due = time.monotonic() + _REFRESH_INTERVAL
        self._bytes = sum(map(_size, self._points))

    @property
    def record(self) -> Record:
        """The run so far."""
        count, state = self._progress
        return replace(self._record, points=tuple(self._points[:count]), state=state)

    def begin(self, details: Mapping[str, Any], expected_points: int | None = None) -> None:
        """Start a session: store what is known so far, and open an empty journal."""
        resumed = bool(self._record.sessions)
        session = new_session(len(self._points), expected_points)
        if resumed:
            session["earlier_details"] = self._record.details
        self._record = replace(self._record, sessions=(*self._record.sessions, session))
        self.note(details)
        if (path := self._record.path) is None:
            return
        image = hdf5.to_image(self._record, journal_open=True)
        with writing_to(path):
            if resumed:
                replace_own(path, image)
            self._clear_journal(journal_path(path))
            # The journal is there first, so that a reader never takes it for lost.
            journal = Journal(journal_path(path))
            try:
                if not resumed:
                    write_new(path, image)
            except BaseException:
                journal.close()
                journal_path(path).unlink()
                raise
        self._journal = journal

    def note(self, details: Mapping[str, Any]) -> None:
        """Take in what the device now says about itself; earlier warnings stay."""
        merged = self._record.details | as_stored(details)
        if warnings := [*self._record.details.get("warnings", ()), *merged.get("warnings", ())]:
            merged["warnings"] = list(dict.fromkeys(warnings))
        self._record = replace(self._record, details=merged)

    def add(self, point: Point, state: Mapping[str, Any]) -> Point:
        """Store a point with the device's state after it; return it as a reader will get it."""
        labels, details, stored_state = as_stored([point.labels, point.trace.details, state])
        point = replace(point, labels=labels, trace=replace(point.trace, details=details))
        index = len(self._points)
        self._points.append(point)
        self._bytes += _size(point)
        self._progress = (index + 1, stored_state)
        entry = {"point": describe_point(point), "changes": {"state": stored_state}}
        self._log(index, entry, point_arrays(point))
        if time.monotonic() >= self._refresh_due:
            self._refresh()
        return point

    def finish(self) -> None:
        """Mark the run as complete."""
        changes: dict[str, Any] = {"complete": True, "finished": timestamp()}
        self._record = replace(self._record, **changes)
        self._log(len(self._points), {"changes": changes | {"details": self._record.details}}, {})

    def confirm_zero(self) -> None:
        """Note that the device was left with every electrode confirmed at 0 V."""
        self._record = replace(self._record, zero_confirmed=True)
        # The merge that follows stores it too, and reports a disk that still fails.
        with suppress(OSError):
            self._log(self._progress[0], {"changes": {"zero_confirmed": True}}, {})

    def close(self, *, hurried: bool = False) -> None:
        """Merge the journal into the record. If that fails, both stay as they are.

        `hurried` leaves a long run's journal beside it, since merging that takes many seconds.
        """
        if self._journal is None:
            return
        self._journal.close()
        self._journal = None
        if hurried and self._merging_time() > _HURRIED_MERGE:
            logger.warning(
                "Keep %s.journal beside the record: it holds the latest points.", self._record.path
            )
        else:
            merge_journal(self.record)

    def _merging_time(self) -> float:
        return _SECONDS_A_POINT * len(self._points) + self._bytes / _BYTES_A_SECOND

    def _log(self, index: int, entry: Mapping[str, Any], arrays: Mapping[str, Floats]) -> None:
        if self._journal is not None and self._record.path is not None:
            values = {"identity": self._record.identity, "index": index, **entry}
            try:
                self._journal.append(values, arrays)
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(self._record.path)) from None

    def _refresh(self) -> None:
        """Bring the HDF5 file up to date, for backups and for readers with plain h5py."""
        began = time.monotonic()
        if (path := self._record.path) is not None:
            # The journal holds every point, so a failure here costs nothing.
            with suppress(OSError, FileInUseError):
                replace_own(path, hdf5.to_image(self.record, journal_open=True), patience=0.0)
        now = time.monotonic()
        self._refresh_due = now + max(_REFRESH_INTERVAL, (now - began) / _REFRESH_SHARE)

    def _clear_journal(self, path: Path) -> None:
        """Remove an earlier journal if the record holds all of it; otherwise set it aside."""
        earlier = read_journal(path)
        if earlier is None:
            return
        if belongs_to(earlier, self._record) and not earlier.damaged:
            retried(path.unlink)
        else:
            kept = retried(lambda: path.rename(fresh_path(path)))
            logger.warning("%s was damaged or from another run; it is kept as %s.", path, kept.name)


def _size(point: Point) -> int:
    return sum(batches.nbytes for batches in point.trace.batches.values())


def merge_journal(record: Record) -> None:
    """Put all points of a record into its HDF5 file, then drop its journal."""
    if record.path is None:
        return
    try:
        with writing_to(record.path):
            replace_own(record.path, hdf5.to_image(record))
    except FileInUseError as error:
        # With its journal the record is whole, so a viewer left open must not fail the run.
        logger.warning("%s", error)
        return
    # A reader on Windows may hold it open. Left behind, it adds nothing to the record.
    with suppress(OSError):
        journal_path(record.path).unlink()
