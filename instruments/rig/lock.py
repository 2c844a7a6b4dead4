"""Keep two runs on one computer from driving the same instrument."""

import hashlib
import os
import re
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from protocols.errors import DeviceError


class RigInUseError(DeviceError):
    """Another run holds an instrument, so its outputs must be left alone."""


class Locks:
    """The locks of one rack. The system frees them if the process is killed.

    An instrument is locked by its address before anything is sent, and by its identity once it
    has answered, since one instrument can have many addresses.
    """

    def __init__(self) -> None:
        self._held = ExitStack()
        self._owners: dict[str, str] = {}

    def take(self, key: str, instrument: str) -> None:
        """Lock an address or an identity for the instrument so described."""
        if key in self._owners:
            if self._owners[key] != instrument:
                raise RigInUseError(
                    f"{self._owners[key]} and {instrument} are the same instrument. "
                    "Correct one of them in the rig file. No output was changed."
                )
            return
        try:
            path = _lock_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.lock"
            self._held.enter_context(FileLock(path, timeout=0, mode=0o666, thread_local=False))
        except Timeout:
            raise RigInUseError(
                f"The rig is in use: another run holds the lock on {instrument}. "
                "Wait for that run or stop it. No output was changed."
            ) from None
        except OSError as error:
            raise RigInUseError(
                f"The rig cannot be locked, so no output was changed: {error}"
            ) from None
        self._owners[key] = instrument

    def release(self) -> None:
        """Free them all."""
        self._owners.clear()
        self._held.close()


def identity_key(identity: str) -> str | None:
    """Return the maker, model and serial number in a reply to *IDN?; None without a serial."""
    fields = [field.strip().lower() for field in identity.split(",")]
    # Instruments that do not know their serial number give 0, and so look all alike.
    if len(fields) < 3 or not re.search("[1-9]", fields[2]):
        return None
    return ",".join(fields[:3])


def _lock_folder() -> Path:
    # The usual temporary folder differs between users and even between shells.
    shared = Path(os.environ.get("PROGRAMDATA", "") if os.name == "nt" else "/tmp")
    usable = shared.is_absolute() and os.access(shared, os.W_OK)
    folder = (shared if usable else Path(tempfile.gettempdir())) / "nanotwin-locks"
    with suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)
    return folder
