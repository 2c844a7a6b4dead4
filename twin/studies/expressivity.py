"""Example responses, effective volume and THD against lattice size and substrate capacitance."""

import numpy as np
from matplotlib.figure import Figure

from protocols.arrays import Floats
from protocols.plots.series import column
from protocols.plots.style import new_figure
from protocols.records import Record
from twin.studies.claims import Claim, Findings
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
from twin.studies.volumes import Volumes, distortions, over_control_sets

TITLE = "Expressivity"

# The paper does not state the reach of its controls. These two, in thresholds, are both plausible.
_NARROW, _WIDE = 2.0, 5.0


def _sizes(sizes: Sizes) -> list[int]:
    return [size for size in LATTICES if size <= sizes.largest_lattice]


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    lattices, other = _sizes(sizes), sizes.replace(control_range=_other_range(sizes))
    points = (len(SUBSTRATES) * len(lattices) + 2) * sizes.configurations
    seconds = len(SUBSTRATES) * sum(sweep_seconds(sizes, size) for size in lattices)
    seconds += sweep_seconds(other, lattices[0]) + sweep_seconds(other, lattices[-1])
    return Effort(points, seconds)


def study(runner: StudyRunner) -> Findings:
    """Sweep the controls of each network at its own cutoff."""
    sizes = _sizes(runner.sizes)
    lattices = [Lattice(size, substrate) for substrate in SUBSTRATES for size in sizes]
    sweeps = {lattice: runner.sweep(lattice) for lattice in lattices}
    volumes = Volumes.of({lattice.name: record for lattice, record in sweeps.items()})
    reference = Lattice(min(9, sizes[-1]))
    narrowing = over_control_sets(
        _ratio_of_spreads, distortions(sweeps[Lattice(sizes[-1])], sweeps[Lattice(5)])
    )
    claims = [
        *_volume_claims(runner, volumes, sizes),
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


def _other_range(sizes: Sizes) -> float:
    return _WIDE if sizes.control_range < (_NARROW + _WIDE) / 2 else _NARROW


def _ratio_of_spreads(pair: Floats) -> float:
    first, second = np.ptp(np.percentile(pair, (5, 95), axis=-1), axis=0)
    return float(first / second) if second else np.nan


def _volume_claims(runner: StudyRunner, volumes: Volumes, sizes: list[int]) -> list[Claim]:
    first, late, last = sizes[0], sizes[-3], sizes[-1]

    def claim(words: str, paper: str, substrate: float, lower: Lattice, *bounds: float) -> Claim:
        names = (Lattice(last, substrate).name, lower.name)
        low, high = bounds or (1.0, np.inf)
        return volumes.claim(
            f"V_eff at L = {last} {words}",
            paper,
            lambda at_radius: at_radius.relative(*names),
            names,
            low=low,
            high=high,
            rule=2,
        )

    reach, ends = _other_range(runner.sizes), (Lattice(last), Lattice(first))
    name = f"sweep-within-{reach:g}-thresholds"
    other = Volumes.of({end.name: runner.sweep(end, name, control_range=reach) for end in ends})
    names, level = [end.name for end in ends], (0.8, 1.25)
    return [
        claim(f"over {first}, isolated", "grows", ISOLATED, Lattice(first, ISOLATED)),
        claim(f"over {first}, screened", "grows", SCREENED, Lattice(first)).or_read_as(
            f"with controls within {reach:g} thresholds",
            unstated="the range of the controls",
            ours=other.relative(names[0], names[1]),
            doubt=other.doubt(names),
        ),
        claim(f"over {late}, isolated", "keeps growing", ISOLATED, Lattice(late, ISOLATED)),
        claim(f"over {late}, 0.07 aF", "levels off", WEAKLY_SCREENED, Lattice(late, 0.07), *level),
        claim(f"over {late}, screened", "levels off", SCREENED, Lattice(late), *level),
        claim("isolated over screened", "larger", ISOLATED, Lattice(last)),
    ]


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
        substrate: {
            size: volumes.relative(Lattice(size, substrate).name, reference.name) for size in sizes
        }
        for substrate in SUBSTRATES
    }
    label = f"V_eff over that of L = {reference.size}, 0.28 aF"
    draw_against_size(relative, curves, label)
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
