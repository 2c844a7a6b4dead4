"""Work out the scope's records for a stimulus, and refuse what does not fit them."""

import math
from dataclasses import dataclass

import numpy as np

from instruments.drivers import Scope, Window
from instruments.drivers.roles import Trigger
from instruments.rig.outputs import refusal
from protocols.stimulus import Stimulus
from protocols.units import format_quantity

_POINTS_PER_SAMPLE = 16
_POINTS_PER_PULSE = 256
_FEWEST_POINTS = 2000
_LONGEST_SHOT = 10.0
# Room for a rounded time base, in windows.
_WINDOW_MARGIN = 0.03


@dataclass(frozen=True)
class Shots:
    """Each repeat is `count` records of `cycles` cycles, from `delay` s after the trigger."""

    window: Window
    delay: float
    cycles: int
    count: int


def plan_shots(
    scope: type[Scope],
    stimulus: Stimulus,
    trigger: Trigger,
    delay: float = 0.0,
    margin: float = 0.0,
    trigger_level: float = 0.0,
) -> Shots:
    """Return records that hold the cycles from `delay` s on, with `margin` s on either side."""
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
    points = min(scope.sure_points, scope.max_points)
    longest = min(interval * points, _LONGEST_SHOT, scope.max_length - delay)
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
