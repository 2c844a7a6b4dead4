"""A picture of a network and its electrostatics."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.sparse import coo_array, csgraph

from protocols.arrays import Floats
from protocols.plots.style import COLOURS, new_figure
from protocols.stimulus import ELECTRODES, INPUT, OUTPUT
from twin.device import Twin
from twin.network import Network

_MOST_NAMED_PARTICLES = 20


def network_figure(twin: Twin) -> Figure:
    """Return the network with its thresholds, C, the coupling and its singular values."""
    electrostatics = twin.electrostatics
    figure, ((layout, matrix), (coupling, spectrum)) = new_figure(2, 2, size=(11, 8.5))
    _draw_layout(layout, twin.network, electrostatics.thresholds)
    _draw_matrix(matrix, np.abs(electrostatics.capacitance) / 1e-18, "|C| (aF)")
    matrix.set(title="Capacitance matrix", xlabel="Particle")
    _draw_matrix(coupling, electrostatics.coupling, "Potential per electrode voltage")
    coupling.set(title="Coupling matrix", xlabel="Electrode")
    coupling.set_xticks(range(len(ELECTRODES)), ELECTRODES)
    values = electrostatics.singular_values
    spectrum.bar(np.arange(1, len(values) + 1), values)
    spectrum.set(title="Singular values of the coupling", xlabel="Rank", ylabel="Normalised value")
    spectrum.locator_params(axis="x", integer=True)
    return figure


def _draw_matrix(axes: Any, values: Floats, label: str) -> None:
    largest = float(values.max()) or 1.0
    shown = np.ma.masked_less_equal(values, 0)
    norm = LogNorm(largest * 1e-3, largest)
    image = axes.imshow(shown, norm=norm, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label=label)
    axes.set_ylabel("Particle")
    axes.locator_params(integer=True)
    axes.grid(False)


def _draw_layout(axes: Any, network: Network, thresholds: Floats) -> None:
    count = network.particles
    places = _graph_places(network) if network.positions is None else _lattice_places(network)
    size = min(400, 12_000 / count)
    widths = min(2.5, size / 30 + 0.3) * np.sqrt(network.resistance.min() / network.resistance)
    axes.add_collection(LineCollection(list(places[network.ends]), colors="0.5", linewidths=widths))
    dots = axes.scatter(*places[:count].T, s=size, c=thresholds * 1e3, cmap="cividis", zorder=2)
    axes.figure.colorbar(dots, ax=axes, label="Threshold (mV)")
    for node in np.unique(network.ends[network.ends >= count]):
        colour = {INPUT: COLOURS[0], OUTPUT: COLOURS[1]}.get(node - count, "0.35")
        box = {"boxstyle": "square", "facecolor": colour, "edgecolor": "none"}
        name = ELECTRODES[node - count]
        axes.text(*places[node], name, color="white", ha="center", va="center", bbox=box)
    if network.positions is None and count <= _MOST_NAMED_PARTICLES:
        for particle, place in enumerate(places[:count]):
            axes.annotate(f"p{particle}", place, (10, 10), textcoords="offset points")
    axes.set_title("Network (thinner lines: higher resistance)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    axes.set_axis_off()


def _lattice_places(network: Network) -> Floats:
    particles = np.asarray(network.positions)
    outward = np.array([(0, -1), (-1, -1), (1, -1), (-1, 0), (1, 0), (-1, 1), (1, 1), (0, 1)])
    touched = particles[network.ends[-len(ELECTRODES) :, 0]]
    return np.vstack([particles, touched + outward * max(0.8, particles.max() / 10)])


def _graph_places(network: Network) -> Floats:
    """Return places whose distances follow those along the junctions (classical scaling)."""
    nodes = network.particles + len(ELECTRODES)
    used = np.union1d(network.ends, np.arange(network.particles))
    links = coo_array((np.ones(len(network.ends)), tuple(network.ends.T)), shape=(nodes, nodes))
    # Distances to a few landmarks are enough, and keep large graphs quick.
    landmarks = used[:: max(1, len(used) // 50)]
    hops = csgraph.shortest_path(links.tocsr(), directed=False, unweighted=True, indices=landmarks)
    squared = np.minimum(hops, hops[np.isfinite(hops)].max() + 1)[:, used].T ** 2
    squared -= squared.mean(axis=0)
    squared -= squared.mean(axis=1, keepdims=True)
    axes, strengths, _ = np.linalg.svd(squared, full_matrices=False)
    places = np.zeros((nodes, 2))
    places[used] = axes[:, :2] * np.sqrt(strengths[:2])
    # Nodes with the same neighbours would hide each other.
    scatter = 0.3 * np.ptp(places) / np.sqrt(len(used))
    return places + scatter * np.random.default_rng(0).uniform(-1, 1, places.shape)
