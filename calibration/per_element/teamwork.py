"""Fit the members' mean, where no single network explains the data.

A network that is not laid out like the chip cannot follow every feature of its currents, and hides
that behind a weaker blockade, which spoils it at higher voltages. The mean of several networks can
follow more. So each member in turn takes up what the mean still misses, and keeps its own quirks.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from calibration.per_element.descent import BATCH, Schedule, descend
from calibration.per_element.journal import Journal
from calibration.per_element.model import Model
from calibration.per_element.points import Points
from protocols.arrays import Floats
from twin.sensitivity import Walk
from twin.sensitivity_prediction import simulate_member

_PASS = Schedule(rounds=30, hops=24, rate=(0.45, 0.1), stiffness=(0.5, 0.5))
_FEWEST_HOPS, _FEWEST_PASSES = 5, 4
# The members' currents become targets, so their walks are this many times those of a descent.
_LONGER = 1.5


def fit_mean(
    model: Model,
    points: Points,
    members: Floats,
    budget: float,
    journal: Journal,
    generator: np.random.Generator,
) -> Floats:
    """Return members whose mean suits the points better, for `budget` nominal seconds."""
    circuit, anchors = model.circuit, members
    count = min(len(points), BATCH * _PASS.rounds)

    def plan(hops: float) -> tuple[Schedule, Walk, float, float]:
        schedule = _PASS._replace(hops=hops)
        short = schedule.walk(circuit)
        walk = Walk(int(_LONGER * short.hops), 3 * short.settling)
        simulating = count * walk.cost(circuit, points.conditions)
        return schedule, walk, simulating, schedule.cost(circuit, points)

    affordable = budget / (len(members) * sum(plan(_PASS.hops)[2:]))
    hops = max(_PASS.hops * min(affordable / _FEWEST_PASSES, 1), _FEWEST_HOPS)
    schedule, walk, simulating, descending = plan(hops)
    for _ in range(max(round(budget / (len(members) * (simulating + descending))), 1)):
        some = points.sample(count, generator)
        tasks = [(member, some.conditions) for member in members]
        found = journal.map(partial(simulate_member, circuit, walk), tasks, simulating)
        currents = np.array(found)[:, 0]
        targets = currents + some.current - currents.mean(axis=0)
        work = partial(_take_up, model, some, schedule)
        members = np.array(
            journal.map(work, list(zip(members, anchors, targets, strict=True)), descending)
        )
    return members


def _take_up(
    model: Model,
    points: Points,
    schedule: Schedule,
    task: tuple[Floats, Floats, Floats],
    generator: np.random.Generator,
) -> Floats:
    start, anchor, target = task
    prior, points = replace(model.prior, centre=anchor), replace(points, current=target)
    return descend(model.circuit, prior, points, start, schedule, generator)
