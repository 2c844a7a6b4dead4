"""Work out how a generator plays a drive that varies, and refuse what it cannot."""

import math
from fractions import Fraction

import numpy as np

from instruments.drivers import Generator, SampledWave, SineWave
from instruments.rig.outputs import ChannelOutput, refusal
from instruments.rig.settings import RigSettings
from protocols.arrays import Floats
from protocols.signals import Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from protocols.units import format_quantity

_POINTS_PER_SEGMENT = 32
_FEWEST_POINTS = 2000
# A step that the generator's clock cannot hit may move by this share of the shortest level.
_TIMING_TOLERANCE = 0.01
# An edge takes about this share of a period of the highest sine: 8 ns at 30 MHz.
_EDGE_IN_PERIODS = 0.25


def runs_free(stimulus: Stimulus) -> bool:
    """Tell whether the drive is a sine of whole periods, which needs no burst."""
    if not (stimulus.periodic and isinstance(stimulus.drive, Sinusoid)):
        return False
    periods = stimulus.cycle_time * stimulus.drive.frequency
    return math.isclose(periods, round(periods), rel_tol=1e-9)


def phase_of(drive: Sinusoid) -> float:
    """Return the phase of the same sine written with a positive amplitude, in rad."""
    return drive.phase + (math.pi if drive.amplitude < 0 else 0.0)


def free_sine(rig: RigSettings, electrode: str, drive: Sinusoid) -> ChannelOutput:
    """Return a sine that runs free on an electrode, whatever its phase."""
    generator, divider = rig.source_of(electrode).driver_class, rig.driven[electrode].divider
    if drive.frequency > generator.max_frequency:
        raise refusal(
            f"The generator's sine stops at {format_quantity(generator.max_frequency, 'Hz')}, "
            f"below {format_quantity(drive.frequency, 'Hz')}. Lower the frequency."
        )
    swing = abs(drive.amplitude) * divider
    _require_swing(generator, swing, electrode)
    return ChannelOutput(drive.offset * divider, swing, SineWave(drive.frequency))


def burst(rig: RigSettings, electrode: str, stimulus: Stimulus, cycles: int) -> ChannelOutput:
    """Return the drive as a table that is played so many times for each trigger.

    A generator goes back to its first point when a burst ends. So a single shot that ends
    elsewhere is followed by a ramp: at the slew rate, or as near to it as the memory allows.
    """
    generator, divider = rig.source_of(electrode).driver_class, rig.driven[electrode].divider
    if not generator.max_points:
        raise refusal(f"The source of {electrode} plays only sines; this needs a [generator].")
    drive, cycle_time, step = stimulus.drive, stimulus.cycle_time, rig.limits.step
    drop = 0.0 if stimulus.periodic else float(abs(drive.at(cycle_time) - drive.at(0.0)))
    return_time = return_slope = 0.0
    if drop <= 1e-9 * np.ptp(drive.extremes()):
        levels = _sampled(generator, stimulus, step, generator.max_points)
        rate = len(levels) / cycle_time
    else:
        limits = (rig.limits.slew_rate_of(electrode), rig.limits.slope_of(electrode))
        slew_rate = min(limit for limit in limits if limit is not None)
        shot, way_back = _shot_and_way_back(generator, stimulus, step, slew_rate)
        levels, rate = np.concatenate([shot, way_back]), len(shot) / cycle_time
        return_time = len(way_back) / rate
        return_slope = float(abs(shot[-1] - shot[0])) / return_time
    levels = divider * levels
    # Generators disagree on how they scale points that do not span -1 to 1.
    level, swing = float(levels.max() + levels.min()) / 2, float(np.ptp(levels)) / 2
    _require_swing(generator, swing, electrode)
    points = tuple(np.clip((levels - level) / swing, -1, 1).tolist())
    wave, slope = SampledWave(points, rate, cycles), _steepest_slope(generator, stimulus)
    return ChannelOutput(level, swing, wave, divider * slope, return_time, divider * return_slope)


def _require_swing(generator: type[Generator], swing: float, electrode: str) -> None:
    if not swing or swing < generator.min_swing * (1 - 1e-9):
        raise refusal(
            f"The drive needs {format_quantity(2 * swing, 'V')} peak to peak, and the "
            f"generator gives at least {format_quantity(2 * generator.min_swing, 'V')}. "
            f"Raise the amplitude, or put a divider before {electrode}."
        )


def _steepest_slope(generator: type[Generator], stimulus: Stimulus) -> float:
    """Return the drive's steepest slope as the generator plays it, in V/s at the chip."""
    drive, jump = stimulus.drive, 0.0
    if stimulus.periodic:
        jump = float(abs(drive.at(stimulus.cycle_time, before=True) - drive.at(0.0)))
    if isinstance(drive, Piecewise) and drive.interpolation == "hold":
        jump = max(jump, float(np.abs(np.diff(drive.levels)).max()))
    if jump <= 1e-9 * np.ptp(drive.extremes()):
        jump = 0.0
    return max(_smooth_slope(stimulus), jump * generator.max_frequency / _EDGE_IN_PERIODS)


def _smooth_slope(stimulus: Stimulus) -> float:
    """Return the drive's steepest slope between its steps, in V/s."""
    drive = stimulus.drive
    if isinstance(drive, Sinusoid):
        return 2 * math.pi * drive.frequency * abs(drive.amplitude)
    if isinstance(drive, Piecewise) and drive.interpolation == "linear":
        return float(np.abs(np.diff(drive.levels) / np.diff(drive.times)).max())
    return 0.0


def _shot_and_way_back(
    generator: type[Generator], stimulus: Stimulus, step: float, slew_rate: float
) -> tuple[Floats, Floats]:
    """Return the points of a single shot, and those of the ramp back to its first."""
    drive, cycle_time, memory = stimulus.drive, stimulus.cycle_time, generator.max_points
    drop = float(abs(drive.at(cycle_time) - drive.at(0.0)))
    fewest = math.ceil(np.ptp(drive.extremes()) / step)
    # The shot's share of the memory, if the ramp is to keep to the slew rate.
    share = math.floor(memory * cycle_time / (cycle_time + drop / slew_rate))
    if not _point_count(generator, stimulus, step, room := max(share, _FEWEST_POINTS)):
        room = memory // 2 if _point_count(generator, stimulus, step, memory // 2) else memory
    shot = _sampled(generator, stimulus, step, min(room, memory - fewest))
    drop = abs(shot[-1] - shot[0])
    fewest = max(math.ceil(drop / step), 1)
    # Points so long that the ramp would move by more than a step with each are split.
    finer = math.ceil(slew_rate * cycle_time / len(shot) / step)
    shot = np.repeat(shot, max(min(finer, room // len(shot), (memory - fewest) // len(shot)), 1))
    rate = len(shot) / cycle_time
    count = min(max(math.ceil(drop / slew_rate * rate), fewest), memory - len(shot))
    return shot, np.linspace(shot[-1], shot[0], count + 1)[1:]


def _sampled(generator: type[Generator], stimulus: Stimulus, step: float, room: int) -> Floats:
    """Return the level of each of the generator's equally long points, in V at the chip."""
    drive, cycle_time = stimulus.drive, stimulus.cycle_time
    if not (count := _point_count(generator, stimulus, step, room)):
        raise refusal(
            f"The generator cannot time a detail of {format_quantity(_finest(stimulus), 's')} in a "
            f"cycle of {format_quantity(cycle_time, 's')}: its sample rate is at most "
            f"{generator.max_sample_rate / 1e6:g} MSa/s, and its memory holds "
            f"{generator.min_points} to {generator.max_points:,} points. "
            "Make the shortest level longer, or the cycle shorter."
        )
    levels = drive.at((np.arange(count) + 0.5) * cycle_time / count)
    # The generator rests at its first point, and a shot starts at the voltage of t = 0.
    levels[0] = drive.at(0.0)
    return levels


def _corners(drive: Piecewise, cycle_time: float) -> Floats:
    """Return the times within the cycle at which a table steps or bends, in s."""
    stepped = drive.interpolation == "hold"
    times = drive.times[1:][np.diff(drive.levels) != 0] if stepped else drive.times
    return times[(times > 0) & (times < cycle_time * (1 - 1e-12))]


def _finest(stimulus: Stimulus) -> float:
    """Return the shortest detail of the drive that the generator must time, in s."""
    drive, cycle_time = stimulus.drive, stimulus.cycle_time
    if isinstance(drive, Piecewise):
        return float(np.diff([0.0, *_corners(drive, cycle_time), cycle_time]).min())
    return 1 / drive.frequency / _POINTS_PER_SEGMENT if isinstance(drive, Sinusoid) else cycle_time


def _point_count(generator: type[Generator], stimulus: Stimulus, step: float, room: int) -> int:
    """Return how many points, at most `room`, play one cycle; 0 if no number will do."""
    drive, cycle_time, shortest = stimulus.drive, stimulus.cycle_time, _finest(stimulus)
    most = min(room, math.floor(cycle_time * generator.max_sample_rate + 1e-6))
    if most < max(generator.min_points, 1):
        return 0
    if not isinstance(drive, Piecewise):
        return most if most * shortest >= cycle_time else 0
    corners = _corners(drive, cycle_time) / cycle_time
    fitting = _common_grid(corners, most)
    if drive.interpolation == "linear":
        # A slope is played as a staircase, whose steps should be no higher than a ramp's. The
        # first is one and a half points high.
        per_second = max(_POINTS_PER_SEGMENT / shortest, 2 * _smooth_slope(stimulus) / step)
        wanted = min(max(math.ceil(per_second * cycle_time), _FEWEST_POINTS), most)
        count = fitting * max(wanted // fitting, 1) if fitting else wanted
        is_fine = count * shortest >= cycle_time * (1 - 1e-9)
    elif fitting:
        count, is_fine = fitting * math.ceil(generator.min_points / fitting), True
    else:
        shift = np.abs(corners * most - np.round(corners * most)).max(initial=0.0) / most
        count, is_fine = most, shift * cycle_time <= _TIMING_TOLERANCE * shortest
    return count if is_fine and generator.min_points <= count <= most else 0


def _common_grid(fractions: Floats, most: int) -> int:
    """Return the fewest equal parts of 1 that have every fraction on a bound; 0 if over `most`."""
    count = 1
    while count <= most:
        misses = np.abs(fractions * count - np.round(fractions * count)) > 1e-9 * count
        if not misses.any():
            # Two steps on one bound would lose the level between them.
            bounds = np.round(np.array([0.0, *fractions, 1.0]) * count)
            return count if np.diff(bounds).all() else 0
        finer = math.lcm(count, Fraction(fractions[misses][0]).limit_denominator(most).denominator)
        if finer == count:
            break
        count = finer
    return 0
