"""Linear algebra whose last digits are reproducible, and which Ctrl-C can interrupt."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from protocols.arrays import Floats
from twin.stopping import raise_if_stopped

# Python answers no signal during a call to LAPACK. Up to this size, one takes under half a second.
_LARGEST_IN_ONE_CALL = 1600
_BLOCK = 128
_LOCK = threading.RLock()
_LIMITS: list[Any] = []
"""The limiter of threadpoolctl, once for each block that relies on it."""


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def reproducible_algebra() -> Iterator[None]:
    """Keep BLAS to one thread, since its last digits, and so a trajectory, depend on the count."""
    # The limit holds for the whole process, so the first thread sets it and the last lifts it.
    with _LOCK:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()


def solve(matrix: Floats, right: Floats) -> Floats:
    """Return matrix^-1 right, for a symmetric, positive definite matrix."""
    with reproducible_algebra():
        if len(matrix) <= _LARGEST_IN_ONE_CALL:
            return np.asarray(np.linalg.solve(matrix, right), np.float64)
        return _substitute(_cholesky(matrix), right.copy())


def invert(matrix: Floats) -> Floats:
    """Return the inverse of a symmetric, positive definite matrix."""
    return solve(matrix, np.eye(len(matrix)))


def _blocks(size: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, size, _BLOCK)]


def _cholesky(matrix: Floats) -> Floats:
    """Return the lower triangle L with L L^T = matrix, a block of columns at a time."""
    lower = np.zeros_like(matrix)
    for block in _blocks(len(matrix)):
        raise_if_stopped()
        start = block.start
        columns = matrix[start:, block] - lower[start:, :start] @ lower[block, :start].T
        diagonal = np.linalg.cholesky(columns[:_BLOCK])
        lower[start:, block] = np.linalg.solve(diagonal, columns.T).T
    return lower


def _substitute(lower: Floats, values: Floats) -> Floats:
    """Overwrite `values` with (L L^T)^-1 values, a block of rows at a time."""
    for block in _blocks(len(lower)):
        raise_if_stopped()
        known = lower[block, : block.start] @ values[: block.start]
        values[block] = np.linalg.solve(lower[block, block], values[block] - known)
    for block in reversed(_blocks(len(lower))):
        raise_if_stopped()
        known = lower[block.stop :, block].T @ values[block.stop :]
        values[block] = np.linalg.solve(lower[block, block].T, values[block] - known)
    return values
