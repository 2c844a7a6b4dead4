"""Rehearse a rig's run on a stand-in for the chip, without opening any connection."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.chain import SignalChain
from protocols.device import Capabilities, Device
from protocols.experiment import Analysis
from protocols.measurement import Point
from protocols.signals import Constant
from protocols.stimulus import Observable, Stimulus
from protocols.trace import MAX_BATCHES, Trace

if TYPE_CHECKING:
    from instruments.rig import Rig

# Nominal seconds of simulation for one acquisition. A rig averages over far more electrons than
# can be simulated, so the stand-in plays as many cycles as make its own scatter small.
_LEAST_EFFORT = 0.1
_MOST_EFFORT = 1.0
_MOST_EXTRA_CYCLES = 256
_LOW_SIGNAL_TO_NOISE = 3.0
_AT_REST = Stimulus.on_input(Constant(), (0.0, 0.02), repeats=1)


class DryRun(SignalChain):
    """Has a rig's limits, timing and signal chain, and another device as its chip."""

    def __init__(self, rig: "Rig", chip: Device) -> None:
        chain, amplifier = rig.description.signal_chain(), rig.description.amplifier
        super().__init__(chip, chain.replace(saturation=amplifier.linear_output))
        self._rig = rig
        self._previous: Stimulus | None = None
        self._elapsed = 0.0

    @property
    def capabilities(self) -> Capabilities:
        """The rig's."""
        return self._rig.capabilities

    def settings(self) -> dict[str, Any]:
        """Return the settings of the rig, its signal chain and the stand-in."""
        return {
            "kind": "dry_run",
            "rig": self._rig.settings(),
            "twin": self.device.settings(),
            "signal_chain": self.chain.model_dump(mode="json"),
        }

    def check(self, stimulus: Stimulus) -> None:
        """Raise `LimitError` if the rig or the stand-in would refuse the stimulus."""
        self._rig.check(stimulus)
        self.device.check(self._with_effort(stimulus, 1))

    def duration(self, stimulus: Stimulus) -> float:
        """Estimate how long the rehearsal takes, in s."""
        return self.device.duration(self._simulated(stimulus))

    def acquire(self, stimulus: Stimulus) -> Trace:
        """Return what the rig would record; its cost is the time that the rig would take."""
        self.check(stimulus)
        chip = _as_averaged(self.device.acquire(self._simulated(stimulus)), stimulus)
        trace, rig = self.observe(stimulus, chip), self._rig
        self._elapsed += rig.duration(stimulus, self._previous)
        self._previous = stimulus
        rehearsal = {
            "elapsed": self._elapsed,
            "ramp_down": rig.duration(_AT_REST, stimulus) - rig.duration(_AT_REST, _AT_REST),
            "amplifier_limited": self.chain.hides_chip(stimulus),
        }
        details = {**trace.details, "dry_run": rehearsal}
        return replace(trace, cost=rig.duration(stimulus, stimulus), details=details)

    def save_state(self) -> dict[str, Any]:
        """Return the stand-in's state, the rig's clock and where its electrodes stand."""
        previous = self._previous and self._previous.to_dict()
        return {"twin": super().save_state(), "elapsed": self._elapsed, "previous": previous}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Take up what `save_state` returned."""
        if state:
            super().restore_state(state["twin"])
            self._elapsed = state["elapsed"]
            self._previous = state["previous"] and Stimulus.from_dict(state["previous"])

    def _simulated(self, stimulus: Stimulus) -> Stimulus:
        """Return the stimulus with the averaging that the stand-in can afford."""
        effort = 1
        asked = stimulus.cycles * math.ceil(stimulus.repeats / MAX_BATCHES)
        settling = self.device.duration(self._with_effort(stimulus, effort))
        while effort < max(asked, _MOST_EXTRA_CYCLES):
            allowed = _MOST_EFFORT if 2 * effort <= asked else _LEAST_EFFORT
            if self.device.duration(self._with_effort(stimulus, 2 * effort)) > settling + allowed:
                break
            effort *= 2
        return self._with_effort(stimulus, effort)

    def _with_effort(self, stimulus: Stimulus, cycles_per_batch: int) -> Stimulus:
        batches = min(stimulus.repeats, MAX_BATCHES)
        if stimulus.temperature is None:
            stimulus = stimulus.replace(temperature=self._rig.description.temperature)
        if stimulus.periodic:
            # Cycles dropped for the amplifier's sake would be wasted on the stand-in.
            return stimulus.replace(cycles=cycles_per_batch, repeats=batches, settle_cycles=None)
        return stimulus.replace(repeats=batches * cycles_per_batch)


def summarise(points: Sequence[Point]) -> Analysis:
    """Return what a dry run predicts: duration, signal-to-noise ratio and clipping.

    The ratio is that of the rms current to its rms error, once all averaging is done.
    """
    rows, clock, ramp_down = [], 0.0, 0.0
    for point in points:
        rehearsal, chain = (point.trace.details[key] for key in ("dry_run", "signal_chain"))
        rows.append(
            {
                "expected_duration": rehearsal["elapsed"] - clock,
                "signal_to_noise": _signal_to_noise(point.trace),
                "peak_current": chain["peak_current"],
                "clipped": chain["clipped"],
                "amplifier_limited": rehearsal["amplifier_limited"],
            }
        )
        clock, ramp_down = rehearsal["elapsed"], rehearsal["ramp_down"]
    ratios = [row["signal_to_noise"] for row in rows if row["signal_to_noise"] is not None]
    clipped = sum(row["clipped"] for row in rows)
    summary = {
        "expected_duration": clock + ramp_down,
        "signal_to_noise": min(ratios, default=None),
        "peak_current": max((row["peak_current"] for row in rows), default=None),
        "clipped": clipped > 0,
        "clipped_points": clipped,
        "amplifier_limited": any(row["amplifier_limited"] for row in rows),
    }
    warnings = []
    if clipped:
        warnings.append(
            f"The amplifier would overload at {clipped} of {len(rows)} points. "
            "A real run stops at the first of them."
        )
    if buried := sum(ratio < _LOW_SIGNAL_TO_NOISE for ratio in ratios):
        warnings.append(
            f"The signal-to-noise ratio is below {_LOW_SIGNAL_TO_NOISE:g} at {buried} of "
            f"{len(rows)} points. Unless no current is expected there, average for longer or use "
            "a quieter amplifier setting."
        )
    return Analysis(rows, summary, warnings, {"expected_duration": "s", "peak_current": "A"})


def _as_averaged(trace: Trace, stimulus: Stimulus) -> Trace:
    """Return the stand-in's current with the batches and weights that the rig would have."""
    count, currents = min(stimulus.repeats, MAX_BATCHES), trace.batches[Observable.CURRENT]
    hands = [slice(first, None, count) for first in range(count)]
    batches = np.array([np.average(currents[hand], 0, trace.weights[hand]) for hand in hands])
    weights = np.full(count, stimulus.cycles * stimulus.repeats / count)
    return replace(trace, batches={Observable.CURRENT: batches}, weights=weights, resolution=0.0)


def _signal_to_noise(trace: Trace) -> float | None:
    power, noise = (
        float(np.average(values**2, weights=np.diff(trace.edges)))
        for values in (trace.current, trace.current_error)
    )
    # The measured power includes that of the noise.
    return math.sqrt(max(power / noise - 1, 0.0)) if noise > 0 else None
