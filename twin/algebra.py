"""Linear algebra whose last digits are reproducible, and which Ctrl-C can interrupt."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from protocols.arrays import Floats
from twin.stopping import raise_if_stopped

# Python answers no signal during a call to LAPACK. Up to this size, one takes under half a second.
_LARGEST_IN_ONE_CALL = 1600
_BLOCK = 128
_LOCK = threading.RLock()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def reproducible_algebra() -> Iterator[None]:
    """Keep BLAS to one thread, since its last digits, and so a trajectory, depend on the count."""
    # The limit holds for the whole process, so one thread must not lift it under another.
    with _LOCK, _thread_pools().limit(limits=1, user_api="blas"):
        yield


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
