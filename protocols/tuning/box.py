"""The voltages that a search may use, which the device checks before anything is played."""

from dataclasses import dataclass

import numpy as np

from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.electrodes import require_distinct
from protocols.errors import InputError
from protocols.tuning.settings import SearchSettings
from protocols.units import format_quantity

_RANGE_IN_THRESHOLDS = 3.0
# First steps of CMA-ES, as shares of the range.
_WIDE_STEP = 0.1
_LOCAL_STEP = 0.03
# A refinement stays within this many first steps of its start.
_LOCAL_REACH = 10.0
# Whole microvolts can be printed, typed and set without loss.
_DECIMALS = 6
_GRAIN = 10.0**-_DECIMALS


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on the tuned controls; all voltages are in V.

    Attributes
    ----------
    names, untuned
        All controls, and their levels before tuning.
    free
        The places among those that are tuned; `lower`, `upper` and `start` list only these.
    step
        The first standard deviation of CMA-ES.
    drift
        How far the closing measurements may go beyond `lower` and `upper`.
    """

    names: tuple[str, ...]
    untuned: Floats
    free: list[int]
    lower: Floats
    upper: Floats
    start: Floats | None
    step: float
    drift: float

    @property
    def middle(self) -> Floats:
        """The tuned voltages at the centre of the box."""
        return (self.lower + self.upper) / 2

    def controls(self, voltages: Floats) -> Floats:
        """Return all controls, given the tuned ones."""
        controls = self.untuned.copy()
        controls[self.free] = np.round(voltages, _DECIMALS)
        return controls

    def corners(self) -> list[Floats]:
        """Return all lowest, the corners where one control opposes the rest, and all highest.

        Each control, and each difference of two, has its extremes among these.
        """
        low, high = self.lower - self.drift, self.upper + self.drift
        alone = np.eye(len(self.free), dtype=bool)
        corners = [low, *np.where(alone, high, low), *np.where(alone, low, high), high]
        return [self.controls(corner) for corner in corners]

    def closing_sets(self, best: Floats) -> list[tuple[str, Floats]]:
        """Return (stage, controls) for the winner, its drifted neighbours and the baselines."""
        shifts = [sign * self.drift * axis for axis in np.eye(len(self.free)) for sign in (-1, 1)]
        return [
            ("tuned", self.controls(best)),
            *(("drift", self.controls(np.round(best, _DECIMALS) + shift)) for shift in shifts),
            *([] if self.start is None else [("start", self.controls(self.start))]),
            ("untuned", self.untuned),
        ]


def search_box(tune: SearchSettings, capabilities: Capabilities) -> Box:
    """Return the box of a search on a device.

    Only the default range is narrowed to the device's limits; a range that was asked for is kept,
    so that the device refuses it.
    """
    levels = tune.control_voltages_on(capabilities)
    names, untuned = tuple(levels), np.array(list(levels.values()))
    free = _free_controls(tune, capabilities, levels)
    size = _control_range(tune, capabilities)
    limits = np.array([capabilities.electrode(names[place]).limit for place in free])
    reach = np.minimum(size, limits) if tune.control_range is None else np.full(len(free), size)
    drift = round(tune.drift, _DECIMALS)
    upper = np.floor(reach / _GRAIN + 1e-6) * _GRAIN - drift
    if not upper.min() >= drift:
        raise InputError(
            f"control_range: {format_quantity(reach.min(), 'V')} leaves no room for a drift of "
            f"{format_quantity(drift, 'V')}. Widen the range, or lower `drift`."
        )
    usual_step = reach.max() * (_WIDE_STEP if tune.start is None else _LOCAL_STEP)
    step = usual_step if tune.step is None else capabilities.volts(tune.step)
    if not 10 * _GRAIN <= step <= reach.max():
        raise InputError(
            f"step: {format_quantity(step, 'V')} is outside 10 uV to the control range of "
            f"{format_quantity(reach.max(), 'V')}. Give a step between them."
        )
    if tune.start is None:
        return Box(names, untuned, free, -upper, upper, None, step, drift)
    start = np.array([*tune.control_voltages_on(capabilities, tune.start, "start").values()])[free]
    if (beyond := np.abs(start) > upper + _GRAIN / 2).any():
        place = int(beyond.argmax())
        raise InputError(
            f"start: {names[free[place]]} = {format_quantity(start[place], 'V')} is "
            f"beyond the {format_quantity(upper[place], 'V')} that control_range, the device's "
            "limits and the drift leave. Tune the start with a smaller control_range, or widen it."
        )
    lower, upper = np.clip(start + _LOCAL_REACH * step * np.array([[-1], [1]]), -upper, upper)
    return Box(
        names, untuned, free, lower.round(_DECIMALS), upper.round(_DECIMALS), start, step, drift
    )


def _free_controls(
    tune: SearchSettings, capabilities: Capabilities, levels: dict[str, float]
) -> list[int]:
    roles, inputs = tune.roles(capabilities), tune.task.inputs()
    require_distinct(roles.uses | {"electrodes": tune.electrodes or ()}, roles.electrodes)
    for name in inputs:
        if levels.get(name) or name in (tune.electrodes or ()):
            raise InputError(
                f"{name} is an input of this task. Leave it out of `electrodes`, "
                "and at 0 V in `controls`."
            )
    chosen = tune.electrodes or [name for name in levels if capabilities.electrode(name).is_movable]
    free = [place for place, name in enumerate(levels) if name in chosen and name not in inputs]
    if len(free) < 2:
        raise InputError(
            f"A search needs two or more controls to tune, and has {len(free)}. "
            "Name more `electrodes`, or connect more to the device."
        )
    return free


def _control_range(tune: SearchSettings, capabilities: Capabilities) -> float:
    if tune.control_range is not None:
        return capabilities.volts(tune.control_range)
    if capabilities.threshold is None:
        raise InputError(
            "control_range: this device does not know its threshold, so there is no default. "
            'Give one such as "100 mV", or state a threshold in the rig file.'
        )
    return _RANGE_IN_THRESHOLDS * capabilities.threshold
