"""Reduce a trace to a few currents that are linear in it, on which data and twin are compared."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from instruments.chain import ChainSettings
from protocols.analysis.harmonics import resolvable_harmonics, spectrum
from protocols.analysis.noise import mean_and_replicas
from protocols.arrays import Floats
from protocols.measurement import Point
from protocols.signals import Constant, Sinusoid
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Trace, jackknife_error

_HARMONICS = 5
_WINDOWS = 16
# The twin's cost grows with the samples of a slow stimulus, so long records are replayed coarser.
_SINE_SAMPLES = 64
_OTHER_SAMPLES = 256
# A sample this much shorter than the longest only marks an edge, and joins its neighbour.
_MARKER = 1e-5
# Where hardly an electron was counted, the scatter of the repeats understates the error.
_UNCOUNTED_ELECTRONS = 3.0


@dataclass(frozen=True, eq=False)
class ReplayedPoint:
    """How to replay one measured point, and how to read either trace.

    Attributes
    ----------
    stimulus
        The point's own, at its recorded temperature.
    chain
        What stood between the chip and the stored numbers, without noise.
    harmonics
        The harmonics read from a sine; 0 for any other drive.
    windows
        Bounds of the intervals whose mean currents are read from any other drive, in s.
    is_transient
        Whether the result may depend on the number of cycles, so that only repeats may be added.
    """

    stimulus: Stimulus
    chain: ChainSettings
    harmonics: int
    windows: Floats
    is_transient: bool

    @classmethod
    def of(cls, point: Point, chain: ChainSettings, *, simulated: bool) -> Self:
        """Return the probe of a point; `simulated` says that a bare twin measured it."""
        asked, trace = point.stimulus, point.trace
        stimulus = asked.replace(
            temperature=asked.temperature if trace.temperature is None else trace.temperature,
            # A rig waits for its amplifier, which says nothing about the network's settling.
            settle_cycles=asked.settle_cycles if simulated else None,
        )
        is_transient = not stimulus.periodic or stimulus.settle_cycles is not None
        drive, edges = stimulus.drive, stimulus.grid
        rests = all(isinstance(signal, Constant) for signal in stimulus.voltages[1:])
        harmonics = 0
        if rests and isinstance(drive, Sinusoid) and stimulus.periodic:
            harmonics = min(_HARMONICS, resolvable_harmonics(trace, drive.frequency))
        if harmonics and isinstance(drive, Sinusoid):
            if len(edges) > 2 * _SINE_SAMPLES or abs(edges[-1] * drive.frequency - 1) > 1e-6:
                edges = np.linspace(0.0, 1 / drive.frequency, _SINE_SAMPLES + 1)
        elif rests and isinstance(drive, Constant) and stimulus.periodic:
            edges = edges[[0, -1]]
        else:
            edges = _thinned(edges, _OTHER_SAMPLES)
        windows = _thinned(_without_markers(edges), _WINDOWS)
        replayed = stimulus.replace(edges=tuple(edges))
        return cls(replayed, chain.noiseless(), harmonics, windows, is_transient)

    @property
    def frequency(self) -> float | None:
        """The frequency of a sine, in Hz."""
        drive = self.stimulus.drive
        return drive.frequency if self.harmonics and isinstance(drive, Sinusoid) else None

    @property
    def is_direct(self) -> bool:
        """Whether it is a steady direct current, which is exactly proportional to 1 / R."""
        static = all(isinstance(signal, Constant) for signal in self.stimulus.voltages)
        return static and self.stimulus.periodic

    @property
    def names(self) -> list[str]:
        """What each reading is."""
        if self.harmonics:
            orders = range(1, self.harmonics + 1)
            parts = [f"harmonic {m}, {part}" for m in orders for part in ("sine", "cosine")]
            return ["mean current", *parts]
        count = len(self.windows) - 1
        return ["mean current"] if count == 1 else [f"window {k + 1}" for k in range(count)]

    @property
    def noise_gain(self) -> Floats:
        """The variance of each reading under white noise, relative to that of the mean current."""
        if self.harmonics:
            return np.array([1.0] + [2.0] * (2 * self.harmonics))
        return self.windows[-1] / np.diff(self.windows)

    def read(self, trace: Trace) -> Floats:
        """Return the readings of the mean and then of each jackknife replica, in A."""
        if self.harmonics:
            found = spectrum(trace, self.harmonics, self.frequency)
            parts = np.stack([found.phasors.real, found.phasors.imag], axis=-1)
            return np.column_stack([found.offsets, parts.reshape(len(parts), -1)])
        if len(trace.drive) == 1:
            return mean_and_replicas(trace)
        centres = trace.time - trace.edges[0]
        starts = np.searchsorted(centres, self.windows[:-1])
        charges = mean_and_replicas(trace, Observable.CURRENT) * np.diff(trace.edges)
        return np.add.reduceat(charges, starts, axis=1) / np.diff(self.windows)

    def read_current(self, current: Floats) -> Floats:
        """Return the readings of a noiseless current on the replayed samples."""
        edges, batches = self.stimulus.grid, {Observable.CURRENT: current[np.newaxis]}
        return self.read(Trace(edges, self.stimulus.drive.mean(edges), batches, np.ones(1)))[0]

    def counting_variance(self, trace: Trace) -> Floats:
        """Return the variance that single electrons leave in each reading, in A^2."""
        return _UNCOUNTED_ELECTRONS * (trace.resolution * self.noise_gain) ** 2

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


def _thinned(edges: Floats, intervals: int) -> Floats:
    kept = np.unique(np.linspace(0, len(edges) - 1, intervals + 1).round().astype(int))
    return edges[kept]


def _without_markers(edges: Floats) -> Floats:
    widths = np.diff(edges)
    ends = edges[1:][widths > _MARKER * widths.max()]
    return np.concatenate([edges[:1], ends[:-1], edges[-1:]])
