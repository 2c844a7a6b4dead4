"""Waveforms, spectra, admittance, phase and THD against frequency, and maps over a cycle."""

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.rows import Row
from protocols.arrays import Floats
from protocols.experiments.sine import Sine
from protocols.plots.series import add_legend, column, draw_curve, logarithmic_x, palette, spelled
from protocols.plots.style import new_figure
from protocols.records import Record
from protocols.stimulus import Observable
from protocols.trace import Estimate, Trace
from twin.studies.claims import Claim, Findings, estimate, ratio, smallest
from twin.studies.drawing import draw_map, draw_responses, substrate_label
from twin.studies.runner import (
    ISOLATED,
    SCREENED,
    Effort,
    Lattice,
    Sizes,
    StudyRunner,
    averaging_effort,
)

TITLE = "Response to a sine"

_MEGAHERTZ = (0.01, 0.12, 1, 5, 10, 15, 18, 22, 26, 31, 36, 43, 52, 68, 133, 400, 1200)
_SHOWN_MEGAHERTZ = (0.01, 15, 26, 1200)
_PEAK_SEARCH = slice(_MEGAHERTZ.index(18), _MEGAHERTZ.index(133))
_MAPPED_LATTICE = 15


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    return averaging_effort(sizes, 2 * len(_MEGAHERTZ) + 18, 1.2)


def study(runner: StudyRunner) -> Findings:
    """Sweep the frequency on the 9 x 9 lattice, isolated and screened."""
    # The harmonics are several times smaller than the fundamental that `precision` refers to.
    averaging = runner.averaging | {"precision": runner.sizes.precision / 3}
    bode = Sine(frequency=tuple(value * 1e6 for value in _MEGAHERTZ), **averaging)
    sweeps = {each: runner.run("bode", bode, Lattice(9, each)) for each in (ISOLATED, SCREENED)}
    maps = {substrate: _mapped_cycle(runner, substrate) for substrate in sweeps}
    claims = [
        *_bode_claims(sweeps),
        *_size_claims(runner),
        *_distortion_claims(sweeps[SCREENED].analysis.points),
        Claim("Lag of the far side, isolated", "none", _lag(maps[ISOLATED]), -0.3, 0.3, "rad"),
        Claim("Lag of the far side, screened", "it lags", _lag(maps[SCREENED]), 0.3, unit="rad"),
    ]
    figures = {
        "Waveforms, I-U loops and spectra at L = 9, 0.28 aF": _response_figure(sweeps[SCREENED]),
        "Admittance, phase and THD at L = 9": _bode_figure(sweeps),
        "Mean potentials over a cycle at L = 15; the input is at the bottom": _map_figure(maps),
    }
    notes = [
        "The lag is that of the mean potential of the far half of the 15 x 15 lattice behind the "
        "near half, at its cutoff; the paper does not give its frequency. 0.01 MHz is "
        "time-compressed, and so approximate. THD is over 9 harmonics."
    ]
    return Findings(claims, figures, notes)


def _at(rows: list[Row], megahertz: float) -> Row:
    return rows[_MEGAHERTZ.index(megahertz)]


def _phase(row: Row) -> Estimate:
    return Estimate(row["phases"][0], row["phase_errors"][0])


def _bode_claims(sweeps: dict[float, Record]) -> list[Claim]:
    rows = sweeps[SCREENED].analysis.points

    def rise(high: float, low: float) -> Estimate:
        return ratio(*(estimate(_at(rows, end), "admittance") for end in (high, low)))

    isolated, screened = (
        smallest(map(_phase, record.analysis.points)) for record in sweeps.values()
    )
    return [
        Claim("Phase at 0.12 MHz", "0", _phase(_at(rows, 0.12)), -0.1, 0.1, "rad"),
        Claim("Phase at 1200 MHz", "pi / 2", _phase(_at(rows, 1200)), 1.42, 1.72, "rad").or_read_as(
            "only approaching it: nearer pi / 2 than 0",
            unstated="whether pi / 2 is reached",
            low=np.pi / 4,
        ),
        Claim("Lowest phase, screened", "negative", screened, high=-0.05, unit="rad"),
        Claim("Lowest phase, isolated", "not negative", isolated, -0.05, unit="rad").or_read_as(
            "over that of the screened network",
            unstated="how small a lag counts as none",
            ours=ratio(isolated, screened),
            low=-np.inf,
            high=0.5,
            unit="",
        ),
        Claim("Admittance at 1 over 0.01 MHz", "flat", rise(1, 0.01), 0.9, 1.1),
        Claim("Admittance at 1200 over 133 MHz", "rises", rise(1200, 133), 1.1),
    ]


def _size_claims(runner: StudyRunner) -> list[Claim]:
    def size_effect(substrate: float) -> Estimate:
        fast = Sine(frequency=(1200e6,), **runner.averaging)
        rows = (
            runner.run("fast", fast, Lattice(size, substrate)).analysis.points[0]
            for size in (15, 9)
        )
        return ratio(*(estimate(row, "admittance") for row in rows))

    quantity = "Admittance at 1200 MHz, L = 15 over 9"
    return [
        Claim(f"{quantity}, isolated", "independent of size", size_effect(ISOLATED), 0.8, 1.25),
        Claim(f"{quantity}, screened", "depends on size", size_effect(SCREENED), high=0.8),
    ]


def _distortion_claims(rows: list[Row]) -> list[Claim]:
    slow, near = estimate(_at(rows, 0.12), "thd"), rows[_PEAK_SEARCH]
    values, errors = column(near, "thd"), column(near, "thd_error")
    highest = Estimate(values.max(), errors[values.argmax()])
    # The error is how far the highest point wanders with the noise, and half a step of the grid.
    draws = np.random.default_rng(0).normal(values, errors, (1000, len(near)))
    peaks = column(near, "frequency")[draws.argmax(axis=1)]
    peak = Estimate(peaks.mean(), np.hypot(peaks.std(), 0.18 * peaks.mean() / np.sqrt(12)))
    fast = ratio(estimate(_at(rows, 1200), "thd"), slow)
    return [
        Claim("THD at 0.12 MHz over its peak near the cutoff", "larger", ratio(slow, highest), 1),
        Claim("Frequency of that peak", "26 MHz", peak, 22e6, 30e6, "Hz"),
        Claim("THD at 1200 over 0.12 MHz", "collapses", fast, high=0.2),
    ]


def _mapped_cycle(runner: StudyRunner, substrate: float) -> Trace:
    lattice = Lattice(_MAPPED_LATTICE, substrate)
    frequency = float(f"{runner.cutoff(lattice).value:.2g}")
    experiment = Sine(frequency=(frequency,), repeats=32, observables=(Observable.POTENTIALS,))
    return runner.run("potentials", experiment, lattice).points[0].trace


def _lag(trace: Trace) -> Estimate:
    wave = np.exp(-2j * np.pi * trace.time / trace.edges[-1])
    half = _MAPPED_LATTICE * (_MAPPED_LATTICE // 2)

    def lag(potentials: Floats) -> Floats:
        near, far = (
            part.mean(axis=-1) for part in (potentials[..., :half], potentials[..., -half:])
        )
        return np.angle((near @ wave) / (far @ wave))

    return trace.estimate(lag, Observable.POTENTIALS)


def _response_figure(record: Record) -> Figure:
    indices = [_MEGAHERTZ.index(value) for value in _SHOWN_MEGAHERTZ]
    figure, panels = new_figure(3, len(indices), size=(13, 8))
    titles = [spelled(value * 1e6, "Hz") for value in _SHOWN_MEGAHERTZ]
    draw_responses(panels[:2], record, indices, titles)
    for axes, index in zip(panels[2], indices, strict=True):
        row = record.analysis.points[index]
        first, orders = row["amplitudes"][0], np.arange(1, len(row["amplitudes"]) + 1)
        errors = np.divide(row["amplitude_errors"], first)
        axes.bar(orders, np.divide(row["amplitudes"], first), yerr=errors, capsize=2)
        axes.set(xlabel="Harmonic m", ylabel="$A_m / A_1$", xticks=orders, ylim=(0, 1.05))
    return figure


def _bode_figure(sweeps: dict[float, Record]) -> Figure:
    figure, (admittance, phase, distortion) = new_figure(1, 3, size=(13, 3.8))
    frequency = np.array(_MEGAHERTZ) * 1e6
    for (substrate, record), colour in zip(sweeps.items(), palette(len(sweeps)), strict=True):
        for axes, estimates in (
            (
                admittance,
                [np.multiply(estimate(row, "admittance"), 1e9) for row in record.analysis.points],
            ),
            (phase, [_phase(row) for row in record.analysis.points]),
            (distortion, [estimate(row, "thd") for row in record.analysis.points]),
        ):
            values, errors = np.transpose(estimates)
            draw_curve(axes, frequency, values, errors, colour, substrate_label(substrate))
            logarithmic_x(axes, "Frequency", "Hz")
    admittance.set(ylabel="Admittance (nS)", yscale="log")
    phase.set_ylabel("Phase of the fundamental (rad)")
    distortion.set_ylabel("THD")
    add_legend(admittance)
    return figure


def _map_figure(maps: dict[float, Trace]) -> Figure:
    figure, panels = new_figure(len(maps), 8, size=(13, 3.8))
    for row, (substrate, trace) in zip(panels, maps.items(), strict=True):
        potentials = trace.mean(Observable.POTENTIALS) / np.abs(trace.drive).max()
        for step, axes in enumerate(row):
            image = draw_map(axes, potentials[step * len(potentials) // len(row)], 0.5)
            axes.set_title(f"{step}/8 period", fontsize="medium")
        row[0].set_ylabel(substrate_label(substrate))
    figure.colorbar(image, ax=panels, label="Potential / amplitude", extend="both")
    return figure
