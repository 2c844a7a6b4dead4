"""The keys of a `tune` file."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from protocols.controls import Controls
from protocols.device import Capabilities
from protocols.electrodes import ElectrodeName, Roles
from protocols.errors import did_you_mean
from protocols.experiment import Experiment
from protocols.settings import Count, Number, Seconds, Seed, Voltage, Volts, source_file
from protocols.tuning.custom import Custom
from protocols.tuning.gates import Gate
from protocols.tuning.sequences import SequenceTask
from protocols.tuning.shapes import HarmonicPattern, TargetWaveform

AnyTask = Gate | HarmonicPattern | TargetWaveform | SequenceTask | Custom

MAX_EVALUATIONS = 25_000
_KINDS = [kind for task in get_args(AnyTask) for kind in get_args(task.__annotations__["kind"])]
_OWN_TASK = Custom(kind="custom")


def _as_task(value: Any) -> Any:
    """Take a kind alone for its table, and name the known kinds when it is misspelt."""
    if isinstance(value, AnyTask):
        return value
    table = value if isinstance(value, Mapping) else {"kind": value}
    kind = table.get("kind")
    if isinstance(kind, str) and kind.lower() in _KINDS:
        return {**table, "kind": kind.lower()}
    fault = "kind is missing" if kind is None else f"kind {repr(kind)[:40]} is unknown"
    hint = did_you_mean(kind or "", _KINDS)
    raise ValueError(f"{fault}; {hint}known kinds: {', '.join(_KINDS)}")


class SearchSettings(Experiment):
    """What to search for, where, and for how long."""

    task: Annotated[AnyTask, Field(discriminator="kind"), BeforeValidator(_as_task)] = _OWN_TASK
    """By default a place for the scoring function that `nanotwin.tune` is given."""
    evaluations: Annotated[Count, Field(le=MAX_EVALUATIONS)] | None = None
    """The most sets of controls that the search measures; the closing measurements are extra."""
    time_limit: Seconds | None = None
    """The most `Trace.cost` that the whole run spends."""
    target: Number | None = None
    """The score to reach, which also ends the search early; by default the task's own test."""
    electrodes: Annotated[tuple[ElectrodeName, ...], Field(min_length=2)] | None = None
    """The controls to tune; by default all that the task and the device leave free."""
    control_range: Voltage | None = None
    """The largest magnitude of a tuned voltage; by default 3 thresholds, or the device's limit."""
    start: Controls | None = None
    """Controls to refine locally, instead of screening the whole range."""
    step: Voltage | None = None
    """The first standard deviation of CMA-ES."""
    screening: Annotated[Number, Field(ge=0, le=1)] | None = None
    """The share of the budget spent on random sets: 0.4, or 0 with a start; 1 is random search."""
    drift: Annotated[Volts, Field(ge=1e-5)] = 1e-3
    """The shift of each control at which the score's sensitivity is measured."""
    threshold: Annotated[Volts, Field(gt=0)] | None = None
    """What one threshold means in this search; by default the device's own."""
    seed: Seed = 0

    @model_validator(mode="after")
    def _can_be_scored(self, info: ValidationInfo) -> Self:
        if source_file(info) and isinstance(self.task, Custom):
            raise ValueError('task: add one such as task = "xor"; custom ones are made in Python')
        if len(self.temperatures()) > 1:
            raise ValueError("temperature: a search runs at one temperature; give a single value")
        if self.repeats is not None and not 2 <= self.repeats <= 1_000_000:
            raise ValueError("repeats: a search needs errors, so give 2 to 1,000,000 repeats")
        return self

    def roles(self, capabilities: Capabilities) -> Roles:
        return self.task.own_roles(capabilities) or super().roles(capabilities)
