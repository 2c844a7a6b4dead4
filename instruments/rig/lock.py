"""Keep two processes on one computer from driving the same instrument."""

import hashlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from instruments.rig.instrument_settings import InstrumentTable
from protocols.errors import DeviceError


@contextmanager
def sole_user(instruments: Mapping[str, InstrumentTable]) -> Iterator[None]:
    """Hold a lock on each instrument's address. The system frees it if the process is killed."""
    with ExitStack() as locks:
        for name, table in instruments.items():
            digest = hashlib.sha256(table.address.encode()).hexdigest()[:32]
            try:
                path = _lock_folder() / f"{digest}.lock"
                locks.enter_context(FileLock(path, timeout=0, mode=0o666, thread_local=False))
            except Timeout:
                raise DeviceError(
                    f"The rig is in use: another run holds the lock on {name} at "
                    f"{table.resource}. Wait for that run or stop it. Nothing was sent."
                ) from None
            except OSError as error:
                raise DeviceError(
                    f"The rig cannot be locked, so nothing was sent: {error}"
                ) from None
        yield


def _lock_folder() -> Path:
    # The usual temporary folder differs between users and even between shells.
    shared = Path(os.environ.get("PROGRAMDATA", "") if os.name == "nt" else "/tmp")
    usable = shared.is_absolute() and os.access(shared, os.W_OK)
    folder = (shared if usable else Path(tempfile.gettempdir())) / "nanotwin-locks"
    with suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)
    return folder
