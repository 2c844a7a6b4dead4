"""What the generator puts on the input electrode."""

import math
from dataclasses import dataclass, field

import numpy as np

from instruments.virtual.course import SampledVoltage
from protocols.signals import Constant, Piecewise, Signal

_SLICES = 4096


@dataclass(frozen=True)
class Drive:
    """One cycle of the generator's output, and when it plays.

    Attributes
    ----------
    signal
        The voltage over a cycle, in V into a high impedance; zero if the output is off.
    period
        The length of a cycle, in s; None for a DC level.
    burst
        The cycles in a burst, outside which the first point is held; infinite if it never stops.
    running
        Whether it plays by itself, rather than on a trigger.
    sync
        Whether the start of each cycle or burst is sent to the scope's external trigger.
    sync_falls
        Whether that is a falling edge.
    """

    signal: Signal = field(default_factory=Constant)
    period: float | None = None
    burst: float = math.inf
    running: bool = True
    sync: bool = False
    sync_falls: bool = False

    @property
    def idle(self) -> float:
        """The level held between bursts, in V."""
        return float(self.signal.at(0.0))

    def course(self) -> SampledVoltage:
        """Return the voltage over time, from the start of a cycle or burst."""
        edges = np.linspace(0, self.period or 1.0, _SLICES + 1)
        if isinstance(self.signal, Piecewise):
            edges = np.union1d(edges, self.signal.times)
        return SampledVoltage(edges, self.signal.mean(edges), self.burst, self.idle)
