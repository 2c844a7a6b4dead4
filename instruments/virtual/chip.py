"""Play the bench's voltages on the chip, and return what leaves the amplifier."""

import logging
import math
import threading
from dataclasses import replace

import numpy as np

from instruments.virtual.amplifier import AmplifierState
from instruments.virtual.bench import BenchState
from instruments.virtual.course import SampledVoltage, Sampling
from instruments.virtual.drift import Drift
from instruments.virtual.drive import Drive
from instruments.virtual.faults import Fault, FaultPlan
from instruments.virtual.slicing import MOST_SLICES, coarsened, resolved, slice_edges, smoothed
from protocols.arrays import Floats
from protocols.constants import ELEMENTARY_CHARGE
from protocols.device import Device
from protocols.electrodes import Roles
from protocols.observables import Observable
from protocols.signals import Constant, Piecewise, Signal, Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace

logger = logging.getLogger(__name__)

# A chip averages far more electrons than a twin can count. A record or a set of readings gets as
# many passes as take about this many nominal seconds.
_EFFORT = 0.006
# The nominal seconds after which a simulation is cut short, since a client is waiting for it.
_LONGEST_PLAY = 10.0
_MOST_PASSES = 64
_SINE_SLICES = 64
_NOISE_SLICES = 32
_JUST_BEFORE = 1e-13


class Chip:
    """A device between the sources and the amplifier.

    Parameters
    ----------
    stray_capacitance
        From the input line to the output line, in F.
    loaded
        Whether a static current lifts the output through the amplifier's input resistance.
    """

    def __init__(
        self,
        device: Device,
        roles: Roles,
        faults: FaultPlan,
        drift: Drift,
        *,
        seed: int,
        stray_capacitance: float,
        loaded: bool,
    ) -> None:
        self._device, self._roles, self._faults, self._drift = device, roles, faults, drift
        self._stray = stray_capacitance if roles.read is Observable.CURRENT else 0.0
        self._loaded = loaded
        self._seeds = np.random.SeedSequence(seed)
        self._plays = 0
        self._recent: dict[Stimulus, int] = {}
        self._lock = threading.Lock()

    def noise_seed(self) -> np.random.SeedSequence:
        """Return a seed that no other record or reading has."""
        with self._lock:
            return self._seeds.spawn(1)[0]

    def respond(
        self, setup: BenchState, start: float, stop: float, readings: int | None = None
    ) -> SampledVoltage:
        """Return the amplifier's output without its noise, for a span of time after a trigger.

        A static drive gives a meter's `readings` as independent currents within that span, or else
        one level with its shot noise. A periodic drive repeats one averaged cycle, so that the cost
        does not grow with the span.
        """
        drive = setup.drive
        # A rig reads its zero before the first point, which must not count as one.
        if self._drift.point >= 0 or any((*drive.signal.extremes(), *setup.aims[:-1])):
            self._drift.visit((drive, setup.aims))
        if self._faults.spoils(Fault.OVERLOAD):
            return SampledVoltage(np.array([0.0, 1.0]), np.array([2 * setup.amplifier.limit]))
        if drive.period is None or isinstance(drive.signal, Constant):
            return self._static(setup, stop - start, readings)
        if drive.burst == 1 and isinstance(drive.signal, Piecewise):
            return self._single_shot(setup, drive.signal, drive.period, stop)
        course = self._steady(setup, drive.period)
        if math.isinf(drive.burst):
            return course
        resting = self._static(setup, drive.period, 1).volts.item()
        return replace(course, burst=drive.burst, resting=resting)

    def _static(self, setup: BenchState, duration: float, readings: int | None) -> SampledVoltage:
        edges = np.linspace(0, duration, min(readings or _NOISE_SLICES, MOST_SLICES) + 1)
        drive, resistance = Constant(setup.drive.idle), setup.amplifier.input_resistance
        trace = self._play(setup, drive, edges)
        if self._loaded and (lift := resistance * float(trace.response.mean())):
            trace = self._play(self._lifted(setup, lift), drive, edges)
            # The chip and the amplifier divide the voltage; this is exact for an ohmic chip.
            rest = resistance * float(trace.response.mean()) / lift
            trace = self._play(self._lifted(setup, lift / (2 - min(rest, 1.0))), drive, edges)
        current, noise = trace.response, 0.0
        if readings is None:
            current, noise = np.full_like(current, current.mean()), _shot_noise(trace)
        volts = setup.amplifier.filtered(edges, current, periodic=True)
        return SampledVoltage(edges, volts, shot_noise=noise)

    def _steady(self, setup: BenchState, period: float) -> SampledVoltage:
        signal = setup.drive.signal
        if isinstance(signal, Piecewise):
            edges = slice_edges(signal, period)
            signal = coarsened(signal, edges)
            current = self._play(setup, signal, edges).response
            edges, current = resolved(edges, current, setup.amplifier.time_constants())
        else:
            edges = np.linspace(0, period, _SINE_SLICES + 1)
            current = smoothed(self._play(setup, signal, edges).response)
            edges = np.linspace(0, period, len(current) + 1)
        current = current + self._stray_current(signal, edges, periodic=True)
        return SampledVoltage(edges, setup.amplifier.filtered(edges, current, periodic=True))

    def _single_shot(
        self, setup: BenchState, signal: Piecewise, length: float, stop: float
    ) -> SampledVoltage:
        # Two slices at the resting level come first: one to settle, one to give its current.
        during, idle, lead = slice_edges(signal, length), setup.drive.idle, length / 2
        after = np.linspace(length, max(stop, 1.1 * length), 9)[1:]
        edges = np.concatenate([[0, lead], 2 * lead + during, 2 * lead + after])
        table = coarsened(signal, during)
        times = np.concatenate([[0], 2 * lead + table.times, 2 * lead + length + after[:1] * 1e-9])
        drive = Piecewise(times, [idle, *table.levels, idle], table.interpolation)
        current = self._play(setup, drive, edges, periodic=False).response
        edges, current = resolved(edges[1:] - lead, current[1:], setup.amplifier.time_constants())
        current = current + self._stray_current(drive, edges + lead, periodic=False)
        output = setup.amplifier.filtered(edges, current, periodic=False)
        begin = int(np.abs(edges - lead).argmin())
        return SampledVoltage(edges[begin:] - edges[begin], output[begin:], 1, output[0])

    def _lifted(self, setup: BenchState, lift: float) -> BenchState:
        output = self._roles.output
        return replace(setup, levels={**setup.levels, output: setup.levels[output] + lift})

    def _stray_current(self, drive: Signal, edges: Floats, *, periodic: bool) -> Floats:
        """Return C dU/dt in each slice, in A. A step counts in the slice that it begins."""
        # Rounding must not move a step to the slice before, which is far longer.
        volts = drive.at(edges - _JUST_BEFORE * edges[-1])
        if periodic:
            volts[0] = volts[-1]
        return self._stray * np.diff(volts) / np.diff(edges)

    def _play(
        self, setup: BenchState, drive: Signal, edges: Floats, periodic: bool = True
    ) -> Trace:
        """Return the chip's current in each slice, in A, or else its output's voltage in V."""
        signals = {**setup.levels, str(self._roles.input): drive}
        stimulus = Stimulus.by_name(
            self._roles, signals, edges, temperature=setup.temperature, periodic=periodic, repeats=1
        )
        count = "cycles" if periodic else "repeats"
        with self._lock:
            # A chip that carries its charges needs no settling for a shot that is only repeated.
            settled = stimulus in self._recent and not self._device.capabilities.independent
            if stimulus not in self._recent:
                # A burst's record plays two stimuli: its cycle and its resting level.
                kept = list(self._recent.items())[-1:] if setup.drive.burst < math.inf else []
                self._recent = dict([*kept, (stimulus, self._passes(stimulus, count))])
            self._plays += 1
            played = stimulus.replace(draw=(self._plays,), **{count: self._recent[stimulus]})
            played = played.replace(settle_cycles=0) if settled else played
            return self._drift.play(self._acquire, played)

    def _acquire(self, stimulus: Stimulus) -> Trace:
        trace = self._device.acquire_within(stimulus, _LONGEST_PLAY)
        if trace.details.get("shortened"):
            for warning in trace.warnings:
                logger.warning("The virtual chip was too slow for a reading. %s", warning)
        return trace

    def _passes(self, stimulus: Stimulus, count: str) -> int:
        one, two = (self._device.duration(stimulus.replace(**{count: n})) for n in (1, 2))
        return math.ceil(_EFFORT / max(two - one, _EFFORT / _MOST_PASSES))

    def warm_up(self, setup: BenchState) -> None:
        """Play zero volts, so that a twin compiles before a client waits for it."""
        self._static(replace(setup, drive=Drive()), 1e-3, 1)
        self._steady(replace(setup, drive=Drive(Sinusoid(1e-9, 1e6), 1e-6)), 1e-6)


def _shot_noise(trace: Trace) -> float:
    """Return the white noise, in A/sqrt(Hz), that explains the scatter of a static trace.

    A twin follows only part of each slice, so that scatter is far above a real chip's.
    """
    if not trace.resolution:
        return 0.0
    followed = ELEMENTARY_CHARGE / trace.resolution / len(trace.response)
    return math.sqrt(2 * followed * float(trace.response.var(ddof=1)))


def amplified(
    courses: list[SampledVoltage],
    amplifier: AmplifierState,
    sampling: Sampling,
    generator: np.random.Generator,
    averages: int = 1,
) -> Floats:
    """Return the samples of the amplifier's output, in V, with its noise and its limit."""
    signal = np.mean([course.sample(sampling) for course in courses], axis=0)
    noisier = replace(amplifier, noise=math.hypot(amplifier.noise, courses[0].shot_noise))
    noise = noisier.draw_noise(sampling, generator) / math.sqrt(averages)
    return np.clip(signal + noise, -amplifier.limit, amplifier.limit)
