"""Predict steady currents with every member of a twin."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from calibration.per_element.journal import Journal
from protocols.errors import InputError
from protocols.measurement import Mapper
from protocols.trace import Estimate
from twin.device import Twin
from twin.sensitivity import Circuit, Conditions, elements_of
from twin.sensitivity_prediction import MemberCurrents, prediction_walk, simulate_member

_POINTS_IN_A_TASK = 512
_MOST_PARTICLES = 1024
# The errors are known to hold for fits of about this size.
_CHECKED_PARTICLES = 36


def predict_currents(
    twin: Twin,
    conditions: Conditions,
    budget: float,
    mapper: Mapper,
    progress: Callable[[int, int], None] | None = None,
) -> Estimate:
    """Return the currents and their errors in A, for about `budget` nominal seconds at most."""
    if twin.network.field_matrices is not None or twin.network.particles > _MOST_PARTICLES:
        raise InputError(
            f"A prediction takes a twin of up to {_MOST_PARTICLES:,} particles without the field "
            "solver, such as a fitted one. Run a sweep on this one instead."
        )
    circuit, members = Circuit.of(twin.network), list(map(elements_of, twin.member_networks))
    walk = prediction_walk(circuit, conditions, len(members), budget)
    starts = range(0, len(conditions), _POINTS_IN_A_TASK)
    tasks = list(product(members, (conditions[at : at + _POINTS_IN_A_TASK] for at in starts)))

    def report(done: float) -> None:
        if progress is not None:
            progress(round(done), len(tasks))

    journal = Journal(mapper, twin.description.seed, report=report)
    parts = np.hstack(journal.map(partial(simulate_member, circuit, walk), tasks, cost=1))
    fit = twin.description.fit
    currents = MemberCurrents(*parts.reshape(2, len(members), -1))
    return currents.prediction(0.0 if fit is None else fit.error_scale)


def size_warnings(particles: int) -> list[str]:
    """Return the warning that a fit of so many particles needs, if any."""
    if particles <= _CHECKED_PARTICLES:
        return []
    return [
        f"With {particles:,} particles, the errors of this twin may be too small: on a simulated "
        "9 x 9 chip, only three quarters of new points lay within two errors. Check them against "
        "a fresh survey."
    ]


def doubts_about(twin: Twin, conditions: Conditions) -> list[list[str]]:
    """Return, for each point, the ways in which it lies far from the twin's data."""
    fit, names = twin.description.fit, twin.network.electrodes
    if fit is None:
        return [[] for _ in range(len(conditions))]
    rows = zip(*(part.tolist() for part in vars(conditions).values()), strict=True)
    return [
        fit.doubts(
            {
                name: (level, level)
                for name, level, off in zip(names, levels, floating, strict=True)
                if not off
            },
            temperature,
            names[output],
        )
        for levels, temperature, output, floating in rows
    ]
