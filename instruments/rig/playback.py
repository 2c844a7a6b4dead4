"""Choose the read-out and each source's output for a stimulus, within the rig's limits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations

from instruments.drivers import Generator
from instruments.rig.outputs import ChannelOutput, refusal
from instruments.rig.readout import Readout, readouts_of, varies
from instruments.rig.resolution import coarse_warning, idle_swing, on_steps
from instruments.rig.settings import RigSettings
from instruments.rig.wiring import AMPLIFIER
from protocols.device import ROUNDING
from protocols.stimulus import Stimulus
from protocols.units import format_quantity


@dataclass(frozen=True)
class Playback:
    """The output of each electrode that has a source, the read-out, and what to remark on.

    The other read-outs take `vouching_time` s to vouch for their sources.
    """

    settings: dict[str, ChannelOutput]
    readout: Readout
    warnings: tuple[str, ...] = ()
    vouching_time: float = 0.0


def check_wiring(rig: RigSettings, stimulus: Stimulus, readouts: Sequence[Readout]) -> None:
    """Raise `LimitError`, naming the cause in the rig file, for what it has no instrument for."""
    if not readouts:
        raise refusal("A direct current needs a [multimeter] or a [scope] in the rig file.")
    for name, signal in stimulus.signals.items():
        if name in rig.leads:
            _check_lead(rig, stimulus, name, *signal.extremes())
    if varies(stimulus) and (name := str(stimulus.roles.input)) in rig.driven:
        plays = issubclass(rig.source_of(name).driver_class, Generator)
        if not plays or not any(readout.records_waves for readout in readouts):
            raise refusal(
                f"A drive that varies needs a [generator] on {name} and a [scope] in the rig "
                "file, or another read-out of waves."
            )


def plan_playback(
    rig: RigSettings, stimulus: Stimulus, readouts: Sequence[Readout] | None = None
) -> Playback:
    """Return how to play a stimulus whose voltages have been checked, or raise `LimitError`."""
    readouts = readouts_of(rig) if readouts is None else readouts
    readout = _best_readout(readouts, stimulus)
    readout.check(stimulus)
    settings = {
        name: ChannelOutput(stimulus.signal(name).extremes()[0] * wire.divider)
        for name, wire in rig.driven.items()
    }
    settings |= readout.outputs(stimulus)
    asked = {name: _within_reach(rig, name, setting) for name, setting in settings.items()}
    settings = {name: on_steps(rig, name, setting) for name, setting in asked.items()}
    for name, setting in settings.items():
        rig.source_of(name).check_output(asked[name])
        _check_slope(rig, name, setting)
    if rig.limits.has_difference:
        _check_differences(rig, stimulus, settings)
    coarse = [coarse_warning(rig, name, asked[name], settings[name]) for name in settings]
    warnings = (*readout.warnings(stimulus), *filter(None, coarse), *_hasty_returns(rig, settings))
    vouching = sum(other.vouching_time() for other in readouts if other is not readout)
    return Playback(settings, readout, warnings, vouching)


def steepest_slope(rig: RigSettings, playback: Playback) -> float:
    """Return the steepest slope at the chip, in a wave or in the ramps to it, in V/s."""
    slopes = [
        max(setting.slope / rig.driven[name].divider, rig.limits.slew_rate_of(name))
        for name, setting in playback.settings.items()
        if any(setting.span)
    ]
    return max(slopes, default=0.0)


def largest_difference(rig: RigSettings, stimulus: Stimulus, playback: Playback) -> float:
    """Return the most that two electrodes can differ by, in V at the chip."""
    return max((size for size, _, _ in _differences(rig, stimulus, playback.settings)), default=0.0)


def _differences(
    rig: RigSettings, stimulus: Stimulus, settings: Mapping[str, ChannelOutput]
) -> Iterator[tuple[float, str, str]]:
    """Yield how far each electrode can be above each other one, in V, with their names.

    Either of the two may be at 0 V: all start there, and one may get back there first.
    """
    spans = {name: (0.0, 0.0) for name in rig.leads if name not in stimulus.roles.unconnected}
    for name, setting in settings.items():
        lowest, highest = replace(setting, swing=max(setting.swing, idle_swing(rig, name))).span
        spans[name] = lowest / rig.driven[name].divider, highest / rig.driven[name].divider
    for upper, lower in permutations(spans, 2):
        yield spans[upper][1] - spans[lower][0], upper, lower


def _check_lead(
    rig: RigSettings, stimulus: Stimulus, name: str, lowest: float, highest: float
) -> None:
    wire, peak = rig.leads[name], max(-lowest, highest)
    if wire is not None and wire.tied == "open":
        raise refusal(f"{name} is left open in [wiring], so it floats and cannot be held.")
    if not peak:
        return
    if wire and wire.meter == AMPLIFIER and (name == stimulus.roles.output or not wire.source):
        raise refusal(f"The amplifier holds {name} at 0 V, so that is its limit.")
    if wire is None or wire.source is None:
        raise refusal(f"{name} would reach {peak:g} V, but [wiring] gives it no source.")
    if lowest != highest and name != stimulus.roles.input:
        raise refusal(f"{name} is a static control; only the input can vary in time.")
    if rig.reach(name) * (1 + ROUNDING) < peak <= rig.limits.voltage_of(name):
        raise refusal(
            f"{name} at {peak:g} V needs {peak * wire.divider:g} V from {wire.source}, which "
            f"gives at most {rig.reach(name) * wire.divider:g} V. "
            "Lower the voltage, or use a smaller divider."
        )


def _best_readout(readouts: Sequence[Readout], stimulus: Stimulus) -> Readout:
    roles = stimulus.roles
    able = [one for one in readouts if one.readings().get(roles.output) is roles.read]
    best = max(able, key=lambda one: one.suitability(stimulus), default=None)
    if best is None or not best.suitability(stimulus):
        drive = "a drive that varies" if varies(stimulus) else "a static drive"
        tables = " or ".join(f"[{one.key}]" for one in able) or "rig"
        raise refusal(f"The {tables} cannot read the {roles.read} of {roles.output} under {drive}.")
    return best


def _within_reach(rig: RigSettings, name: str, setting: ChannelOutput) -> ChannelOutput:
    """Return a setting less any excess of rounding size, or raise `LimitError`."""
    divider = rig.driven[name].divider
    reach = rig.reach(name) * divider
    peak = abs(setting.level) + max(setting.swing, idle_swing(rig, name))
    if not peak <= reach * (1 + 2 * ROUNDING):
        raise refusal(
            f"With the wave that {rig.driven[name].source} adds, {name} would reach "
            f"{peak / divider:g} V; its limit is {reach / divider:g} V. Lower the level, or use a "
            "larger divider."
        )
    if peak <= reach:
        return setting
    swing = min(setting.swing, reach)
    level = max(min(setting.level, reach - swing), swing - reach)
    return replace(setting, level=level, swing=swing)


def _check_slope(rig: RigSettings, name: str, setting: ChannelOutput) -> None:
    slope, limit = setting.slope / rig.driven[name].divider, rig.limits.slope_of(name)
    if limit is not None and slope > limit * (1 + 1e-9):
        raise refusal(
            f"The wave on {name} would have a slope of {slope:.4g} V/s; its limit is {limit:g} "
            "V/s. Lower the amplitude or the frequency, or replace steps by slopes in a table "
            "that ends where it begins."
        )


def _hasty_returns(rig: RigSettings, settings: Mapping[str, ChannelOutput]) -> Iterator[str]:
    for name, setting in settings.items():
        if setting.return_slope > 1.01 * rig.limits.slew_rate_of(name) * rig.driven[name].divider:
            yield (
                f"After each shot {name} ramps back to its first level faster than its slew rate, "
                "since the generator's memory holds no slower ramp. End the table where it "
                "begins, or limit the slope."
            )


def _check_differences(
    rig: RigSettings, stimulus: Stimulus, settings: Mapping[str, ChannelOutput]
) -> None:
    for difference, upper, lower in _differences(rig, stimulus, settings):
        limit = rig.limits.difference_between(upper, lower)
        if limit is not None and difference > limit * (1 + 2 * ROUNDING):
            raise refusal(
                f"{upper} could be {format_quantity(difference, 'V')} above {lower}; the limit on "
                f"their difference is {format_quantity(limit, 'V')}. Lower one of them."
            )
