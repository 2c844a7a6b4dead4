"""Play the bench's voltages on the chip, and return what leaves the amplifier."""

import math
import threading
from dataclasses import replace

import numpy as np

from instruments.virtual.amplifier import OUTPUT_LIMIT, AmplifierState
from instruments.virtual.bench import Setup
from instruments.virtual.course import Course, Sampling
from instruments.virtual.drive import Drive
from instruments.virtual.faults import Fault, FaultPlan
from protocols.arrays import Floats
from protocols.device import Device
from protocols.signals import Constant, Piecewise, Signal, Sinusoid
from protocols.stimulus import Stimulus

# A chip averages far more electrons than a twin can count. A record or a set of readings gets as
# many passes as take about this many nominal seconds.
_EFFORT = 0.006
_MOST_PASSES = 64
_SINE_SLICES = 64
_SINE_REFINEMENT = 64
_EVEN_SLICES = 32
# A table is cut whenever it has moved by this share of its span, into at most so many slices.
_LEVEL_STEP = 1 / 128
_MOST_SLICES = 2048
_AFTER_EDGE = np.geomspace(0.02, 12, 32)


class Chip:
    """A device between the sources and the amplifier."""

    def __init__(self, device: Device, faults: FaultPlan, seed: int) -> None:
        self._device, self._faults = device, faults
        self._seeds = np.random.SeedSequence(seed)
        self._plays = self._passes = 0
        self._last: Stimulus | None = None
        self._lock = threading.Lock()

    def noise_seed(self) -> np.random.SeedSequence:
        """Return a seed that no other record or reading has."""
        with self._lock:
            return self._seeds.spawn(1)[0]

    def respond(self, setup: Setup, start: float, stop: float, static_slices: int) -> Course:
        """Return the amplifier's output without its noise, for a span of time after a trigger.

        A static drive gives `static_slices` independent currents within that span. A periodic
        one repeats one averaged cycle, so that the cost does not grow with the span.
        """
        drive = setup.drive
        if self._faults.spoils(Fault.OVERLOAD):
            return Course(np.array([0.0, 1.0]), np.array([2 * OUTPUT_LIMIT]))
        if drive.period is None or isinstance(drive.signal, Constant):
            return self._static(setup, stop - start, static_slices)
        if drive.burst == 1 and isinstance(drive.signal, Piecewise):
            return self._single_shot(setup, drive.signal, drive.period, stop)
        course = self._steady(setup, drive.period)
        if math.isinf(drive.burst):
            return course
        resting = self._static(setup, drive.period, 1).volts.item()
        return replace(course, burst=drive.burst, resting=resting)

    def _static(self, setup: Setup, duration: float, slices: int) -> Course:
        edges = np.linspace(0, duration, min(slices, _MOST_SLICES) + 1)
        current = self._play(setup, Constant(setup.drive.idle), edges)
        return Course(edges, setup.amplifier.filtered(edges, current, periodic=True))

    def _steady(self, setup: Setup, period: float) -> Course:
        signal = setup.drive.signal
        if isinstance(signal, Piecewise):
            edges = _slices(signal, period)
            current = self._play(setup, _coarse(signal, edges), edges)
            edges, current = _resolved(edges, current, setup.amplifier)
        else:
            edges = np.linspace(0, period, _SINE_SLICES + 1)
            current = _smoothed(self._play(setup, signal, edges))
            edges = np.linspace(0, period, len(current) + 1)
        return Course(edges, setup.amplifier.filtered(edges, current, periodic=True))

    def _single_shot(self, setup: Setup, signal: Piecewise, length: float, stop: float) -> Course:
        # Two slices at the resting level come first: one to settle, one to give its current.
        during, idle, lead = _slices(signal, length), setup.drive.idle, length / 2
        after = np.linspace(length, max(stop, 1.1 * length), 9)[1:]
        edges = np.concatenate([[0, lead], 2 * lead + during, 2 * lead + after])
        levels = np.concatenate([[idle] * 2, signal.mean(during), [idle] * len(after)])
        current = self._play(setup, Piecewise(edges[:-1], levels), edges, periodic=False)
        edges, current = _resolved(edges[1:] - lead, current[1:], setup.amplifier)
        output = setup.amplifier.filtered(edges, current, periodic=False)
        begin = int(np.abs(edges - lead).argmin())
        return Course(edges[begin:] - edges[begin], output[begin:], 1, output[0])

    def _play(self, setup: Setup, drive: Signal, edges: Floats, periodic: bool = True) -> Floats:
        """Return the chip's current in each slice, in A."""
        voltages = (drive, *map(Constant, setup.levels))
        stimulus = Stimulus(voltages, tuple(edges), setup.temperature, periodic, repeats=1)
        count = "cycles" if periodic else "repeats"
        with self._lock:
            is_new, self._last = stimulus != self._last, stimulus
            if is_new:
                one, two = (self._device.duration(stimulus.replace(**{count: n})) for n in (1, 2))
                self._passes = math.ceil(_EFFORT / max(two - one, _EFFORT / _MOST_PASSES))
            self._plays += 1
            played = stimulus.replace(draw=(self._plays,), **{count: self._passes})
            # A chip that carries its charges has settled once it has played the same before.
            if not (is_new or self._device.capabilities.independent):
                played = played.replace(settle_cycles=0)
            return self._device.acquire(played).current

    def warm_up(self, setup: Setup) -> None:
        """Play zero volts, so that a twin compiles before a client waits for it."""
        self._static(replace(setup, drive=Drive()), 1e-3, 1)
        self._steady(replace(setup, drive=Drive(Sinusoid(1e-9, 1e6), 1e-6)), 1e-6)


def amplified(
    courses: list[Course],
    amplifier: AmplifierState,
    sampling: Sampling,
    generator: np.random.Generator,
    averages: int = 1,
) -> Floats:
    """Return the samples of the amplifier's output, in V, with its noise and its limit."""
    signal = np.mean([course.sample(sampling) for course in courses], axis=0)
    noise = amplifier.draw_noise(sampling, generator) / math.sqrt(averages)
    return np.clip(signal + noise, -OUTPUT_LIMIT, OUTPUT_LIMIT)


def _slices(signal: Piecewise, period: float) -> Floats:
    """Return edges that hold every large step of a table, and follow its slopes."""
    times = signal.times
    if signal.interpolation == "linear":
        times = np.union1d(times, np.linspace(0, period, 4 * _MOST_SLICES + 1))
    travel = np.cumsum(np.abs(np.diff(signal.at(times))))
    cuts = np.empty(0)
    if travel.any():
        step = max(_LEVEL_STEP * np.ptp(signal.levels), travel[-1] / _MOST_SLICES)
        cuts = times[1:][np.diff(np.floor(travel / step + 0.5), prepend=0) > 0]
    return _distinct(np.append(cuts, np.linspace(0, period, _EVEN_SLICES + 1)))


def _distinct(times: Floats) -> Floats:
    """Return rising times, without those that only rounding tells from the next."""
    times = np.unique(times)
    return times[np.diff(times, append=math.inf) > 1e-12 * times[-1]]


def _coarse(signal: Piecewise, edges: Floats) -> Piecewise:
    return Piecewise(edges[:-1], signal.mean(edges))


def _smoothed(means: Floats) -> Floats:
    """Return finer sample means of the smooth cycle that has these means."""
    count, fine = len(means), len(means) * _SINE_REFINEMENT
    order = np.arange(count // 2)

    def averaging(samples: int) -> np.ndarray:
        return samples * np.sinc(order / samples) * np.exp(1j * np.pi * order / samples)

    spectrum = np.fft.rfft(means)[: len(order)]
    return np.fft.irfft(spectrum * averaging(fine) / averaging(count), fine)


def _resolved(edges: Floats, current: Floats, amplifier: AmplifierState) -> tuple[Floats, Floats]:
    """Cut the slices finely enough to follow the amplifier's answer to each step."""
    delays = np.outer(amplifier.time_constants(), _AFTER_EDGE).ravel()
    inside = delays < np.diff(edges)[:, np.newaxis]
    fine = _distinct(np.append(edges, (edges[:-1, np.newaxis] + delays)[inside]))
    fine[0] = 0.0
    return fine, current[np.searchsorted(edges, (fine[1:] + fine[:-1]) / 2) - 1]
