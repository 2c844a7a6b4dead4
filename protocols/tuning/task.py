"""What the network is asked to compute: the stimuli to play, and how to score the response."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.electrodes import PAPER_ROLES, Roles
from protocols.measurement import Point
from protocols.settings import Settings
from protocols.signals import Signal
from protocols.stimulus import Stimulus
from protocols.trace import Estimate

_ROUGH_REPEATS = 4
_MAX_CYCLES = 4096
_MAINS_PERIOD = 0.02


def _rough_time(capabilities: Capabilities) -> float:
    """Return the seconds to average in each repeat of a search, which takes many rough looks.

    A time that spans periods of the mains is left whole, so that their hum still cancels.
    """
    time = capabilities.first_time or 5 * _MAINS_PERIOD
    return time / 2 if time < _MAINS_PERIOD else time


def rough_look(
    capabilities: Capabilities, roles: Roles, drive: Signal, edges: Floats | None = None
) -> Stimulus:
    """Return a periodic drive with the controls grounded, averaged and settled briefly.

    Without `edges` it has a single sample, for a direct current.
    """
    time = _rough_time(capabilities)
    if edges is None:
        edges = np.array([0.0, time / 2 if time < _MAINS_PERIOD else time])
    cycles = min(math.ceil(time / edges[-1] - 1e-9), _MAX_CYCLES)
    return Stimulus.on_input(
        drive,
        edges,
        roles=roles,
        cycles=cycles,
        settle_cycles=math.ceil(cycles / 2) if time < _MAINS_PERIOD else None,
        repeats=_ROUGH_REPEATS,
    )


def clears(score: Estimate, target: float) -> bool:
    """Return whether a score lies two standard errors or more above a target."""
    return bool(score.value - 2 * np.nan_to_num(score.error) >= target)


class Task(Settings):
    """The `[task]` table of a search. One evaluation plays each of its stimuli once."""

    kind: str

    default_evaluations: ClassVar[int] = 1000

    def inputs(self) -> frozenset[str]:
        """Return the control electrodes that the task drives itself, which are not tuned."""
        return frozenset()

    def own_roles(self, capabilities: Capabilities) -> Roles | None:
        """Return the roles that the task itself fixes; None leaves them to the search's keys."""
        return None

    @abstractmethod
    def stimuli(
        self, capabilities: Capabilities, roles: Roles = PAPER_ROLES, *, final: bool
    ) -> list[Stimulus]:
        """Return the stimuli of one evaluation, with the tuned controls grounded.

        `final` asks for those of the closing measurements, which the search has no part in.
        """

    @abstractmethod
    def score(self, points: Sequence[Point]) -> Estimate:
        """Return the score of one evaluation; higher is better, and NaN is worst."""

    def aim(self) -> float | str | None:
        """Return the score that counts as success, or the task's own test in words."""
        return None

    def passes(self, points: Sequence[Point]) -> bool:
        """Return whether an evaluation passes the test that `aim` puts in words."""
        raise NotImplementedError

    def findings(self, tuned: Sequence[Point], untuned: Sequence[Point]) -> dict[str, Any]:
        """Return what the closing measurements show besides the score, in SI units."""
        return {}

    def warnings(self, summary: Mapping[str, Any]) -> list[str]:
        """Return what a reader must know about those findings."""
        return []
