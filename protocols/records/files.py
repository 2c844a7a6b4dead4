"""Write files that appear whole or not at all, and never take the place of a user's file."""

import errno
import itertools
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from protocols.errors import InputError

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_LASTING_FAULTS = (errno.EEXIST, errno.EFBIG, errno.EISDIR, errno.ENAMETOOLONG, errno.ENOTDIR)
# In s. A chip stays at its voltages meanwhile, so a fault that lasts must end the run soon.
_PATIENCE = 5.0
_PAUSE = 0.05

RECORD_SUFFIXES = (".h5", ".hdf5", ".hdf")

T = TypeVar("T")


class FileInUseError(InputError):
    """A record cannot be replaced, since another program holds it open."""


def retried(action: Callable[[], T], patience: float | None = None) -> T:
    """Repeat a disk operation that fails, as under a virus scanner or on a network drive."""
    deadline = time.monotonic() + (_PATIENCE if patience is None else patience)
    while True:
        try:
            return action()
        except OSError as error:
            if error.errno in _LASTING_FAULTS or time.monotonic() >= deadline:
                raise
        time.sleep(_PAUSE)


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Report a place that cannot be written as bad input, and name the file in a disk fault."""
    try:
        yield
    except OSError as error:
        if error.errno in _DISK_FAULTS:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}); choose another place."
        ) from None


def _taken(path: Path) -> InputError:
    return InputError(f"{path} already exists, and nothing is overwritten; choose another name.")


def require_new(path: Path) -> None:
    """Make the folder of a file, and raise `InputError` unless the file can be created in it."""
    if os.path.lexists(path):
        raise _taken(path)
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(path.parent, os.W_OK):
            raise PermissionError(errno.EACCES, "its folder is read-only")


def beside(path: Path, suffix: str) -> Path:
    """Return the name of a file that belongs to another, such as the plot of a record.

    Only a real file ending is replaced: the ".5K" of "iv_1.5K" is part of the name.
    """
    has_ending = path.suffix.lower() in (*RECORD_SUFFIXES, ".toml", ".html")
    return path.with_name((path.stem if has_ending else path.name) + suffix)


def fresh_path(wanted: Path) -> Path:
    """Return `wanted`, or the first of name-2, name-3 ... that is not taken."""
    numbered = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([wanted], numbered) if not os.path.lexists(path))


def _write_to_disk(path: Path, content: bytes | memoryview) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _staged(
    draft: Path, content: bytes | memoryview, patience: float | None = None
) -> Iterator[Path]:
    try:
        retried(partial(_write_to_disk, draft, content), patience)
        yield draft
        _sync_folder(draft.parent)
    finally:
        with suppress(OSError):
            draft.unlink()


def _sync_folder(folder: Path) -> None:
    # Makes a new name survive a power cut. Windows cannot open a folder, and has no need to.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_new(path: Path | str, content: str | bytes | memoryview) -> Path:
    """Create a file and its folder; text is written as UTF-8. An existing file is refused."""
    path = Path(path)
    require_new(path)
    if isinstance(content, str):
        content = content.encode("utf-8", "backslashreplace")
    with writing_to(path), _staged(path.with_name(f".{uuid.uuid4().hex}.tmp"), content) as draft:
        try:
            os.link(draft, path)
        except OSError:
            # Either the name was taken meanwhile, or this is a disk without links, such as FAT.
            if os.path.lexists(path):
                raise _taken(path) from None
            retried(partial(draft.rename, path))
    return path


def replace_own(path: Path, content: bytes | memoryview, patience: float | None = None) -> None:
    """Swap in a new version of a file whose lock the caller holds, trying for `patience` s."""
    path = Path(os.path.realpath(path))
    with _staged(path.with_name(f".{path.name}.tmp"), content, patience) as draft:
        try:
            retried(partial(draft.replace, path), patience)
        except PermissionError:
            # Windows refuses while a reader or a virus scanner has the file open.
            raise FileInUseError(
                f"{path} is open in another program, so it cannot be brought up to date. "
                f"Close it there and resume the run (--resume); until then, keep "
                f"{path.name}.journal beside it."
            ) from None
