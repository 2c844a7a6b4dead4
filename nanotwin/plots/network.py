"""A picture of a network and its electrostatics."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.sparse import coo_array, csgraph

from protocols.arrays import Floats
from protocols.electrodes import PAPER_INPUT, PAPER_OUTPUT
from protocols.plots.style import COLOURS, literal, new_figure
from twin.device import Twin
from twin.layout import Indices
from twin.network import Network

_MOST_NAMED_PARTICLES = 20
_MOST_PIXELS_OF_A_MATRIX = 512
_THINNEST_LINE = 0.3
_DIRECTIONS_TRIED = 16
_CAPACITOR_COLOUR = COLOURS[2]


def network_figure(twin: Twin) -> Figure:
    """Return the network with its thresholds, C, the coupling and its singular values."""
    electrostatics, names = twin.electrostatics, twin.network.electrodes
    figure, ((layout, matrix), (coupling, spectrum)) = new_figure(2, 2, size=(11, 8.5))
    _draw_layout(layout, twin.network, electrostatics.thresholds)
    _draw_matrix(matrix, np.abs(electrostatics.capacitance) / 1e-18, "|C| (aF)")
    matrix.set(title="Capacitance matrix", xlabel="Particle")
    _draw_matrix(coupling, electrostatics.coupling, "Potential per electrode voltage")
    coupling.set(title="Coupling matrix", xlabel="Electrode")
    coupling.set_xticks(
        range(len(names)),
        list(map(literal, names)),
        rotation=90 if len(names) * max(map(len, names)) > 32 else 0,
        fontsize=min(10, 300 / len(names)),
    )
    values = electrostatics.singular_values
    spectrum.bar(np.arange(1, len(values) + 1), values)
    spectrum.set(title="Singular values of the coupling", xlabel="Rank", ylabel="Normalised value")
    spectrum.locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure


def node_places(network: Network) -> Floats:
    """Return (x, y) at which to draw each node; NaN for an electrode that joins nothing."""
    links = np.vstack([network.ends, network.capacitor_ends])
    if network.positions is None:
        return _graph_places(network, links)
    particles, count = network.positions, network.particles
    spacing = _spacing(network, particles)
    length = max(0.9 * spacing, np.ptp(particles, axis=0).max() / 9)
    turns = np.exp(2j * np.pi * np.arange(_DIRECTIONS_TRIED) / _DIRECTIONS_TRIED)
    steps = length * np.column_stack([turns.real, turns.imag])
    places = np.vstack([particles, np.full((len(network.electrodes), 2), np.nan)])
    for node in range(count, len(places)):
        joined = links[(links == node).any(axis=1)].min(axis=1)
        if (joined < count).any():
            # It goes where it is least crowded by what has been drawn so far.
            tries = particles[joined[joined < count]].mean(axis=0) + steps
            distances = np.linalg.norm(tries[:, np.newaxis] - places, axis=2)
            crowding = np.nansum((distances / spacing + 0.1) ** -4, axis=1)
            places[node] = tries[np.argmin(crowding)]
    return places


def _spacing(network: Network, particles: Floats) -> float:
    """Return the usual distance between joined particles."""
    first, second = network.ends[network.ends.max(axis=1) < network.particles].T
    lengths = np.linalg.norm(particles[first] - particles[second], axis=1)
    return float(np.median(lengths)) or 1.0 if len(lengths) else 1.0


def _draw_matrix(axes: Axes, values: Floats, label: str) -> None:
    rows, columns = values.shape
    # The picture has no more pixels than this, and colouring millions of entries takes seconds.
    for axis, size in enumerate(values.shape):
        starts = np.arange(0, size, -(-size // _MOST_PIXELS_OF_A_MATRIX))
        values = np.maximum.reduceat(values, starts, axis=axis)
    largest = float(values.max()) or 1.0
    image = axes.imshow(
        np.ma.masked_less_equal(values, 0),
        norm=LogNorm(largest * 1e-3, largest),
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, columns - 0.5, rows - 0.5, -0.5),
    )
    axes.figure.colorbar(image, ax=axes, label=label)
    axes.set_ylabel("Particle")
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.grid(False)


def _draw_layout(axes: Axes, network: Network, thresholds: Floats) -> None:
    count, places = network.particles, node_places(network)
    size = min(400, 10_000 / count)
    widest = min(2.5, size / 30 + 0.3)
    widths = widest * np.sqrt(network.resistance.min() / network.resistance)
    junctions = list(places[network.ends])
    axes.add_collection(
        LineCollection(junctions, colors="0.5", linewidths=widths.clip(min=_THINNEST_LINE))
    )
    capacitors = list(places[network.capacitor_ends])
    axes.add_collection(LineCollection(capacitors, colors=_CAPACITOR_COLOUR, linestyles="dashed"))
    x, y = places[:count].T
    dots = axes.scatter(x, y, s=size, c=thresholds * 1e3, cmap="cividis", zorder=2)
    axes.figure.colorbar(dots, ax=axes, label="Threshold (mV)")
    notes = ["Thinner lines: higher resistance." + " Dashed: capacitors." * bool(capacitors)]
    loose = []
    for name, place in zip(network.electrodes, places[count:], strict=True):
        if np.isnan(place[0]):
            loose += [name] * (name != network.gate)
            continue
        colour = {PAPER_INPUT: COLOURS[0], PAPER_OUTPUT: COLOURS[1]}.get(name, "0.35")
        axes.annotate(
            literal(name),
            place,
            color="white",
            ha="center",
            va="center",
            fontsize=10 if len(network.electrodes) <= 16 else 6,
            bbox={"boxstyle": "square", "facecolor": colour, "edgecolor": "none"},
        )
    if network.gate is not None:
        notes.append(f"Shaded: the back gate {network.gate}, under all particles.")
    if loose:
        notes.append(f"Joined to no particle: {', '.join(loose[:8])}{', ...' * (len(loose) > 8)}")
    if count <= _MOST_NAMED_PARTICLES:
        for particle, place in enumerate(places[:count]):
            axes.annotate(f"p{particle}", place, (10, 10), textcoords="offset points")
    axes.set(title="Network", xlabel=literal("\n".join(notes)), xticks=[], yticks=[])
    axes.set_facecolor("white" if network.gate is None else "#e3f1e9")
    axes.spines[:].set_visible(False)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.1)


def _graph_places(network: Network, links: Indices) -> Floats:
    """Return places whose distances follow those along the links (classical scaling)."""
    nodes = network.particles + len(network.electrodes)
    used = np.union1d(links, np.arange(network.particles))
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(nodes, nodes))
    # Distances to a few landmarks are enough, and keep large graphs quick.
    landmarks = used[:: max(1, len(used) // 50)]
    hops = csgraph.shortest_path(graph.tocsr(), directed=False, unweighted=True, indices=landmarks)
    squared = np.minimum(hops, hops[np.isfinite(hops)].max() + 1)[:, used].T ** 2
    squared -= squared.mean(axis=0)
    squared -= squared.mean(axis=1, keepdims=True)
    axes, strengths, _ = np.linalg.svd(squared, full_matrices=False)
    placed = axes[:, :2] * np.sqrt(strengths[:2])
    # Nodes with the same neighbours would hide each other.
    scatter = 0.3 * np.ptp(placed) / np.sqrt(len(used))
    places = np.full((nodes, 2), np.nan)
    places[used] = placed + scatter * np.random.default_rng(0).uniform(-1, 1, placed.shape)
    return places
