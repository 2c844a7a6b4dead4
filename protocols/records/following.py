"""Follow a record that another process writes, reading each point once."""

from pathlib import Path

from protocols.records.journal import journal_path, read_journal
from protocols.records.reading import belongs_to, read_record, with_journal
from protocols.records.record import Record


class Follower:
    """Gives the latest state of a run. Like any reader, it takes no lock and changes nothing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._record: Record | None = None
        self._stamp: tuple[int, int] | None = None
        self._offset = 0

    def latest(self) -> Record:
        """Return the run so far: the same object as before if nothing has changed.

        Raises
        ------
        InputError
            If there is no readable record yet.
        """
        journal = read_journal(journal_path(self.path), self._offset) if self._record else None
        if self._record and journal and journal.frames and belongs_to(journal, self._record):
            self._record, self._offset = with_journal(self._record, journal, self.path), journal.end
            return self._record
        # The journal has nothing to add. A changed file then means that the run ended or resumed.
        stamp = self._file_stamp()
        if self._record is None or stamp != self._stamp:
            self._record, self._stamp, self._offset = read_record(self.path), stamp, 0
        return self._record

    def _file_stamp(self) -> tuple[int, int] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_size
