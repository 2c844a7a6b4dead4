"""What the SR830 and SR860 lock-ins share: a sine on the input, and one harmonic of the output."""

import cmath
import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from instruments.virtual.amplifier import AmplifierState
from instruments.virtual.bench import Wiring
from instruments.virtual.chip import Chip
from instruments.virtual.course import Sampling
from instruments.virtual.demodulator import LowPass, Spectrum
from instruments.virtual.drive import Drive
from instruments.virtual.emulator import Emulator, command
from instruments.virtual.faults import Fault, FaultPlan
from instruments.virtual.scpi import Argument, Integer, ScpiError
from protocols.signals import Constant, Sinusoid

UNLOCKED = 8
"""The status bit of a lost reference, on both models."""

_SLICES = 256
_VOLTAGE_NOISE = 6e-9
_AC_COUPLING = 0.16
_NOTHING = np.zeros(1, complex)


@dataclass(frozen=True)
class Cables:
    """How a lock-in is plugged in.

    Attributes
    ----------
    signal
        What arrives at its input: the chip's current, or a voltage (the chip's or an amplifier's).
    divider
        The volts at its sine output for each volt at the chip. None if the generator drives the
        chip instead, and gives the external reference.
    """

    signal: Literal["current", "voltage"] = "current"
    divider: float | None = 1.0


class LockIn(Emulator):
    """Amplitudes are rms, and phases are those of a sine. Errors show only in ``*ESR?``.

    Both models name their options by their own commands.
    """

    measures = True
    top_frequency: ClassVar[float]
    current_inputs: ClassVar[tuple[AmplifierState, AmplifierState]]
    """Its current input at 1e6 and at 1e8 V/A."""
    input_overload: ClassVar[int]
    """The status bit."""
    shortest_time_constant: ClassVar[float]

    def __init__(self, bench: Wiring, chip: Chip, faults: FaultPlan, cables: Cables) -> None:
        self._bench, self._chip, self._faults, self._cables = bench, chip, faults, cables
        self._filter = LowPass(chip.noise_seed())
        self._spectrum = Spectrum(1.0, _NOTHING)
        self._mixed = 0j
        self._noise = self._peak = 0.0
        self._locked = True
        self._tuning: tuple[object, ...] = ()
        self._tuned_at = self._followed_to = time.perf_counter()
        self._last_change = -math.inf
        self.latched = 0
        super().__init__()
        self.power_up()
        self.changed("power-up")

    def power_up(self) -> None:
        """Take the settings that the last user left, where they are not the defaults."""

    def full_scale(self) -> float:
        """Return the sensitivity, in V or A."""
        raise NotImplementedError

    def current_input(self) -> AmplifierState | None:
        """Return the current amplifier in use; None if it measures a voltage."""
        raise NotImplementedError

    def largest_input(self) -> float:
        """Return the peak from which the input overloads, in V behind any current amplifier."""
        raise NotImplementedError

    def is_internal(self) -> bool:
        """Tell whether it is its own reference."""
        raise NotImplementedError

    def dc_level(self) -> float:
        """Return the voltage that is added to its sine."""
        raise NotImplementedError

    def is_synchronous(self) -> bool:
        """Tell whether the synchronous filter removes the ripple."""
        raise NotImplementedError

    def output_overloads(self, output: complex) -> int:
        """Return the status bits for an output beyond the sensitivity."""
        raise NotImplementedError

    @property
    def time_constant(self) -> float:
        """In s; ``OFLT`` counts in steps of 1, 3, 10."""
        index = self.get("OFLT")
        return self.shortest_time_constant * (1, 3)[index % 2] * 10 ** (index // 2)

    @property
    def poles(self) -> int:
        """Of the low-pass filter."""
        return self.get("OFSL") + 1

    @property
    def frequency(self) -> float:
        """Of the reference, in Hz; without an external one, it stays where it was."""
        return self.get("FREQ") if self.is_internal() else self.external() or self.get("FREQ")

    @property
    def input_level(self) -> float:
        """The peak of the last signal, as a share of what overloads the input."""
        return self._peak / self.largest_input()

    def external(self) -> float:
        """Return the frequency at the reference input, in Hz; 0 if there is none."""
        drive = self._bench.drive
        wired = self._cables.divider is None and drive.sync and math.isinf(drive.burst)
        return 1 / drive.period if wired and drive.period else 0.0

    def execute(self, message: bytes, abandoned: Callable[[], bool] = lambda: True) -> bytes | None:
        """Carry out a message, in which spaces around a command are optional."""
        spaced = re.sub(rb"(^|;)(\s*\*?[A-Za-z]+)(?=[-+.\d])", rb"\1\2 ", message)
        return super().execute(re.sub(rb" +\?", b"?", spaced), abandoned)

    def number(self, value: float) -> str:
        """Return a bare number."""
        return f"{value + 0.0:.7g}"

    def next_error(self) -> str:
        """Refuse: there is no error queue."""
        raise ScpiError(-113)

    def changed(self, cause: str) -> None:
        """Put the sine on the input electrode, and note when the mixer was retuned."""
        if self._cables.divider is not None:
            peak = math.sqrt(2) * self.get("SLVL") / self._cables.divider
            level = self.dc_level() / self._cables.divider
            signal = Sinusoid(peak, self.frequency, level) if peak else Constant(level)
            self._bench.set_drive(Drive(signal, 1 / self.frequency), cause)
        named = tuple(self.get(name) for name in ("FREQ", "HARM", "PHAS", "ICPL"))
        if (tuning := (*named, self.is_internal(), self.current_input())) != self._tuning:
            self._tuning, self._tuned_at = tuning, time.perf_counter()
        self.latched |= self.output_overloads(self._filter.output(self.poles))

    def lower_harmonic(self) -> None:
        """Keep the detected frequency within the instrument's range."""
        highest = max(math.floor(self.top_frequency / self.frequency + 1e-9), 1)
        self.values["HARM", 1] = min(self.get("HARM"), highest)

    def measure(self, *, fresh: bool = True) -> complex:
        """Return X + iY now, in V or A. Unless `fresh`, an unchanged chip is not played again."""
        now, change = time.perf_counter(), max(self._bench.changed_at, self._tuned_at)
        # Nothing is simulated between two queries, so all changes count as one, at the last.
        if change != self._last_change:
            self._follow_until(change)
            self._last_change, fresh = change, True
        if fresh:
            self._play()
        self._follow_until(now)
        output = self._filter.output(self.poles)
        if not self.is_synchronous():
            ripple = self._spectrum.ripple(self.get("HARM"), self.time_constant, self.poles, now)
            output += ripple * self._rotation()
        self.latched |= self.condition(output)
        return output

    def condition(self, output: complex) -> int:
        """Return the status bits that hold now."""
        overloaded = self.input_overload * (self.input_level > 1)
        return overloaded | UNLOCKED * (not self._locked) | self.output_overloads(output)

    @command("LIAS?")
    def _read_latched(self, bit: Argument | None = None) -> int:
        self.measure(fresh=False)
        mask = -1 if bit is None else 1 << int(Integer(0, 15)(bit))
        found, self.latched = self.latched & mask, self.latched & ~mask
        return found if bit is None else int(bool(found))

    @command("APHS")
    def _zero_the_phase(self) -> None:
        phase = self.get("PHAS") + math.degrees(cmath.phase(self.measure()))
        self.values["PHAS", 1] = round(math.remainder(phase, 360), 2)

    def _clear_status(self) -> None:
        super()._clear_status()
        self.latched = 0

    def _status_byte(self) -> str:
        return "0"

    def _rotation(self) -> complex:
        # An inverted sync rises half a period late.
        late = self._bench.drive.sync_falls and not self.is_internal()
        return cmath.exp(-1j * math.radians(self.get("PHAS") + 180 * late * self.get("HARM")))

    def _follow_until(self, moment: float) -> None:
        duration = max(moment - self._followed_to, 0.0)
        self._filter.follow(self._mixed, self._noise, duration, self.time_constant)
        self._followed_to += duration

    def _play(self) -> None:
        """Find what the mixer gives for the chip as it is now."""
        setup, own = self._bench.setup().untriggered(), self.current_input()
        amplifier = own or setup.amplifier
        if self.get("ICPL") == 0:
            amplifier = replace(amplifier, high_passes=(*amplifier.high_passes, _AC_COUPLING))
        period = setup.drive.period or 1 / self.frequency
        course = self._chip.respond(replace(setup, amplifier=amplifier), 0.0, period, 1)
        width = period / _SLICES
        volts = course.sample(Sampling(width / 2, width, _SLICES, width))
        plugged_in = (own is not None) == (self._cables.signal == "current")
        unit = own.gain if own else 1.0
        self._peak = float(np.abs(volts).max()) * plugged_in
        self._noise = math.hypot(amplifier.gain * amplifier.noise, _VOLTAGE_NOISE) / unit
        missed = self._faults.spoils(Fault.NO_TRIGGER)
        self._locked = not missed and (self.is_internal() or bool(self.external()))
        # A generator's signal drifts against the lock-in's own oscillator, and averages away.
        coherent = self._locked and (self._cables.divider is not None or not self.is_internal())
        seen = volts.clip(-amplifier.limit, amplifier.limit)
        seen = seen.clip(-self.largest_input(), self.largest_input()) * plugged_in * coherent
        self._spectrum = Spectrum.of(1 / period, seen / unit)
        self._mixed = self._spectrum.steady(self.get("HARM")) * self._rotation()


def polar(output: complex) -> list[float]:
    """Return X, Y, R, and the phase in degrees."""
    return [output.real, output.imag, abs(output), math.degrees(cmath.phase(output))]
