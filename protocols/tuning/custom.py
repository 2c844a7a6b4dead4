"""A task made of the user's own stimuli and scoring function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from protocols.device import Capabilities
from protocols.electrodes import PAPER_ROLES, Roles, require_known
from protocols.errors import InputError
from protocols.measurement import Point
from protocols.signals import Constant
from protocols.stimulus import Stimulus
from protocols.trace import Estimate, Trace, jackknife_error
from protocols.tuning.task import Task

ScoreFunction = Callable[[Sequence[Trace]], Any]
"""Takes one trace for each stimulus; returns a number, or a number and its standard error."""


def _read_stimulus(value: Any) -> Stimulus:
    if isinstance(value, Stimulus):
        return value
    try:
        return Stimulus.from_dict(value)
    except (KeyError, TypeError):
        raise ValueError("should be a Stimulus; custom tasks are made in Python") from None


StoredStimulus = Annotated[Any, PlainValidator(_read_stimulus), PlainSerializer(Stimulus.to_dict)]


class Custom(Task):
    """Controls that the stimuli leave grounded are tuned; the others are inputs."""

    kind: Literal["custom"]
    played: tuple[StoredStimulus, ...] = ()
    function: Annotated[ScoreFunction | None, Field(exclude=True)] = None
    """A record cannot hold code, so a task read from one has none."""

    def inputs(self) -> frozenset[str]:
        return frozenset(
            name
            for stimulus in self.played
            for name in stimulus.roles.electrodes
            if name not in stimulus.roles.controls or stimulus.signal(name) != Constant()
        )

    def own_roles(self, capabilities: Capabilities) -> Roles | None:
        return _on_device(self.played[0], capabilities).roles if self.played else None

    def stimuli(
        self, capabilities: Capabilities, roles: Roles = PAPER_ROLES, *, final: bool
    ) -> list[Stimulus]:
        if self.function is None or not self.played:
            raise InputError(
                "This search has no task. Give one such as Tune(task='xor'), or your own with "
                "nanotwin.tune(score=function, stimuli=...). A record cannot hold a function, so "
                "resuming needs it again."
            )
        return [_on_device(stimulus, capabilities) for stimulus in self.played]

    def score(self, points: Sequence[Point]) -> Estimate:
        traces = [point.trace for point in points]
        value, error = self._call(traces)
        if error is not None or not math.isfinite(value):
            return Estimate(value, math.nan if error is None else error)
        # The traces are independent, so their jackknife variances add.
        variance = 0.0
        for index, trace in enumerate(traces):
            replicas = [
                self._call([*traces[:index], replica, *traces[index + 1 :]])[0]
                for replica in _leave_one_out(trace)
            ]
            if not replicas or not np.isfinite(replicas).all():
                return Estimate(value, math.nan)
            variance += jackknife_error(np.array(replicas)) ** 2
        return Estimate(value, math.sqrt(variance))

    def _call(self, traces: Sequence[Trace]) -> tuple[float, float | None]:
        result = self.function(traces) if self.function else math.nan
        if isinstance(result, Real):
            return float(result), None
        if isinstance(result, tuple) and [isinstance(part, Real) for part in result] == [True] * 2:
            return float(result[0]), abs(float(result[1]))
        raise InputError(
            f"The scoring function returned {repr(result)[:60]}; "
            "return a number, or a number and its standard error."
        )


def _on_device(stimulus: Stimulus, capabilities: Capabilities) -> Stimulus:
    """Return a stimulus that names all of a device's electrodes, so that each can be tuned."""
    own = stimulus.roles
    require_known(own.electrodes, capabilities.names, "stimuli")
    roles = capabilities.roles(own.input, own.output, own.floating, own.read, needs_input=False)
    return stimulus.replace(roles=roles, voltages=tuple(map(stimulus.signal, roles.electrodes)))


def _leave_one_out(trace: Trace) -> list[Trace]:
    count = len(trace.weights)
    return [
        replace(
            trace,
            batches={name: np.delete(rows, left, axis=0) for name, rows in trace.batches.items()},
            weights=np.delete(trace.weights, left),
        )
        for left in range(count if count > 1 else 0)
    ]
