"""Rehearse a rig's run on a stand-in for the chip, without opening any connection."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from instruments.chain import ChainSettings, SignalChain
from instruments.dry_run_report import summarise
from instruments.rig import Readout, Rig
from instruments.rig.amplifier import annotate, best_range
from instruments.rig.amplifier_settings import AmplifierTable
from instruments.rig.playback import largest_difference, steepest_slope
from protocols.device import Capabilities, Device
from protocols.errors import InputError
from protocols.stimulus import Observable, Stimulus
from protocols.trace import MAX_BATCHES, Trace

__all__ = ["DryRun", "summarise"]

# Nominal seconds of simulation for one acquisition. A rig averages over far more electrons than
# can be simulated, so the stand-in plays as many cycles as make its own scatter small.
_LEAST_EFFORT = 0.1
_MOST_EFFORT = 1.0
_MOST_EXTRA_CYCLES = 256


class DryRun(SignalChain):
    """Has a rig's limits, timing and read-outs, and another device as its chip."""

    def __init__(self, rig: Rig, chip: Device) -> None:
        if missing := [
            name for name in rig.capabilities.names if name not in chip.capabilities.names
        ]:
            raise InputError(
                f"The rig has the electrode {missing[0]!r}, and the twin that stands in for its "
                f"chip has {', '.join(chip.capabilities.names)}. Give the dry run a twin with the "
                "rig's names."
            )
        super().__init__(chip, _up_to_overload(rig, rig.description.amplifier))
        self._rig = rig
        self._previous: Stimulus | None = None
        self._elapsed = 0.0

    @property
    def capabilities(self) -> Capabilities:
        """The rig's, though nothing real is measured."""
        return replace(self._rig.capabilities, simulated=True)

    def settings(self) -> dict[str, Any]:
        """Return the settings of the rig, its signal chain and the stand-in."""
        return {
            "kind": "dry_run",
            "rig": self._rig.settings(),
            "twin": self.device.settings(),
            "signal_chain": self.chain.model_dump(mode="json"),
        }

    def restate(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return a record's settings as the rig and the stand-in would write them now."""
        if stored.get("kind") != "dry_run":
            return dict(stored)
        rig, twin = self._rig.restate(stored["rig"]), self.device.restate(stored["twin"])
        return self.settings() | {"rig": rig, "twin": twin}

    def details(self) -> dict[str, Any]:
        """Return the stand-in's details, with what is known of the rig beforehand."""
        details = self.device.details()
        return details | {"warnings": [*details.get("warnings", ()), *self._rig.outline().warnings]}

    def check(self, stimulus: Stimulus) -> None:
        """Raise `LimitError` if the rig or the stand-in would refuse the stimulus."""
        self._rig.check(stimulus)
        self.device.check(self._with_effort(stimulus, 1))

    def resolves(self, stimulus: Stimulus) -> bool:
        """Tell whether the rig's read-out is fast enough to show the chip."""
        return self._rig.resolves(stimulus)

    def duration(self, stimulus: Stimulus) -> float:
        """Estimate how long the rehearsal takes, in s."""
        return self.device.duration(self._simulated(stimulus))

    def acquire(self, stimulus: Stimulus) -> Trace:
        """Return what the rig would record; its cost is the time that the rig would take."""
        self.check(stimulus)
        rig, playback = self._rig, self._rig.plan(stimulus)
        chip = _as_averaged(self.device.acquire(self._simulated(stimulus)), stimulus)
        trace = self._as_read(playback.readout, stimulus, chip)
        self._elapsed += rig.duration(stimulus, self._previous)
        self._previous = stimulus
        rehearsal = {
            "elapsed": self._elapsed,
            "ramp_down": rig.ramp_down_time(stimulus),
            "amplifier_limited": not self.resolves(stimulus),
            "steepest_slope": steepest_slope(rig.description, playback),
            "largest_difference": largest_difference(rig.description, stimulus, playback),
        }
        return replace(
            trace,
            cost=rig.duration(stimulus, stimulus),
            warnings=playback.warnings + trace.warnings,
            details={**trace.details, **playback.readout.details(stimulus), "dry_run": rehearsal},
        )

    def acquire_within(self, stimulus: Stimulus, budget: float) -> Trace:
        """Like `acquire`: a budget counts the rig's time, and a rig cuts nothing short."""
        return self.acquire(stimulus)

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

    def _as_read(self, readout: Readout, stimulus: Stimulus, chip: Trace) -> Trace:
        """Return the stand-in's trace with what the read-out and its amplifier would add."""
        rig, amplifier = self._rig.description, readout.amplifier
        if chip.quantity is not Observable.CURRENT:
            return chip
        if amplifier is None:
            return SignalChain(self.device, readout.signal_chain(stimulus)).observe(stimulus, chip)
        if amplifier.auto_range:
            peak = float(np.abs(self.chain.respond(stimulus, chip.current)).max())
            amplifier = best_range(rig, amplifier, stimulus, peak)
        chain = SignalChain(self.device, _up_to_overload(self._rig, amplifier))
        return annotate(rig, amplifier, stimulus, chain.observe(stimulus, chip))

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


def _up_to_overload(rig: Rig, amplifier: AmplifierTable | None) -> ChainSettings:
    """Return the signal chain at a gain, clipping where the rig would see an overload."""
    chain = rig.description.signal_chain(amplifier)
    return chain if amplifier is None else chain.replace(saturation=amplifier.linear_output)


def _as_averaged(trace: Trace, stimulus: Stimulus) -> Trace:
    """Return the stand-in's response with the batches and weights that the rig would have."""
    count, values = min(stimulus.repeats, MAX_BATCHES), trace.batches[trace.quantity]
    hands = [slice(first, None, count) for first in range(count)]
    batches = np.array([np.average(values[hand], 0, trace.weights[hand]) for hand in hands])
    weights = np.full(count, stimulus.cycles * stimulus.repeats / count)
    return replace(trace, batches={trace.quantity: batches}, weights=weights, resolution=0.0)
