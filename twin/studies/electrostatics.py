"""Thresholds, screening, the rank of the coupling, and the field solver's matrix."""

import math
from importlib.util import find_spec

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from protocols.arrays import Floats
from protocols.electrodes import PAPER_ELECTRODES, PAPER_INPUT
from protocols.plots.style import new_figure
from protocols.trace import Estimate
from twin.device import Twin
from twin.electrostatics import Electrostatics
from twin.field import lattice_matrices, mean_couplings
from twin.studies.claims import Claim, Findings, exact, ratio
from twin.studies.drawing import draw_distributions, substrate_label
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
)

TITLE = "Electrostatics"

PUBLISHED_THRESHOLDS = {
    ISOLATED: (13.58, 19.34, 22.94, 26.14, 28.59, 30.67, 32.52),
    WEAKLY_SCREENED: (13.37, 18.58, 21.45, 23.53, 24.89, 25.68, 26.36),
    SCREENED: (12.77, 16.80, 18.56, 19.50, 20.07, 20.29, 20.45),
}
"""Table S1, in mV, for each of `LATTICES`."""

_SOLVED_LATTICE = 7
_GEOMETRY = (10e-9, 1e-9, 2.6, 35e-9)

Networks = dict[Lattice, Electrostatics]
Matrices = tuple[Floats, Floats]


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    return Effort(0, 35 * (sizes.field_resolution / 12) ** 3)


def study(runner: StudyRunner) -> Findings:
    """Calculate the matrices of all 21 networks, and solve the field of one."""
    lattices = [Lattice(size, substrate) for substrate in SUBSTRATES for size in LATTICES]
    networks = {lattice: lattice.twin().electrostatics for lattice in lattices}
    resolutions = (runner.sizes.field_resolution, 3 * runner.sizes.field_resolution // 4)
    solved = [
        lattice_matrices(_SOLVED_LATTICE, *_GEOMETRY, resolution=resolution)
        for resolution in (resolutions if find_spec("pyamg") else ())
    ]
    figures = {
        "Thresholds of all particles: quartiles, and 5 to 95 %": _threshold_figure(networks),
        "Screening and singular values of the 7 x 7 lattice": _coupling_figure(networks, solved),
    }
    if solved:
        figures["The field solver's matrix: 7 x 7 on 35 nm of oxide"] = _matrix_figure(solved[0][0])
    notes = [
        "The paper's conclusion has the effect of the oxide the other way round from its abstract.",
        "The field solver's error is the step from a coarser grid; it leaves out the geometry.",
    ]
    return Findings(_model_claims(networks) + _field_claims(solved), figures, notes)


def _model_claims(networks: Networks) -> list[Claim]:
    def growth(substrate: float) -> Estimate:
        last, before = (networks[Lattice(size, substrate)].threshold for size in (15, 13))
        return exact(last / before)

    miss = max(
        abs(networks[Lattice(size, substrate)].threshold - published * 1e-3)
        for substrate, row in PUBLISHED_THRESHOLDS.items()
        for size, published in zip(LATTICES, row, strict=True)
    )
    series = exact(networks[Lattice(9)].junction_capacitance)
    profile = _profile(networks[Lattice(15)].coupling)[:-1]
    decay = exact(-1 / np.polyfit(np.arange(len(profile)), np.log(profile), 1)[0])
    rank = exact(min(network.singular_values.min() for network in networks.values()))
    thick, thin = (
        exact(Twin(network={"oxide_thickness": oxide}).electrostatics.screening_length)
        for oxide in (300e-9, 35e-9)
    )
    oxide_effect = "Screening length on 300 nm of oxide over that on 35 nm"
    return [
        Claim("Two-sphere C_ij", "2.28 aF", series, 2.275e-18, 2.285e-18, "F"),
        Claim("Largest miss of the 21 thresholds", "Table S1", exact(miss), high=1e-5, unit="V"),
        Claim("Threshold at L = 15 over 13, isolated", "keeps growing", growth(ISOLATED), 1.02),
        Claim("Threshold at L = 15 over 13, screened", "levels off", growth(SCREENED), 0.98, 1.02),
        Claim(
            "Decay length of the input's coupling, L = 15, screened", "3", decay, 2.5, 3.5
        ).or_read_as("to within one particle", unstated="the tolerance", low=2, high=4),
        Claim("Smallest singular value of all networks", "not zero", rank, 0.01),
        Claim(oxide_effect, "smaller (abstract)", ratio(thick, thin), high=1),
    ]


def _field_claims(solved: list[Matrices]) -> list[Claim]:
    couplings = [mean_couplings(*matrices) for matrices in solved]
    doubt = "" if solved else "needs `pip install pyamg`"

    def mean(name: str) -> Estimate:
        fine, coarse = [getattr(each, name) for each in couplings] or (math.nan, math.nan)
        return Estimate(fine, abs(fine - coarse))

    diagonal = ratio(mean("diagonal"), mean("nearest"))
    return [
        Claim("Field solver: C_ij", "about 2.0 aF", mean("nearest"), 1.7e-18, 2.3e-18, "F", doubt),
        Claim(
            "Field solver: C_iU", "about 2.0 aF", mean("electrode"), 1.7e-18, 2.3e-18, "F", doubt
        ),
        Claim(
            "Field solver: C_i", "about 0.5 aF", mean("substrate"), 0.4e-18, 0.6e-18, "F", doubt
        ).or_read_as(
            "of the central particle",
            unstated="what surrounds the rim",
            ours=mean("central_substrate"),
        ),
        Claim(
            "Field solver: diagonal over nearest", "negligible", diagonal, high=0.05, doubt=doubt
        ).or_read_as("an order of magnitude smaller", unstated="the tolerance", high=0.1),
    ]


def _profile(coupling: Floats) -> Floats:
    """Return the coupling to the input along the column that leads to the output."""
    size = math.isqrt(len(coupling))
    return coupling[(size - 1) // 2 :: size, PAPER_ELECTRODES.index(PAPER_INPUT)]


def _threshold_figure(networks: Networks) -> Figure:
    figure, panels = new_figure(1, len(SUBSTRATES), size=(12, 3.8), sharey=True)
    for axes, substrate in zip(panels, SUBSTRATES, strict=True):
        samples = {size: networks[Lattice(size, substrate)].thresholds * 1e3 for size in LATTICES}
        draw_distributions(axes, samples, "Lattice size L", "Threshold (mV)")
        axes.set_title(substrate_label(substrate))
    return figure


def _coupling_figure(networks: Networks, solved: list[Matrices]) -> Figure:
    figure, (screening, spectrum) = new_figure(1, 2)
    couplings = {
        substrate_label(substrate): networks[Lattice(_SOLVED_LATTICE, substrate)].coupling
        for substrate in SUBSTRATES
    }
    if solved:
        couplings["field solver"] = np.linalg.solve(*solved[0]).astype(np.float64)
    for label, coupling in couplings.items():
        screening.semilogy(_profile(coupling), "o-", label=label)
        values = np.linalg.svd(coupling, compute_uv=False)
        spectrum.plot(np.arange(1, 9), values / np.linalg.norm(values), "o-")
    screening.set(xlabel="Particles from the input", ylabel="Potential per input voltage")
    spectrum.set(xlabel="Rank", ylabel="Normalised singular value", ylim=(0, None))
    screening.legend()
    return figure


def _matrix_figure(capacitance: Floats) -> Figure:
    figure, axes = new_figure(size=(6, 4.8))
    image = axes.imshow(np.abs(capacitance) / 1e-18, norm=LogNorm(1e-3, 10))
    figure.colorbar(image, label="|C| (aF)")
    axes.set(xlabel="Particle", ylabel="Particle")
    axes.grid(False)
    return figure
