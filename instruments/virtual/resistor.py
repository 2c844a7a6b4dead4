"""A known resistor in place of the chip."""

import math
from typing import Any

import numpy as np

from protocols.device import Capabilities, Device
from protocols.electrodes import PAPER_INPUT, PAPER_OUTPUT
from protocols.errors import InputError
from protocols.observables import Observable
from protocols.stimulus import Stimulus
from protocols.trace import Trace, pool


class Resistor(Device):
    """An ideal, noiseless resistance in ohm from U0 to U7; the controls are unconnected."""

    def __init__(self, resistance: float) -> None:
        if not 0 < resistance < math.inf:
            raise InputError(f"A resistor needs a resistance above zero, not {resistance:g} Ohm.")
        self.resistance = resistance

    @property
    def capabilities(self) -> Capabilities:
        """It gives the current and has no limits."""
        return Capabilities(independent=True)

    def settings(self) -> dict[str, Any]:
        """Return its resistance, in ohm."""
        return {"kind": "resistor", "resistance": self.resistance}

    def duration(self, stimulus: Stimulus) -> float:
        """Return the time that the stimulus lasts, in s."""
        return stimulus.cycle_time * stimulus.cycles * stimulus.repeats

    def acquire(self, stimulus: Stimulus) -> Trace:
        """Return the current that Ohm's law gives."""
        self.check(stimulus)
        edges = stimulus.grid
        drive = stimulus.drive.mean(edges)
        high, low = (stimulus.signal(name).mean(edges) for name in (PAPER_INPUT, PAPER_OUTPUT))
        current = (high - low) / self.resistance
        repeats = np.broadcast_to(current, (stimulus.repeats, len(current)))
        batches, weights = pool(repeats, np.full(stimulus.repeats, float(stimulus.cycles)))
        return Trace(
            edges,
            drive,
            {Observable.CURRENT: np.array(batches)},
            weights,
            temperature=stimulus.temperature,
            cost=self.duration(stimulus),
        )
