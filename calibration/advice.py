"""Say why a twin may not match, and what to measure where the data say too little."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from calibration.comparison import Comparison
from calibration.estimates import Estimates
from calibration.networks import JUNCTION, PLAIN, RESISTANCE, SUBSTRATE, layout_of, relaxation_time
from calibration.next_measurement import NextMeasurement
from calibration.parameters import GAIN, NETWORK, OFFSET, STRAY, TEMPERATURE, UNITS
from calibration.setup_effects import ChainCorrections
from protocols.constants import BOLTZMANN, ELEMENTARY_CHARGE
from protocols.units import format_quantity
from twin.device import Twin

# Two parameters whose correlation exceeds this are hardly told apart.
_TIED = 0.98
# A simple correction is named when it removes this share of chi-square.
_TELLING_SHARE = 0.5
# A stated value is doubted when the data move it by more than this many of its errors.
_SUSPECT_SHIFT = 3.0


def misfit_warning(comparison: Comparison, fitted: Collection[str]) -> str:
    """Return the likely causes of a mismatch; `fitted` names the parameters that were free."""
    verdict, network = comparison.verdict, comparison.twin.description.network
    causes = _clues(comparison, fitted)
    if comparison.twin.description.fit is not None:
        causes.append("a chip that has changed since its survey (take a new one, and fit that)")
    else:
        if not fitted:
            causes.append("other values of C_ij, C_i or R (`calibrate` fits them)")
        causes.append(
            "offset charges and unequal junctions, which real chips have (`calibrate "
            "--per-element`, or `per_element=True` in Python, fits each of them; the option "
            "`effective` only gives errors that include them)"
        )
    if fitted:
        causes.append("a false minimum (try a larger budget, or another start)")
    causes.append(
        f"a wrong network layout (this twin is {layout_of(network)})"
        if network.lattice_size is None
        else f"a wrong lattice size (this twin is {layout_of(network)}; `calibrate` can try others)"
    )
    if TEMPERATURE not in fitted:
        causes.append("electrons warmer than the thermometer (free `electron_temperature`)")
    causes += [
        "swapped electrodes or a wrong divider",
        "errors that leave out drift or gain error (give a `tolerance`)",
    ]
    return (
        "The twin does not describe the data: the curves do not match, with a reduced chi-square "
        f"of {verdict.reduced_chi_square:.3g} on {verdict.degrees_of_freedom} degrees of freedom. "
        f"Likely causes: {'; '.join(causes)}."
    )


def rival_warning(
    best: Estimates,
    rivals: Sequence[Mapping[str, float]],
    measurement: NextMeasurement | None,
    twin: Twin,
    *,
    is_starved: bool,
) -> str:
    """Name the solutions that fit as well as the best, and what would tell them from it."""
    names = [name for name in best.free_names if name in (*NETWORK, TEMPERATURE)]
    described = [
        ", ".join(
            f"{name} = {format_quantity(_rounded(each[name], 3), UNITS[name])}" for name in names
        )
        for each in (best.values, *rivals)
    ]
    remedy = _remedies(best.values, twin)[SUBSTRATE if SUBSTRATE in names else JUNCTION]
    if measurement is not None:
        difference = format_quantity(_rounded(measurement.difference), measurement.unit)
        remedy = f"To tell them apart, measure {measurement}. There they differ by {difference}."
    return (
        f"The data cannot tell the best solution ({described[0]}) from "
        f"{'a rival' if len(rivals) == 1 else f'{len(rivals)} rivals'} "
        f"({') and ('.join(described[1:])}), so the errors span them all. {remedy}"
        f"{' The trials were noisy, so a larger budget may also decide.' * is_starved}"
    )


def parameter_warnings(estimates: Estimates, twin: Twin) -> list[str]:
    """Name the parameters that the data leave open, each with the measurement that would not."""
    warnings, remedies = [], _remedies(estimates.values, twin)
    for name, fitted in estimates.parameters.items():
        if not fitted.constrained:
            known = ""
            if math.isfinite(fitted.error):
                known = f" beyond {format_quantity(fitted.value, fitted.unit, fitted.error)}"
            warnings.append(f"The data do not constrain {name}{known}. {remedies[name]}")
        elif fitted.at_bound:
            warnings.append(
                f"{name} ended at its bound, {format_quantity(fitted.value, fitted.unit)}, so its "
                "error is not reliable. Widen the bound or start nearer."
            )
    names = estimates.free_names
    if len({estimates.parameters[name].constrained for name in names if name in NETWORK}) > 1:
        warnings.append(
            "With a parameter left open, a distant solution may fit as well, outside the errors "
            "of the others. Fix the open parameter if you know it."
        )
    for (row, first), (column, second) in itertools.combinations(enumerate(names), 2):
        both_known = all(estimates.parameters[name].constrained for name in (first, second))
        if both_known and abs(correlation := estimates.correlation[row, column]) > _TIED:
            warnings.append(
                f"The data hardly tell {first} from {second} (correlation {correlation:.3f}). "
                f"{remedies[first]}"
            )
    return warnings


def _remedies(values: Mapping[str, float], twin: Twin) -> dict[str, str]:
    threshold = twin.electrostatics.threshold
    cold = format_quantity(_rounded(ELEMENTARY_CHARGE * threshold / BOLTZMANN / 20), "K")
    one, three, six = (format_quantity(_rounded(k * threshold), "V") for k in (1, 3, 6))
    fast = format_quantity(_rounded(0.15 / relaxation_time(twin.description.network, values)), "Hz")
    return {
        JUNCTION: f"Measure an I-V curve through the threshold, out to {six}, below {cold}.",
        SUBSTRATE: f"Measure I-V curves below {cold} with several sets of control voltages of "
        f"about {three}, whose reach depends on it.",
        RESISTANCE: f"Measure currents well above the threshold ({six} or more), or when warm.",
        PLAIN: f"Sweep the electrodes behind the capacitors through some Coulomb oscillations, "
        f"below {cold}.",
        TEMPERATURE: f"Measure the onset of the current in fine steps around {one}, at the "
        "lowest temperature.",
        OFFSET: "Measure with all electrodes at 0 V.",
        STRAY: "Measure a sine below the threshold, as fast as the amplifier allows.",
        GAIN: f"Measure a known resistor, or sines near {fast}, where the phase depends on R.",
    }


def _rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _clues(comparison: Comparison, fitted: Collection[str]) -> list[str]:
    """Return the simple corrections that would remove most of the mismatch."""
    matches, data = comparison.matches, comparison.data
    setup = ChainCorrections(data)
    weight = np.concatenate([each.variance + each.observation.variance for each in matches]) ** -0.5
    twin = np.concatenate([each.value for each in matches])
    residual = (data.value - twin) * weight
    currents, measured = twin * data.is_current, data.value * data.is_current
    if currents @ measured < -0.5 * np.linalg.norm(currents) * np.linalg.norm(measured):
        return ["a current of the opposite sign (it is positive from the network into the output)"]
    clues = [
        f"a {stated.name.replace('_', ' ')} that is {abs(shift):.0f} errors from the stated "
        f"{format_quantity(stated.value, UNITS.get(stated.name, 'Hz'))}"
        for stated, shift in comparison.shifts.items()
        if abs(shift) > _SUSPECT_SHIFT
    ]
    for name, column in ((GAIN, currents), (OFFSET, setup.per_offset), (STRAY, setup.per_stray)):
        shape = column * weight
        if name in fitted or not shape.any():
            continue
        amount = float(shape @ residual / (shape @ shape))
        if amount * (shape @ residual) < _TELLING_SHARE * (residual @ residual):
            continue
        if name != GAIN:
            size = format_quantity(amount, UNITS[name])
            clues.append(f"a further {name.replace('_', ' ')} of about {size} (free `{name}`)")
        elif RESISTANCE not in fitted:
            clues.append(f"a wrong R or gain, as the data are {1 + amount:.3g} times the twin")
    return clues
