"""Resistance contrast 4 against 1, at one shared frequency and at each network's own cutoff."""

import math

import numpy as np
from matplotlib.figure import Figure

from protocols.plots.series import add_legend, draw_curve, palette
from protocols.plots.style import new_figure
from protocols.records import Record
from protocols.trace import Estimate
from twin.studies.claims import Claim, Findings, estimate, largest, ratio, smallest
from twin.studies.drawing import draw_distributions
from twin.studies.runner import Effort, Lattice, Sizes, StudyRunner, sweep_seconds
from twin.studies.volumes import Volumes, distortions, percentile_gap

TITLE = "Disorder"

_UNIFORM = Lattice(9)
_BASELINE = "uniform"

Ensembles = dict[str, dict[str, Record]]


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    sweeps = 2 * sizes.realisations
    return Effort(sweeps * (sizes.configurations + 3), sweeps * sweep_seconds(sizes, _UNIFORM.size))


def study(runner: StudyRunner) -> Findings:
    """Sweep the controls of disordered 9 x 9 lattices."""
    lattices = [_UNIFORM._replace(realisation=seed) for seed in range(runner.sizes.realisations)]
    uniform = runner.sweep(_UNIFORM)
    ensembles = {
        "shared frequency": {
            f"shared {each.name}": runner.sweep(each, _UNIFORM) for each in lattices
        },
        "own cutoff": {each.name: runner.sweep(each) for each in lattices},
    }
    disordered = {name: run for sweeps in ensembles.values() for name, run in sweeps.items()}
    volumes = Volumes({_BASELINE: uniform} | disordered)
    claims = [
        claim
        for drive, sweeps in ensembles.items()
        for claim in _claims(drive, sweeps, uniform, volumes)
    ]
    cutoffs = [runner.cutoff(lattice).value / 1e6 for lattice in lattices]
    note = (
        f"The shared frequency is the uniform network's cutoff. The disordered networks' own lie "
        f"between {min(cutoffs):.3g} and {max(cutoffs):.3g} MHz. The paper drives each at its own."
    )
    figure = _figure(ensembles, uniform, volumes)
    return Findings(claims, {"Effective volume and THD": figure}, [note, volumes.note()])


def _claims(
    drive: str, sweeps: dict[str, Record], uniform: Record, volumes: Volumes
) -> list[Claim]:
    doubt = volumes.doubt([_BASELINE, *sweeps])
    values = [volumes[name].value for name in sweeps]
    mean = Estimate(np.mean(values), np.std(values, ddof=1) / math.sqrt(len(values)))
    gain = ratio(mean, volumes[_BASELINE])
    least = smallest(volumes.relative(name, _BASELINE) for name in sweeps)
    shift = percentile_gap(distortions(*sweeps.values()), distortions(uniform), (50, 50))
    every = (estimate(row, "thd") for record in sweeps.values() for row in record.analysis.points)
    # Where the fundamental is lost in noise, a THD of any size can occur.
    highest = largest(
        [each for each in every if each.error < 0.1] or [Estimate(math.nan, math.nan)]
    )
    return [
        Claim(f"Mean V_eff over uniform, {drive}", "larger", gain, 1, doubt=doubt),
        Claim(f"Least V_eff over uniform, {drive}", "always larger", least, 1, doubt=doubt),
        Claim(f"Rise of the median THD, {drive}", "positive", shift, 0),
        Claim(f"Highest THD, {drive}", "reaches 1", highest, 1),
    ]


def _figure(ensembles: Ensembles, uniform: Record, volumes: Volumes) -> Figure:
    figure, (volume, distortion) = new_figure(1, 2)
    volume.axhline(1, color="grey", linewidth=0.8)
    for index, (drive, sweeps) in enumerate(ensembles.items()):
        values, errors = np.transpose([volumes.relative(name, _BASELINE) for name in sweeps])
        places = np.arange(len(sweeps), dtype=np.float64) + 0.25 * index
        draw_curve(volume, places, values, errors, palette(2)[index], drive, line="none")
    volume.set(xlabel="Realisation", ylabel="V_eff over uniform")
    volume.locator_params(axis="x", integer=True)
    add_legend(volume)
    samples = {drive: distortions(*sweeps.values()) for drive, sweeps in ensembles.items()}
    draw_distributions(distortion, {_BASELINE: distortions(uniform)} | samples, "", "THD")
    return figure
