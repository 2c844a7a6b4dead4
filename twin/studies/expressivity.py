"""Example responses, effective volume and THD against lattice size and substrate capacitance."""

import numpy as np
from matplotlib.figure import Figure

from protocols.plots.series import column
from protocols.plots.style import new_figure
from protocols.records import Record
from protocols.trace import Estimate
from twin.studies.claims import Claim, Findings, ratio
from twin.studies.drawing import (
    draw_against_size,
    draw_distributions,
    draw_responses,
    substrate_label,
)
from twin.studies.runner import (
    ISOLATED,
    LATTICES,
    SCREENED,
    SUBSTRATES,
    WEAKLY_SCREENED,
    Effort,
    Lattice,
    Sizes,
    StudyRunner,
    sweep_seconds,
)
from twin.studies.volumes import Volumes, distortions, percentile_gap

TITLE = "Expressivity"


def _sizes(sizes: Sizes) -> list[int]:
    return [size for size in LATTICES if size <= sizes.largest_lattice]


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    points = len(SUBSTRATES) * len(_sizes(sizes)) * sizes.configurations
    seconds = len(SUBSTRATES) * sum(sweep_seconds(sizes, size) for size in _sizes(sizes))
    return Effort(points, seconds)


def study(runner: StudyRunner) -> Findings:
    """Sweep the controls of each network at its own cutoff."""
    sizes = _sizes(runner.sizes)
    lattices = [Lattice(size, substrate) for substrate in SUBSTRATES for size in sizes]
    sweeps = {lattice: runner.sweep(lattice) for lattice in lattices}
    volumes = Volumes({lattice.name: record for lattice, record in sweeps.items()})
    reference = Lattice(min(9, sizes[-1]))

    def spread(size: int) -> Estimate:
        values = distortions(sweeps[Lattice(size)])
        return percentile_gap(values, values, (95, 5))

    narrowing = ratio(spread(sizes[-1]), spread(5))
    claims = [
        *_volume_claims(volumes, sizes),
        Claim(f"Range of THD at L = {sizes[-1]} over 5, screened", "narrower", narrowing, high=1),
    ]
    figures = {
        f"Responses at L = {reference.size}, by rising THD": _example_figure(sweeps[reference]),
        "Effective volume, and the share that noise gives": _volume_figure(
            volumes, sizes, reference
        ),
        "THD over the control sets: quartiles, and 5 to 95 %": _distortion_figure(sweeps, sizes),
    }
    return Findings(claims, figures, [volumes.note()])


def _volume_claims(volumes: Volumes, sizes: list[int]) -> list[Claim]:
    first, late, last = sizes[0], sizes[-3], sizes[-1]
    larger, level = (1.0, np.inf), (-np.inf, 1.15)
    comparisons = (
        (f"over {first}, isolated", "grows", ISOLATED, Lattice(first, ISOLATED), larger),
        (f"over {first}, screened", "grows", SCREENED, Lattice(first), larger),
        (f"over {late}, isolated", "keeps growing", ISOLATED, Lattice(late, ISOLATED), larger),
        (f"over {late}, 0.07 aF", "levels off", WEAKLY_SCREENED, Lattice(late, 0.07), level),
        (f"over {late}, screened", "levels off", SCREENED, Lattice(late), level),
        ("isolated over screened", "larger", ISOLATED, Lattice(last), larger),
    )
    claims = []
    for words, paper, substrate, reference, (low, high) in comparisons:
        names = (Lattice(last, substrate).name, reference.name)
        quantity, doubt = f"V_eff at L = {last} {words}", volumes.doubt(names)
        claims.append(Claim(quantity, paper, volumes.relative(*names), low, high, doubt=doubt))
    return claims


def _example_figure(record: Record) -> Figure:
    values = column(record.analysis.points, "thd")
    order = np.argsort(values)[: np.isfinite(values).sum()]
    indices = [int(order[round(share * (len(order) - 1))]) for share in (0, 0.4, 0.75, 0.95)]
    figure, panels = new_figure(2, len(indices), size=(13, 5.5))
    draw_responses(panels, record, indices, [f"THD {values[index]:.2f}" for index in indices])
    return figure


def _volume_figure(volumes: Volumes, sizes: list[int], reference: Lattice) -> Figure:
    figure, (relative, noise) = new_figure(1, 2)
    curves = {
        substrate: {size: volumes[Lattice(size, substrate).name] for size in sizes}
        for substrate in SUBSTRATES
    }
    label = f"V_eff over that of L = {reference.size}, 0.28 aF"
    draw_against_size(relative, curves, label, volumes[reference.name].value)
    for substrate in SUBSTRATES:
        shares = [volumes.noise_share(Lattice(size, substrate).name) for size in sizes]
        noise.plot(sizes, shares, "o-")
    noise.set(xlabel="Lattice size L", ylabel="Noise volume / V_eff", xticks=sizes, ylim=(0, None))
    return figure


def _distortion_figure(sweeps: dict[Lattice, Record], sizes: list[int]) -> Figure:
    figure, panels = new_figure(1, len(SUBSTRATES), size=(12, 3.8), sharey=True)
    for axes, substrate in zip(panels, SUBSTRATES, strict=True):
        samples = {size: distortions(sweeps[Lattice(size, substrate)]) for size in sizes}
        draw_distributions(axes, samples, "Lattice size L", "THD")
        axes.set_title(substrate_label(substrate))
    return figure
