"""Keep slow solutions in the user's cache folder. A missing or damaged cache only costs time."""

import hashlib
import io
import logging
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from protocols.arrays import Floats

logger = logging.getLogger(__name__)

_DIGEST_SIZE = hashlib.sha256().digest_size


def cached_on_disk(key: str, compute: Callable[[], Floats]) -> Floats:
    """Return the array stored under a key, or compute and store it."""
    folder = os.environ.get("NANOTWIN_CACHE_DIR") or user_cache_path("nanotwin", appauthor=False)
    path = Path(folder) / "field" / hashlib.sha256(key.encode()).hexdigest()[:32]
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST_SIZE] == _digest(key, content[_DIGEST_SIZE:]):
            return np.load(io.BytesIO(content[_DIGEST_SIZE:]), allow_pickle=False)
    array = compute()
    _store(path, key, array)
    return array


def _store(path: Path, key: str, array: Floats) -> None:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    # Other processes may be solving the same case, so the file appears whole or not at all.
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_digest(key, buffer.getvalue()) + buffer.getvalue())
        draft.replace(path)
    except OSError as error:
        logger.info("The field solution was not cached: %s", error)
        with suppress(OSError):
            draft.unlink()


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()
