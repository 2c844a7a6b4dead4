"""Cut a stimulus into the kernel's slices, and compress what is too slow to follow hop by hop."""

import copy
import math

import numpy as np

from protocols.arrays import Floats
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from twin.kernel import Slices
from twin.model import CompiledNetwork, thermal_voltage

# A cubic then follows a sine to 5e-7 of its amplitude.
_SLICES_PER_PERIOD = 32
_NODES = (1 - np.cos(np.pi * np.arange(0.5, 4) / 4)) / 2
_FIT_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))
# Control points of the same cubic as a Bezier curve, which never leaves their range.
_TO_BEZIER = np.array([[1, 0, 0, 0], [1, 1 / 3, 0, 0], [1, 2 / 3, 1 / 3, 0], [1, 1, 1, 1]])

_NEVER_COMPRESSED = 2e-6
"""Seconds; what is shorter is always affordable."""
_SLOW_CYCLE = 4000
"""Relaxation times that a compressed cycle lasts at least."""
_SLOW_CYCLE_HOPS = 20_000
"""Hops that a compressed cycle may always have, which keeps small networks exact for longer."""
_TRANSIENT = 100
"""Relaxation times after a step that are played in real time."""
_HOLD_STEPS = 100
"""Steps for each particle that a hold is followed before it is extrapolated."""
_STEADY_FOLLOW_RATIO = 10
_LONGEST_FOLLOW = 4
"""Under a ration, the steps that the rest of a slice may take, over those of its lead."""


def schedule_for(
    model: CompiledNetwork, stimulus: Stimulus, temperature: float, compress: bool
) -> "Schedule":
    """Return a schedule. The points of a map differ only in their levels, and share the rest."""
    if not all(isinstance(signal, Constant) for signal in stimulus.voltages):
        return Schedule(model, stimulus, temperature, compress)
    start = (stimulus.periodic, stimulus.settle_cycles == 0)
    timing = (stimulus.edges, start, stimulus.real_time, temperature, compress)
    latest = model.latest_static_schedule
    if latest is None or latest[0] != timing:
        latest = timing, Schedule(model, stimulus, temperature, compress)
        model.latest_static_schedule = latest
    return latest[1].at_other_levels(stimulus, temperature)


class Schedule:
    """A stimulus as the kernel plays it.

    Attributes
    ----------
    settling, averaging
        The slices of a dropped and of a kept cycle.
    passes
        The kept cycles of each repeat. A compressed sweep spends `cycles` on being slower instead,
        so that its bias falls with its error.
    simulated_time
        Of one dropped cycle, in s; the most it can be, if it has long holds.
    kept_time
        The same for a kept cycle.
    guessed_steps
        The kernel steps in a kept cycle, to within a factor of a few. No pilot run changes it.
    slowing
        How many times longer than a dropped cycle a kept one is played.
    is_static
        Whether no voltage ever changes.
    fills_an_island
        Whether the network is one particle, which a single hold has ample steps to charge.
    signals
        The voltage of each of the network's electrodes.
    hop_rate
        Candidate hops a second: a rough guess, or one measured value for each slice.
    """

    def __init__(
        self, model: CompiledNetwork, stimulus: Stimulus, temperature: float, compress: bool
    ):
        self._model, self._stimulus = model, stimulus
        self.relaxation_time = model.relaxation_time(temperature)
        self._electrodes = model.electrostatics.network.electrodes
        self.signals = [stimulus.signal(name) for name in self._electrodes]
        varying = [i for i, signal in enumerate(self.signals) if not isinstance(signal, Constant)]
        # The kernel needs one driven electrode, even if it never moves.
        self._driven = varying or [0]
        guessed_rate = self._guessed_rate(temperature)
        self.hop_rate: float | Floats = guessed_rate
        self._jumps = self._find_jumps()
        self._knots = self._cut()
        self._real = np.diff(self._knots)
        exact = self._exact_slices(temperature)
        self._ramps = exact.slack.any(axis=1)
        self.settling = self.averaging = exact
        self.passes, self.slowing = stimulus.cycles, 1.0
        if compress and stimulus.cycle_time > _NEVER_COMPRESSED:
            self._compress(self._with_hold_budgets(exact), guessed_rate)
        self.simulated_time = float(self.settling.duration.sum()) * model.time_unit
        self.kept_time = float(self.averaging.duration.sum()) * model.time_unit
        self.guessed_steps = self.expected_steps(self.averaging)
        self.is_static = not self._ramps.any() and not np.ptp(exact.level, axis=0).any()
        self._shorten_settling()

    def at_other_levels(self, stimulus: Stimulus, temperature: float) -> "Schedule":
        """Return the schedule of other constant voltages with the same timing."""
        other = copy.copy(self)
        other._stimulus, other.passes = stimulus, stimulus.cycles
        other.signals = [stimulus.signal(name) for name in self._electrodes]
        other.hop_rate = other._guessed_rate(temperature)
        level = np.full_like(self.averaging.level, other.signals[0].extremes()[0])
        slices = self.averaging._replace(rest_voltage=other._rest_voltage(), level=level)
        other.settling = other.averaging = slices
        other._shorten_settling()
        return other

    @property
    def may_compress(self) -> bool:
        """Whether any slice is played faster than real time, or may be extrapolated."""
        return bool(self.averaging.lead_steps.any() or (self.averaging.weight > 1).any())

    def hastened(self, factor: int) -> "Schedule":
        """Return a copy in which all that is compressed is played this many times faster."""

        def faster(slices: Slices) -> Slices:
            haste = np.where(slices.weight > 1, factor, 1)
            return slices._replace(
                duration=slices.duration / haste,
                weight=slices.weight * haste,
                lead_steps=-(-slices.lead_steps // factor),
                follow_steps=-(-slices.follow_steps // factor),
            )

        other, same = copy.copy(self), self.settling is self.averaging
        other.settling = faster(self.settling)
        other.averaging = other.settling if same else faster(self.averaging)
        return other

    def expected_steps(self, slices: Slices) -> float:
        """Return the rough number of kernel steps in one cycle."""
        hops = slices.duration * self._model.time_unit * self.hop_rate
        budget = slices.lead_steps * (1 + slices.follow_ratio)
        return float(np.where(budget > 0, np.minimum(hops, budget), hops).sum()) + len(hops)

    def ration(self, steps: float) -> None:
        """Hold a cycle to about this many steps, by extrapolating any slice that needs more."""
        same = self.settling is self.averaging
        self.settling = rationed(self.settling, steps)
        self.averaging = self.settling if same else rationed(self.averaging, steps)

    def _guessed_rate(self, temperature: float) -> float:
        peaks = np.array([max(signal.extremes(), key=abs) for signal in self.signals])
        return self._model.hop_rate(peaks, temperature)

    def _rest_voltage(self) -> Floats:
        """Return the junction voltages due to offset charges and to electrodes that stand still."""
        model = self._model
        static = np.array(
            [
                0.0 if index in self._driven else signal.extremes()[0]
                for index, signal in enumerate(self.signals)
            ]
        )
        rest = np.zeros(len(model.tables.barrier))
        pulled = (static[:, np.newaxis] * model.pull).sum(axis=0)
        rest[: len(pulled)] = model.offset_voltage + pulled
        return rest

    def _shorten_settling(self) -> None:
        """Settle a lone particle in the lead of a hold, as it has no traps to fill."""
        electrostatics = self._model.electrostatics
        self.fills_an_island = electrostatics.network.particles == 1 and self.is_static
        if self.fills_an_island:
            swing = max(abs(signal.extremes()[0]) for signal in self.signals)
            offset = abs(electrostatics.network.offset_charge[0])
            self.fills_an_island = swing / electrostatics.threshold + offset < _HOLD_STEPS
        if self.fills_an_island:
            ratio = self.averaging.follow_ratio / _HOLD_STEPS
            self.settling = self.averaging._replace(follow_ratio=ratio)

    def _find_jumps(self) -> Floats:
        """Return the times at which the charges are thrown out of balance."""
        stimulus = self._stimulus
        signals = [self.signals[electrode] for electrode in self._driven]
        wraps = [signal.at(stimulus.cycle_time, before=True) - signal.at(0.0) for signal in signals]
        settled = stimulus.periodic and stimulus.settle_cycles != 0
        jumps = [np.empty(0) if settled and np.abs(wraps).max() < 1e-9 else np.zeros(1)]
        for signal in signals:
            if isinstance(signal, Piecewise) and signal.interpolation == "hold":
                jumps.append(signal.times[1:][np.diff(signal.levels) != 0])
        return np.unique(np.concatenate(jumps))

    def _cut(self) -> Floats:
        stimulus, grid = self._stimulus, self._stimulus.grid
        signals = [self.signals[electrode] for electrode in self._driven]
        knots = [grid, *(signal.times for signal in signals if isinstance(signal, Piecewise))]
        if stimulus.cycle_time > _NEVER_COMPRESSED:
            knots.append(self._jumps + _TRANSIENT * self.relaxation_time)
        cuts = np.unique(np.concatenate(knots).clip(0, stimulus.cycle_time))
        fastest = max((s.frequency for s in signals if isinstance(s, Sinusoid)), default=0.0)
        parts = np.ceil(np.diff(cuts) * fastest * _SLICES_PER_PERIOD - 1e-6).clip(min=1)
        position = np.append(0, np.cumsum(parts))
        return np.unique(np.interp(np.arange(position[-1] + 1), position, cuts))

    def _exact_slices(self, temperature: float) -> Slices:
        model, stimulus, starts = self._model, self._stimulus, self._knots[:-1]
        course = np.zeros((len(starts), len(self._driven), 4))
        for column, electrode in enumerate(self._driven):
            signal = self.signals[electrode]
            if isinstance(signal, Sinusoid) and signal.amplitude:
                values = signal.at(starts[:, np.newaxis] + np.outer(self._real, _NODES))
                course[:, column] = np.einsum("pn,sn->sp", _FIT_CUBIC, values)
            else:
                course[:, column, 0] = signal.at(starts)
                course[:, column, 1] = signal.at(self._knots[1:], before=True) - signal.at(starts)
        hull = np.einsum("bp,sdp->sdb", _TO_BEZIER, course)
        level = (hull.max(axis=2) + hull.min(axis=2)) / 2
        course[:, :, 0] -= level
        return Slices(
            rest_voltage=self._rest_voltage(),
            pull=model.padded(model.pull[self._driven]),
            level=level,
            slack=np.ptp(hull, axis=2) / 2,
            course=course,
            duration=self._real / model.time_unit,
            weight=np.ones(len(starts)),
            sample=np.searchsorted(stimulus.grid, starts, side="right").astype(np.int64) - 1,
            lead_steps=np.zeros(len(starts), np.int64),
            follow_ratio=np.zeros(len(starts)),
            follow_steps=0,
            thermal_voltage=thermal_voltage(temperature),
            # Probing gives the mean current with less noise than the hops really have.
            probe_interval=0 if stimulus.real_time else model.probe_interval(temperature),
        )

    def _since_jump(self) -> Floats:
        """Return the time from the last jump to the middle of each slice, in s."""
        middles = self._knots[:-1] + self._real / 2
        jumps = np.append(-math.inf, self._jumps)
        return middles - jumps[np.searchsorted(jumps, middles, side="right") - 1]

    def _with_hold_budgets(self, slices: Slices) -> Slices:
        since_jump, transient = self._since_jump(), _TRANSIENT * self.relaxation_time
        long = ~self._ramps & (self._real > _NEVER_COMPRESSED) & (since_jump > transient)
        # Only the first long hold after a change has a relaxation left to wait out.
        steady = np.roll(long, 1) & (since_jump > self._real)
        ratio = np.where(steady, float(_STEADY_FOLLOW_RATIO), 1.0)
        budget = _HOLD_STEPS * max(self._model.electrostatics.network.particles, 20)
        lead_steps = np.where(long, budget / ratio, 0).astype(np.int64)
        return slices._replace(lead_steps=lead_steps, follow_ratio=ratio)

    def _compress(self, slices: Slices, hop_rate: float) -> None:
        self.settling = self.averaging = slices
        ramp_time = float(self._real[self._ramps].sum())
        slow_cycle = max(_SLOW_CYCLE * self.relaxation_time, _SLOW_CYCLE_HOPS / max(hop_rate, 1e9))
        if ramp_time <= max(slow_cycle, _NEVER_COMPRESSED):
            return
        # Time goes where the voltage moves, so that a jagged table stays as slow as a sine.
        travel = 2 * slices.slack.max(axis=1)
        swing = max(4 * self._model.electrostatics.threshold, np.ptp(slices.level, axis=0).max())
        share = np.maximum(travel / (np.pi * swing), self._real / ramp_time)
        shortened = self._ramps & (self._since_jump() > _TRANSIENT * self.relaxation_time)

        def lasting(cycle_time: float) -> Slices:
            simulated = np.where(shortened, np.minimum(self._real, cycle_time * share), self._real)
            duration = simulated / self._model.time_unit
            return slices._replace(duration=duration, weight=self._real / simulated)

        cycles = self._stimulus.cycles
        stretch = min(cycles, ramp_time / slow_cycle) if self._ramps.all() else 1
        self.passes, self.slowing = math.ceil(cycles / stretch), stretch
        self.settling = lasting(slow_cycle)
        self.averaging = lasting(slow_cycle * stretch * (1 + 1e-9))


def rationed(slices: Slices, steps: float) -> Slices:
    """Return slices that share about this many steps, and are extrapolated beyond their share."""
    count = len(slices.duration)
    lead = max(math.ceil(steps / count / 2), 1)
    leads = np.where(slices.lead_steps > 0, np.minimum(slices.lead_steps, lead), lead)
    return slices._replace(
        lead_steps=leads,
        follow_ratio=np.ones(count),
        follow_steps=_LONGEST_FOLLOW * lead,
        # A lead can end only at a probe. Counting the hops instead is noisier, but as exact.
        probe_interval=slices.probe_interval if slices.probe_interval <= lead else 0,
    )
