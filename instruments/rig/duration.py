"""Estimate how long the rig takes, without connecting to it."""

from instruments.rig.playback import ChannelOutput, Playback, plan_playback, same_shape
from instruments.rig.readout import readings_per_sample
from instruments.rig.session import settling_time
from instruments.rig.settings import RigSettings
from protocols.stimulus import Stimulus

# A guess at arming a scope and fetching two channels over a network, in s.
_SHOT_OVERHEAD = 0.1


def estimate_duration(rig: RigSettings, stimulus: Stimulus, previous: Stimulus | None) -> float:
    """Return the time for ramps, settling and readings, in s; cooling and heating are unknown."""
    playback = plan_playback(rig, stimulus)
    before = {} if previous is None else plan_playback(rig, previous).settings
    ramps = [
        _distance(before.get(name, ChannelOutput()), setting)
        / (rig.limits.slew_rate_of(name) * rig.wiring[name].divider)
        for name, setting in playback.settings.items()
    ]
    is_new = stimulus.temperature not in (None, previous and previous.temperature)
    waiting = rig.thermometer.stable_time if rig.thermometer and is_new else 0.0
    settling = settling_time(rig, stimulus, playback)
    return max(ramps, default=0.0) + waiting + settling + _reading_time(rig, stimulus, playback)


def _distance(old: ChannelOutput, new: ChannelOutput) -> float:
    """Return the sum of all steps between two settings, in V."""
    if same_shape(old.wave, new.wave):
        return abs(new.level - old.level) + abs(new.swing - old.swing)
    unfolding = sum(abs(setting.level - setting.rest) + setting.swing for setting in (old, new))
    return unfolding + abs(new.rest - old.rest)


def _reading_time(rig: RigSettings, stimulus: Stimulus, playback: Playback) -> float:
    if (shots := playback.shots) is not None:
        rest = rig.amplifier.settling if shots.window.trigger == "external" else 0.0
        shot = max(shots.window.start, 0.0) + shots.window.length + max(_SHOT_OVERHEAD, rest)
        return stimulus.repeats * shots.count * shot
    if rig.multimeter is None:
        return 0.0
    count = readings_per_sample(rig.multimeter, rig.amplifier, stimulus)
    # Automatic zeroing doubles the time of a reading.
    return 2 * stimulus.repeats * (len(stimulus.edges) - 1) * count * rig.multimeter.reading_time
