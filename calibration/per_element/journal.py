"""Keep the results of a fit's tasks on disk, so that an interrupted fit goes on where it was.

Every task has a seed of its own, and all else follows from the results. So a resumed fit replays
the stored ones, and ends exactly as an uninterrupted fit does.
"""

import io
import zipfile
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.measurement import Mapper
from protocols.records.files import replace_own
from twin.algebra import reproducible_algebra

Task = TypeVar("Task")
Work = Callable[[Task, np.random.Generator], Floats]


class Journal:
    """Runs tasks through a mapper, unless their results are stored already.

    Parameters
    ----------
    path
        The file to keep, and to resume from if it exists; None keeps nothing.
    identity
        A digest of all that the results depend on.
    report
        Called with the nominal seconds of all finished tasks.
    """

    def __init__(
        self,
        mapper: Mapper,
        seed: int,
        path: Path | None = None,
        identity: str = "",
        report: Callable[[float], None] = lambda spent: None,
    ) -> None:
        self._mapper, self._seed, self._report = mapper, seed, report
        self._path, self._identity = path, identity
        self._results = _read(path, identity) if path is not None and path.exists() else []
        self._done, self.spent = 0, 0.0

    def map(self, work: Work[Task], tasks: Collection[Task], cost: float) -> list[Floats]:
        """Return `work(task, generator)` for each task; `cost` is that of one, in nominal s."""
        first, end = self._done, self._done + len(tasks)
        numbered = list(enumerate(tasks, start=first))[len(self._results) - first :]
        fresh = self._mapper(partial(_seeded, work, self._seed), numbered)
        while self._done < end:
            if self._done == len(self._results):
                self._results.append(next(fresh))
                self._save()
            self._done, self.spent = self._done + 1, self.spent + cost
            self._report(self.spent)
        # Letting the mapper end frees what it holds on a cluster.
        if numbered:
            next(fresh, None)
        return self._results[first:end]

    def _save(self) -> None:
        if self._path is not None:
            content = io.BytesIO()
            np.savez(content, *self._results, identity=np.array(self._identity))
            replace_own(self._path, content.getvalue())


def _seeded(work: Work[Task], seed: int, numbered: tuple[int, Task]) -> Floats:
    number, task = numbered
    with reproducible_algebra():
        return work(task, np.random.default_rng([seed, 1, number]))


def _read(path: Path, identity: str) -> list[Floats]:
    try:
        with np.load(path, allow_pickle=False) as stored:
            if str(stored["identity"]) == identity:
                return [stored[f"arr_{number}"] for number in range(len(stored) - 1)]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is damaged, or no unfinished fit. Delete it to start anew."
        ) from None
    raise InputError(
        f"{path} is the unfinished fit of other data, another start, other options or another "
        "version of nanotwin. Give the same ones to resume it, or delete it to start anew."
    )
