"""The current amplifier in use: its gain, its overloads, and what it does to a point."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from instruments.drivers import Amplifier
from instruments.rig.amplifier_settings import AmplifierTable
from instruments.rig.link import Link, Pause
from instruments.rig.readout import varies
from instruments.rig.settings import RigSettings
from protocols.arrays import Floats
from protocols.errors import DeviceError
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import format_quantity

# A chosen gain fills at most this share of the range, which leaves room for noise and drift.
_FILLING = 0.5
# The gain that is set stays until this share is filled.
_CROWDED = 0.9
# A smaller rise of the gain is not worth the switching and settling.
_WORTH_RAISING = 4.0
_FALL_AFTER_OVERLOAD = 10.0
# With its bandwidth this far above a sine, the amplifier lowers the fifth harmonic by 0.5 %.
_BANDWIDTH_OVER_FREQUENCY = 50.0
# The share of the drive, or of the threshold, by which the output may be lifted without remark.
_TOLERATED_LIFT = 0.01
# Less than the thermal voltage at 0.1 K, and than any amplifier's own input offset, in V.
_NEGLIGIBLE_LIFT = 1e-5
_SHORTEST_LOOK = 0.02


class OverloadError(DeviceError):
    """The amplifier is at its rail."""


def best_range(
    rig: RigSettings, stated: AmplifierTable, stimulus: Stimulus, peak: float
) -> AmplifierTable:
    """Return the amplifier at the highest gain that passes a peak current in A undistorted."""
    ranges = stated.ranges()
    fitting = [table for table in ranges if _passes(rig, stated, table, stimulus, peak, _FILLING)]
    return fitting[-1] if fitting else ranges[0]


def annotate(
    rig: RigSettings, amplifier: AmplifierTable, stimulus: Stimulus, trace: Trace
) -> Trace:
    """Return a trace with the gain that it was taken at, and a warning if its output was lifted."""
    rating = amplifier.rating()
    lift = float(np.abs(trace.current).max()) * rating.input_resistance
    details = {"gain": amplifier.nominal_gain, "bandwidth": rating.bandwidth, "output_lift": lift}
    warnings = trace.warnings
    if lift > _tolerated_lift(rig, stimulus):
        warnings += (
            f"The amplifier's input resistance of {format_quantity(rating.input_resistance, 'Ohm')}"
            f" lifts {stimulus.roles.output} above 0 V, by "
            f"{format_quantity(1e-9 * rating.input_resistance, 'V')} for each nA. That is over "
            f"{100 * _TOLERATED_LIFT:g} % of the drive or of the threshold, and is not in the "
            "error bars. Use a lower gain.",
        )
    return replace(trace, warnings=warnings, details={**trace.details, **details})


def quick_look(stimulus: Stimulus) -> Stimulus:
    """Return the least of a stimulus that shows how large its current is."""
    if varies(stimulus):
        return stimulus.replace(repeats=1)
    return stimulus.replace(repeats=1, cycles=1, edges=(0.0, _SHORTEST_LOOK))


class ConnectedAmplifier:
    """Sets the gain, and turns the amplifier's output into a current.

    Attributes
    ----------
    table
        The amplifier at the gain that is set now.
    """

    def __init__(
        self, rig: RigSettings, stated: AmplifierTable, link: Link[Amplifier] | None, pause: Pause
    ) -> None:
        self.table = stated
        self._rig = rig
        self._stated = stated
        self._link = link
        self._pause = pause
        self._peak = 0.0

    def configure(self) -> None:
        """Send every setting, which also takes any bias off the output electrode."""
        table = self.table
        if self._link is not None:
            self._link.call(lambda amplifier: amplifier.configure(table.nominal_gain, table.mode))

    def to_current(self, volts: Floats) -> Floats:
        """Return its output as a current in A; raise `DeviceError` on an overload."""
        table, largest = self.table, float(np.abs(volts).max())
        if not largest < table.linear_output:
            raise self.overload()
        self._peak = max(self._peak, largest / abs(table.transimpedance))
        return volts / table.transimpedance - table.offset

    def overload(self) -> OverloadError:
        """Return the error for an output at its rail."""
        table = self.table
        largest = table.rating().saturation / abs(table.transimpedance)
        if table.auto_range:
            remedy = "That is its lowest gain, so check for a short circuit, or lower the drive."
        else:
            automatic = ", or set auto_range = true" if table.has_link else ""
            remedy = f"Lower the gain under [amplifier]{automatic}; the run can then be resumed."
        return OverloadError(
            f"The amplifier is overloaded: the current reaches {format_quantity(largest, 'A')}, "
            f"where its output clips. The point was not kept. {remedy}"
        )

    def measure(
        self, stimulus: Stimulus, wait: float, acquire: Callable[[Stimulus], Trace]
    ) -> Trace:
        """Wait for at least `wait` s, and return what `acquire` reads, at a gain that suits it."""
        self._pause(max(wait, self.table.settling))
        if self._stated.auto_range:
            self._find_range(stimulus, acquire)
        trace = self._below_overload(stimulus, acquire)
        trace = self._rig.signal_chain(self.table).annotate(stimulus, trace)
        return annotate(self._rig, self.table, stimulus, trace)

    def _find_range(self, stimulus: Stimulus, acquire: Callable[[Stimulus], Trace]) -> None:
        # Once the gain has had to fall, it does not rise again within the point.
        may_rise = True
        while True:
            before = self.table.nominal_gain
            self._below_overload(quick_look(stimulus), acquire)
            present = self.table
            may_rise &= present.nominal_gain == before
            best = best_range(self._rig, self._stated, stimulus, self._peak)
            if not _passes(self._rig, self._stated, present, stimulus, self._peak, _CROWDED):
                self._set(best)
                return
            if not may_rise or best.nominal_gain < _WORTH_RAISING * present.nominal_gain:
                return
            self._set(best)

    def _below_overload(self, stimulus: Stimulus, acquire: Callable[[Stimulus], Trace]) -> Trace:
        while True:
            try:
                return self._with_known_gain(stimulus, acquire)
            except OverloadError:
                ranges = self._stated.ranges()
                if self.table.nominal_gain <= ranges[0].nominal_gain:
                    raise
                wanted = 1.001 * self.table.nominal_gain / _FALL_AFTER_OVERLOAD
                self._set([ranges[0], *(one for one in ranges if one.nominal_gain < wanted)][-1])

    def _with_known_gain(self, stimulus: Stimulus, acquire: Callable[[Stimulus], Trace]) -> Trace:
        for _ in range(1 + self._rig.retries):
            self._peak = 0.0
            trace = acquire(stimulus)
            # A cut link is the only sign that a mute amplifier may have missed its settings.
            if self._link is None or not self._link.was_cut():
                return trace
            self.configure()
            self._pause(self.table.settling)
        raise DeviceError(f"{self._link} keeps closing its connection, so its gain is unknown.")

    def _set(self, table: AmplifierTable) -> None:
        if table is not self.table:
            self.table = table
            # Twice, since a line that a mute amplifier has missed would scale the data.
            self.configure()
            self.configure()
            self._pause(table.settling)


def _passes(
    rig: RigSettings,
    stated: AmplifierTable,
    table: AmplifierTable,
    stimulus: Stimulus,
    peak: float,
    filling: float,
) -> bool:
    """Tell whether a gain neither clips, nor slows a wave more than the stated one, nor lifts."""
    rating, needed = table.rating(), stated.rating().bandwidth if varies(stimulus) else 0.0
    if isinstance(stimulus.drive, Sinusoid) and stimulus.periodic:
        needed = min(needed, _BANDWIDTH_OVER_FREQUENCY * stimulus.drive.frequency)
    return (
        peak * abs(table.transimpedance) <= filling * table.linear_output
        and rating.bandwidth >= needed
        and peak * rating.input_resistance <= filling * _tolerated_lift(rig, stimulus)
    )


def _tolerated_lift(rig: RigSettings, stimulus: Stimulus) -> float:
    """Return how far the output electrode may rise without mattering, in V."""
    signals = [stimulus.drive] if any(stimulus.drive.extremes()) else stimulus.voltages
    largest = max(abs(level) for signal in signals for level in signal.extremes())
    scale = min(largest or math.inf, rig.threshold or math.inf)
    return max(_TOLERATED_LIFT * scale, _NEGLIGIBLE_LIFT)
