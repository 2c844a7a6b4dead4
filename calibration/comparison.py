"""Replay data on one twin, and judge the result."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calibration.data import Data, Observation
from calibration.parameters import GAIN, OFFSET, STRAY
from calibration.readings import ReplayedPoint, freedom_of, with_current
from calibration.trial import replayed
from calibration.verdict import Match, Verdict, judge
from protocols.measurement import Goal, Request, measure
from protocols.stimulus import Observable
from protocols.trace import Estimate, Trace
from twin.device import Twin

MOST_POINTS = 5000
"""Of each record; the points of a longer one are thinned."""

_REPEATS = 16
# The twin's error, relative to the data's, at which it stops averaging.
_PRECISION = 0.5
_BLUNT = 4.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """Data, the twin's answer at each point, and the verdict."""

    data: Data
    twin: Twin
    matches: Sequence[Match]
    verdict: Verdict

    @property
    def warnings(self) -> list[str]:
        """What limits the comparison, whatever its verdict."""
        warnings = [*self.data.warnings, *self.twin.network.warnings()]
        for match in self.matches:
            warnings += match.observation.point.trace.warnings + match.point.trace.warnings
            if match.observation.probe.stimulus.temperature is None:
                warnings.append(
                    f"{self.data.names[match.observation.source]} states no "
                    f"temperature, so {match.point.trace.temperature:g} K is used."
                )
        ratios = np.concatenate(
            [(each.variance / each.observation.variance)[each.is_telling] for each in self.matches]
        )
        if not ratios.size:
            warnings.append("Neither the data nor the twin show any current, which tests little.")
        elif np.median(ratios) > _BLUNT:
            warnings.append(
                f"The twin's Monte Carlo error is {math.sqrt(np.median(ratios)):.2g} times the "
                "error of the data, so a small mismatch would go unseen. Raise the budget."
            )
        return list(dict.fromkeys(warnings))


def compare_data(
    data: Data,
    twin: Twin,
    setup: Mapping[str, float],
    budget: float,
    tick: Callable[[], None],
) -> Comparison:
    """Replay every observation in order, spending at most about `budget` seconds.

    `setup` may give the electron temperature, the offset, the stray capacitance and a gain factor.
    """
    matches = []
    for number, observation in enumerate(data.observations):
        share = max(budget, 0.0) / (len(data.observations) - number)
        matches.append(_match(observation, twin, setup, share))
        budget -= matches[-1].point.trace.cost
        tick()
    return Comparison(data, twin, matches, judge(matches))


def _match(
    observation: Observation, twin: Twin, setup: Mapping[str, float], budget: float
) -> Match:
    probe = observation.probe
    own_temperature = twin.description.temperature
    stimulus = replayed(probe, setup, own_temperature, -1, observation.source, observation.number)
    stimulus = stimulus.replace(repeats=_REPEATS)
    if not probe.is_transient:
        stimulus = stimulus.replace(cycles=1)
    statistic = partial(_relative_error, observation, setup)
    goal = Goal(statistic, _PRECISION, budget, grow="repeats" if probe.is_transient else "cycles")
    point = measure(twin, Request(stimulus, observation.point.labels, goal))
    trace = _as_recorded(probe, setup, point.trace)
    # The analysis groups points by the temperature that was asked for.
    asked = stimulus.replace(temperature=observation.point.stimulus.temperature)
    point = replace(point, stimulus=asked, trace=trace, reached=None)
    return Match(observation, point, *probe.read_simulation(trace), freedom_of(trace))


def _relative_error(observation: Observation, setup: Mapping[str, float], trace: Trace) -> Estimate:
    probe = observation.probe
    variance = probe.read_simulation(_as_recorded(probe, setup, trace))[1]
    return Estimate(1.0, math.sqrt(np.mean(variance / observation.variance)))


def _as_recorded(probe: ReplayedPoint, setup: Mapping[str, float], trace: Trace) -> Trace:
    """Return a twin's trace as the signal chain would have passed it on."""
    stray = setup.get(STRAY, probe.chain.stray_capacitance)
    chain = probe.chain.replace(offset=0.0, stray_capacitance=stray)
    current = setup.get(GAIN, 1.0) * chain.respond(
        probe.stimulus, trace.batches[Observable.CURRENT]
    )
    current += setup.get(OFFSET, probe.chain.offset)
    return with_current(trace, np.clip(current, -chain.largest_current, chain.largest_current))
