"""Whether the cutoff is the best place to work: V_eff and memory against the drive's frequency."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.harmonics import Spectrum
from protocols.analysis.noise import signal_power
from protocols.analysis.sine_metrics import spectrum_of
from protocols.analysis.volume import FEATURE_HARMONICS
from protocols.arrays import Floats
from protocols.plots.series import add_legend, draw_curve, logarithmic_x, palette
from protocols.plots.style import new_figure
from protocols.records import Record
from protocols.trace import Estimate
from twin.studies.claims import Claim, Findings, Table, largest
from twin.studies.runner import Effort, Lattice, Sizes, StudyRunner, sweep_seconds
from twin.studies.volumes import FINER_GAMMA, Volumes, over_control_sets

TITLE = "Working frequency"

_LATTICE = Lattice(9)
# The frequencies in cutoffs, and the names of their sweeps.
_MULTIPLES = {
    1 / 64: "1/64",
    1 / 16: "1/16",
    1 / 4: "1/4",
    1 / 2: "1/2",
    1: "1",
    2: "2",
    4: "4",
    16: "16",
}
_NAMES = list(_MULTIPLES.values())
_CUTOFF = _MULTIPLES[1]
# "Near the cutoff" is read as within a factor of two, so only these are its rivals.
_FAR = [name for multiple, name in _MULTIPLES.items() if not 1 / 2 <= multiple <= 2]


class Shares(NamedTuple):
    """Parts of the power in the output's harmonics 1 to 5.

    A sine passes each voltage twice, rising and falling. A network without memory gives the same
    current both times, so any difference between them is memory.

    Attributes
    ----------
    nonlinear
        In the overtones.
    memory
        In the difference between rise and fall: 0 for any resistor, 1 for a capacitor.
    nonlinear_memory
        In the overtones of that difference: 0 without memory, and 0 in any linear network.
    """

    nonlinear: float
    memory: float
    nonlinear_memory: float


_SHARE_HEADINGS = ("Nonlinear", "Memory", "Nonlinear memory")
_VOLUME_HEADINGS = ("V_eff", f"V_eff, gamma = {FINER_GAMMA}")


def shares(spectrum: Spectrum) -> Shares:
    """Return the shares of a response, with the noise power taken out; NaN without a signal."""
    if not spectrum.has_fundamental:
        return Shares(np.nan, np.nan, np.nan)
    # With time counted from the drive's crest, the real parts weigh sines and the others cosines.
    # Only the sines change sign between rise and fall.
    turned = spectrum.phasors * 1j ** np.arange(1, spectrum.phasors.shape[1] + 1)

    def power(*parts: Floats) -> float:
        return float(signal_power(np.hstack(parts), spectrum.noise_share)[0])

    total, overtones = power(turned.real, turned.imag), turned[:, 1:]
    return Shares(
        power(overtones.real, overtones.imag) / total,
        power(turned.real) / total,
        power(overtones.real) / total,
    )


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    sweeps = len(_MULTIPLES)
    return Effort(sweeps * sizes.configurations, sweeps * sweep_seconds(sizes, _LATTICE.size))


def study(runner: StudyRunner) -> Findings:
    """Sweep the controls of the 9 x 9 lattice at frequencies below and above its cutoff."""
    cutoff = runner.drive_frequency(_LATTICE)
    sweeps = {
        name: runner.sweep(
            _LATTICE,
            # The sweep at the cutoff is the one that other studies use.
            "sweep" if multiple == 1 else f"sweep-at-{multiple:g}-cutoffs",
            frequency=multiple * cutoff,
        )
        for multiple, name in _MULTIPLES.items()
    }
    volumes = Volumes.of(sweeps)
    # Each has the shape (frequencies, control sets).
    by_share = np.transpose([_shares_of(record) for record in sweeps.values()], (2, 0, 1))
    curves = {
        heading: [at_radius.relative(name, _CUTOFF) for name in _NAMES]
        for heading, at_radius in zip(_VOLUME_HEADINGS, (volumes, volumes.finer), strict=True)
    }
    for heading, values in zip(_SHARE_HEADINGS, by_share, strict=True):
        means = over_control_sets(lambda known: known.mean(axis=-1), values)
        curves[heading] = [Estimate(*pair) for pair in zip(*means, strict=True)]
    frequencies = cutoff * np.array(list(_MULTIPLES))
    table: Table = [
        {"Cutoffs": name, "Frequency (MHz)": frequencies[place] / 1e6}
        | {heading: curve[place] for heading, curve in curves.items()}
        | {"Noise / V_eff": round(volumes.noise_share(name), 2)}
        for place, name in enumerate(_NAMES)
    ]
    notes = [
        "V_eff is relative to that at the cutoff. "
        "The shares are of the power in harmonics 1 to 5, averaged over the control sets. Memory "
        "is the part of the current that differs between the drive's rise and its fall, and "
        "nonlinear memory is the overtones of that part. Far means 4 times the cutoff or more, or "
        "a quarter of it or less.",
        volumes.note(),
    ]
    caption = "V_eff, nonlinearity and memory against frequency at L = 9, 0.28 aF"
    figures = {caption: _figure(frequencies, curves, cutoff)}
    return Findings(_claims(volumes, *by_share), figures, notes, {caption: table})


def _shares_of(record: Record) -> list[Shares]:
    return [shares(spectrum_of(point, FEATURE_HARMONICS)) for point in record.points]


def _claims(volumes: Volumes, nonlinear: Floats, memory: Floats, both: Floats) -> list[Claim]:
    def mean_ratio(values: Floats, upper: str, lower: str) -> Estimate:
        pair = values[[_NAMES.index(upper), _NAMES.index(lower)]]
        return over_control_sets(lambda known: known[0].mean() / known[1].mean(), pair)

    def balance_at(name: str) -> Estimate:
        return mean_ratio(both, name, _CUTOFF)

    def best_far(at_radius: Volumes) -> Estimate:
        return largest(at_radius.relative(name, _CUTOFF) for name in _FAR)

    slowest, fastest = _NAMES[0], _NAMES[-1]
    # Noise only inflates a volume, so it cannot hide a larger one among the other rivals.
    rival = max(_FAR, key=lambda name: volumes.relative(name, _CUTOFF).value)
    return [
        Claim(
            f"Memory share at {slowest} cutoff over that at 1",
            "no memory",
            mean_ratio(memory, slowest, _CUTOFF),
            high=0.2,
            rule=1,
        ),
        Claim(
            f"Nonlinear share at {fastest} cutoffs over that at 1",
            "suppressed",
            mean_ratio(nonlinear, fastest, _CUTOFF),
            high=0.2,
            rule=1,
        ),
        Claim(
            "Nonlinear memory, best far from the cutoff over at it",
            "best near it",
            largest(map(balance_at, _FAR)),
            high=1,
            rule=1,
        ),
        volumes.claim(
            "V_eff, best far from the cutoff over at it",
            "best near it",
            best_far,
            [_CUTOFF, rival],
            high=1,
            rule=1,
        ),
    ]


def _figure(frequencies: Floats, curves: dict[str, list[Estimate]], cutoff: float) -> Figure:
    figure, panels = new_figure(1, 2)
    for axes, headings, label in zip(
        panels,
        (_VOLUME_HEADINGS, _SHARE_HEADINGS),
        ("V_eff over that at the cutoff", "Share of the output's power"),
        strict=True,
    ):
        for heading, colour in zip(headings, palette(len(headings)), strict=True):
            values, errors = np.transpose(curves[heading])
            draw_curve(axes, frequencies, values, errors, colour, heading)
        axes.axvline(cutoff, color="grey", linestyle="--", linewidth=0.8, label="Cutoff")
        axes.set(ylabel=label, ylim=(0, None))
        logarithmic_x(axes, "Frequency", "Hz")
        add_legend(axes)
    return figure
