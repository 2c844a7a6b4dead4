"""State a finished fit: as a twin, as values with errors, and as warnings."""

from dataclasses import dataclass

import numpy as np

from calibration.estimates import Estimates, Fitted
from calibration.per_element.fit import ChipFit
from calibration.per_element.prediction import size_warnings
from twin.fit_settings import FitSettings
from twin.settings import TwinSettings

_COMMON = {"resistance": "Ohm", "junction_capacitance": "F", "substrate_capacitance": "F"}
# With an error above this in its logarithm, a common size counts as not constrained.
_LOOSE = 0.5
_FEWEST_FOR_ERRORS = 40


@dataclass(frozen=True)
class Element:
    """One element of a fitted network.

    Attributes
    ----------
    name
        Such as "R p3-p4", "q p3" or "C p3-substrate".
    value, error
        The members' mean and its standard error; None unless the data determine it.
    added
        Whether it belongs to a junction that the fit added.
    """

    name: str
    value: float | None
    error: float | None
    unit: str
    determined: bool
    added: bool


def elements_of_fit(fit: ChipFit) -> list[Element]:
    """Return every element; only a determined one has a value."""
    estimates, is_offset = fit.estimates, fit.model.prior.is_offset
    values = np.where(is_offset, estimates.mean, np.exp(estimates.mean))
    errors = estimates.error * np.where(is_offset, 1.0, values)
    rows = zip(
        fit.model.names, values, errors, estimates.is_determined, fit.model.is_added, strict=True
    )
    units = {"R": "Ohm", "q": "e", "C": "F"}
    return [
        Element(
            name,
            float(value) if is_known else None,
            float(error) if is_known else None,
            units[name[0]],
            bool(is_known),
            bool(is_added),
        )
        for name, value, error, is_known, is_added in rows
    ]


def common_sizes(fit: ChipFit) -> Estimates:
    """Return the geometric means of R, C_ij and C_i, without the added junctions."""
    means = fit.model.prior.means[: len(_COMMON)]
    covariance = means @ fit.estimates.covariance @ means.T
    values, spreads = np.exp(means @ fit.estimates.mean), np.sqrt(covariance.diagonal())
    is_trusted = fit.estimates.is_trusted
    parameters = {
        name: Fitted(
            float(value), float(value * spread), unit, True, bool(is_trusted and spread < _LOOSE)
        )
        for (name, unit), value, spread in zip(_COMMON.items(), values, spreads, strict=True)
    }
    return Estimates(parameters, covariance / np.outer(spreads, spreads))


def fitted_twin(fit: ChipFit, start: TwinSettings, temperature: float) -> TwinSettings:
    """Return the twin whose network is the best member, with the others in its `fit`."""
    names, at = fit.model.network.electrodes, fit.points.conditions
    best, *others = fit.members
    network = fit.model.settings(best)
    # A start that was itself fitted keeps its marks.
    marked = {each.between for each in start.network.junctions or () if each.added}
    junctions = [
        each.replace(added=True) if each.between in marked else each
        for each in network.junctions or ()
    ]
    record = FitSettings(
        error_scale=round(fit.hold_out.error_scale, 3),
        coldest=float(at.temperature.min()),
        warmest=float(at.temperature.max()),
        outputs=tuple(names[output] for output in np.unique(at.output)),
        ranges=fit.points.ranges(names),
        members=tuple(fit.model.member(other, best) for other in others),
    )
    return TwinSettings(
        seed=start.seed,
        temperature=temperature,
        network=network.replace(junctions=junctions),
        fit=record,
    )


def fit_warnings(fit: ChipFit) -> list[str]:
    """Return what a reader of a fit must know."""
    test, settings, warnings = fit.hold_out, fit.points.setting_count, []
    is_scarce = settings < fit.model.fewest_settings
    if not test.explains:
        advice = "Measure more points, and check" if is_scarce else "Check"
        warnings.append(
            f"No network that the fit found explains these data: it misses the held-out points by "
            f"{test.miss:.2g} of their spread, and their noise would give {test.noise_miss:.2g}. "
            f"Do not rely on this twin. {advice} the names of the electrodes, the sign of the "
            "current, the temperature and whether the chip drifted; then try another start or a "
            "larger budget."
        )
    if is_scarce:
        warnings.append(
            f"{settings} different settings are too few to determine any element of this network. "
            f"Measure {fit.model.fewest_settings:,} or more, or start from a smaller network."
        )
    if len(test.points) < _FEWEST_FOR_ERRORS:
        warnings.append(
            f"Only {len(test.points)} points were held out, so the miss and the size of all errors "
            "are rough."
        )
    if fit.model.added and test.explains:
        warnings.append(
            f"The fit added {fit.model.added} junctions. The network stands in for the chip's own: "
            "it predicts currents, but none of its elements is a measurement."
        )
    elif test.explains and not test.is_close:
        warnings.append(
            "The twin misses by well more than the noise, so no element counts as determined. A "
            "larger budget, more points or a start laid out more like the chip may change that."
        )
    return warnings + size_warnings(fit.model.network.particles)
