"""What the chip itself sends to the output during each of two pulses.

The record also holds a baseline that may drift, a charge C dU at every edge from the stray
capacitance, and the delay of the amplifier.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocols.analysis.noise import chance_limit, estimate_of, mean_and_replicas
from protocols.arrays import Floats
from protocols.observables import Observable
from protocols.trace import Trace

Samples = NDArray[np.bool_]

EDGE_SHARE = 0.25
"""The response to a falling edge is collected for this share of the counted part of a pulse."""

# The output is at rest if it is within its noise, or this share of the pulses, of its baseline.
_AT_REST = 0.03
# The chip's current is taken as constant over so many time constants of the amplifier.
_UNRESOLVED = 2.0


class PulseTiming(NamedTuple):
    """The times in s of the four edges, the height in V, and the blanking after a rise in s."""

    edges: tuple[float, float, float, float]
    height: float
    blanking: float


class Charges(NamedTuple):
    """Stacks of what `PulseResponse` finds; in C and A, or in V s and V if a voltage was read.

    Attributes
    ----------
    pulses
        The integral above the baseline during each pulse; shape (2, 1 + batches).
    baseline
        The level before the first pulse.
    after
        All charge after the second pulse, without the stated chain.
    unexplained
        The part of it that was not accounted for, by which each of `pulses` may be wrong.
    """

    pulses: Floats
    baseline: Floats
    after: Floats
    unexplained: Floats


@dataclass(frozen=True, eq=False)
class PulseResponse:
    """A trace of two pulses, behind a time constant in s and a stray capacitance in F."""

    trace: Trace
    timing: PulseTiming
    time_constant: float = 0.0
    stray: float = 0.0

    def charges(self) -> Charges:
        """Return the response to each pulse, corrected as far as the samples allow."""
        rise, fall, _, last_fall = self.timing.edges
        recorded = mean_and_replicas(self.trace)
        lead = self._between(-math.inf, rise)
        baseline = self._integral(recorded, lead) / (self._widths[lead].sum() or math.inf)
        values = self._without_chain(recorded - baseline[:, np.newaxis])
        after = self._integral(values, self._after(0.0)[1])
        # A device that counts electrons has no leads, and a floating output is slow by itself.
        if self.trace.resolution or self.trace.quantity is not Observable.CURRENT:
            return Charges(self._in_pulses(values), baseline, after, np.zeros_like(after))
        blanking = self.timing.blanking
        reach = blanking + EDGE_SHARE * (fall - rise - blanking)
        if self._has_edge(last_fall + blanking) and self._after(reach)[1].any():
            pulses, unexplained = self._with_falling_edges(values, reach)
        else:
            pulses, unexplained = self._from_coarse_samples(values)
        return Charges(pulses, baseline, after, unexplained)

    def _with_falling_edges(self, values: Floats, reach: float) -> tuple[Floats, Floats]:
        """Count each falling edge with its pulse, above a line through the samples at rest.

        Leads and amplifier conserve charge: what a rising edge adds or holds back, the falling
        one gives back. That needs no statement, but the output must come to rest soon after.
        """
        rise, fall, second_rise, last_fall = self.timing.edges
        late = self._after(reach)
        lead, later = self._between(-math.inf, rise), self._after(2 * reach - self.timing.blanking)
        # The last trace of an edge would tilt the line, so it starts later if it can.
        level = self._without_line(values, lead | (later if later[1].any() else late).any(axis=0))
        if not self._is_at_rest(level, lead | late.any(axis=0), self._in_pulses(level)):
            return self._in_pulses(values), self._integral(values, self._after(0.0)[1])
        edges = self._after(self.timing.blanking) & ~late
        pulses = self._in_pulses(level) + [self._integral(level, one) for one in edges]
        # After a short wait, the first falling edge reaches into the second pulse.
        overlap = min(max(second_rise - fall, self.timing.blanking), reach)
        beyond = self._between(last_fall + overlap, last_fall + 2 * reach - self.timing.blanking)
        return pulses, self._integral(level, beyond)

    def _from_coarse_samples(self, values: Floats) -> tuple[Floats, Floats]:
        """Take out a drift, if the wait and the tail show one that edges cannot explain."""
        after, pulses = self._after(0.0), self._in_pulses(values)
        waiting, tail = (self._integral(values, one) for one in after)
        scale = float(np.abs(pulses[:, 0]).mean())
        if not self._differs(waiting - tail, scale):
            # Equal charges after both pulses come from the edges; blanking leaves out their start.
            seen = self.timing.blanking / self.time_constant if self.time_constant > 0 else 0.0
            return pulses, tail * math.exp(-seen)
        rest = self._between(-math.inf, self.timing.edges[0]) | after[0] | after[1]
        level = self._without_line(values, rest)
        sloped = self._in_pulses(level)
        if self._is_at_rest(level, rest, sloped, tolerance=1e-4):
            return sloped, self._integral(level, after[1])
        return pulses, tail

    def _without_chain(self, values: Floats) -> Floats:
        """Return the chip's current, from a recorded one above its baseline."""
        if not (self.time_constant or self.stray):
            return values
        edges, tau = self.trace.edges, self.time_constant
        steps = edges[[self._edge(time) for time in self.timing.edges]]

        def risen(starts: Floats) -> Floats:
            """The amplifier's response to a unit step at each start, at each sample edge."""
            since = np.maximum(edges - starts[:, np.newaxis], 0.0)
            return -np.expm1(-since / tau) if tau > 0 else (since > 0).astype(float)

        jumps = self.stray * self.timing.height * np.array([1.0, -1.0, 1.0, -1.0])
        values = values - np.diff(jumps @ risen(steps)) / self._widths
        if tau <= 0:
            return values
        bounds = self._resolved_bounds(steps)
        elapsed = np.diff(np.maximum(edges - bounds[:, np.newaxis], 0.0)) / self._widths
        delayed = elapsed - tau * np.diff(risen(bounds)) / self._widths
        ideal, recorded = -np.diff(elapsed, axis=0), -np.diff(delayed, axis=0)
        weights = np.sqrt(self._widths)
        levels = (values * weights) @ np.linalg.pinv(recorded * weights)
        return values + levels @ (ideal - recorded)

    def _resolved_bounds(self, steps: Floats) -> Floats:
        """Return sample edges, with all steps among them, that the amplifier can tell apart."""
        edges, least = self.trace.edges, _UNRESOLVED * self.time_constant
        fixed, bounds = np.array([*steps, edges[-1]]), [edges[0]]
        for edge in edges[1:]:
            following = fixed[fixed >= edge][0]
            if edge == following or min(edge - bounds[-1], following - edge) >= least:
                bounds.append(edge)
        return np.array(bounds)

    def _without_line(self, values: Floats, rest: Samples) -> Floats:
        time = (self.trace.time - self.trace.edges[0]) / np.ptp(self.trace.edges)
        basis, weights = np.array([np.ones_like(time), time]), np.sqrt(self._widths[rest])
        return (
            values - (values[:, rest] * weights) @ np.linalg.pinv(basis[:, rest] * weights) @ basis
        )

    def _is_at_rest(
        self, level: Floats, rest: Samples, pulses: Floats, tolerance: float = _AT_REST
    ) -> bool:
        rise, fall, *_ = self.timing.edges
        current = float(np.abs(pulses[:, 0]).mean()) / (fall - rise - self.timing.blanking)
        return not self._differs(level[:, rest], current, tolerance)

    def _differs(self, stack: Floats, scale: float, tolerance: float = 1e-4) -> bool:
        """Tell whether any entry of a stack is clear of its noise, and of a share of a scale."""
        value, error = estimate_of(stack)
        limit = chance_limit(len(self.trace.weights), np.size(value))
        # One shot does not show its noise.
        noise = np.nan_to_num(limit * error, nan=2 * _AT_REST * scale)
        return bool(np.any(np.abs(value) > noise + tolerance * scale))

    def _in_pulses(self, values: Floats) -> Floats:
        edges, blanking = self.timing.edges, self.timing.blanking
        spans = [self._between(edges[rise] + blanking, edges[rise + 1]) for rise in (0, 2)]
        return np.array([self._integral(values, span) for span in spans])

    def _after(self, delay: float) -> Samples:
        """Return the samples of the wait and of the tail, from so long after their start."""
        _, fall, second_rise, last_fall = self.timing.edges
        starts = self.trace.edges[:-1] + 1e-6 * self._widths
        stages = [self._between(fall, second_rise), self._between(last_fall, math.inf)]
        return np.array(stages) & (starts >= np.array([[fall], [last_fall]]) + delay)

    def _between(self, start: float, stop: float) -> Samples:
        rows = np.arange(len(self._widths))
        return (rows >= self._edge(start)) & (rows < self._edge(stop))

    def _edge(self, time: float) -> int:
        edges = self.trace.edges
        return int(np.argmin(np.abs(edges - np.clip(time, edges[0], edges[-1]))))

    def _has_edge(self, time: float) -> bool:
        return abs(self.trace.edges[self._edge(time)] - time) <= 1e-9 * self.trace.edges[-1]

    def _integral(self, values: Floats, samples: Samples) -> Floats:
        return np.sum((values * self._widths)[:, samples], axis=1)

    @cached_property
    def _widths(self) -> Floats:
        return np.diff(self.trace.edges)
