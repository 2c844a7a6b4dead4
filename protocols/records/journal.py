"""The append-only file that holds finished points until they are merged into the record.

HDF5 cannot be appended to safely: a writer that dies may leave the whole file unreadable. Here a
death can only tear the last frame, which its checksum gives away.

A frame is a header (mark, length of the JSON, length of the arrays, CRC-32 of both), the JSON,
and the arrays as little-endian doubles.
"""

import json
import math
import os
import struct
import time
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from protocols.arrays import Floats
from protocols.records.encoding import to_json
from protocols.records.files import retried

_MARK = b"ntj1"
_HEADER = struct.Struct("<4sQQI")
# A write survives a kill at once, but a power cut only after a sync, which can outlast a point.
_SYNC_INTERVAL = 0.5


class Frame(NamedTuple):
    """One entry of a journal."""

    values: dict[str, Any]
    arrays: dict[str, Floats]


class Contents(NamedTuple):
    """The frames up to the first bad one, whether that was more than a torn end, and its offset."""

    frames: list[Frame]
    damaged: bool
    end: int


def journal_path(record_path: Path) -> Path:
    """Return where the journal of a record is kept."""
    real = Path(os.path.realpath(record_path))
    return real.parent / f"{real.name}.journal"


class Journal:
    """A new journal, open for appending."""

    def __init__(self, path: Path) -> None:
        self._file = retried(lambda: path.open("xb", buffering=0))
        self._synced = -math.inf

    def append(self, values: Mapping[str, Any], arrays: Mapping[str, Floats]) -> None:
        """Hand one frame to the operating system."""
        shapes = {name: np.shape(array) for name, array in arrays.items()}
        text = to_json({"values": values, "shapes": shapes}).encode("ascii")
        numbers = b"".join(np.asarray(array, dtype="<f8").tobytes() for array in arrays.values())
        header = _HEADER.pack(_MARK, len(text), len(numbers), zlib.crc32(numbers, zlib.crc32(text)))
        unwritten = memoryview(header + text + numbers)
        while unwritten:
            unwritten = unwritten[retried(partial(self._file.write, unwritten)) :]
        if time.monotonic() - self._synced > _SYNC_INTERVAL:
            retried(partial(os.fsync, self._file.fileno()))
            self._synced = time.monotonic()

    def close(self) -> None:
        """Stop appending."""
        self._file.close()


def read_journal(path: Path, start: int = 0) -> Contents | None:
    """Return what a journal holds at this moment, from byte `start` on; None if there is none."""
    try:
        with path.open("rb") as file:
            file.seek(start)
            content = file.read()
    except FileNotFoundError:
        return None
    frames, offset = [], 0
    while (end := _frame_end(content, offset)) is not None:
        frames.append(_decode(memoryview(content)[offset:end]))
        offset = end
    later = offset
    while (later := content.find(_MARK, later + 1)) > 0:
        if _frame_end(content, later) is not None:
            return Contents(frames, True, start + offset)
    return Contents(frames, False, start + offset)


def _frame_end(content: bytes, offset: int) -> int | None:
    """Return the end of the frame at `offset`, if a whole and sound one is there."""
    start = offset + _HEADER.size
    if start > len(content):
        return None
    mark, text_size, numbers_size, checksum = _HEADER.unpack_from(content, offset)
    end = start + text_size + numbers_size
    if mark != _MARK or end > len(content):
        return None
    return end if zlib.crc32(memoryview(content)[start:end]) == checksum else None


def _decode(frame: memoryview) -> Frame:
    offset = _HEADER.size + _HEADER.unpack_from(frame)[1]
    text = json.loads(bytes(frame[_HEADER.size : offset]))
    arrays = {}
    for name, shape in text["shapes"].items():
        stored = np.frombuffer(frame, "<f8", math.prod(shape), offset)
        # Copying aligns the numbers, so that sums round as they did before they were stored.
        arrays[name] = stored.reshape(shape).astype(np.float64)
        offset += stored.nbytes
    return Frame(text["values"], arrays)
