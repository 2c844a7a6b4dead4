"""Cut a long recording into short excerpts, each of which is replayed like a point of its own.

A few mean currents over a recording of many swings would average away all that it shows, and its
replay could not be shortened to suit a budget. Excerpts solve both.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from protocols.arrays import Floats
from protocols.measurement import Point
from protocols.signals import Constant, Piecewise, Signal, Sinusoid
from protocols.stimulus import Stimulus

# A swing takes a voltage from one end of its range to the other. A recording with more is cut.
_MOST_SWINGS = 12.0
_SWINGS_IN_AN_EXCERPT = 1.0
_FEWEST_SAMPLES = 8
# In s. A network forgets within microseconds, so a longer excerpt hardly depends on its past.
_SHORTEST_EXCERPT = 1e-4
# In time constants of the amplifier, after which it has forgotten all but 0.03 % of its past.
_AMPLIFIER_MEMORY = 8.0


class Excerpt(NamedTuple):
    """Sample numbers: the replay begins at `lead`, and is read from `first` up to `end`."""

    lead: int
    first: int
    end: int


def find_excerpts(point: Point, bandwidth: float | None) -> list[Excerpt]:
    """Return the excerpts that cover a long recording; none if it is best replayed whole."""
    stimulus = point.stimulus
    samples = len(stimulus.edges) - 1
    if samples < 2 * _FEWEST_SAMPLES or len(point.trace.drive) != samples:
        return []
    edges, swings = stimulus.grid, count_swings(stimulus)
    if swings <= _MOST_SWINGS:
        return []
    memory = _AMPLIFIER_MEMORY / (2 * math.pi * bandwidth) if bandwidth else 0.0
    count = int(min(swings / _SWINGS_IN_AN_EXCERPT, samples / _FEWEST_SAMPLES))
    if stimulus.cycle_time / count < _SHORTEST_EXCERPT:
        return []
    found = []
    for first, end in pairwise(np.linspace(0, samples, count + 1).astype(int).tolist()):
        lead = int(np.searchsorted(edges, edges[first] - memory)) - math.ceil((end - first) / 8)
        # What came before the start of a repeated cycle was not recorded with it.
        if lead >= 0 or not stimulus.periodic:
            found.append(Excerpt(max(lead, 0), first, end))
    return found


def count_swings(stimulus: Stimulus) -> float:
    """Return how often the busiest electrode crosses the range of the widest one, in a cycle."""
    widest = max(float(np.ptp(signal.extremes())) for signal in stimulus.voltages)
    if not widest:
        return 0.0
    return max(_travel(signal, stimulus.cycle_time) for signal in stimulus.voltages) / widest


def cut(point: Point, excerpt: Excerpt) -> Point:
    """Return an excerpt with its lead-in as a single shot whose time starts at zero."""
    trace, samples = point.trace, slice(excerpt.lead, excerpt.end)
    edges = np.array(point.stimulus.edges[excerpt.lead : excerpt.end + 1])
    voltages = tuple(_between(signal, edges[0], edges[-1]) for signal in point.stimulus.voltages)
    stimulus = point.stimulus.replace(
        voltages=voltages,
        edges=tuple(edges - edges[0]),
        periodic=False,
        cycles=1,
        settle_cycles=None,
    )
    batches = {name: values[:, samples] for name, values in trace.batches.items()}
    trace = replace(
        trace,
        edges=stimulus.grid,
        drive=trace.drive[samples],
        batches=batches,
        resolution=trace.resolution * point.stimulus.cycle_time / stimulus.cycle_time,
    )
    return replace(point, stimulus=stimulus, trace=trace)


def _travel(signal: Signal, duration: float) -> float:
    """Return the sum of all changes of a voltage, in V."""
    if isinstance(signal, Sinusoid):
        return 4 * abs(signal.amplitude) * signal.frequency * duration
    return float(np.abs(np.diff(signal.levels)).sum()) if isinstance(signal, Piecewise) else 0.0


def _between(signal: Signal, start: float, stop: float) -> Signal:
    if isinstance(signal, Constant):
        return signal
    if isinstance(signal, Sinusoid):
        return replace(signal, phase=signal.phase + 2 * math.pi * signal.frequency * start)
    first, last = np.searchsorted(signal.times, [start, stop], side="right")
    times: Floats = np.unique([start, *signal.times[first:last], stop])
    return Piecewise(times - start, signal.at(times), signal.interpolation)
