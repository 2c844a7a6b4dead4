"""Read C_ij, C_i and R off a twin's description, and write other values into it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from protocols.errors import InputError
from twin.network import build_network
from twin.settings import NetworkSettings

JUNCTION = "junction_capacitance"
SUBSTRATE = "substrate_capacitance"
RESISTANCE = "resistance"


def nominal_values(settings: NetworkSettings) -> dict[str, float]:
    """Return C_ij and C_i in F and R in ohm, before any random scatter; for a graph, the means."""
    if settings.field_solver:
        raise InputError(
            "A twin with field_solver = true takes its capacitances from its geometry, so they "
            "cannot be fitted. Remove that key from the start file."
        )
    network = build_network(settings.replace(disorder=None, spread=None))
    arrays = (network.capacitance, network.substrate_capacitance, network.resistance)
    means = (float(f"{array.mean():.14g}") for array in arrays)
    return dict(zip((JUNCTION, SUBSTRATE, RESISTANCE), means, strict=True))


def with_values(settings: NetworkSettings, values: Mapping[str, float]) -> NetworkSettings:
    """Return a network with these nominal values; unequal elements keep their ratios."""
    changes: dict[str, Any] = {name: values[name] for name in (JUNCTION, SUBSTRATE, RESISTANCE)}
    listed = np.array(settings.substrate_capacitance or ())
    if len(listed) > 1 and listed.any():
        changes[SUBSTRATE] = listed * values[SUBSTRATE] / listed.mean()
    if settings.junctions is not None:
        graph = build_network(settings.replace(disorder=None, spread=None))
        capacitances = graph.capacitance * values[JUNCTION] / (graph.capacitance.mean() or 1.0)
        resistances = graph.resistance * values[RESISTANCE] / graph.resistance.mean()
        changes["junctions"] = [
            junction.replace(capacitance=capacitance, resistance=resistance)
            for junction, capacitance, resistance in zip(
                settings.junctions, capacitances, resistances, strict=True
            )
        ]
    return settings.replace(oxide_thickness=None, **changes)
