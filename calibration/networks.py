"""Read the nominal elements off a twin's description, and write other values into it."""

from collections.abc import Mapping

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from twin.network import build_network
from twin.settings import NetworkSettings

JUNCTION = "junction_capacitance"
SUBSTRATE = "substrate_capacitance"
RESISTANCE = "resistance"
PLAIN = "plain_capacitance"

# What fixes the elements of a lattice or a scattered network, besides their positions.
_MATERIAL = (JUNCTION, RESISTANCE, "radius", "gap", "permittivity", "oxide_thickness")


def nominal_values(settings: NetworkSettings) -> dict[str, float]:
    """Return C_ij and C_i in F and R in ohm, before any scatter; for a graph, their means.

    A network with plain capacitors also gives the mean of those.
    """
    if settings.field_solver:
        raise InputError(
            "A twin with field_solver = true takes its capacitances from its geometry, so they "
            "cannot be fitted. Remove that key from the start file."
        )
    network = build_network(_without_scatter(settings))
    elements = {
        JUNCTION: network.capacitance,
        SUBSTRATE: network.substrate_capacitance,
        RESISTANCE: network.resistance,
    }
    if (plain := _plain_capacitances(settings)).any():
        elements[PLAIN] = plain
    return {name: float(f"{sizes.mean():.14g}") for name, sizes in elements.items()}


def with_values(settings: NetworkSettings, values: Mapping[str, float]) -> NetworkSettings:
    """Return a network with these nominal values; unequal elements keep their ratios."""
    changes: dict[str, object] = {name: values[name] for name in (JUNCTION, SUBSTRATE, RESISTANCE)}
    listed = np.array(settings.substrate_capacitance or ())
    if len(listed) > 1:
        changes[SUBSTRATE] = _with_mean(listed, values[SUBSTRATE])
    if settings.junctions is not None:
        graph = build_network(_without_scatter(settings))
        capacitances = _with_mean(graph.capacitance, values[JUNCTION])
        resistances = _with_mean(graph.resistance, values[RESISTANCE])
        changes["junctions"] = [
            junction.replace(capacitance=capacitance, resistance=resistance)
            for junction, capacitance, resistance in zip(
                settings.junctions, capacitances, resistances, strict=True
            )
        ]
    if settings.capacitors and PLAIN in values:
        sizes = _with_mean(_plain_capacitances(settings), values[PLAIN])
        pairs = zip(settings.capacitors, sizes, strict=True)
        changes["capacitors"] = [capacitor.replace(capacitance=size) for capacitor, size in pairs]
    return settings.replace(oxide_thickness=None, **changes)


def with_lattice(settings: NetworkSettings, size: int) -> NetworkSettings:
    """Return the same elements on a square lattice, with the electrodes in the same places."""
    shape, sites = settings.lattice_shape, settings.electrodes
    if shape is None or settings.capacitors:
        raise InputError(
            f"Other lattice sizes cannot stand in for {layout_of(settings)}"
            f"{' with capacitors' * (shape is not None)}; start from a plain lattice to try them."
        )
    if not isinstance(sites, Mapping):
        return settings.replace(lattice=size)
    moved = {
        name: [
            round((at / (edge - 1) if edge > 1 else 0.5) * (size - 1))
            for at, edge in zip(site, shape, strict=False)
        ]
        for name, site in sites.items()
    }
    return settings.replace(lattice=size, electrodes=moved)


def layout_of(settings: NetworkSettings) -> str:
    """Return a few words on the kind of a network, such as "a 5 x 5 lattice"."""
    if shape := settings.lattice_shape:
        return f"a {shape[0]} x {shape[1]} lattice"
    kind = "graph" if settings.scattered is None else "scattered network"
    return f"a {kind} of {settings.particles} particle{'s' * (settings.particles > 1)}"


def relaxation_time(settings: NetworkSettings, values: Mapping[str, float]) -> float:
    """Return the rough time N R C in which charge crosses a network with these values, in s."""
    network = build_network(_without_scatter(settings))
    # The mean R of a graph counts its open junctions too, which slow nothing down.
    resistance = values[RESISTANCE] * network.typical_resistance / network.resistance.mean()
    return float(resistance * values[JUNCTION] * settings.particles)


def _without_scatter(settings: NetworkSettings) -> NetworkSettings:
    """Return a graph without its disorder, or one particle with another network's elements."""
    if settings.junctions is not None:
        is_plain = settings.disorder is None and settings.spread is None
        return settings if is_plain else settings.replace(disorder=None, spread=None)
    values = {key: getattr(settings, key) for key in _MATERIAL}
    if settings.substrate_capacitance is not None:
        values[SUBSTRATE] = float(np.mean(settings.substrate_capacitance))
    return NetworkSettings(lattice=1, **values)


def _plain_capacitances(settings: NetworkSettings) -> Floats:
    return np.array([capacitor.capacitance for capacitor in settings.capacitors or ()], float)


def _with_mean(sizes: Floats, mean: float) -> Floats:
    return sizes * (mean / sizes.mean()) if sizes.any() else np.full(len(sizes), mean)
