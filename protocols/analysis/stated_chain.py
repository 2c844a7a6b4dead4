"""What a record states about the leads and the amplifier between the chip and its traces."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

from protocols.measurement import Point
from protocols.observables import Observable
from protocols.trace import Estimate, Trace

KEY = "signal_chain"
"""Where a device's settings, and the details of a trace, hold the statement."""

BANDWIDTH_UNCERTAINTY = 0.05
STRAY_UNCERTAINTY = 0.02
"""The relative standard errors of values that are stated without one."""


@dataclass(frozen=True)
class StatedChain:
    """An amplifier's -3 dB frequency (one pole) in Hz, and a stray capacitance in F.

    The errors are standard errors in the same units. None means "not stated".
    """

    bandwidth: float | None = None
    bandwidth_error: float | None = None
    stray_capacitance: float | None = None
    stray_capacitance_error: float | None = None

    @classmethod
    def of(cls, trace: Trace) -> Self:
        """Return what a trace states; see `with_statement` for what only its record does."""
        return cls(**stated_values({}, trace)) if trace.quantity is Observable.CURRENT else cls()

    @property
    def is_stated(self) -> bool:
        """Whether there is anything to correct for."""
        return self.bandwidth is not None or self.stray_capacitance is not None

    @property
    def time_constant(self) -> Estimate:
        """The amplifier's 1 / (2 pi bandwidth), in s; zero if not stated."""
        if self.bandwidth is None:
            return Estimate(0.0, 0.0)
        value, error = 1 / (2 * math.pi * self.bandwidth), self.bandwidth_error
        share = BANDWIDTH_UNCERTAINTY if error is None else error / self.bandwidth
        return Estimate(value, share * value)

    @property
    def stray(self) -> Estimate:
        """The capacitance from the input lead to the output lead, in F; zero if not stated."""
        value, error = self.stray_capacitance or 0.0, self.stray_capacitance_error
        return Estimate(value, STRAY_UNCERTAINTY * value if error is None else error)


def chain_alternatives(time_constant: Estimate, stray: Estimate) -> list[list[tuple[float, float]]]:
    """Return (time constant, capacitance) two errors to either side, for each of them in turn.

    A slope would not do: the size of a sine's fundamental depends on the capacitance only in
    second order.
    """
    sides = (-2, 2)
    return [
        [(time_constant.value + side * time_constant.error, stray.value) for side in sides],
        [(time_constant.value, stray.value + side * stray.error) for side in sides],
    ]


def stated_values(device: Mapping[str, object], trace: Trace | None = None) -> dict[str, float]:
    """Return the fields of `StatedChain` that a device's settings state, or one of its traces.

    A trace's own values come first, since an amplifier's bandwidth changes with its gain.
    """
    tables = (device.get(KEY), trace and trace.details.get(KEY))
    return {
        field.name: table[field.name]
        for table in tables
        if isinstance(table, Mapping)
        for field in fields(StatedChain)
        if table.get(field.name) is not None
    }


def with_statement(points: Sequence[Point], device: Mapping[str, object]) -> Sequence[Point]:
    """Return a record's points, with what its device states written into each trace."""
    if not (common := stated_values(device)):
        return points

    def stated(trace: Trace) -> Trace:
        table = {**trace.details.get(KEY, {}), **common, **stated_values({}, trace)}
        return replace(trace, details={**trace.details, KEY: table})

    return [replace(point, trace=stated(point.trace)) for point in points]


def may_hide_effects(trace: Trace) -> bool:
    """Tell whether leads and an amplifier may have shaped a current beyond what is stated.

    A device that counts electrons has neither, and a simulated chain states all that it does.
    """
    is_simulated = trace.resolution > 0 or "peak_current" in trace.details.get(KEY, {})
    return trace.quantity is Observable.CURRENT and not is_simulated


def is_from_a_lab(trace: Trace) -> bool:
    """Tell whether a trace names the read-out or the file that it came from."""
    return not trace.details.keys().isdisjoint(("readout", "source"))
