"""Zero-bias conductance from an I-V curve, and the Arrhenius law from conductances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from protocols.analysis.noise import SIGNIFICANCE, upper_bound
from protocols.arrays import Floats
from protocols.constants import BOLTZMANN, ELEMENTARY_CHARGE
from protocols.trace import Estimate

# The share of the slope that curvature may account for in the linear range.
_CURVATURE_LIMIT = 0.1
# Biases closer than this ratio count as equally far from zero.
_SAME_BIAS = 1.05
# Stepping through zero in floating point leaves a bias below this share of the largest.
_ROUNDING = 1e-9
_FEWEST_IN_A_SWEEP = 4


@dataclass(frozen=True)
class Conductance:
    """The slope of an I-V curve at zero bias.

    Attributes
    ----------
    slope
        In S.
    bias
        The largest bias that went into it, in V.
    linear
        Whether that bias is in the linear range; None if the data cannot tell.
    """

    slope: Estimate
    bias: float
    linear: bool | None

    @property
    def bound(self) -> float | None:
        """The upper bound in S if the slope cannot be told from zero, and otherwise None."""
        return upper_bound(self.slope)


@dataclass(frozen=True)
class Arrhenius:
    """G = prefactor exp(-activation_energy / kT), in S and J."""

    activation_energy: Estimate
    prefactor: Estimate
    reduced_chi_square: float


def zero_bias_conductance(
    bias: Floats, current: Estimate, temperature: float | None, grounded: bool
) -> Conductance | None:
    """Return the slope through the points nearest zero, or None if they do not fix one.

    Parameters
    ----------
    bias, current
        One I-V curve in V and A, in any order.
    temperature
        In K. Biases below kT / 2e are linear whatever the network, and are all used.
    grounded
        Whether all controls are at 0 V, so that no current flows at zero bias.
    """
    bias = np.where(np.abs(bias) > _ROUNDING * np.abs(bias).max(), bias, 0.0)
    sizes = np.abs(bias)
    shells = np.unique(sizes[sizes > 0])
    if not shells.size:
        return None
    thermal = BOLTZMANN * (temperature or 0.0) / ELEMENTARY_CHARGE
    near = sizes <= max(shells[0] * _SAME_BIAS, thermal / 2)
    wider = sizes <= sizes[~near].min(initial=math.inf) * _SAME_BIAS
    # Where a sweep just misses zero, its nearest point holds an offset and hardly any slope.
    crosses_zero = len(np.unique(bias)) >= _FEWEST_IN_A_SWEEP and not _is_one_sided(bias[wider])
    if _is_one_sided(bias[near]) and (crosses_zero or not (grounded or np.ptp(bias[near]))):
        near = wider
    if not (grounded or np.ptp(bias[near])):
        return None
    slope, reach = _slope(bias, current, near, grounded), float(sizes[near].max())
    if reach <= thermal:
        return Conductance(slope, reach, True)
    further = shells[shells >= 1.4 * reach]
    if not further.size:
        return Conductance(slope, reach, None)
    outer = (sizes >= further[0]) & (sizes <= further[0] * _SAME_BIAS)
    wide = _slope(bias, current, outer | near, grounded)
    # A slope bends as the bias squared, which tells how much of the change is already in it.
    bend = abs(wide.value - slope.value) / ((further[0] / reach) ** 2 - 1)
    is_noise = abs(wide.value - slope.value) <= SIGNIFICANCE * math.hypot(wide.error, slope.error)
    return Conductance(slope, reach, bool(is_noise or bend <= _CURVATURE_LIMIT * abs(slope.value)))


def arrhenius(temperatures: Sequence[float], slopes: Sequence[Estimate]) -> Arrhenius | None:
    """Fit positive conductances in S at temperatures in K; None with under two temperatures.

    Scatter beyond the stated errors widens the errors of the fit.
    """
    if len(set(temperatures)) < 2:
        return None
    values, errors = np.array(slopes, dtype=float).T
    coldness = 1 / np.array(temperatures)
    design = np.column_stack([np.ones_like(coldness), -coldness])
    (level, barrier), (level_error, barrier_error) = _fit(design, np.log(values), errors / values)
    chi_square = math.nan
    if len(values) > 2 and np.all(errors > 0):
        misses = (np.log(values) - level + barrier * coldness) * values / errors
        chi_square = float(misses @ misses) / (len(values) - 2)
    widening = math.sqrt(chi_square) if chi_square > 1 else 1.0
    prefactor = math.exp(min(level, 700.0))
    return Arrhenius(
        Estimate(BOLTZMANN * barrier, BOLTZMANN * barrier_error * widening),
        Estimate(prefactor, prefactor * float(level_error) * widening),
        chi_square,
    )


def _is_one_sided(bias: Floats) -> bool:
    return bool(np.all(bias > 0) or np.all(bias < 0))


def _slope(bias: Floats, current: Estimate, chosen: np.ndarray, grounded: bool) -> Estimate:
    scale = np.abs(bias[chosen]).max()
    levels = bias[chosen] / scale
    # Points either side of zero, or on it, also cancel an amplifier's offset.
    through_origin = grounded and _is_one_sided(levels)
    design = np.column_stack([levels] if through_origin else [levels, np.ones_like(levels)])
    values, errors = _fit(design, current.value[chosen], current.error[chosen], weighted=False)
    return Estimate(float(values[0] / scale), float(errors[0] / scale))


def _fit(design: Floats, values: Floats, errors: Floats, weighted: bool = True) -> Estimate:
    """Solve a linear least-squares problem; weights need every error to be known and positive."""
    weights = errors.min() / errors if weighted and np.all(errors > 0) else np.ones_like(values)
    inverse = np.linalg.pinv(design * weights[:, np.newaxis]) * weights
    return Estimate(inverse @ values, np.sqrt(inverse**2 @ errors**2))
