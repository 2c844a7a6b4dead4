"""Fit an acquisition into a number of kernel steps.

Steps are counted, never timed, so a result does not depend on the machine or on its load.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from protocols.arrays import Floats
from protocols.stimulus import Stimulus
from twin.ensemble import least_settling, planned_steps
from twin.model import CompiledNetwork
from twin.schedule import Schedule, rationed
from twin.threads import UNLIMITED, Job, new_tally, run_kernel

# Shares of the budget. With the leeway of the two tries, they add up to less than 1.5.
_TRIES = (1.0, 0.12)
_LEEWAY = 1.2
_LAST_RESORT = 0.05
PILOT_SHARE = 0.02
# A plan whose guessed cost is below this share is tried without measuring its cost first.
_SURELY_AFFORDABLE = 0.1
# A shortened plan aims at this share of its try, since its cost is known only roughly.
_AIM = 0.8

_MOST_PILOT_STEPS = 300_000
_MOST_PILOT_SLICES = 1024
_LEAST_PILOT_STEPS_IN_A_SLICE = 256
_PILOT_REPEATS = 4
_FEWEST_REPEATS = 8
# The kernel looks at a slice's ration every 64 steps, in its lead and in what follows.
_LEAST_STEPS_IN_A_SLICE = 128


class Attempt(NamedTuple):
    """One way to play a stimulus, which is given up if it takes more than `most_steps`."""

    stimulus: Stimulus
    schedule: Schedule
    most_steps: int = UNLIMITED
    unshortened_steps: float | None = None  # What the stimulus as asked would take, if it was cut.
    is_hurried: bool = False  # Whether the cut can bias the result, and not only add noise.


def attempts(
    model: CompiledNetwork,
    stimulus: Stimulus,
    schedule: Schedule,
    schedule_of: Callable[[Stimulus], Schedule],
    steps: float,
) -> Iterator[Attempt]:
    """Yield ever cheaper attempts, starting as asked if that is affordable; the last succeeds."""
    measured = False
    for share in _TRIES:
        if measured:
            # The try before ran out, so the rate was too low.
            schedule.hop_rate = 2 * schedule.hop_rate
        elif share < 1 or planned_steps(stimulus, schedule) > _SURELY_AFFORDABLE * steps:
            schedule.hop_rate = measured_hop_rate(model, stimulus, schedule, PILOT_SHARE * steps)
            measured = True
        needed, allowed = planned_steps(stimulus, schedule), share * steps
        most_steps = int(min(_LEEWAY * allowed, UNLIMITED))
        if share == 1 and needed <= allowed:
            yield Attempt(stimulus, schedule, most_steps)
        elif shorter := _shortened(stimulus, schedule, _AIM * allowed):
            as_asked = shorter.replace(settle_cycles=stimulus.settle_cycles)
            is_hurried = least_settling(as_asked, schedule_of(as_asked)) > (
                shorter.settle_cycles or 0
            )
            played = shorter if is_hurried else as_asked
            yield Attempt(played, schedule_of(played), most_steps, max(needed, steps), is_hurried)
        else:
            break
    else:
        allowed = _LAST_RESORT * steps
    dropped = min(least_settling(stimulus, schedule), 1)
    least_steps = _LEAST_STEPS_IN_A_SLICE * len(schedule.settling.duration) * (dropped + 1)
    repeats = min(max(int(allowed / least_steps), 2), _FEWEST_REPEATS, stimulus.repeats)
    least = _with_counts(stimulus, repeats, dropped, 1)
    hurried = schedule_of(least)
    hurried.ration(_AIM * allowed / least.repeats / (dropped + 1))
    yield Attempt(least, hurried, UNLIMITED, max(needed, steps), is_hurried=True)


def measured_hop_rate(
    model: CompiledNetwork, stimulus: Stimulus, schedule: Schedule, steps: float = _MOST_PILOT_STEPS
) -> Floats:
    """Return the candidate hops a second in each slice, from a pilot of about this many steps."""
    whole, steps = schedule.settling, min(steps, _MOST_PILOT_STEPS)
    stride = math.ceil(len(whole.duration) / _MOST_PILOT_SLICES)
    per_slice = ("level", "slack", "course", "duration", "weight", "lead_steps")
    picked = {name: getattr(whole, name)[::stride].copy() for name in per_slice}
    count = len(picked["duration"])
    slices = whole._replace(**picked, sample=np.zeros(count, np.int64), probe_interval=0)
    charges = np.zeros((1, len(model.tables.response)), np.int64)
    # A slice needs enough steps for the charges of a large network to follow its voltage.
    least = max(_LEAST_PILOT_STEPS_IN_A_SLICE, charges.size)
    cycles = max(int(steps / count / least), 1)
    slices = rationed(slices, steps / cycles)
    # Repeats can end in traps of very different activity, so several are better than one.
    repeats = min(math.ceil(cycles / 4), _PILOT_REPEATS) if stimulus.periodic else cycles
    dropped = cycles // repeats // 2
    kept, tally = cycles // repeats - dropped, new_tally(charges, 1, 1, demands=count)
    job = Job(model.tables, slices, tally, repeats, (dropped, dropped), kept, False, np.uint64(0))
    run_kernel(job, threads=1, expected_steps=steps, step_cost=model.step_cost)
    real_time = repeats * kept * slices.duration * slices.weight * model.time_unit
    return np.repeat(tally.demand / real_time, stride)[: len(whole.duration)]


def _shortened(stimulus: Stimulus, schedule: Schedule, steps: float) -> Stimulus | None:
    """Return the stimulus with counts that fit into these steps; None if even the least do not.

    Repeats go first, since losing them adds noise but no bias.
    """
    per_dropped = schedule.expected_steps(schedule.settling)
    per_kept = schedule.passes * schedule.expected_steps(schedule.averaging) / stimulus.cycles
    repeats, dropped, kept = stimulus.repeats, least_settling(stimulus, schedule), stimulus.cycles
    while repeats * (dropped * per_dropped + kept * per_kept) > steps:
        if repeats > _FEWEST_REPEATS:
            repeats = max(_fewer(repeats), _FEWEST_REPEATS)
        elif kept > max(dropped, 1):
            kept = _fewer(kept)
        elif dropped > 1:
            dropped = _fewer(dropped)
        else:
            return None
    return _with_counts(stimulus, repeats, dropped, kept)


def _fewer(count: int) -> int:
    return count * 7 // 8


def _with_counts(stimulus: Stimulus, repeats: int, dropped: int, kept: int) -> Stimulus:
    if not stimulus.periodic:
        return stimulus.replace(repeats=repeats)
    return stimulus.replace(repeats=repeats, settle_cycles=dropped, cycles=kept)
