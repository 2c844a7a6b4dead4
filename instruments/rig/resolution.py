"""What a coarse source really gives: its nearest steps, and a wave that it cannot stop."""

import math
from collections.abc import Callable
from dataclasses import replace

from instruments.drivers import SineWave
from instruments.rig.outputs import ChannelOutput
from instruments.rig.settings import RigSettings
from protocols.units import format_quantity

# A miss by more than this share of the voltage is remarked on.
_NOTABLE_MISS = 0.005
# A level below this is 0 V but for rounding, as in the middle of a range.
_NO_LEVEL = 1e-12


def idle_swing(rig: RigSettings, electrode: str) -> float:
    """Return the peak of the wave that an electrode's source never stops, in V at the source."""
    return float(getattr(rig.source_of(electrode).driver_class, "idle_swing", 0.0))


def idle_warnings(rig: RigSettings) -> list[str]:
    """Return a sentence on each electrode whose source cannot reach zero."""
    return [
        f"The sine of the {rig.source_of(name).label} cannot go to zero, so {name} keeps "
        f"+-{format_quantity(swing / wire.divider, 'V')} at static points and after a run. Use a "
        "larger divider to lower that, and ground the lead before you handle the chip."
        for name, wire in rig.driven.items()
        if (swing := idle_swing(rig, name))
    ]


def on_steps(rig: RigSettings, electrode: str, setting: ChannelOutput) -> ChannelOutput:
    """Return the nearest setting that the source has, or a lower one if that would pass a limit."""
    source, wire = rig.source_of(electrode).driver_class, rig.driven[electrode]
    level_step = source.level_step(setting.level)
    swing_step = source.swing_step(setting.swing) if isinstance(setting.wave, SineWave) else 0.0
    if not (level_step or swing_step):
        return setting

    def rounded(whole: Callable[[float], int]) -> ChannelOutput:
        def snap(value: float, step: float) -> float:
            return math.copysign(step * whole(abs(value) / step + 1e-9), value) if step else value

        return replace(
            setting, level=snap(setting.level, level_step), swing=snap(setting.swing, swing_step)
        )

    nearest = rounded(round)
    peak = abs(nearest.level) + max(nearest.swing, idle_swing(rig, electrode))
    return nearest if peak <= rig.reach(electrode) * wire.divider else rounded(math.floor)


def coarse_warning(
    rig: RigSettings, electrode: str, asked: ChannelOutput, given: ChannelOutput
) -> str | None:
    """Return a sentence if a source's steps make a setting miss noticeably."""
    source = rig.source_of(electrode).driver_class
    reach = min(rig.reach(electrode) * rig.driven[electrode].divider, source.max_voltage)
    rounding = source.level_miss(given.level, reach) if abs(given.level) > _NO_LEVEL else 0.0
    level_miss = abs(given.level - asked.level) + rounding
    misses = (
        abs(given.swing - asked.swing) > _NOTABLE_MISS * asked.swing,
        level_miss > max(_NOTABLE_MISS * max(abs(asked.level), asked.swing), _NO_LEVEL),
    )
    if not any(misses):
        return None
    what = "level" if misses[1] else "amplitude"
    note = "Results name the level asked for" if misses[1] else "A lock-in uses the one played"
    return (
        f"The steps of the {rig.source_of(electrode).label} make the {what} on {electrode} miss by "
        f"over {100 * _NOTABLE_MISS:g} %. {note}; a larger divider makes the steps finer."
    )
