"""Turn what the user fixed, freed and bounded into the space that a fit searches."""

import math
from collections.abc import Mapping

import numpy as np

from calibration.data import Data
from calibration.networks import JUNCTION, PLAIN, RESISTANCE, SUBSTRATE, nominal_values
from calibration.parameters import (
    GAIN,
    OFFSET,
    RANGES,
    STRAY,
    TEMPERATURE,
    UNITS,
    Parameter,
    Space,
)
from calibration.replay import are_slow
from calibration.setup_effects import ChainCorrections
from instruments.chain import ChainSettings
from protocols.errors import InputError
from protocols.units import format_quantity
from twin.settings import TwinSettings

# Without bounds, a parameter stays within these factors of its start.
_REACH = {JUNCTION: 100.0, SUBSTRATE: 1000.0, RESISTANCE: 1e6, PLAIN: 100.0, GAIN: 1e4}
# Below this share of C_ij, C_i is searched on a linear scale, so that it can reach zero.
_SUBSTRATE_SHIFT = 0.02
# C_i starts at this share of C_ij or more: nearer to zero, a change would hardly show.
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
    """Return the space of a fit. The elements are free unless fixed; a bound also frees."""
    if clash := sorted(set(fixed) & {*freed, *bounds}):
        raise InputError(f"{clash[0]} is both fixed and free or bounded; choose one.")
    given = {name: value for name, value in {**fixed, **freed}.items() if value is not None}
    nominal = nominal_values(twin.network)
    if PLAIN in {*fixed, *freed, *bounds} - set(nominal):
        raise InputError(f"{PLAIN}: the start twin has no capacitors; add them, or leave it out.")
    starts = nominal | given
    if starts[JUNCTION] == 0:
        raise InputError("The start twin's junctions have no capacitance to scale; give them one.")
    wanted = {*nominal, *freed, *bounds} - set(fixed)
    if not wanted:
        raise InputError("Every parameter is fixed, so there is nothing to fit; use `compare`.")
    slow = are_slow(data, twin, starts).all()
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
    largest_current = float(np.max((np.abs(data.value) + np.sqrt(data.variance)) * data.is_current))
    if name in (OFFSET, STRAY, GAIN) and not largest_current:
        raise InputError(
            f"{name} acts on currents, and these data hold only voltages; leave it out."
        )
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
        start = 1.0 if name == GAIN else getattr(_first_chain(data), name)
    if name in _REACH:
        # The mean R of a graph may lie beyond any real junction's, if it counts an insulating gate.
        highest = min(math.inf if name == RESISTANCE else highest, start * _REACH[name])
        lowest = lowest if shift else max(lowest, start / _REACH[name])
    lowest, highest = bound or (lowest, highest)
    if not lowest < highest:
        raise InputError(
            f"{name} starts at {format_quantity(start, UNITS[name])}, which no chip has; "
            "check its unit in the start file."
        )
    return Parameter(name, min(max(start, lowest), highest), lowest, highest, shift, step)


def _first_chain(data: Data) -> ChainSettings:
    return next(probe.chain for probe in data.probes if probe.reads_current)
