"""What a device is asked to play."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from protocols.arrays import Floats
from protocols.electrodes import PAPER_ROLES, Roles, require_known
from protocols.errors import InputError
from protocols.observables import Observable
from protocols.signals import Constant, Signal, signal_from_dict, signal_to_dict

MAX_SAMPLES = 1_000_000
# Released names, by which a lab's own device may index the `voltages` of the paper's chip.
ELECTRODES, INPUT, CONTROLS, OUTPUT = PAPER_ROLES.electrodes, 0, range(1, 7), 7

_GROUND = Constant()


@dataclass(frozen=True)
class Stimulus:
    """One cycle of voltages, how to sample it, and how often to play it.

    Attributes
    ----------
    voltages
        The signal on each of `roles.electrodes`, with t = 0 at the start of every cycle.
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
        What is wanted besides the output's current or voltage.
    draw
        Tells otherwise equal stimuli apart: a twin gives equal stimuli the same noise.
    roles
        The names of the electrodes, and which are the input, the output and floating.
    hold_voltages
        Whether a rig keeps its voltages on, instead of resting at 0 V, until the temperature is
        reached.
    real_time
        Whether the fluctuations from sample to sample are the result, so that a twin must not
        compress time.
    harmonics
        If only so many harmonics of a sine are needed, so that a lock-in may measure just those.
        It changes no other device's result, so it is neither stored nor compared.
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
    roles: Roles = PAPER_ROLES
    hold_voltages: bool = False
    real_time: bool = False
    harmonics: int | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        edges = np.asarray(self.edges, dtype=float)
        names = self.roles.electrodes
        if len(self.voltages) != len(names):
            raise InputError(
                f"A stimulus needs {len(names)} signals, {names[0]} to {names[-1]}, "
                f"not {len(self.voltages)}."
            )
        for name in self.roles.unconnected:
            if any(self.signal(name).extremes()):
                raise InputError(f"Electrode {name} floats, so it cannot be given a voltage.")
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
    def by_name(
        cls, roles: Roles, signals: Mapping[str, Signal | float], edges: ArrayLike, **options: Any
    ) -> Self:
        """Return signals, or static levels in V, on named electrodes; the others are at 0 V."""
        voltages = _with_signals((_GROUND,) * len(roles.electrodes), roles, signals)
        return cls(voltages, tuple(np.asarray(edges, dtype=float).tolist()), roles=roles, **options)

    @classmethod
    def on_input(
        cls,
        drive: Signal,
        edges: ArrayLike,
        controls: Sequence[float] | None = None,
        roles: Roles = PAPER_ROLES,
        **options: Any,
    ) -> Self:
        """Return a drive on the input, with a level in V for each of `roles.controls` in turn."""
        names = roles.controls
        if roles.input is None:
            raise InputError("A drive needs an input electrode, and these roles have none.")
        if controls is not None and len(controls) != len(names):
            raise InputError(f"Give a voltage for each of {', '.join(names)}, not {len(controls)}.")
        levels = {} if controls is None else dict(zip(names, controls, strict=True))
        return cls.by_name(roles, {roles.input: drive, **levels}, edges, **options)

    def signal(self, name: str | None) -> Signal:
        """Return the signal on an electrode; 0 V on one that the stimulus does not name."""
        names = self.roles.electrodes
        return self.voltages[names.index(name)] if name in names else _GROUND

    @property
    def signals(self) -> dict[str, Signal]:
        """The signal on each electrode that is held at a voltage, by name."""
        pairs = zip(self.roles.electrodes, self.voltages, strict=True)
        return {name: signal for name, signal in pairs if name not in self.roles.unconnected}

    @property
    def levels(self) -> dict[str, float]:
        """The voltage of each of `signals` at the start of the cycle, in V."""
        return {name: _first_level(signal) for name, signal in self.signals.items()}

    @property
    def drive(self) -> Signal:
        """The signal on the input electrode; 0 V if there is none."""
        return self.signal(self.roles.input)

    @property
    def controls(self) -> tuple[float, ...]:
        """The voltage of each of `roles.controls` at the start of the cycle, in V."""
        return tuple(_first_level(self.signal(name)) for name in self.roles.controls)

    @property
    def grid(self) -> Floats:
        """The sample edges as an array, in s."""
        return np.array(self.edges)

    @property
    def cycle_time(self) -> float:
        """The length of one cycle, in s."""
        return self.edges[-1]

    def slope(self, electrode: str | int) -> Floats:
        """Return an electrode's mean rate of change in each sample, steps included, in V/s."""
        signal = self.signal(electrode) if isinstance(electrode, str) else self.voltages[electrode]
        edges = self.grid
        levels = signal.at(edges, before=True)
        levels[0] = levels[-1] if self.periodic else signal.at(0.0)
        return np.diff(levels) / np.diff(edges)

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some fields changed."""
        return replace(self, **changes)

    def with_signals(self, signals: Mapping[str, Signal | float]) -> Self:
        """Return a copy with other signals, or static levels in V, on some electrodes."""
        return self.replace(voltages=_with_signals(self.voltages, self.roles, signals))

    def to_dict(self) -> dict[str, Any]:
        """Return the stimulus as plain JSON values.

        A twin's noise follows from these. So the fields after `draw` appear only where they differ
        from their defaults: a new one would otherwise reseed every result.
        """
        values = vars(self) | {
            "voltages": [signal_to_dict(signal) for signal in self.voltages],
            "edges": list(self.edges),
            "observables": sorted(map(str, self.observables)),
            "draw": list(self.draw),
        }
        del values["harmonics"]
        if values.pop("roles") != PAPER_ROLES:
            values["roles"] = self.roles.to_dict()
        for flag in ("hold_voltages", "real_time"):
            if not values[flag]:
                del values[flag]
        return values

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """Undo `to_dict`."""
        voltages = tuple(signal_from_dict(signal) for signal in values["voltages"])
        roles = Roles.from_dict(values["roles"]) if "roles" in values else PAPER_ROLES
        rebuilt: dict[str, Any] = {
            "voltages": voltages,
            "draw": tuple(values["draw"]),
            "roles": roles,
        }
        return cls(**values | rebuilt)


def _with_signals(
    voltages: Sequence[Signal], roles: Roles, signals: Mapping[str, Signal | float]
) -> tuple[Signal, ...]:
    require_known(signals, roles.electrodes, "signals")
    chosen = (
        signals.get(name, kept) for name, kept in zip(roles.electrodes, voltages, strict=True)
    )
    return tuple(one if isinstance(one, Signal) else Constant(float(one)) for one in chosen)


def _first_level(signal: Signal) -> float:
    return float(signal.level if isinstance(signal, Constant) else signal.at(0.0))
