"""The base of read-outs that average single readings while the electrodes stand still."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from instruments.rig.amplifier_settings import AmplifierTable
from instruments.rig.batches import Batches
from instruments.rig.instrument_settings import ReadoutTable
from instruments.rig.outputs import refusal
from instruments.rig.readout import Readout, varies
from protocols.errors import DeviceError
from protocols.stimulus import Stimulus
from protocols.trace import Trace

if TYPE_CHECKING:
    from instruments.rig.rack import Rack

T = TypeVar("T", bound=ReadoutTable)

_LONGEST_QUERY = 1.0
# More samples than this are a time trace, for which a scope is better.
_MOST_SAMPLES = 8
# Instruments report an overflow as 9.9e37.
_OVERFLOW = 9e37


class StaticReadout(Readout[T]):
    """A meter. A subclass defines `read`, and may state its timing.

    Attributes
    ----------
    reading_time
        The time over which one reading integrates, in s.
    slowness
        How many times longer a reading takes; automatic zeroing makes it 2.
    max_readings
        The most that one call of `read` may be asked for.
    """

    reading_time: float = 0.02
    slowness: float = 1.0
    max_readings: int = 1

    @abstractmethod
    def read(self, rack: "Rack", count: int) -> ArrayLike:
        """Return so many successive readings: in A into the output electrode, or in V."""

    def suitability(self, stimulus: Stimulus) -> int:
        """Prefer it for static points, and take it for a time trace only if need be."""
        if varies(stimulus):
            return 0
        return 1 if stimulus.real_time or len(stimulus.edges) - 1 > _MOST_SAMPLES else 3

    def check(self, stimulus: Stimulus) -> None:
        """Refuse a trace whose time axis is the result."""
        if stimulus.real_time and len(stimulus.edges) > 2:
            raise refusal(
                f"The [{self.key}] pauses between readings, so it cannot take an unbroken time "
                "trace. That needs a [scope] behind an amplifier."
            )

    def warnings(self, stimulus: Stimulus) -> tuple[str, ...]:
        """Say if the samples of a trace cannot be trusted for their times."""
        if len(stimulus.edges) - 1 <= _MOST_SAMPLES:
            return ()
        return (
            f"The [{self.key}] pauses between readings, so these samples took longer than their "
            "times say, and any frequencies in them are too high. Use a [scope].",
        )

    def duration(self, stimulus: Stimulus) -> float:
        """Return the time of all readings, in s."""
        # The gain that auto_range will choose is not known, and the highest is the slowest.
        extremes = [self.amplifier, self.amplifier and self.amplifier.ranges()[-1]]
        count = math.sqrt(math.prod(self._readings_per_sample(stimulus, one) for one in extremes))
        readings = stimulus.repeats * (len(stimulus.edges) - 1) * count
        return self.slowness * readings * self.reading_time

    def acquire(self, stimulus: Stimulus, rack: "Rack") -> Trace:
        """Return the mean of successive readings in each sample."""
        samples, batches = len(stimulus.edges) - 1, Batches(stimulus)
        count = self._readings_per_sample(stimulus, self.amplifier and rack.amplifier.table)
        per_repeat, total = samples * count, stimulus.repeats * samples * count
        cycles = per_repeat * self.reading_time / stimulus.cycle_time
        largest = min(max(round(_LONGEST_QUERY / self.reading_time), 1), self.max_readings)
        sums, seen = np.zeros(samples), set[float]()
        for first in range(0, total, largest):
            readings = self._checked_readings(rack, min(largest, total - first))
            seen = {min([*seen, *readings]), max([*seen, *readings])}
            for number, reading in enumerate(readings, first):
                repeat, position = divmod(number, per_repeat)
                sums[position // count] += reading
                if position == per_repeat - 1:
                    batches.add(repeat, sums / count, cycles)
                    sums = np.zeros(samples)
        stuck = (
            f"All readings of the [{self.key}] at a point were equal, so the error there is not "
            "zero, but the size of its last digit. Use a finer range.",
        )
        warnings = stuck if len(seen) == 1 and total > _MOST_SAMPLES else ()
        return replace(batches.trace(), warnings=warnings, details={"readings": total})

    def _checked_readings(self, rack: "Rack", count: int) -> list[float]:
        rack.pause(0.0)
        readings = np.asarray(self.read(rack, count), dtype=float).ravel()
        if len(readings) != count:
            raise DeviceError(f"The [{self.key}] gave {len(readings)} readings, not {count}.")
        if not np.all(np.abs(readings) < _OVERFLOW):
            raise DeviceError(
                f"The [{self.key}] is overloaded, or has no reading. The point was not kept. "
                "Check its range, and that its lead is connected to the chip."
            )
        return readings.tolist()

    def _readings_per_sample(self, stimulus: Stimulus, amplifier: AmplifierTable | None) -> int:
        asked = stimulus.cycles * stimulus.cycle_time / (len(stimulus.edges) - 1)
        # Repeats shorter than the amplifier's memory would be correlated, and the error too small.
        memory = amplifier.memory if amplifier else 0.0
        return max(math.ceil(max(asked, memory) / self.reading_time - 1e-9), 1)
