"""Turn what the user fixed, freed and bounded into the space that a fit searches."""

from collections.abc import Mapping

import numpy as np

from calibration.data import Data
from calibration.networks import JUNCTION, RESISTANCE, SUBSTRATE, nominal_values
from calibration.parameters import (
    GAIN,
    NETWORK,
    OFFSET,
    RANGES,
    STRAY,
    TEMPERATURE,
    UNITS,
    Parameter,
    Space,
)
from calibration.replay import is_slow
from calibration.setup_effects import ChainCorrections
from protocols.errors import InputError
from protocols.units import format_quantity
from twin.settings import TwinSettings

# Without bounds, a parameter stays within these factors of its start.
_REACH = {JUNCTION: 100.0, SUBSTRATE: 1000.0, RESISTANCE: 1e6, GAIN: 1e4}
# In units of C_ij: C_i is searched on a linear scale below the first, and starts above the second.
_SUBSTRATE_SHIFT = 0.02
_SUBSTRATE_START = 0.05
_FIRST_TEMPERATURE = 3.0
_USUAL_STRAY = 1e-12


def build_space(
    data: Data,
    twin: TwinSettings,
    fixed: Mapping[str, float | None],
    freed: Mapping[str, float | None],
    bounds: Mapping[str, tuple[float, float]],
) -> Space:
    """Return the space of a fit. C_ij, C_i and R are free unless fixed; a bound also frees."""
    if clash := sorted(set(fixed) & {*freed, *bounds}):
        raise InputError(f"{clash[0]} is both fixed and free or bounded; choose one.")
    given = {name: value for name, value in {**fixed, **freed}.items() if value is not None}
    starts = nominal_values(twin.network) | given
    if starts[JUNCTION] == 0:
        raise InputError("The start twin's junctions have no capacitance to scale; give them one.")
    wanted = {*NETWORK, *freed, *bounds} - set(fixed)
    if not wanted:
        raise InputError("Every parameter is fixed, so there is nothing to fit; use `compare`.")
    slow = all(is_slow(probe, twin, starts) for probe in data.probes)
    if slow and {GAIN, RESISTANCE} <= wanted:
        raise InputError(
            "gain and resistance cannot both be free on slow data: the current is proportional "
            "to gain / R, so only that ratio is known. Fix one of them (measure the gain with a "
            "known resistor), or add sine data near the network's cutoff frequency."
        )
    free = [
        _parameter(name, starts, bounds.get(name), data, twin) for name in UNITS if name in wanted
    ]
    return Space(free, {name: value for name, value in starts.items() if name not in wanted})


def _parameter(
    name: str,
    starts: Mapping[str, float],
    bound: tuple[float, float] | None,
    data: Data,
    twin: TwinSettings,
) -> Parameter:
    start, shift, step = starts.get(name), 0.0, None
    lowest, highest = RANGES[name]
    largest_current = float(np.max(np.abs(data.value) + np.sqrt(data.variance)))
    if name == SUBSTRATE:
        shift = _SUBSTRATE_SHIFT * starts[JUNCTION]
        start = max(starts[name], _SUBSTRATE_START * starts[JUNCTION])
    elif name == TEMPERATURE:
        baths = [probe.stimulus.temperature for probe in data.probes]
        # Below the coldest bath it would change nothing.
        lowest = max(lowest, min(bath or 0.0 for bath in baths))
        start = start or max(_FIRST_TEMPERATURE, 2 * lowest, twin.temperature)
    elif name == OFFSET:
        step = largest_current
        lowest, highest = -1e3 * step, 1e3 * step
    elif name == STRAY:
        reach = float(np.abs(ChainCorrections(data).per_stray).max())
        step = largest_current / reach if reach else _USUAL_STRAY
        highest = 1e3 * step
    if start is None:
        start = 1.0 if name == GAIN else getattr(data.probes[0].chain, name)
    if name in _REACH:
        highest = min(highest, start * _REACH[name])
        lowest = lowest if shift else max(lowest, start / _REACH[name])
    lowest, highest = bound or (lowest, highest)
    if not lowest < highest:
        raise InputError(
            f"{name} starts at {format_quantity(start, UNITS[name])}, which no chip has; "
            "check its unit in the start file."
        )
    return Parameter(name, min(max(start, lowest), highest), lowest, highest, shift, step)
