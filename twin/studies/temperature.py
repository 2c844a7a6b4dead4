"""I-V curves against temperature, the ohmic limit and the Arrhenius fit."""

import numpy as np
from matplotlib.figure import Figure

from protocols.analysis.conductance import arrhenius
from protocols.analysis.noise import SIGNIFICANCE
from protocols.analysis.rows import UNKNOWN, Row
from protocols.constants import BOLTZMANN, ELEMENTARY_CHARGE
from protocols.experiments.dc import DC
from protocols.plots.series import add_legend, by_temperature, column, draw_curve, palette
from protocols.plots.style import new_figure
from protocols.trace import Estimate
from twin.studies.claims import Claim, Findings, estimate, exact, ratio
from twin.studies.runner import Effort, Lattice, Sizes, StudyRunner, averaging_effort

TITLE = "Temperature"

_LATTICE = Lattice(9)
_CURVE_TEMPERATURES = (1.0, 4.0, 16.0, 32.0, 64.0, 256.0)
_CURVE_MILLIVOLTS = (0, 10, 15, 20, 30, 40, 60)
_ARRHENIUS_TEMPERATURES = (20.0, 24.0, 32.0, 48.0, 64.0, 128.0, 256.0)
_ARRHENIUS_BIASES = (4e-3, 8e-3)


def effort(sizes: Sizes) -> Effort:
    """Return what the study costs."""
    curves = len(_CURVE_TEMPERATURES) * len(_CURVE_MILLIVOLTS)
    return averaging_effort(sizes, curves + len(_ARRHENIUS_TEMPERATURES) * 2, 4.0)


def study(runner: StudyRunner) -> Findings:
    """Take I-V curves and zero-bias conductances of the default network."""
    biases = tuple(millivolts / 1e3 for millivolts in _CURVE_MILLIVOLTS)
    sweep = DC(bias=biases, temperature=_CURVE_TEMPERATURES, **runner.averaging)
    rows = runner.run("iv", sweep, _LATTICE).analysis.points
    longer = runner.averaging | {"budget": 2 * runner.sizes.budget}
    near_zero = DC(bias=_ARRHENIUS_BIASES, temperature=_ARRHENIUS_TEMPERATURES, **longer)
    fit = runner.run("arrhenius", near_zero, _LATTICE).analysis.summary
    electrostatics = _LATTICE.twin().electrostatics
    ohmic = electrostatics.ohmic_conductance

    def share(temperature: float, millivolts: int) -> Estimate:
        curve = _CURVE_TEMPERATURES.index(temperature) * len(biases)
        row = rows[curve + _CURVE_MILLIVOLTS.index(millivolts)]
        return ratio(estimate(row, "current"), exact(ohmic * row["bias"]))

    energy, linearity = estimate(fit, "activation_energy_ev"), ratio(share(256, 60), share(256, 30))
    charging = electrostatics.threshold
    claims = [
        Claim("Current over ohmic at 10 mV and 1 K", "a Coulomb gap", share(1, 10), high=1e-3),
        Claim("Current over ohmic at 10 mV and 32 K", "activated", share(32, 10), 1e-3),
        Claim(
            "Current over ohmic at 60 mV and 256 K", "ohmic", share(256, 60), 0.95, 1.05
        ).or_read_as(
            "only linear: I / U at 60 over 30 mV",
            unstated="what ohmic means",
            ours=linearity,
            low=0.93,
            high=1.07,
        ),
        Claim("Activation energy", "12.29 meV", energy, 11.06e-3, 13.52e-3, "eV").or_read_as(
            "from the coldest two conductances",
            unstated="the temperatures fitted",
            ours=_coldest_slope(fit),
        ),
        Claim("The same", "below the charging energy", energy, high=charging, unit="eV"),
    ]
    notes = [
        "Where conductances do not lie on one Arrhenius line, the activation energy depends on "
        "the temperatures fitted; its error is widened by any misfit. A conductance too small to "
        "count is only bounded, and is left out."
    ]
    caption = "I-V curves and zero-bias conductance at L = 9, 0.28 aF"
    return Findings(claims, {caption: _figure(rows, fit, ohmic)}, notes)


def _coldest_slope(fit: Row) -> Estimate:
    """Return the activation energy in eV between the coldest two conductances clear of zero."""
    found = zip(fit["temperatures"], fit["conductances"], fit["conductance_errors"], strict=True)
    clear = [row for row in sorted(found) if row[1] > SIGNIFICANCE * row[2]][:2]
    line = arrhenius([row[0] for row in clear], [Estimate(*row[1:]) for row in clear])
    return UNKNOWN if line is None else ratio(line.activation_energy, exact(ELEMENTARY_CHARGE))


def _figure(rows: list[Row], fit: Row, ohmic: float) -> Figure:
    figure, (curves, zero_bias) = new_figure(1, 2)
    by_label = by_temperature(rows, several=True)
    for (label, own), colour in zip(by_label.items(), palette(len(by_label)), strict=True):
        current, error = (column(own, key) * 1e12 for key in ("current", "current_error"))
        draw_curve(curves, column(own, "bias") * 1e3, current, error, colour, label)
    curves.axline((0, 0), slope=ohmic * 1e9, color="black", linestyle="--", label="ohmic limit")
    curves.set(xlabel="Input voltage (mV)", ylabel="Current (pA)")
    add_legend(curves)

    inverse = 1 / np.array(fit["temperatures"])
    values, errors = (np.array(fit[key]) * 1e9 for key in ("conductances", "conductance_errors"))
    draw_curve(zero_bias, inverse * 1e3, values, errors, palette(1)[0], "twin", line="none")
    line = fit["conductance_prefactor"] * np.exp(-fit["activation_energy"] * inverse / BOLTZMANN)
    zero_bias.plot(inverse * 1e3, line * 1e9, color="grey", label="Arrhenius fit")
    zero_bias.axhline(ohmic * 1e9, color="black", linestyle="--", label="ohmic limit")
    zero_bias.set(xlabel="1000 / T (1/K)", ylabel="Conductance (nS)", yscale="log")
    add_legend(zero_bias)
    return figure
