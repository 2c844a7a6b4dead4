"""Work out how the instruments would play a stimulus, and refuse what they cannot."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from instruments.drivers import Generator, SampledWave, Scope, SineWave, Window
from instruments.drivers.roles import Trigger
from instruments.rig.settings import DRIVEN, RigSettings
from protocols.errors import LimitError
from protocols.signals import Piecewise, Signal, Sinusoid
from protocols.stimulus import CONTROLS, ELECTRODES, OUTPUT, Stimulus
from protocols.units import format_quantity

# More samples than this of a static drive are a time trace, which is the scope's job.
_MOST_STATIC_SAMPLES = 8
_POINTS_PER_SAMPLE = 16
_POINTS_PER_SEGMENT = 32
_POINTS_PER_PULSE = 256
_FEWEST_POINTS = 2000
_LONGEST_SHOT = 10.0
# A step that the generator's clock cannot hit may move by this share of the shortest level.
_TIMING_TOLERANCE = 0.01
# Room to find the phase of a sine, in periods; and for a rounded time base, in windows.
_PHASE_MARGIN = 0.55
_WINDOW_MARGIN = 0.03


@dataclass(frozen=True)
class ChannelOutput:
    """What one channel gives, in V at the instrument: a level, and perhaps a wave around it."""

    level: float = 0.0
    swing: float = 0.0
    wave: SineWave | SampledWave | None = None

    @property
    def rest(self) -> float:
        """The static level from which the wave starts."""
        first = self.wave.points[0] if isinstance(self.wave, SampledWave) else 0.0
        return self.level + first * self.swing


@dataclass(frozen=True)
class Shots:
    """Each repeat is `count` records of `cycles` cycles, from `delay` s after the trigger."""

    window: Window
    delay: float
    cycles: int
    count: int


@dataclass(frozen=True)
class Playback:
    """The setting of each wired electrode, and the scope's shots; none means the multimeter."""

    settings: dict[str, ChannelOutput]
    shots: Shots | None


def same_shape(old: SineWave | SampledWave | None, new: SineWave | SampledWave | None) -> bool:
    """Return whether one wave turns into the other without being stopped."""
    if isinstance(old, SampledWave) and isinstance(new, SampledWave):
        return (old.points, old.rate) == (new.points, new.rate)
    return isinstance(old, SineWave) and isinstance(new, SineWave)


def check_sources(rig: RigSettings, stimulus: Stimulus) -> None:
    """Raise `LimitError` if an electrode's source cannot give a voltage that its limit allows."""
    if stimulus.voltages[OUTPUT].extremes() != (0, 0):
        raise refusal("The amplifier holds U7 at 0 V, so that is its limit.")
    for index in CONTROLS:
        if np.ptp(stimulus.voltages[index].extremes()):
            raise refusal(f"{ELECTRODES[index]} is a static control; only U0 can vary in time.")
    for name, signal in zip(DRIVEN, stimulus.voltages, strict=False):
        peak = max(map(abs, signal.extremes()))
        if peak and name not in rig.wiring:
            raise refusal(f"{name} would reach {peak:g} V, but [wiring] gives it no source.")
        if rig.reach(name) < peak <= rig.limits.voltage_of(name):
            wire = rig.wiring[name]
            raise refusal(
                f"{name} at {peak:g} V needs {peak * wire.divider:g} V from {wire.source}, which "
                f"gives at most {rig.reach(name) * wire.divider:g} V. "
                "Lower the voltage, or use a smaller divider."
            )


def plan_playback(rig: RigSettings, stimulus: Stimulus) -> Playback:
    """Return how to play a stimulus whose voltages have been checked, or raise `LimitError`."""
    settings = {
        name: ChannelOutput(signal.extremes()[0] * rig.wiring[name].divider)
        for name, signal in zip(DRIVEN, stimulus.voltages, strict=False)
        if name in rig.wiring
    }
    if np.ptp(stimulus.drive.extremes()):
        settings["U0"], shots = _plan_wave(rig, stimulus)
        return Playback(settings, shots)
    if rig.multimeter and (rig.scope is None or len(stimulus.edges) <= _MOST_STATIC_SAMPLES + 1):
        return Playback(settings, None)
    if rig.scope is None:
        raise refusal("A direct current needs a [multimeter] or a [scope] in the rig file.")
    return Playback(settings, _plan_shots(rig.scope.driver_class, stimulus, "now"))


def refusal(reason: str) -> LimitError:
    """Return the error for a stimulus that the rig cannot play."""
    return LimitError(f"{reason} Nothing was sent.")


def _plan_wave(rig: RigSettings, stimulus: Stimulus) -> tuple[ChannelOutput, Shots]:
    generator = rig.source_of("U0").driver_class
    if not issubclass(generator, Generator) or rig.scope is None:
        raise refusal(
            "A drive that varies needs a [generator] on U0 and a [scope] in the rig file."
        )
    drive, divider, scope = stimulus.drive, rig.wiring["U0"].divider, rig.scope.driver_class
    if isinstance(drive, Sinusoid) and _runs_free(stimulus, drive):
        if drive.frequency > generator.max_frequency:
            raise refusal(
                f"The generator's sine stops at {format_quantity(generator.max_frequency, 'Hz')}, "
                f"below {format_quantity(drive.frequency, 'Hz')}. Lower the frequency."
            )
        wave = SineWave(drive.frequency)
        setting = ChannelOutput(drive.offset * divider, abs(drive.amplitude) * divider, wave)
        delay = (-phase_of(drive) / (2 * math.pi)) % 1 / drive.frequency
        margin = _PHASE_MARGIN / drive.frequency
        shots = _plan_shots(scope, stimulus, "drive", delay, margin, setting.level)
    else:
        settle = _settle_cycles(rig, stimulus)
        levels = divider * _sampled(generator, drive, stimulus.cycle_time)
        shots = _plan_shots(scope, stimulus, "external", settle * stimulus.cycle_time)
        setting = _burst(levels, stimulus.cycle_time, settle + shots.cycles)
    if setting.swing < generator.min_swing * (1 - 1e-9):
        raise refusal(
            f"The drive needs {format_quantity(2 * setting.swing, 'V')} peak to peak, and the "
            f"generator gives at least {format_quantity(2 * generator.min_swing, 'V')}. "
            "Raise the amplitude, or put a divider before U0."
        )
    return setting, shots


def phase_of(drive: Sinusoid) -> float:
    """Return the phase of the same sine written with a positive amplitude, in rad."""
    return drive.phase + (math.pi if drive.amplitude < 0 else 0.0)


def _runs_free(stimulus: Stimulus, drive: Sinusoid) -> bool:
    periods = stimulus.cycle_time * drive.frequency
    return stimulus.periodic and math.isclose(periods, round(periods), rel_tol=1e-9)


def _settle_cycles(rig: RigSettings, stimulus: Stimulus) -> int:
    if not stimulus.periodic or stimulus.settle_cycles is not None:
        return stimulus.settle_cycles or 0
    return max(math.ceil(rig.amplifier.settling / stimulus.cycle_time), 1)


def _burst(levels: np.ndarray, cycle_time: float, cycles: int) -> ChannelOutput:
    # Generators disagree on how they scale points that do not span -1 to 1.
    level, swing = float(levels.max() + levels.min()) / 2, float(np.ptp(levels)) / 2
    points = np.clip((levels - level) / (swing or 1.0), -1, 1)
    return ChannelOutput(
        level, swing, SampledWave(tuple(points.tolist()), len(points) / cycle_time, cycles)
    )


def _sampled(generator: type[Generator], drive: Signal, cycle_time: float) -> np.ndarray:
    """Return the level of each of the generator's equally long points, in V at the chip."""
    most = min(generator.max_points, math.floor(cycle_time * generator.max_sample_rate + 1e-6))
    if isinstance(drive, Piecewise):
        count, shortest = _points_for_table(generator, drive, cycle_time, most)
    else:
        shortest = 1 / drive.frequency / _POINTS_PER_SEGMENT if isinstance(drive, Sinusoid) else 1
        count = most if most * shortest >= cycle_time else 0
    if not generator.min_points <= count <= most:
        raise refusal(
            f"The generator cannot time a detail of {format_quantity(shortest, 's')} in a cycle of "
            f"{format_quantity(cycle_time, 's')}: its sample rate is at most "
            f"{generator.max_sample_rate / 1e6:g} MSa/s, and its memory holds "
            f"{generator.min_points} to {generator.max_points:,} points. "
            "Make the shortest level longer, or the cycle shorter."
        )
    levels = drive.at((np.arange(count) + 0.5) * cycle_time / count)
    # The generator rests at its first point, and a shot starts at the voltage of t = 0.
    levels[0] = drive.at(0.0)
    return levels


def _points_for_table(
    generator: type[Generator], drive: Piecewise, cycle_time: float, most: int
) -> tuple[int, float]:
    """Return the number of points (0 if none will do), and the shortest segment in s."""
    stepped = drive.interpolation == "hold"
    times = drive.times[1:][np.diff(drive.levels) != 0] if stepped else drive.times
    inside = times[(times > 0) & (times < cycle_time * (1 - 1e-12))]
    shortest = float(np.diff([0.0, *inside, cycle_time]).min())
    fitting = _common_grid(inside / cycle_time, most)
    if fitting and stepped:
        return fitting * math.ceil(generator.min_points / fitting), shortest
    wanted = min(max(math.ceil(_POINTS_PER_SEGMENT * cycle_time / shortest), _FEWEST_POINTS), most)
    if not stepped:
        count = fitting * max(wanted // fitting, 1) if fitting else wanted
        return (count if count * shortest >= cycle_time * (1 - 1e-9) else 0), shortest
    ticks = inside / cycle_time * most
    shift = np.abs(ticks - np.round(ticks)).max(initial=0.0) * cycle_time
    return (most if most and shift <= _TIMING_TOLERANCE * shortest * most else 0), shortest


def _common_grid(fractions: np.ndarray, most: int) -> int:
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


def _plan_shots(
    scope: type[Scope],
    stimulus: Stimulus,
    trigger: Trigger,
    delay: float = 0.0,
    margin: float = 0.0,
    trigger_level: float = 0.0,
) -> Shots:
    cycle_time, usual = stimulus.cycle_time, float(np.median(np.diff(stimulus.grid)))
    stretch = 1 + 2 * _WINDOW_MARGIN
    shortest_window = stretch * (cycle_time + 2 * margin)
    if delay + shortest_window > scope.max_length:
        raise refusal(
            f"The scope records at most {scope.max_length:g} s from its trigger, and one cycle "
            f"with its settling needs {delay + shortest_window:.4g} s. Shorten the cycle."
        )
    finest = max(1 / scope.max_sample_rate, shortest_window / scope.max_points)
    if usual < finest:
        raise refusal(
            f"Samples of {format_quantity(usual, 's')} are finer than the "
            f"{format_quantity(finest, 's')} that the scope's sample rate and memory allow for "
            "this cycle. Use fewer or longer samples."
        )
    interval = max(usual / _POINTS_PER_SAMPLE, finest)
    longest = min(interval * scope.max_points, _LONGEST_SHOT, scope.max_length - delay)
    fitting = max(math.floor((longest / stretch - 2 * margin) / cycle_time), 1)
    count = math.ceil(stimulus.cycles / fitting)
    cycles = math.ceil(stimulus.cycles / count)
    wanted = cycles * cycle_time + 2 * margin
    length = stretch * wanted
    if trigger == "external":
        # The response to a step is only as sharp as the record.
        interval = max(float(np.diff(stimulus.grid).min()) / _POINTS_PER_PULSE, finest)
    points = math.ceil(min(max(length / interval, _FEWEST_POINTS), scope.max_points))
    start = delay - margin - _WINDOW_MARGIN * wanted
    return Shots(Window(start, length, points, trigger, trigger_level), delay, cycles, count)
