"""Reduce a trace to a few numbers that are linear in it, on which data and twin are compared.

What is read follows from what a point holds, never from the protocol that measured it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from calibration.excerpts import count_swings
from instruments.chain import ChainSettings
from protocols.analysis.harmonics import resolvable_harmonics, spectrum
from protocols.analysis.noise import mean_and_replicas, systematic_share
from protocols.analysis.partial import MEASURED_HARMONICS, PLAYED_AMPLITUDE, lacks_mean
from protocols.arrays import Floats
from protocols.measurement import Point
from protocols.observables import Observable
from protocols.signals import Constant, Signal, Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace, jackknife_error

_HARMONICS = 5
_FEWEST_WINDOWS, _MOST_WINDOWS, _WINDOWS_IN_A_SWING = 16, 128, 3
_WINDOWS_IN_AN_EXCERPT = 8
# The twin's cost grows with the samples of a slow stimulus, so long records are replayed coarser.
_SINE_SAMPLES = 64
_OTHER_SAMPLES = 256
# A sample this much shorter than the longest only marks an edge, and joins its neighbour.
_MARKER = 1e-5
# Where hardly an electron was counted, the scatter of the repeats understates the error.
_UNCOUNTED_ELECTRONS = 3.0
# In s. Static voltages that are held for longer give a steady current, even in a single shot.
_STEADY_HOLD = 1e-4


@dataclass(frozen=True, eq=False)
class ReplayedPoint:
    """How to replay one measured point, and how to read either trace.

    Readings are in A, or in V where the output's voltage was read.

    Attributes
    ----------
    stimulus
        The point's own, at its recorded temperature.
    chain
        What stood between the chip and the stored numbers, without noise.
    harmonics
        The harmonics read from a sine; 0 for any other drive.
    windows
        Bounds of the intervals whose means are read from any other drive, in s.
    is_transient
        Whether the result may depend on the number of cycles, so that only repeats may be added.
    has_mean
        Whether the mean is read beside the harmonics; a lock-in does not measure it.
    """

    stimulus: Stimulus
    chain: ChainSettings
    harmonics: int
    windows: Floats
    is_transient: bool
    has_mean: bool = True

    @classmethod
    def of(cls, point: Point, chain: ChainSettings, unread: int | None = None) -> Self:
        """Return the replay of a point; of an excerpt, if `unread` counts its lead-in samples."""
        stimulus = _as_replayed(point)
        moving = [signal for signal in stimulus.voltages if not isinstance(signal, Constant)]
        drive, edges, harmonics = stimulus.drive, stimulus.grid, 0
        if unread is None and not moving and stimulus.cycle_time > _STEADY_HOLD:
            stimulus = stimulus.replace(periodic=True)
        if isinstance(drive, Sinusoid) and len(moving) == 1 and stimulus.periodic:
            resolved = resolvable_harmonics(point.trace, drive.frequency)
            measured = point.trace.details.get(MEASURED_HARMONICS, resolved)
            harmonics = max(min(_HARMONICS, resolved, measured), 0)
        if harmonics and isinstance(drive, Sinusoid):
            if len(edges) > 2 * _SINE_SAMPLES or abs(edges[-1] * drive.frequency - 1) > 1e-6:
                edges = np.linspace(0.0, 1 / drive.frequency, _SINE_SAMPLES + 1)
            windows = edges[[0, -1]]
        elif not moving and stimulus.periodic:
            edges = windows = edges[[0, -1]]
        elif unread is not None:
            read = _thinned(edges[unread:], 4 * _WINDOWS_IN_AN_EXCERPT)
            edges = np.union1d(_thinned(edges[: unread + 1], _OTHER_SAMPLES), read)
            windows = _thinned(_without_markers(read), _WINDOWS_IN_AN_EXCERPT)
        else:
            edges = _thinned(edges, _OTHER_SAMPLES)
            wanted = math.ceil(_WINDOWS_IN_A_SWING * count_swings(stimulus))
            count = min(max(wanted, _FEWEST_WINDOWS), _MOST_WINDOWS)
            windows = _thinned(_without_markers(edges), count)
        is_transient = not stimulus.periodic or stimulus.settle_cycles is not None
        if not np.array_equal(edges, stimulus.edges):
            stimulus = stimulus.replace(edges=tuple(edges))
        return cls(stimulus, chain, harmonics, windows, is_transient, not lacks_mean(point.trace))

    @property
    def quantity(self) -> Observable:
        """What was read at the output."""
        return self.stimulus.roles.read

    @property
    def reads_current(self) -> bool:
        """Whether its readings are currents, on which R and the amplifier act."""
        return self.quantity is Observable.CURRENT

    @property
    def frequency(self) -> float | None:
        """The frequency of a sine, in Hz."""
        drive = self.stimulus.drive
        return drive.frequency if self.harmonics and isinstance(drive, Sinusoid) else None

    @cached_property
    def is_direct(self) -> bool:
        """Whether it is a steady state under static voltages, in which R only sets the clock."""
        static = all(isinstance(signal, Constant) for signal in self.stimulus.voltages)
        return static and self.stimulus.periodic

    @property
    def names(self) -> list[str]:
        """What each reading is."""
        mean = f"mean {self.quantity}"
        if self.harmonics:
            orders = range(1, self.harmonics + 1)
            parts = [f"harmonic {m}, {part}" for m in orders for part in ("sine", "cosine")]
            return [mean] * self.has_mean + parts
        count = len(self.windows) - 1
        return [mean] if count == 1 else [f"window {k + 1}" for k in range(count)]

    @cached_property
    def noise_gain(self) -> Floats:
        """The variance of each reading under white noise, relative to that of the whole mean."""
        if self.harmonics:
            return np.array([1.0] * self.has_mean + [2.0] * (2 * self.harmonics))
        return self.windows[-1] / np.diff(self.windows)

    def read(self, trace: Trace) -> Floats:
        """Return the readings of the mean and then of each jackknife replica."""
        if self.harmonics:
            found = spectrum(trace, self.harmonics, self.frequency, self.quantity)
            parts = np.stack([found.phasors.real, found.phasors.imag], axis=-1)
            return np.column_stack(
                [found.offsets] * self.has_mean + [parts.reshape(len(parts), -1)]
            )
        means = mean_and_replicas(trace, self.quantity)
        if len(trace.drive) == 1:
            return means
        starts = np.searchsorted(trace.time - trace.edges[0], self.windows[:-1])
        areas = np.add.reduceat(means * np.diff(trace.edges), starts, axis=1)
        return areas / np.diff(self.windows)

    def read_samples(self, samples: Floats) -> Floats:
        """Return the readings of a noiseless response on the replayed samples."""
        if self.is_direct:
            return samples
        edges, batches = self.stimulus.grid, {self.quantity: samples[np.newaxis]}
        return self.read(Trace(edges, self.stimulus.drive.mean(edges), batches, np.ones(1)))[0]

    def electron_current(self, trace: Trace) -> float:
        """Return what one counted electron adds to the mean; 0 if none are counted."""
        return trace.resolution if self.reads_current else 0.0

    def counting_variance(self, trace: Trace) -> Floats:
        """Return the variance that single electrons leave in each reading."""
        return _UNCOUNTED_ELECTRONS * (self.electron_current(trace) * self.noise_gain) ** 2

    def systematic_variance(self, trace: Trace) -> float:
        """Return what the time compression of a twin's bare trace may add to each reading."""
        share = systematic_share(trace)
        return (share * float(np.abs(self.read(trace)[0]).max())) ** 2 if share else 0.0

    def read_simulation(self, trace: Trace) -> tuple[Floats, Floats]:
        """Return the readings of a twin's trace and their Monte Carlo variances."""
        stack = self.read(trace)
        return stack[0], jackknife_error(stack[1:]) ** 2 + self.counting_variance(trace)


def with_current(trace: Trace, current: Floats) -> Trace:
    """Return a trace with other batches of the output current."""
    return replace(trace, batches={**trace.batches, Observable.CURRENT: current})


def freedom_of(trace: Trace) -> float:
    """Return the degrees of freedom of an error taken from the scatter of unequal batches."""
    return float(trace.weights.sum() ** 2 / np.sum(trace.weights**2) - 1)


def _as_replayed(point: Point) -> Stimulus:
    asked, trace = point.stimulus, point.trace
    # Only a simulation counts its steps. A rig's settling is a wait for its amplifier instead.
    is_simulated = "steps" in trace.details
    voltages = tuple(map(_simplest, asked.voltages))
    if played := trace.details.get(PLAYED_AMPLITUDE):
        voltages = tuple(_at_amplitude(signal, played) for signal in voltages)
    return asked.replace(
        voltages=voltages,
        temperature=asked.temperature if trace.temperature is None else trace.temperature,
        settle_cycles=asked.settle_cycles if is_simulated else None,
        real_time=False,
    )


def _at_amplitude(signal: Signal, peak: float) -> Signal:
    if not isinstance(signal, Sinusoid):
        return signal
    return replace(signal, amplitude=math.copysign(peak, signal.amplitude))


def _simplest(signal: Signal) -> Signal:
    if isinstance(signal, Constant):
        return signal
    lowest, highest = signal.extremes()
    return Constant(lowest) if lowest == highest else signal


def _thinned(edges: Floats, intervals: int) -> Floats:
    kept = np.unique(np.linspace(0, len(edges) - 1, intervals + 1).round().astype(int))
    return edges[kept]


def _without_markers(edges: Floats) -> Floats:
    widths = np.diff(edges)
    ends = edges[1:][widths > _MARKER * widths.max()]
    return np.concatenate([edges[:1], ends[:-1], edges[-1:]])
