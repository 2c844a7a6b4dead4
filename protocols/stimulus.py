"""What a device is asked to play."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.signals import Constant, Signal, signal_from_dict, signal_to_dict

ELECTRODES = ("U0", "U1", "U2", "U3", "U4", "U5", "U6", "U7")
INPUT = 0
CONTROLS = range(1, 7)
OUTPUT = 7
MAX_SAMPLES = 1_000_000

ControlName = Literal["U1", "U2", "U3", "U4", "U5", "U6"]


class Observable(StrEnum):
    """What a trace can hold. Every device gives the current."""

    CURRENT = "current"
    TUNNEL_CURRENT = "tunnel_current"
    DISPLACEMENT_CURRENT = "displacement_current"
    POTENTIALS = "potentials"
    CHARGES = "charges"


@dataclass(frozen=True)
class Stimulus:
    """One cycle of voltages, how to sample it, and how often to play it.

    Attributes
    ----------
    voltages
        The signal on each of U0 to U7, with t = 0 at the start of every cycle.
    edges
        Rising bounds of the samples, in s, from 0 to the end of the cycle. A sample is the mean
        over its interval, and a voltage step on an edge belongs to the sample that starts there.
    temperature
        In K; None keeps the device's own.
    periodic
        Whether cycles follow each other without a gap and the steady state is wanted. Otherwise
        each repeat is a single shot that starts at the voltages of t = 0.
    settle_cycles
        Cycles of a periodic stimulus dropped before averaging; None lets the device decide.
    cycles
        Cycles of a periodic stimulus averaged in each repeat.
    repeats
        Separate measurements, whose scatter gives the errors.
    observables
        What is wanted besides the current.
    draw
        Tells otherwise equal stimuli apart: a twin gives equal stimuli the same noise.
    """

    voltages: tuple[Signal, ...]
    edges: tuple[float, ...]
    temperature: float | None = None
    periodic: bool = True
    settle_cycles: int | None = None
    cycles: int = 1
    repeats: int = 32
    observables: frozenset[Observable] = frozenset()
    draw: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        edges = np.asarray(self.edges, dtype=float)
        if len(self.voltages) != len(ELECTRODES):
            raise InputError(f"A stimulus needs 8 signals, U0 to U7, not {len(self.voltages)}.")
        if edges.ndim != 1 or not 2 <= edges.size <= MAX_SAMPLES + 1:
            raise InputError(f"A stimulus holds 1 to {MAX_SAMPLES:,} samples.")
        if edges[0] != 0 or not (np.all(np.diff(edges) > 0) and math.isfinite(edges[-1])):
            raise InputError("The sample edges of a stimulus must start at 0 s and rise.")
        if self.temperature is not None and not 0 <= self.temperature < math.inf:
            raise InputError(f"A temperature is 0 K or more, not {self.temperature} K.")
        if min(self.cycles, self.repeats) < 1 or (self.settle_cycles or 0) < 0:
            raise InputError("cycles and repeats are 1 or more, and settle_cycles 0 or more.")
        if not self.periodic and (self.cycles > 1 or self.settle_cycles):
            raise InputError("A single shot has one cycle and no settling; raise repeats instead.")
        object.__setattr__(self, "voltages", tuple(self.voltages))
        object.__setattr__(self, "edges", tuple(edges.tolist()))
        object.__setattr__(self, "observables", frozenset(map(Observable, self.observables)))

    @classmethod
    def on_input(
        cls, drive: Signal, edges: ArrayLike, controls: Sequence[float] = (0.0,) * 6, **options: Any
    ) -> Self:
        """Return a drive on U0, with six static controls in V and the output grounded."""
        voltages = (drive, *(Constant(float(level)) for level in controls), Constant())
        return cls(voltages, tuple(np.asarray(edges, dtype=float).tolist()), **options)

    @property
    def drive(self) -> Signal:
        """The signal on the input electrode."""
        return self.voltages[INPUT]

    @property
    def controls(self) -> tuple[float, ...]:
        """The voltages of U1 to U6 at the start of the cycle, in V."""
        return tuple(float(self.voltages[index].at(0.0)) for index in CONTROLS)

    @property
    def grid(self) -> Floats:
        """The sample edges as an array, in s."""
        return np.array(self.edges)

    @property
    def cycle_time(self) -> float:
        """The length of one cycle, in s."""
        return self.edges[-1]

    def slope(self, electrode: int) -> Floats:
        """Return an electrode's mean rate of change in each sample, steps included, in V/s."""
        signal, edges = self.voltages[electrode], self.grid
        levels = signal.at(edges, before=True)
        levels[0] = levels[-1] if self.periodic else signal.at(0.0)
        return np.diff(levels) / np.diff(edges)

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some fields changed."""
        return replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """Return the stimulus as plain JSON values."""
        return vars(self) | {
            "voltages": [signal_to_dict(signal) for signal in self.voltages],
            "edges": list(self.edges),
            "observables": sorted(map(str, self.observables)),
            "draw": list(self.draw),
        }

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """Undo `to_dict`."""
        voltages = tuple(signal_from_dict(signal) for signal in values["voltages"])
        fields: dict[str, Any] = values | {"voltages": voltages, "draw": tuple(values["draw"])}
        return cls(**fields)
