"""Read the response to a sine with a lock-in, one harmonic after another."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from instruments.chain import ChainSettings
from instruments.drivers import Driver
from instruments.drivers.lock_ins import Detection, LockIn
from instruments.rig.amplifier import OverloadError
from instruments.rig.instrument_settings import ReadoutTable
from instruments.rig.link import Link, LinkError, with_retries
from instruments.rig.outputs import ChannelOutput, refusal
from instruments.rig.rack import Rack
from instruments.rig.readout import Readout, varies
from instruments.rig.waves import free_sine, phase_of, runs_free
from protocols.analysis.harmonics import DEFAULT_HARMONICS
from protocols.analysis.partial import AC_COUPLED, MEASURED_HARMONICS, PLAYED_AMPLITUDE
from protocols.arrays import Floats
from protocols.observables import Observable
from protocols.settings import Seconds, quantity
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import MAX_BATCHES, Trace
from protocols.units import format_quantity

Phasors = NDArray[np.complex128]

# In time constants: four poles forget the harmonic before to 1 part in 10,000, and two readings
# this far apart are correlated by 2 %.
_SETTLING, _SPACING = 16.0, 8.0
# With a time constant of one period, a harmonic leaks into its neighbour by under 0.1 %.
_LEAST_PERIODS = 1.0
_TOLERATED_RIPPLE = 1e-3
# Each reading comes later by this share of a period, the golden section, so that what is left of
# any ripple scatters the readings instead of shifting them all.
_STAGGER = 0.382
_SHORTEST_TIME_CONSTANT = 1e-3
_READINGS_PER_REPEAT = 4
# The time of the messages for one harmonic over a network, in s.
_HARMONIC_OVERHEAD = 0.02
# The full scale is fitted to this many times a reading, once it is this much coarser still.
_HEADROOM, _WORTH_NARROWING = 3.0, 10.0
_WIDENING_STEPS = 3
# With its bandwidth this far above a sine, an input lowers the fifth harmonic by 0.5 %.
_BANDWIDTH_OVER_FREQUENCY = 50.0
_FREQUENCY_TOLERANCE = 0.005


class LockInTable(ReadoutTable):
    """A lock-in. It gives the sine if [wiring] names it as a source; otherwise a generator does.

    Attributes
    ----------
    reads
        Whether a lead that goes straight to it is on its current or its voltage input.
    gain
        Of its current input, in V/A; by default the higher one, where that is fast enough.
    sign
        -1 if that input inverts.
    time_constant
        In s; by default it follows from the frequency and the averaging.
    adds_aux
        Says that an adder puts the SR830's AUX OUT 1 under its sine, as the static level.
    """

    role = LockIn
    adjustable = ("gain", "time_constant")

    reads: Literal["current", "voltage"] = "current"
    gain: Annotated[float, Field(gt=0), quantity("V/A")] | None = None
    sign: Literal[1, -1] = 1
    time_constant: Seconds | None = None
    adds_aux: bool = False

    def check_against_driver(self) -> None:
        """Require a gain and a time constant that the model has; it would round others."""
        super().check_against_driver()
        offers = {
            "gain": (self.gain, self.driver_class.current_inputs, "V/A"),
            "time_constant": (self.time_constant, self.driver_class.time_constants, "s"),
        }
        for key, (value, offered, unit) in offers.items():
            if value is not None and value not in offered:
                nearest = min(offered, key=lambda one: abs(math.log(one / value)))
                raise ValueError(
                    f"{key}: the {self.label} has no {format_quantity(value, unit)}; "
                    f'the nearest is "{format_quantity(nearest, unit)}"'
                )

    def adjust(self, driver: Driver) -> None:
        """Tell the driver whether its sine has a level."""
        if isinstance(driver, LockIn):
            driver.has_level |= self.adds_aux

    def check_output(self, setting: ChannelOutput) -> None:
        """Refuse a sine or a level that it cannot give, which it would clip."""
        if setting.swing > (largest := self.driver_class.max_swing):
            raise refusal(
                f"The sine of the {self.label} stops at a peak of {largest:.3g} V, and "
                f"{setting.swing:.3g} V is needed. Lower the amplitude, or use a smaller divider."
            )
        if setting.level and not (self.driver_class.has_level or self.adds_aux):
            raise refusal(
                f"The sine of the {self.label} has no static level. Add its AUX OUT 1 to the sine "
                "with an adder, and set adds_aux = true in its table."
            )


@dataclass(frozen=True)
class _Timing:
    """How long a lock-in listens: so many harmonics, each read so often in each repeat."""

    harmonics: int
    time_constant: float
    readings: int


class _Overloaded(Exception):
    """Something in the lock-in clipped, at the sensitivity that is set."""


class LockInReadout(Readout[LockInTable]):
    """Builds a period of the response from the harmonics that were asked for, without its mean."""

    name = "lock_in"
    Table = LockInTable
    uses_amplifier = True
    records_waves = True
    # Its filter rejects the mains, so a first look need not span their periods.
    first_time = 0.0

    _needs_lower_gain = False
    _sensitivity = math.inf

    def suitability(self, stimulus: Stimulus) -> int:
        """Prefer it where only harmonics are wanted; a scope shows more of any other sine."""
        if not (varies(stimulus) and runs_free(stimulus)):
            return 0
        return 3 if stimulus.harmonics else 1

    def check(self, stimulus: Stimulus) -> None:
        """Refuse harmonics beyond its range, and a filter that would not separate them."""
        timing, frequency = self._timing(stimulus), _sine(stimulus).frequency
        if timing.harmonics > (highest := self._highest_harmonic(frequency)):
            raise refusal(
                f"At {format_quantity(frequency, 'Hz')} the {self.table.label} reaches harmonic "
                f"{highest}, not {timing.harmonics}. Lower the frequency, or ask for fewer."
            )
        if timing.time_constant * frequency < _LEAST_PERIODS * (1 - 1e-9):
            raise refusal(
                f"A time constant of {format_quantity(timing.time_constant, 's')} is shorter than "
                f"a period of {format_quantity(frequency, 'Hz')}, so harmonics would leak into "
                "each other. Raise the frequency, or the time_constant."
            )

    def outputs(self, stimulus: Stimulus) -> dict[str, ChannelOutput]:
        """Return the sine on the input."""
        electrode = str(stimulus.roles.input)
        return {electrode: free_sine(self.rig, electrode, _sine(stimulus))}

    def warnings(self, stimulus: Stimulus) -> tuple[str, ...]:
        """Say what a trace lacks, to a protocol that may want more than harmonics."""
        warnings = []
        if stimulus.harmonics is None:
            warnings.append(
                f"A lock-in's trace is made of {self._timing(stimulus).harmonics} harmonics. It "
                "lacks the mean and all that is faster."
            )
        if stimulus.roles.read is Observable.VOLTAGE:
            warnings.append(
                f"The lock-in's input of 10 MOhm loads {stimulus.roles.output}, unless a buffer "
                "lies between them. Its voltage is then too low, beyond the error bars."
            )
        return tuple(warnings)

    def details(self, stimulus: Stimulus) -> dict[str, object]:
        """Tell the analysis what was not measured."""
        timing = self._timing(stimulus)
        return {
            AC_COUPLED: True,
            MEASURED_HARMONICS: timing.harmonics,
            "time_constant": timing.time_constant,
        }

    def duration(self, stimulus: Stimulus) -> float:
        """Return the time in which every harmonic settles and is read, in s."""
        timing = self._timing(stimulus)
        waits = _SETTLING + _SPACING * stimulus.repeats * timing.readings
        return timing.harmonics * (waits * timing.time_constant + _HARMONIC_OVERHEAD)

    def signal_chain(self, stimulus: Stimulus | None = None) -> ChainSettings:
        """Return the amplifier's chain, or that of its own current input."""
        if (gain := self._current_gain(stimulus)) is None:
            return super().signal_chain()
        rating = self._model.current_inputs[gain]
        return self.rig.bare_chain().replace(
            gain=gain, bandwidth=rating.bandwidth, noise=rating.noise, saturation=rating.saturation
        )

    def prepare(self, rack: Rack) -> None:
        """Start from its coarsest sensitivity."""
        self._needs_lower_gain, self._sensitivity = False, math.inf

    def acquire(self, stimulus: Stimulus, rack: Rack) -> Trace:
        """Return the period that the measured harmonics add up to, for each batch of repeats."""
        sine, timing = _sine(stimulus), self._timing(stimulus)
        while True:
            try:
                phasors = self._spectrum(stimulus, timing, rack)
                break
            except _Overloaded:
                self._lower_gain(stimulus, rack)
        response = _sample_means(phasors, sine, stimulus.grid)
        if self.amplifier:
            response = rack.amplifier.to_current(response) + rack.amplifier.table.offset
        else:
            response = self.table.sign * response
        played = rack.electrodes[str(stimulus.roles.input)].at_chip()
        drive = Sinusoid(played.swing, sine.frequency, played.level, phase_of(sine))
        listened = timing.readings * _SPACING * timing.time_constant / stimulus.cycle_time
        return Trace(
            stimulus.grid,
            drive.mean(stimulus.grid),
            {stimulus.roles.read: response},
            listened * np.bincount(_batch_of_each_repeat(stimulus)).astype(float),
            details={PLAYED_AMPLITUDE: played.swing, "sensitivity": self._sensitivity},
        )

    @property
    def _model(self) -> type[LockIn]:
        return self.table.driver_class

    def _highest_harmonic(self, frequency: float) -> int:
        return min(math.floor(self._model.max_frequency / frequency), self._model.max_harmonic)

    def _timing(self, stimulus: Stimulus) -> _Timing:
        frequency, asked = _sine(stimulus).frequency, stimulus.cycles * stimulus.cycle_time
        resolved = math.ceil((len(stimulus.edges) - 1) / (frequency * stimulus.cycle_time) / 2) - 1
        usual = max(min(DEFAULT_HARMONICS, resolved, self._highest_harmonic(frequency)), 1)
        periods = max(_LEAST_PERIODS, _periods_against_level(_sine(stimulus)))
        least = max(periods / frequency * (1 - 1e-9), _SHORTEST_TIME_CONSTANT)
        offered = self._model.time_constants
        usable = [one for one in offered if one >= least] or [offered[-1]]
        # A longer one saves readings, but takes longer to settle.
        affordable = [one for one in usable if _READINGS_PER_REPEAT * _SPACING * one <= asked]
        time_constant = self.table.time_constant or max(affordable, default=usable[0])
        readings = math.ceil(asked / (_SPACING * time_constant) - 1e-9)
        return _Timing(stimulus.harmonics or usual, time_constant, max(readings, 1))

    def _current_gain(self, stimulus: Stimulus | None) -> float | None:
        """Return the gain of the current input in V/A; None if the voltage input is in use."""
        if self.amplifier or self.table.reads == "voltage":
            return None
        inputs = self._model.current_inputs
        if self.table.gain or stimulus is None or self._needs_lower_gain:
            return self.table.gain or min(inputs)
        needed = _BANDWIDTH_OVER_FREQUENCY * _sine(stimulus).frequency
        return max(
            (gain for gain in inputs if inputs[gain].bandwidth >= needed), default=min(inputs)
        )

    def _lower_gain(self, stimulus: Stimulus, rack: Rack) -> None:
        """Take the lower current gain from now on, or raise if there is none to take."""
        gain, lowest = self._current_gain(stimulus), min(self._model.current_inputs)
        if gain in (None, lowest) or self.table.gain:
            remedy = "Lower the drive"
            if self.amplifier or gain not in (None, lowest):
                remedy = f"Lower the gain under [{'amplifier' if self.amplifier else self.key}]"
            raise OverloadError(
                f"{rack.links[self.key]} is overloaded at its coarsest sensitivity. The point was "
                f"not kept. {remedy}, and check for a large direct current."
            )
        self._needs_lower_gain = True

    def _spectrum(self, stimulus: Stimulus, timing: _Timing, rack: Rack) -> Phasors:
        """Return the peak phasors, in A or V at its input; shape (batches, harmonics).

        One sensitivity serves all, since the fundamental is at the input whichever is read.
        """
        gain = self._current_gain(stimulus)
        scales = self._model.sensitivities(gain)
        index = min(int(np.searchsorted(scales, self._sensitivity)), len(scales) - 1)
        is_external = self.rig.driven[str(stimulus.roles.input)].source != self.key
        columns: list[Phasors] = []
        may_narrow = True
        while len(columns) < timing.harmonics:
            self._sensitivity = scales[index]
            wanted = Detection(
                len(columns) + 1, gain, scales[index], timing.time_constant, is_external
            )
            listener = _Listener(rack, rack.links[self.key], stimulus, wanted, timing.readings)
            try:
                if may_narrow and not columns:
                    first = with_retries(listener.settle, self.rig.retries, rack.pause)
                    fitted = int(np.searchsorted(scales, _HEADROOM * abs(first)))
                    if _WORTH_NARROWING * scales[min(fitted, index)] <= scales[index]:
                        # A reading of zero only says that it is below the last digit.
                        index = max(fitted, index - 4 * _WIDENING_STEPS)
                        continue
                columns.append(with_retries(listener.read, self.rig.retries, rack.pause))
            except _Overloaded:
                if index == len(scales) - 1:
                    raise
                index, may_narrow = min(index + _WIDENING_STEPS, len(scales) - 1), False
        return np.stack(columns, axis=1)


class _Listener:
    """Reads one harmonic. After a fault it starts anew, since a status may have been lost."""

    def __init__(
        self, rack: Rack, link: Link[LockIn], stimulus: Stimulus, wanted: Detection, readings: int
    ) -> None:
        self._pause = rack.pause
        self._link = link
        self._stimulus = stimulus
        self._wanted = wanted
        self._readings = readings
        self._is_settled = False

    def settle(self) -> complex:
        """Tune in, wait for the filter, and return a first reading."""
        self._link.once(lambda lock_in: lock_in.detect(self._wanted))
        settling = _SETTLING * self._wanted.time_constant
        # What the change itself upsets is forgotten; what is flagged after that still counts.
        self._pause(settling / 4)
        self._link.once(lambda lock_in: lock_in.troubles())
        self._pause(settling * 3 / 4)
        first = self._link.once(lambda lock_in: lock_in.phasor())
        self._require_no_trouble()
        self._is_settled = True
        return first

    def read(self) -> Phasors:
        """Return the mean phasor of each batch of repeats."""
        if not self._is_settled:
            self.settle()
        self._is_settled = False
        batches = _batch_of_each_repeat(self._stimulus)
        sums = np.zeros(batches[-1] + 1, complex)
        spacing = _SPACING * self._wanted.time_constant + _STAGGER / _sine(self._stimulus).frequency
        for batch in batches:
            for _ in range(self._readings):
                self._pause(spacing)
                sums[batch] += self._link.once(lambda lock_in: lock_in.phasor())
        self._require_no_trouble()
        return sums / (self._readings * np.bincount(batches))

    def _require_no_trouble(self) -> None:
        troubles = self._link.once(lambda lock_in: lock_in.troubles())
        found = self._link.once(lambda lock_in: lock_in.reference_frequency())
        frequency = _sine(self._stimulus).frequency
        if troubles.unlocked or not math.isclose(found, frequency, rel_tol=_FREQUENCY_TOLERANCE):
            cable = "Check the cable from the generator's Sync to its reference input"
            raise LinkError(
                f"{self._link} lost its reference of {format_quantity(frequency, 'Hz')}. "
                + (f"{cable}, and that Sync is on." if self._wanted.is_external else "")
            )
        if troubles.overloaded:
            raise _Overloaded


def _sine(stimulus: Stimulus) -> Sinusoid:
    if not isinstance(stimulus.drive, Sinusoid):
        raise refusal("A lock-in reads only the response to a sine.")
    return stimulus.drive


def _periods_against_level(sine: Sinusoid) -> float:
    """Return the time constant, in periods, that hides the direct current under a small sine.

    The mixer turns that current into a ripple at the drive's frequency, twice as large.
    """
    ripple = 2 * abs(sine.offset / sine.amplitude)
    return float((ripple / _TOLERATED_RIPPLE) ** 0.25 / (2 * math.pi))


def _batch_of_each_repeat(stimulus: Stimulus) -> NDArray[np.int64]:
    return np.arange(stimulus.repeats) * min(stimulus.repeats, MAX_BATCHES) // stimulus.repeats


def _sample_means(phasors: Phasors, sine: Sinusoid, edges: Floats) -> Floats:
    """Return the sum of the harmonics, averaged between each pair of edges, for each batch."""
    orders = np.arange(1, phasors.shape[1] + 1)[:, np.newaxis]
    angles = math.pi * sine.frequency * (edges[1:] + edges[:-1]) + phase_of(sine)
    droop = np.sinc(orders * sine.frequency * np.diff(edges))
    return (phasors @ (droop * np.exp(1j * orders * angles))).imag
