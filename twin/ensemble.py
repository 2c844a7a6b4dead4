"""Play the repeats of a schedule on several threads, settling them first."""

import math

import numpy as np

from protocols.arrays import Floats
from protocols.stimulus import Observable, Stimulus
from protocols.trace import MAX_BATCHES
from twin.kernel import Integers, Slices, Tally
from twin.model import CompiledNetwork
from twin.schedule import Schedule
from twin.surprises import UNWATCHED, Watch, plan_watch, without_surprises
from twin.threads import UNLIMITED, Job, new_tally, run_kernel

# In relaxation times of the network.
_FIRST_WINDOW = 25
_LONGEST_SETTLING = 6400
_SELF_SETTLING_CYCLE = 2000

_FEWEST_TO_SEE_DRIFT = 8
_DRIFT_IN_ERRORS = 3.5


class OutOfSteps(Exception):
    """An ensemble needs more steps than it was allowed; what it had played is lost."""


def needs_charges(stimulus: Stimulus) -> bool:
    """Return whether the mean charge of every particle must be kept for each sample."""
    wanted = stimulus.observables | {stimulus.roles.read}
    return bool(wanted & {Observable.POTENTIALS, Observable.CHARGES, Observable.VOLTAGE})


def first_window(schedule: Schedule) -> int:
    """Return the cycles in the shortest stretch of time that shows the network's state."""
    return math.ceil(_FIRST_WINDOW * schedule.relaxation_time / schedule.simulated_time)


def least_settling(stimulus: Stimulus, schedule: Schedule) -> int:
    """Return the cycles to drop if no drift is seen."""
    if not stimulus.periodic or stimulus.settle_cycles is not None:
        return stimulus.settle_cycles or 0
    short = 1 if _settles_within_a_cycle(schedule) else 4 * first_window(schedule)
    # A longer average resolves a smaller drift.
    return max(short, schedule.passes // 4)


def planned_steps(stimulus: Stimulus, schedule: Schedule) -> float:
    """Return the kernel steps that a stimulus should take if no drift is seen."""
    steps = least_settling(stimulus, schedule) * schedule.expected_steps(schedule.settling)
    steps += schedule.passes * schedule.expected_steps(schedule.averaging)
    return stimulus.repeats * steps


def _settles_within_a_cycle(schedule: Schedule) -> bool:
    long = schedule.simulated_time >= _SELF_SETTLING_CYCLE * schedule.relaxation_time
    return long and (not schedule.settling.lead_steps.any() or schedule.fills_an_island)


class Ensemble:
    """The repeats of one acquisition. Playing raises `OutOfSteps` past `most_steps`.

    Attributes
    ----------
    steps
        All kernel steps so far, settling included.
    dropped
        The cycles dropped before averaging.
    kept_cycles
        The cycles that each batch averages.
    settled
        False if the state still drifted when settling was given up.
    """

    def __init__(
        self,
        model: CompiledNetwork,
        stimulus: Stimulus,
        schedule: Schedule,
        seeds: np.random.SeedSequence,
        workers: int,
        most_steps: int = UNLIMITED,
    ) -> None:
        self._model, self._stimulus, self._schedule = model, stimulus, schedule
        self._most_steps = most_steps
        output = model.electrostatics.network.electrodes.index(stimulus.roles.output)
        self._tables = model.tables_for(output)
        self._keys = iter(seeds.generate_state(32, np.uint64))
        self._batches = min(stimulus.repeats, MAX_BATCHES)
        self._workers = min(workers, self._batches)
        repeats = (stimulus.repeats - 1 - np.arange(self._batches)) // self._batches + 1
        self.kept_cycles = repeats.astype(np.float64) * schedule.passes
        self.steps, self.settled = 0, True
        self.dropped = least_settling(stimulus, schedule)

    def play_fresh(self) -> Tally:
        """Start every repeat neutral, and return the tally of the kept cycles."""
        charges = np.zeros((self._batches, len(self._model.tables.response)), np.int64)
        watched = self._watch_settling(charges) if self._should_watch() else 0
        self.dropped = max(self.dropped, watched)
        schedule, remaining = self._schedule, self.dropped - watched
        if schedule.settling is not schedule.averaging and self._batches == self._stimulus.repeats:
            self._play(schedule.settling, charges, self._batches, (remaining, 0), 0)
            remaining = 0
        return self._average(charges, (remaining, self.dropped), carried=False)

    def play_carried(self, charges: Integers) -> Tally:
        """Play all repeats as one trajectory that starts from, and updates, `charges`."""
        schedule, stimulus = self._schedule, self._stimulus
        between = self.dropped
        if stimulus.periodic and stimulus.settle_cycles is None:
            # Just enough of a gap to keep neighbouring repeats independent.
            between = int(4 * _FIRST_WINDOW * schedule.relaxation_time / schedule.simulated_time)
            self.dropped = max(self.dropped, 4 * between)
        state = charges[np.newaxis]
        self._play(schedule.settling, state, 1, (self.dropped, 0), 0, carried=True)
        return self._average(state, (0, between), carried=True)

    def _average(self, charges: Integers, dropped: tuple[int, int], carried: bool) -> Tally:
        stimulus, schedule = self._stimulus, self._schedule
        tracked = needs_charges(stimulus)
        counts = (stimulus.repeats, dropped, schedule.passes)
        # The batches of one trajectory are not independent, so none could teach another.
        watch = UNWATCHED if carried else plan_watch(stimulus, schedule, self._tables)
        tally = self._play(
            schedule.averaging, charges, *counts, carried=carried, tracked=tracked, watch=watch
        )
        if not watch.group:
            return tally
        return tally._replace(flow=without_surprises(tally, self.kept_cycles, watch))

    def _should_watch(self) -> bool:
        automatic = self._stimulus.periodic and self._stimulus.settle_cycles is None
        enough = self._batches >= _FEWEST_TO_SEE_DRIFT
        return automatic and enough and not _settles_within_a_cycle(self._schedule)

    def _watch_settling(self, charges: Integers) -> int:
        """Play ever longer windows until two in a row agree, and return the cycles played."""
        window = first_window(self._schedule)
        limit = window * _LONGEST_SETTLING // _FIRST_WINDOW
        earlier = self._signature(charges, window, window)
        played = 2 * window
        # Each window doubles the steps so far, and the averaging must still be paid for.
        while played < limit and 4 * self.steps <= self._most_steps:
            later = self._signature(charges, 0, played)
            played *= 2
            change = later - earlier
            error = change.std(axis=0, ddof=1) / math.sqrt(len(change))
            if np.all(np.abs(change.mean(axis=0)) <= _DRIFT_IN_ERRORS * error + 1e-9):
                return played
            earlier = later
        self.settled = False
        return played

    def _signature(self, charges: Integers, dropped: int, kept: int) -> Floats:
        """Play a window, and return numbers for each batch that stop moving in the steady state."""
        tally = self._play(self._schedule.settling, charges, self._batches, (dropped, 0), kept)
        flow = tally.flow.sum(axis=2) / kept
        angle = 2 * np.pi * self._stimulus.grid[:-1] / self._stimulus.cycle_time
        waves = [(flow * wave).sum(axis=1) for wave in (1.0, np.cos(angle), np.sin(angle))]
        held = charges[:, :-1]
        return np.column_stack([*waves, held.sum(axis=1), (held**2).sum(axis=1)])

    def _play(
        self,
        slices: Slices,
        charges: Integers,
        repeats: int,
        dropped: tuple[int, int],
        kept: int,
        *,
        carried: bool = False,
        tracked: bool = False,
        watch: Watch = UNWATCHED,
    ) -> Tally:
        batches, samples = self._batches, len(self._stimulus.edges) - 1
        tally = new_tally(charges, batches, samples, tracked=tracked, watch=watch)
        counts = (int(repeats), (int(dropped[0]), int(dropped[1])), int(kept))
        job = Job(self._tables, slices, tally, *counts, carried, next(self._keys), watch.group)
        run_kernel(
            job,
            threads=1 if carried else self._workers,
            expected_steps=repeats * (max(dropped) + kept) * self._schedule.expected_steps(slices),
            step_cost=self._model.step_cost,
            most_steps=self._most_steps - self.steps,
        )
        self.steps += int(tally.steps.sum())
        if self.steps > self._most_steps:
            raise OutOfSteps
        return tally
