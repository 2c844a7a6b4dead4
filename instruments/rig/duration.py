"""Estimate how long the rig takes, without connecting to it."""

from collections.abc import Mapping

from instruments.rig.amplifier import quick_look
from instruments.rig.outputs import ChannelOutput, same_shape
from instruments.rig.playback import Playback
from instruments.rig.settings import RigSettings
from protocols.stimulus import Stimulus

# Typical times over a network, in s: to send and read back one step of a ramp, and to read an
# instrument before and after a point. They count only where nothing else takes longer.
_STEP_OVERHEAD = 0.002
_READING_OVERHEAD = 0.003


def point_time(
    rig: RigSettings,
    stimulus: Stimulus,
    playback: Playback,
    previous: Stimulus | None,
    before: Mapping[str, ChannelOutput],
) -> float:
    """Return the time for ramps, settling and readings, in s; cooling and heating are unknown."""
    is_new = stimulus.temperature not in (None, previous and previous.temperature)
    waits = rig.thermometer is not None and is_new
    switches = rig.switch and previous and previous.roles.output != stimulus.roles.output
    total = rig.thermometer.stable_time if rig.thermometer and waits else 0.0
    if switches or (waits and not stimulus.hold_voltages):
        total, before = total + ramp_time(rig, before, {}), {}
    total += ramp_time(rig, before, playback.settings)
    readout, amplifier = playback.readout, playback.readout.amplifier
    total += max(readout.settling_time(stimulus), amplifier.settling if amplifier else 0.0)
    total += readout.duration(stimulus) + playback.vouching_time
    if amplifier and amplifier.auto_range:
        total += readout.duration(quick_look(stimulus))
    return max(total, _READING_OVERHEAD * (len(rig.driven) + 1))


def ramp_time(
    rig: RigSettings, before: Mapping[str, ChannelOutput], after: Mapping[str, ChannelOutput]
) -> float:
    """Return the time between two sets of outputs, in s; those not named are at 0 V."""
    zero, limits = ChannelOutput(), rig.limits
    distances = {
        name: _distance(before.get(name, zero), after.get(name, zero)) / wire.divider
        for name, wire in rig.driven.items()
    }
    slewing = [distance / limits.slew_rate_of(name) for name, distance in distances.items()]
    return max([*slewing, _STEP_OVERHEAD * sum(distances.values()) / limits.step])


def _distance(old: ChannelOutput, new: ChannelOutput) -> float:
    """Return the sum of all steps between two settings, in V."""
    if same_shape(old.wave, new.wave):
        return abs(new.level - old.level) + abs(new.swing - old.swing)
    unfolding = sum(abs(setting.level - setting.rest) + setting.swing for setting in (old, new))
    return unfolding + abs(new.rest - old.rest)
