"""Forgetting curves, memory time against lattice size, and trapped charge."""

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.noise import estimate_of, mean_and_replicas
from protocols.analysis.pulses import Pulses
from protocols.arrays import Floats
from protocols.experiments.paired_pulse import PairedPulse
from protocols.experiments.waveform import Waveform
from protocols.observables import Observable
from protocols.plots.series import add_legend, column, draw_curve, logarithmic_x, palette
from protocols.plots.style import new_figure
from protocols.records import Record
from protocols.trace import Estimate, Trace
from twin.studies.claims import Claim, Findings, estimate, largest, power_law, ratio
from twin.studies.drawing import draw_against_size, draw_map, substrate_label
from twin.studies.runner import (
    ISOLATED,
    LATTICES,
    SCREENED,
    Effort,
    Lattice,
    Sizes,
    StudyRunner,
    averaging_effort,
)

TITLE = "Memory"

_MAPPED_LATTICE = 11
# The pulse pair that is followed in time: its wait in pulse widths, and its trajectories.
_FOLLOWED_WAIT, _TRAJECTORIES = 4, 500

Curves = dict[float, dict[int, Record]]


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    return averaging_effort(sizes, 2 * len(LATTICES) * 17, 0.7)


def study(runner: StudyRunner) -> Findings:
    """Take the forgetting curves of the isolated and the screened networks."""
    experiment = PairedPulse(precision=runner.sizes.precision / 2, budget=runner.sizes.budget)
    curves = {
        substrate: {
            size: runner.run("pulses", experiment, Lattice(size, substrate)) for size in LATTICES
        }
        for substrate in (ISOLATED, SCREENED)
    }
    times, plateaus = (_summaries(curves, key) for key in ("memory_time", "plateau"))
    point = curves[SCREENED][_MAPPED_LATTICE].points[-1]
    charges = Pulses.of(point.stimulus).trapped_charges(point.trace)
    first = largest(
        estimate(run.analysis.points[0], "ppr") for by in curves.values() for run in by.values()
    )
    pair = _followed_pair(runner, experiment)
    bounded = ratio(times[SCREENED][15], times[SCREENED][11])
    claims = [
        Claim("Highest PPR of any network after 0.1 ns", "near -1", first, high=-0.5),
        *_plateau_claims(plateaus),
        *(
            Claim(f"Exponent of the memory time, {name}", "4.3 or 5.3", power_law(by)[0], 3.9, 5.7)
            for name, by in (
                ("isolated, L = 5 to 15", {size: times[ISOLATED][size] for size in LATTICES[1:]}),
                ("screened, L = 3 to 7", {size: times[SCREENED][size] for size in LATTICES[:3]}),
            )
        ),
        Claim("Memory time at L = 15 over 11, screened", "levels off", bounded, 1 / 1.5, 1.5),
        Claim(
            "Charge left inside the rim, L = 11, screened",
            "trapped",
            _inside(charges),
            0.5,
            unit="e",
        ),
        Claim(
            "Mean potential at the end of the wait over that of the pulse, L = 11, screened",
            "does not return to 0",
            _retained(pair, experiment.width),
            0.05,
        ),
    ]
    figures = {
        "Forgetting curves": _curve_figure(curves),
        "Memory time, and the charge left at L = 11": _time_figure(
            times, estimate_of(charges).value
        ),
        "Potentials through a pulse pair at L = 11, 0.28 aF": _pair_figure(pair, experiment.width),
    }
    notes = [
        "The memory time is the mean time of a stretched exponential with a free plateau. The "
        "paper does not say which time it reports, nor which sizes gave each exponent."
    ]
    return Findings(claims, figures, notes)


def _summaries(curves: Curves, key: str) -> dict[float, dict[int, Estimate]]:
    return {
        substrate: {
            size: estimate(record.analysis.summary, key) for size, record in by_size.items()
        }
        for substrate, by_size in curves.items()
    }


def _plateau_claims(plateaus: dict[float, dict[int, Estimate]]) -> list[Claim]:
    def furthest(substrate: float, sizes: tuple[int, ...]) -> Estimate:
        own = (plateaus[substrate][size] for size in sizes)
        return largest(Estimate(abs(value), error) for value, error in own)

    isolated, small = furthest(ISOLATED, LATTICES), furthest(SCREENED, LATTICES[:2])
    large = largest(plateaus[SCREENED][size] for size in LATTICES[3:])
    return [
        Claim("Largest |plateau|, isolated", "0", isolated, high=0.05, rule=2),
        Claim("Largest |plateau|, screened, L = 3 and 5", "0", small, high=0.05, rule=2),
        Claim("Plateau, screened, L = 7", "0", plateaus[SCREENED][7], -0.05, 0.05, rule=2),
        Claim("Highest plateau, screened, L = 9 to 15", "negative", large, high=-0.05, rule=2),
    ]


def _inside(charges: Floats) -> Estimate:
    lattices = charges.reshape(-1, _MAPPED_LATTICE, _MAPPED_LATTICE)
    return estimate_of(lattices[:, 1:-1, 1:-1].sum(axis=(1, 2)))


def _followed_pair(runner: StudyRunner, pulses: PairedPulse) -> Trace:
    """Return the potentials through a pulse, a wait, a second pulse and a rest."""
    lattice = Lattice(_MAPPED_LATTICE)
    height = lattice.twin().capabilities.volts(pulses.amplitude)
    experiment = Waveform(
        times=tuple(pulses.width * np.cumsum([0, 1, _FOLLOWED_WAIT, 1])),
        voltages=(height, 0.0, height, 0.0),
        interpolation="hold",
        repeats=_TRAJECTORIES,
        observables=(Observable.POTENTIALS,),
    )
    return runner.run("pulse-pair", experiment, lattice).points[0].trace


def _last_samples(pair: Trace, width: float) -> tuple[int, int]:
    """Return the last sample of the first pulse, and that of the wait."""
    pulse, wait = np.searchsorted(pair.time, [width, width * (1 + _FOLLOWED_WAIT)]) - 1
    return int(pulse), int(wait)


def _retained(pair: Trace, width: float) -> Estimate:
    pulse, wait = _last_samples(pair, width)
    means = mean_and_replicas(pair, Observable.POTENTIALS).mean(axis=-1)
    return estimate_of(means[:, wait] / means[:, pulse])


def _pair_figure(pair: Trace, width: float) -> Figure:
    figure, (course, landscape) = new_figure(1, 2, width_ratios=(3, 2))
    potentials, time = 1e3 * mean_and_replicas(pair, Observable.POTENTIALS), 1e9 * pair.time
    _, wait = _last_samples(pair, width)
    course.stairs(1e3 * pair.drive, 1e9 * pair.edges, color="grey", label="input")
    draw_curve(
        course, time, *estimate_of(potentials.mean(axis=-1)), palette(1)[0], "mean of all particles"
    )
    course.axvline(time[wait], color="black", linestyle="--", linewidth=0.8, label="the map")
    course.set(xlabel="Time (ns)", ylabel="Potential (mV)")
    add_legend(course)
    image = draw_map(landscape, potentials[0, wait], max(np.abs(potentials[0, wait]).max(), 0.01))
    landscape.set_xlabel("Input side")
    figure.colorbar(image, label="Potential at the end of the wait (mV)")
    return figure


def _curve_figure(curves: Curves) -> Figure:
    figure, panels = new_figure(1, len(curves), sharey=True)
    for axes, (substrate, by_size) in zip(panels, curves.items(), strict=True):
        for (size, record), colour in zip(by_size.items(), palette(len(by_size)), strict=True):
            wait, ppr, error = (
                column(record.analysis.points, key) for key in ("wait", "ppr", "ppr_error")
            )
            draw_curve(axes, wait, ppr, error, colour, f"L = {size}")
        axes.set(title=substrate_label(substrate), ylabel="PPR")
        logarithmic_x(axes, "Wait", "s")
    add_legend(panels[0])
    return figure


def _time_figure(times: dict[float, dict[int, Estimate]], charges: Floats) -> Figure:
    figure, (scaling, trapped) = new_figure(1, 2)
    draw_against_size(scaling, times, "Memory time (ns)", 1e-9, logarithmic=True)
    image = draw_map(trapped, charges, max(np.abs(charges).max(), 0.01))
    trapped.set_xlabel("Input side")
    figure.colorbar(image, label="Mean charge after the longest wait (e)")
    return figure
