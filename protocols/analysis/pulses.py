"""The response to two equal pulses, and the paired-pulse ratio (R_2 - R_1) / (R_2 + R_1)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from protocols.analysis.noise import (
    SIGNIFICANCE,
    estimate_of,
    largest_shift,
    mean_and_replicas,
    noise_share,
    root_of,
    signal_power,
    systematic_share,
    widened,
)
from protocols.analysis.pulse_charges import Charges, PulseResponse, PulseTiming
from protocols.analysis.stated_chain import StatedChain, chain_alternatives
from protocols.arrays import Floats
from protocols.constants import ELEMENTARY_CHARGE
from protocols.errors import InputError
from protocols.observables import Observable
from protocols.signals import Piecewise
from protocols.stimulus import Stimulus
from protocols.trace import Estimate, Trace

# Smaller responses are rounding: a share of the pulse height, or of one electron.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Pulses:
    """The times in s at which each of two pulses rises and falls.

    `blanking` is the time after a rising edge that does not count towards the output charge, and
    `height` is in V.
    """

    first: tuple[float, float]
    second: tuple[float, float]
    blanking: float = 0.0
    height: float = 0.0

    @classmethod
    def of(cls, stimulus: Stimulus, blanking: float = 0.0) -> Self:
        """Return the timing of the two pulses in a stimulus."""
        drive, steps = stimulus.drive, []
        if isinstance(drive, Piecewise):
            steps = drive.times[1:][np.diff(drive.levels) != 0].tolist()
        if len(steps) != 4:
            raise InputError("A paired-pulse point needs a drive of exactly two square pulses.")
        height = float(drive.at(steps[0]) - drive.at(steps[0], before=True))
        return cls((steps[0], steps[1]), (steps[2], steps[3]), blanking, height)

    def ppr(self, trace: Trace) -> Estimate:
        """Return the ratio of how far the mean potentials move; NaN without potentials.

        The error is 0 beside a NaN where no repeat moved at all, as in blockade.
        """
        if Observable.POTENTIALS not in trace.batches:
            return Estimate(math.nan, math.nan)
        potentials = mean_and_replicas(trace, Observable.POTENTIALS)
        moves = [
            potentials[:, _edge(trace, fall) - 1] - potentials[:, _edge(trace, rise)]
            for rise, fall in (self.first, self.second)
        ]
        if np.abs(moves).max() <= _ROUNDING * np.abs(trace.drive).max():
            return Estimate(math.nan, 0.0)
        first, second = (signal_power(move, noise_share(trace)) for move in moves)
        # Dividing by the larger keeps the ratio finite when the other vanishes.
        sign, smaller, larger = (1, second, first) if first[0] >= second[0] else (-1, first, second)
        if not _is_clear(larger):
            return Estimate(math.nan, math.nan)
        ratio, error = root_of(smaller / larger)
        return Estimate(sign * (ratio - 1) / (ratio + 1), 2 * error / (ratio + 1) ** 2)

    def output_ppr(self, trace: Trace) -> Estimate:
        """Return the ratio of the charges that reach the output; NaN if none clearly does.

        Like that of `ppr`, its error is the part that averaging lowers.
        """
        return self._output_ratio(self.charges(trace))

    def charges(self, trace: Trace) -> Charges:
        """Return what the chip sends to the output, without the chain that the trace states."""
        chain = StatedChain.of(trace)
        return self._charges(trace, chain.time_constant.value, chain.stray.value)

    def output_estimates(self, trace: Trace) -> tuple[Estimate, Estimate, Estimate, Estimate]:
        """Return the output PPR, both charges and their sum, with errors that count everything."""

        def estimates(charges: Charges) -> list[Estimate]:
            stacks = (*charges.pulses, charges.pulses.sum(axis=0))
            return [self._output_ratio(charges), *map(estimate_of, stacks)]

        chain, share = StatedChain.of(trace), systematic_share(trace)
        charges = self.charges(trace)
        values, errors = np.transpose(estimates(charges))
        # Charge that is unexplained after a pulse may have moved from one pulse to the other.
        missing = math.sqrt(max(signal_power(charges.unexplained[:, np.newaxis])[0], 0.0))
        total = np.abs(charges.pulses[:, 0]).sum()
        shifts = [
            share * np.append(1.0, np.abs(values[1:])),
            missing * np.array([2 / total if total else 0.0, 1.0, 1.0, 2.0]),
        ]
        for sides in (
            chain_alternatives(chain.time_constant, chain.stray) if chain.is_stated else ()
        ):
            others = [np.transpose(estimates(self._charges(trace, *one)))[0] for one in sides]
            shifts.append(largest_shift(values, others) / 2)
        ratio, first, second, total = map(Estimate, *widened(Estimate(values, errors), *shifts))
        return ratio, first, second, total

    def _charges(self, trace: Trace, time_constant: float, stray: float) -> Charges:
        timing = PulseTiming((*self.first, *self.second), self.height, self.blanking)
        return PulseResponse(trace, timing, time_constant, stray).charges()

    def _output_ratio(self, charges: Charges) -> Estimate:
        first, second = np.abs(charges.pulses)
        rounding = 1e-9 * abs(charges.baseline[0]) * (self.first[1] - self.first[0])
        if max(first.max(), second.max()) <= max(_ROUNDING * ELEMENTARY_CHARGE, rounding):
            return Estimate(math.nan, 0.0)
        if not (_is_clear(first) or _is_clear(second)):
            return Estimate(math.nan, math.nan)
        return estimate_of((second - first) / (second + first))

    def trapped_charges(self, trace: Trace) -> Floats:
        """Return the stack of the charge in e that the first pulse left on each particle.

        It is taken at the end of the wait, relative to just before the first pulse.
        """
        charges = mean_and_replicas(trace, Observable.CHARGES)
        return charges[:, _edge(trace, self.second[0])] - charges[:, _edge(trace, self.first[0])]


def _edge(trace: Trace, time: float) -> int:
    return int(np.argmin(np.abs(trace.edges - time)))


def _is_clear(stack: Floats) -> bool:
    value, error = estimate_of(stack)
    return bool(np.all(stack > 0) and not value <= SIGNIFICANCE * error)
