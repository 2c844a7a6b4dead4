"""What the scope records: its inputs around a trigger, and their conversion to codes."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from instruments.virtual.bench import BenchState
from instruments.virtual.chip import Chip, amplified
from instruments.virtual.course import SampledVoltage, Sampling
from protocols.arrays import Floats

DRIVE_CHANNEL = 1
RESPONSE_CHANNEL = 2
WORD_CODES = 65536

# Averaging more triggers lowers the instruments' noise further, but not the chip's.
_SIMULATED_AVERAGES = 4
# The scope's own noise, in steps of its 8-bit converter; enough to let averages see between them.
_INPUT_NOISE = 0.5


@dataclass(frozen=True)
class Vertical:
    """One channel's settings. `span` and `offset` are in volts as displayed."""

    span: float
    offset: float
    scale: float
    """Displayed volts for each volt of an unloaded source: probe factor, load and inversion."""
    blocks_dc: bool
    least_trigger_swing: float
    """The smallest wave that triggers, in displayed volts peak to peak."""


@dataclass(frozen=True, eq=False)
class Acquisition:
    """One record, in which the chip is simulated only once its data are asked for.

    Attributes
    ----------
    start, duration
        Of the record, in s from the trigger.
    delay
        From the start of the generator's cycle or burst to the trigger, in s.
    kind
        NORM, AVER or HRES.
    smoothing
        The time over which each point is averaged, in s; 0 if points are single samples.
    """

    chip: Chip
    setup: BenchState
    verticals: dict[int, Vertical]
    start: float
    duration: float
    delay: float = 0.0
    kind: str = "NORM"
    averages: int = 1
    smoothing: float = 0.0
    _codes: dict[tuple[int, int], Floats] = field(default_factory=dict, init=False)

    def volts(self, channel: int, points: int, generator: np.random.Generator) -> Floats:
        """Return a channel as displayed, before the converter."""
        interval = self.duration / points
        # Transferring fewer points than were taken drops the others; it does not average them.
        aperture = min(self.smoothing, interval) or interval / 1024
        sampling = Sampling(self.start + self.delay, interval, points, aperture)
        volts = np.zeros(points)
        if channel == DRIVE_CHANNEL:
            volts = self.setup.drive.course().sample(sampling)
        elif channel == RESPONSE_CHANNEL:
            amplifier = self.setup.amplifier
            volts = amplified(self._responses, amplifier, sampling, generator, self.averages)
        vertical = self.verticals[channel]
        return vertical.scale * (volts - volts.mean() if vertical.blocks_dc else volts)

    def codes(self, channel: int, points: int) -> Floats:
        """Return unsigned, left-justified words: 1 if clipped low, and 65535 if clipped high."""
        if (channel, points) not in self._codes:
            generator = np.random.default_rng(self.chip.noise_seed())
            vertical = self.verticals[channel]
            share = (self.volts(channel, points, generator) - vertical.offset) / vertical.span
            step = 16 if self.smoothing or self.kind == "AVER" else 256
            words = WORD_CODES * (share + 0.5) + generator.normal(0, _INPUT_NOISE * step, points)
            words = step * np.round(words / step)
            clipped = [words <= 0x0100, words >= 0xFF00]
            self._codes[channel, points] = np.select(clipped, [1.0, 0xFFFF], words)
        return self._codes[channel, points]

    def crossing(self, channel: int, level: float, *, rising: bool) -> float | None:
        """Return when a channel first crosses a level in a cycle of the generator, in s."""
        period, points = self.setup.drive.period, 8192
        if period is None:
            return None
        if channel == DRIVE_CHANNEL:
            times, volts = self._exact_drive()
        else:
            times = np.arange(points) * period / points
            cycle = replace(self, start=0.0, duration=period)
            volts = cycle.volts(channel, points, np.random.default_rng(self.chip.noise_seed()))
        if np.ptp(volts) < self.verticals[channel].least_trigger_swing:
            return None
        return _first_rise(times, volts - level if rising else level - volts)

    def _exact_drive(self) -> tuple[Floats, Floats]:
        """Return the drive around each of its slices' edges, so that no narrow pulse is missed."""
        drive, vertical = self.setup.drive, self.verticals[DRIVE_CHANNEL]
        course = drive.course()
        before = drive.signal.at(course.edges, before=True)
        before[0] = before[-1] if drive.burst == np.inf else drive.idle
        volts = np.column_stack([before, drive.signal.at(course.edges)]).ravel()
        if vertical.blocks_dc:
            volts -= drive.signal.mean(course.edges[[0, -1]])
        return np.repeat(course.edges, 2), vertical.scale * volts

    @cached_property
    def _responses(self) -> list[SampledVoltage]:
        begin = self.start + self.delay
        return [
            self.chip.respond(self.setup, begin, begin + self.duration)
            for _ in range(min(self.averages, _SIMULATED_AVERAGES))
        ]


def _first_rise(times: Floats, volts: Floats) -> float | None:
    rises = np.flatnonzero((volts[:-1] <= 0) & (volts[1:] > 0))
    if not rises.size:
        return None
    pair = slice(rises[0], rises[0] + 2)
    return float(np.interp(0.0, volts[pair], times[pair]))
