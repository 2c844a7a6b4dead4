"""The chip's own harmonics: those recorded, without the amplifier's and the leads' share.

The recorded harmonic m is (I_m + i w C U [m = 1]) / (1 + i m w tau), for a stray capacitance C
and an amplifier with one pole of time constant tau.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from protocols.analysis.harmonics import Spectrum, spectrum
from protocols.analysis.noise import chance_limit, estimate_of, largest_shift, widened
from protocols.analysis.stated_chain import StatedChain, chain_alternatives
from protocols.trace import Estimate, Trace

# No network of nanoparticles has this capacitance, in F, or this delay, in s, of its own.
_FOREIGN_CAPACITANCE = 1e-16
_FOREIGN_DELAY = 1e-7
# A shift of the fundamental's phase by this much, in rad, matters in itself.
_NOTABLE_PHASE = 0.02
# A bias matters from half an error on, unless it is below this share of the value.
_NEGLIGIBLE = 1e-4
# An overtone tells the delay only if it is this many errors high.
_CLEAR_OVERTONE = 5.0
# Real amplifiers have more than one pole, so overtones may disagree on the delay by this share.
_POLE_TOLERANCE = 0.3
# In rad: an unstated amplifier that delayed the fundamental by twice this would show in its size.
_HIDDEN_LAG = 0.05


class Suspicion(NamedTuple):
    """What the phases say in place of the statement: a time constant in s, a capacitance in F.

    None stands for a part that agrees with the statement.
    """

    time_constant: float | None
    stray: float | None


class Alternatives(NamedTuple):
    """Spectra that might be the chip's instead, so many standard errors from the best one."""

    spectra: tuple[Spectrum, ...]
    distance: float


@dataclass(frozen=True, eq=False)
class Correction:
    """Takes a stated chain out of a recorded spectrum, and checks it against the phases.

    Attributes
    ----------
    frequency
        Of the fundamental, in Hz.
    looks
        Among how many points a disagreement is looked for; 0 where the statement is exact.
    """

    recorded: Spectrum
    chain: StatedChain
    frequency: float
    looks: int = 0

    @cached_property
    def chip(self) -> Spectrum:
        """The best estimate of the chip's own spectrum; its errors are those of the noise alone."""
        return self._without(self.chain.time_constant.value, self.chain.stray.value)

    def estimate(
        self, metric: Callable[[Spectrum], Estimate], *, is_angle: bool = False
    ) -> Estimate:
        """Return a metric of the chip, with an error that counts what is unsure of the chain."""
        best, errors = metric(self.chip), []
        for spectra, distance in self.alternatives:
            others = [metric(one).value for one in spectra]
            if is_angle:
                others = [best.value + np.angle(np.exp(1j * (one - best.value))) for one in others]
            errors.append(largest_shift(best.value, others) / distance)
        return widened(best, *errors)

    @cached_property
    def alternatives(self) -> tuple[Alternatives, ...]:
        """The spectra with the time constant off, with the capacitance off, and as suspected."""
        pairs = chain_alternatives(self._time_constant, self.chain.stray)
        found = [tuple(self._without(*pair) for pair in sides) for sides in pairs]
        suspected = self.chip if self.suspicion is None else self._as_suspected(self.suspicion)
        return (*(Alternatives(one, 2.0) for one in found), Alternatives((suspected,), 1.0))

    @cached_property
    def suspicion(self) -> Suspicion | None:
        """What the phases betray beyond the statement, if that matters.

        At laboratory frequencies a chip follows its drive at once. Its fundamental is then in
        phase, and so are its overtones, up to a sign. Only an amplifier delays the overtones.
        """
        if not (self.looks and self.recorded.drive and self.chip.has_fundamental):
            return None
        stated, stray = self.chain.time_constant.value, self.chain.stray.value
        is_shifted = self._is_shifted(stated)
        delay = self._betrayed_delay(is_shifted)
        if delay is None and not is_shifted:
            return None
        first = complex(self.recorded.phasors[0, 0])
        implied = self._implied_stray(stated if delay is None else delay)
        if delay is None and implied < 0 < first.real:
            delay, implied = -first.imag / first.real / self._turning, 0.0
        is_stray = self._is_shifted(stated if delay is None else delay)
        if not is_stray or abs(implied - stray) < _FOREIGN_CAPACITANCE:
            if delay is None or abs(delay - stated) < _FOREIGN_DELAY:
                return None
            is_stray = False
        found = Suspicion(delay, implied if is_stray else None)
        return found if self._matters(self._as_suspected(found)) else None

    @property
    def _turning(self) -> float:
        return 2 * math.pi * self.frequency

    @cached_property
    def _limit(self) -> float:
        return chance_limit(len(self.recorded.phasors) - 1, self.looks)

    @property
    def _time_constant(self) -> Estimate:
        """The stated one; if there is none, zero, within what the overtones could not show."""
        if self.chain.bandwidth is not None or not self.looks:
            return self.chain.time_constant
        unseen = self._limit / 2 * self._overtone_delay[0].error
        return Estimate(0.0, float(np.fmin(unseen, _HIDDEN_LAG / self._turning)))

    def _without(self, time_constant: float, stray: float) -> Spectrum:
        recorded = self.recorded
        orders = np.arange(1, recorded.phasors.shape[1] + 2)
        undo = 1 + 1j * orders * self._turning * time_constant
        phasors = recorded.phasors * undo[:-1]
        phasors[:, 0] -= 1j * self._turning * stray * recorded.drive
        # Most of what the harmonics leave belongs to the next one.
        return replace(recorded, phasors=phasors, remainder=recorded.remainder * abs(undo[-1]))

    def _as_suspected(self, suspicion: Suspicion) -> Spectrum:
        delay, stray = suspicion
        return self._without(
            self.chain.time_constant.value if delay is None else delay,
            self.chain.stray.value if stray is None else stray,
        )

    def _implied_stray(self, time_constant: float) -> float:
        """Return the capacitance that would leave the chip's fundamental in phase, in F."""
        first = self.recorded.phasors[0, 0] * (1 + 1j * self._turning * time_constant)
        return float(first.imag) / (self._turning * self.recorded.drive)

    def _is_shifted(self, time_constant: float) -> bool:
        """Tell whether the corrected fundamental is out of phase, beyond all errors."""
        first = self._without(time_constant, self.chain.stray.value).phasors[:, 0]
        quadrature, noise = estimate_of(first.imag)
        if math.isnan(noise):
            noise = _NOTABLE_PHASE * abs(first[0]) / self._limit
        delay_error = self.chain.time_constant.error
        if time_constant != self.chain.time_constant.value:
            delay_error = np.nan_to_num(self._overtone_delay[0].error) * self._limit / 2
        unsure = self._turning * math.hypot(
            delay_error * self.recorded.phasors[0, 0].real,
            self.chain.stray.error * self.recorded.drive,
        )
        return bool(abs(quadrature) > self._limit * noise + 2 * unsure)

    @cached_property
    def _overtone_delay(self) -> tuple[Estimate, int]:
        """The time constant that the overtones show, and how many agree on it; 0 if they do not."""
        overtones = self.recorded.phasors[:, 1:]
        orders = np.arange(2, overtones.shape[1] + 2)
        # Without a delay, the odd ones are real and the even ones imaginary.
        turned = overtones * np.where(orders % 2, 1, 1j)
        size, noise = estimate_of(turned.real)
        least = np.fmax(_CLEAR_OVERTONE * noise, _NEGLIGIBLE * abs(self.recorded.phasors[0, 0]))
        clear = (np.abs(size) > least) & np.all(turned.real * size > 0, axis=0)
        if not clear.any():
            return Estimate(math.nan, math.nan), 0
        each = -turned.imag[:, clear] / turned.real[:, clear] / (orders[clear] * self._turning)
        weights = (orders[clear] * size[clear] ** 2 / np.abs(turned[0, clear])) ** 2
        mean = estimate_of(each @ weights / weights.sum())
        values, errors = estimate_of(each)
        slack = 4 * np.nan_to_num(errors) + _POLE_TOLERANCE * abs(mean.value)
        return mean, int(clear.sum()) * bool(np.all(np.abs(values - mean.value) <= slack))

    def _betrayed_delay(self, is_shifted: bool) -> float | None:
        """Return the overtones' time constant, if it is credible and not the stated one."""
        (delay, error), agreeing = self._overtone_delay
        stated, stray = self.chain.time_constant, self.chain.stray.value
        if not (agreeing and delay > 0):
            return None
        if not abs(delay - stated.value) > self._limit * error + 2 * stated.error:
            return None
        # Any one overtone fits some delay, so the fundamental must bear it out.
        misses = [abs(self._implied_stray(one) - stray) for one in (delay, stated.value)]
        return float(delay) if agreeing > 1 or is_shifted or misses[0] < misses[1] else None

    def _matters(self, suspected: Spectrum) -> bool:
        turn = np.angle(suspected.phasors[0, 0] * self.chip.phasors[0, 0].conjugate())
        pairs = ((self.chip.thd, suspected.thd), (self.chip.swing, suspected.swing))
        return abs(turn) > _NOTABLE_PHASE or any(
            abs(other.value - value) > np.fmax(error / 2, _NEGLIGIBLE * value)
            for (value, error), other in pairs
        )


def chip_spectrum(trace: Trace, harmonics: int) -> Spectrum:
    """Return the harmonics of one period, without any chain that the trace states."""
    found, chain = spectrum(trace, harmonics), StatedChain.of(trace)
    frequency = 1 / (trace.edges[-1] - trace.edges[0])
    return Correction(found, chain, frequency).chip if chain.is_stated else found


def fundamental(trace: Trace) -> Estimate:
    """Return A_1 of one period, without any stated chain, and the error that averaging lowers."""
    value, error = estimate_of(np.abs(chip_spectrum(trace, 1).phasors[:, 0]))
    return Estimate(float(value), float(error))
