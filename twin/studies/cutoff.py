"""The cutoff frequency against lattice size and substrate capacitance."""

from protocols.plots.style import new_figure
from twin.studies.claims import Claim, Findings, largest, power_law, ratio
from twin.studies.drawing import draw_against_size
from twin.studies.runner import (
    ISOLATED,
    LATTICES,
    SCREENED,
    SUBSTRATES,
    Effort,
    Lattice,
    Sizes,
    StudyRunner,
    averaging_effort,
)

TITLE = "Cutoff"


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    return averaging_effort(sizes, 6 * len(SUBSTRATES) * len(LATTICES), 0.6)


def study(runner: StudyRunner) -> Findings:
    """Find the cutoff of all 21 networks."""
    cutoffs = {
        substrate: {size: runner.cutoff(Lattice(size, substrate)) for size in LATTICES}
        for substrate in SUBSTRATES
    }
    screening = largest(
        ratio(cutoffs[SCREENED][size], cutoffs[ISOLATED][size]) for size in LATTICES
    )
    claims = [
        Claim("Cutoff at L = 9, screened", "26 MHz", cutoffs[SCREENED][9], 24e6, 28e6, "Hz"),
        Claim("Cutoff, screened over isolated, at most", "independent of C_i", screening, high=1.1),
    ]
    for name, substrate in (("isolated", ISOLATED), ("screened", SCREENED)):
        exponent, _ = power_law(cutoffs[substrate])
        large, at_one = power_law({size: cutoffs[substrate][size] for size in LATTICES[2:]})
        claims += [
            Claim(
                f"Exponent of L over all sizes, {name}", "-2.3", exponent, -2.45, -2.15
            ).or_read_as("from L = 7 on", unstated="the sizes fitted", ours=large),
            Claim(f"The latter line at L = 1, {name}", "about 4 GHz", at_one, 2e9, 8e9, "Hz"),
        ]
    figure, axes = new_figure()
    draw_against_size(axes, cutoffs, "Cutoff frequency (MHz)", 1e6, logarithmic=True)
    return Findings(claims, {"Cutoff against lattice size": figure})
