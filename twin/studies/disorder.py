"""Resistance contrast 4 against 1, at one shared frequency and at each network's own cutoff."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from protocols.arrays import Floats
from protocols.plots.series import add_legend, draw_curve, palette
from protocols.plots.style import new_figure
from protocols.records import Record
from protocols.trace import Estimate
from twin.studies.claims import Claim, Findings, Table, ratio, smallest
from twin.studies.drawing import draw_distributions
from twin.studies.runner import Effort, Lattice, Sizes, StudyRunner, sweep_seconds
from twin.studies.volumes import Volumes, distortions, over_control_sets

TITLE = "Disorder"

_UNIFORM = Lattice(9)
_BASELINE = "uniform"
_SHARED, _OWN = "shared frequency", "own cutoff"

Ensembles = dict[str, list[str]]
"""The names of the disordered networks' sweeps at each drive."""


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    sweeps = 2 * sizes.realisations + 1
    return Effort(sweeps * (sizes.configurations + 3), sweeps * sweep_seconds(sizes, _UNIFORM.size))


def study(runner: StudyRunner) -> Findings:
    """Sweep the controls of disordered 9 x 9 lattices."""
    lattices = [_UNIFORM._replace(realisation=seed) for seed in range(runner.sizes.realisations)]
    ensembles = {
        drive: [f"{each.name} at {drive}" for each in lattices] for drive in (_SHARED, _OWN)
    }
    frequency, sweeps = runner.drive_frequency(_UNIFORM), {_BASELINE: runner.sweep(_UNIFORM)}
    # Network by network, so that a stopped run already holds a smaller ensemble.
    for lattice, shared, own in zip(lattices, *ensembles.values(), strict=True):
        sweeps[shared] = runner.sweep(lattice, "shared-sweep", frequency=frequency)
        sweeps[own] = runner.sweep(lattice)
    volumes = Volumes.of(sweeps)
    claims = [
        claim
        for drive, names in ensembles.items()
        for claim in (
            *_volume_claims(drive, names, volumes),
            *_distortion_claims(drive, distortions(*(sweeps[n] for n in (_BASELINE, *names)))),
        )
    ]
    networks: Table = [
        {
            "Network": str(lattice.realisation),
            "Cutoff (MHz)": Estimate(*np.divide(runner.cutoff(lattice), 1e6)),
            _SHARED.capitalize(): volumes.relative(shared, _BASELINE),
            _OWN.capitalize(): volumes.relative(own, _BASELINE),
        }
        for lattice, shared, own in zip(lattices, *ensembles.values(), strict=True)
    ]
    tables = {
        "Mean V_eff over uniform, by estimator": _estimators(ensembles, volumes),
        "V_eff over uniform, by network": networks,
    }
    notes = [
        f"The shared frequency is the uniform network's cutoff, {frequency / 1e6:.3g} MHz. The "
        "paper drives each network at its own, which mixes disorder with frequency. The error of a "
        "mean includes the scatter between networks.",
        volumes.note(),
    ]
    figures = {"Effective volume and THD": _figure(ensembles, sweeps, volumes)}
    return Findings(claims, figures, notes, tables)


def over_networks(mean: Estimate, each: Sequence[float] | Floats) -> Estimate:
    """Return a mean over these very networks as one over all that could have been drawn.

    Their scatter holds some of the noise that `mean` already counts, so the error errs high.
    """
    return Estimate(mean.value, math.hypot(mean.error, np.std(each, ddof=1) / math.sqrt(len(each))))


def _mean_gain(volumes: Volumes, names: list[str]) -> Estimate:
    each = [volumes.relative(name, _BASELINE).value for name in names]
    return over_networks(volumes.relative(names, _BASELINE), each)


def _volume_claims(drive: str, names: list[str], volumes: Volumes) -> list[Claim]:
    def least(at_radius: Volumes) -> Estimate:
        return smallest(at_radius.relative(name, _BASELINE) for name in names)

    mean, uses = partial(_mean_gain, names=names), [_BASELINE, *names]
    return [
        volumes.claim(f"Mean V_eff over uniform, {drive}", "larger", mean, uses, low=1, rule=3),
        volumes.claim(
            f"Least V_eff over uniform, {drive}", "always larger", least, uses, low=1, rule=3
        ),
    ]


def _distortion_claims(drive: str, values: Floats) -> list[Claim]:
    """Return the claims on THD, given that of the uniform network and then of the others."""

    def rise(summary: Callable[[Floats], Floats]) -> Estimate:
        def rises(known: Floats) -> Floats:
            each = summary(known)
            return np.append(each[1:], each[1:].mean()) - each[0]

        found, errors = over_control_sets(rises, values)
        return over_networks(Estimate(found[-1], errors[-1]), found[:-1])

    median = rise(lambda known: np.median(known, axis=-1))
    reaching = rise(lambda known: np.mean(known >= 1, axis=-1))
    return [
        Claim(f"Rise of the median THD, {drive}", "positive", median, 0),
        Claim(f"Rise in the share of sets that reach THD 1, {drive}", "positive", reaching, 0),
    ]


def _estimators(ensembles: Ensembles, volumes: Volumes) -> Table:
    """Return the mean gain as we estimate it, and as the paper does."""
    uniform = volumes.as_published(_BASELINE)

    def as_published(names: list[str]) -> Estimate:
        values = [volumes.as_published(name).value for name in names]
        return ratio(over_networks(Estimate(np.mean(values), 0.0), values), uniform)

    return [
        {
            "Drive": drive,
            "Ours, paired": _mean_gain(volumes, names),
            "The paper's: clipped and resampled": as_published(names),
        }
        for drive, names in ensembles.items()
    ]


def _figure(ensembles: Ensembles, sweeps: dict[str, Record], volumes: Volumes) -> Figure:
    figure, (volume, distortion) = new_figure(1, 2)
    volume.axhline(1, color="grey", linewidth=0.8)
    samples = {_BASELINE: distortions(sweeps[_BASELINE])}
    for index, (drive, names) in enumerate(ensembles.items()):
        values, errors = np.transpose([volumes.relative(name, _BASELINE) for name in names])
        places = np.arange(len(names), dtype=np.float64) + 0.25 * index
        draw_curve(volume, places, values, errors, palette(2)[index], drive, line="none")
        samples[drive] = distortions(*(sweeps[name] for name in names))
    volume.set(xlabel="Network", ylabel="V_eff over uniform")
    volume.locator_params(axis="x", integer=True)
    add_legend(volume)
    draw_distributions(distortion, samples, "", "THD")
    return figure
