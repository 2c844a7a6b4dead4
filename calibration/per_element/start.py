"""Fit the uniform twin, and find the common sizes of the elements from which the search starts."""

from dataclasses import replace
from itertools import product

import numpy as np

from calibration.per_element.descent import Schedule, descend
from calibration.per_element.model import Model
from calibration.per_element.points import Points
from protocols.arrays import Floats
from twin.sensitivity import Walk, respond

_SCANNED_POINTS = 96
# Factors on all capacitances, and further ones on those to the substrate.
_SCANNED_FACTORS = tuple(product(2.0 ** np.arange(-4, 4.1, 0.5), (1.0, 5.0)))
_UNIFORM = Schedule(rounds=30, hops=8, rate=(0.6, 0.1))
_BLIND = Schedule(rounds=60, hops=6, rate=(0.4, 0.08), stiffness=(4.0, 2.0), blind=True)


def first_fit(model: Model, points: Points, blind: bool, generator: np.random.Generator) -> Floats:
    """Return the elements of the best three-parameter twin, or of the best `blind` one.

    A blind fit averages over random offset charges, so that it finds the sizes of the capacitances
    and the rough resistances without meeting a local minimum.
    """
    centre = _scan(model, points.sample(_SCANNED_POINTS, generator), blind, generator)
    prior = replace(model.prior, centre=centre, is_uniform=not blind)
    return descend(model.circuit, prior, points, centre, _BLIND if blind else _UNIFORM, generator)


def first_fit_cost(model: Model, points: Points) -> float:
    """Return the nominal seconds of `first_fit`."""
    one_point = _scan_walk(model).cost(model.circuit, points.conditions)
    return len(_SCANNED_FACTORS) * _SCANNED_POINTS * one_point + _BLIND.cost(model.circuit, points)


def _scan_walk(model: Model) -> Walk:
    return Walk(5 * model.circuit.junctions + 50, model.circuit.junctions + 10)


def _scan(model: Model, points: Points, blind: bool, generator: np.random.Generator) -> Floats:
    """Try capacitances of many sizes; the resistance that suits each follows from its currents."""
    circuit, trials = model.circuit, []
    measured = points.current / points.scale
    # A blind fit finds the share of the substrate by itself.
    for factor, substrate in _SCANNED_FACTORS[:: 2 if blind else 1]:
        elements = model.prior.centre + np.log(substrate) * model.prior.kinds[2]
        elements[circuit.capacitances] += np.log(factor)
        walk = _scan_walk(model)._replace(walkers=4 if blind else 2)
        blur = generator.random((len(points), 4, circuit.particles)) if blind else None
        found = respond(circuit, elements, points.conditions, walk, generator, extra_offsets=blur)
        simulated = found.current.mean(axis=1) / points.scale
        if (size := np.linalg.norm(simulated)) > 0:
            elements[circuit.resistances] += np.log(size / (np.linalg.norm(measured) or size))
            # Of equally good trials, the one nearest to the start wins.
            distance = np.hypot(np.log(factor), np.log(substrate))
            likeness = simulated @ measured / size / (np.linalg.norm(measured) or 1.0)
            trials.append((likeness - 0.01 * distance, elements))
    return max(trials, key=lambda trial: trial[0], default=(0.0, model.prior.centre))[1]
