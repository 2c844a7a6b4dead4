"""Collect a read-out's repeats into a trace, in memory that does not grow with them."""

import numpy as np
from numpy.typing import ArrayLike

from protocols.arrays import Floats
from protocols.stimulus import Stimulus
from protocols.trace import MAX_BATCHES, Trace


class Batches:
    """Running means of at most `MAX_BATCHES` groups of repeats."""

    def __init__(self, stimulus: Stimulus) -> None:
        self._stimulus = stimulus
        self._sums = np.zeros((min(stimulus.repeats, MAX_BATCHES), len(stimulus.edges) - 1))
        self._cycles = np.zeros(len(self._sums))

    def add(self, repeat: int, response: ArrayLike, cycles: float | None = None) -> None:
        """Count a current in A, or a voltage in V, towards a repeat.

        `response` is one value or one for each sample, and the mean of so many `cycles`; by
        default, of all that the stimulus asks for.
        """
        cycles = self._stimulus.cycles if cycles is None else cycles
        # Batches follow each other in time. Interleaved ones would share, and so hide, slow noise.
        batch = repeat * len(self._sums) // self._stimulus.repeats
        self._sums[batch] += cycles * np.asarray(response, dtype=float)
        self._cycles[batch] += cycles

    def trace(self, drive: Floats | None = None) -> Trace:
        """Return them as a trace, by default with the drive that was asked for."""
        edges = self._stimulus.grid
        drive = self._stimulus.drive.mean(edges) if drive is None else drive
        means = self._sums / self._cycles[:, np.newaxis]
        return Trace(edges, drive, {self._stimulus.roles.read: means}, self._cycles)
