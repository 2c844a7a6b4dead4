"""Say why a twin may not match, and what to measure where the data say too little."""

import itertools
import math
from collections.abc import Collection, Mapping

import numpy as np

from calibration.comparison import Comparison
from calibration.estimates import Estimates
from calibration.networks import JUNCTION, RESISTANCE, SUBSTRATE
from calibration.parameters import GAIN, NETWORK, OFFSET, STRAY, TEMPERATURE, UNITS
from calibration.setup_effects import ChainCorrections
from protocols.constants import BOLTZMANN, ELEMENTARY_CHARGE
from protocols.units import format_quantity
from twin.device import Twin

_TIED = 0.98
# A simple correction is named when it removes this share of chi-square.
_TELLING_SHARE = 0.5


def misfit_warning(comparison: Comparison, fitted: Collection[str]) -> str:
    """Return the likely causes of a mismatch; `fitted` names the parameters that were free."""
    verdict, size = comparison.verdict, comparison.twin.description.network.lattice_size
    causes = _clues(comparison, fitted)
    if not fitted:
        causes.append("other values of C_ij, C_i or R (`calibrate` fits them)")
    else:
        causes.append("a false minimum (try a larger `--budget`, or another start)")
    causes += [
        "offset charges and unequal junctions, which real chips have (`calibrate --effective` "
        "gives parameters whose errors include them)",
        "a wrong network layout"
        if size is None
        else f"a wrong lattice size (this twin is {size} x {size}; `calibrate --lattice 3 5 7` "
        "tries others)",
    ]
    if TEMPERATURE not in fitted:
        causes.append("electrons warmer than the thermometer (`--free electron_temperature`)")
    causes += [
        "swapped electrodes or a wrong divider",
        "errors that leave out drift or gain error (`--tolerance`)",
    ]
    return (
        "The twin does not describe the data: the curves do not match, with a reduced chi-square "
        f"of {verdict.reduced_chi_square:.3g} on {verdict.degrees_of_freedom} degrees of freedom. "
        f"Likely causes: {'; '.join(causes)}."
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
    network = [estimates.parameters[name] for name in NETWORK if estimates.parameters[name].free]
    if len({fitted.constrained for fitted in network}) > 1:
        warnings.append(
            "With a parameter left open, the errors of the others hold only near this solution, "
            "and a distant one may fit as well. Fix the open parameter if you know it."
        )
    names = estimates.free_names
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
    relaxation = values[RESISTANCE] * values[JUNCTION] * twin.network.particles
    fast = format_quantity(_rounded(0.15 / relaxation), "Hz")
    return {
        JUNCTION: f"Measure an I-V curve through the threshold, out to {six}, below {cold}.",
        SUBSTRATE: f"Measure I-V curves below {cold} with several sets of control voltages of "
        f"about {three}, whose reach depends on it.",
        RESISTANCE: f"Measure currents well above the threshold ({six} or more), or when warm.",
        TEMPERATURE: f"Measure the onset of the current in fine steps around {one}, at the "
        "lowest temperature.",
        OFFSET: "Measure with all electrodes at 0 V.",
        STRAY: "Measure a sine below the threshold, as fast as the amplifier allows.",
        GAIN: f"Measure a known resistor, or sines near {fast}, where the phase depends on R.",
    }


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _clues(comparison: Comparison, fitted: Collection[str]) -> list[str]:
    """Return the simple corrections that would remove most of the mismatch."""
    matches, setup = comparison.matches, ChainCorrections(comparison.data)
    weight = np.concatenate([each.variance + each.observation.variance for each in matches]) ** -0.5
    twin = np.concatenate([each.value for each in matches])
    residual = (comparison.data.value - twin) * weight
    clues = []
    if twin @ comparison.data.value < -0.5 * np.linalg.norm(twin) * np.linalg.norm(
        comparison.data.value
    ):
        return ["a current of the opposite sign (it is positive from the network into U7)"]
    for name, column in ((GAIN, twin), (OFFSET, setup.per_offset), (STRAY, setup.per_stray)):
        shape = column * weight
        if name in fitted or not shape.any():
            continue
        amount = float(shape @ residual / (shape @ shape))
        if amount * (shape @ residual) < _TELLING_SHARE * (residual @ residual):
            continue
        if name != GAIN:
            size = format_quantity(amount, UNITS[name])
            clues.append(f"a further {name.replace('_', ' ')} of about {size} (`--free {name}`)")
        elif RESISTANCE not in fitted:
            clues.append(f"a wrong R or gain, as the data are {1 + amount:.3g} times the twin")
    return clues
