"""The twin as a Device."""

import hashlib
import json
import os
from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from protocols.device import Capabilities, Device
from protocols.errors import InputError, LimitError
from protocols.signals import Sinusoid
from protocols.stimulus import Observable, Stimulus
from protocols.trace import MAX_BATCHES, Trace
from twin.electrostatics import Electrostatics
from twin.network import build_network
from twin.settings import TwinSettings

if TYPE_CHECKING:
    from twin.model import CompiledNetwork
    from twin.schedule import Schedule

MAX_VOLTAGE = 1000.0
MAX_TEMPERATURE = 100_000.0
MAX_TRACKED_VALUES = 50_000_000
MAX_CYCLES = 10**15
MAX_PERIODS_IN_A_CYCLE = 100_000

# Nominal seconds of Python around the kernel, for each acquisition.
_OVERHEAD = 1e-3
_FIRST_LOOK_IN_RELAXATION_TIMES = 200


class Twin(Device):
    """A simulated network.

    Parameters
    ----------
    description
        The settings of a twin file; `keys` change or replace them.
    workers
        Threads to use; all cores by default. Results do not depend on it.

    Examples
    --------
    >>> twin = Twin(temperature="4.2 K", network={"lattice": 7})
    >>> round(twin.electrostatics.threshold * 1e3, 2)
    18.56
    """

    def __init__(
        self, description: TwinSettings | None = None, *, workers: int | None = None, **keys: Any
    ) -> None:
        if workers is not None and workers < 1:
            raise InputError(f"workers must be 1 or more, not {workers}.")
        self.description = (description or TwinSettings()).replace(**keys)
        self.network = build_network(self.description.network)
        self.workers = workers
        self._charges = np.zeros(self.network.particles + 1, np.int64)
        self._acquisitions = 0

    def __repr__(self) -> str:
        keys = self.description.model_dump(exclude_unset=True)
        return f"Twin({', '.join(f'{key}={value!r}' for key, value in keys.items())})"

    def __reduce__(self) -> tuple[Any, ...]:
        # The matrices are large, and follow exactly from the description.
        state = {"_charges": self._charges, "_acquisitions": self._acquisitions}
        return partial(type(self), workers=self.workers), (self.description,), state

    @cached_property
    def electrostatics(self) -> Electrostatics:
        """Its capacitance matrices, thresholds and coupling."""
        return Electrostatics(self.network)

    @cached_property
    def capabilities(self) -> Capabilities:
        """Every observable, and no limit that a chip would have."""
        relaxation_time = self._model.relaxation_time(self.description.temperature)
        return Capabilities(
            observables=frozenset(Observable),
            voltage_limits=(MAX_VOLTAGE,) * 8,
            threshold=self.electrostatics.threshold,
            independent=self.description.memory == "fresh",
            first_repeats=MAX_BATCHES,
            first_time=_FIRST_LOOK_IN_RELAXATION_TIMES * relaxation_time,
        )

    def settings(self) -> dict[str, Any]:
        """Return the keys of its twin file, in SI units."""
        return self.description.model_dump(mode="json")

    def details(self) -> dict[str, Any]:
        """Return its mean parameters, the places of its particles, and doubts about the model."""
        positions = self.network.positions
        return {
            "particles": self.network.particles,
            "junction_capacitance": self.electrostatics.junction_capacitance,
            "substrate_capacitance": float(self.network.substrate_capacitance.mean()),
            "resistance": float(self.network.resistance.mean()),
            "threshold": self.electrostatics.threshold,
            "positions": None if positions is None else positions.tolist(),
            "warnings": self.network.warnings(),
        }

    def save_state(self) -> dict[str, Any]:
        """Return the carried charges; a fresh twin has no state."""
        if self.description.memory == "fresh":
            return {}
        return {"charges": self._charges[:-1].tolist(), "acquisitions": self._acquisitions}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Take up what `save_state` returned."""
        if state:
            self._charges[:-1] = state["charges"]
            self._acquisitions = state["acquisitions"]

    def check(self, stimulus: Stimulus) -> None:
        """Refuse what would not fit into memory or into the kernel's numbers."""
        super().check(stimulus)
        if self._temperature(stimulus) > MAX_TEMPERATURE:
            raise LimitError(f"The twin's temperature is limited to {MAX_TEMPERATURE:g} K.")
        if max(stimulus.cycles, stimulus.repeats, stimulus.settle_cycles or 0) > MAX_CYCLES:
            raise LimitError(f"The twin plays at most {MAX_CYCLES:.0e} periods or repeats.")
        frequencies = [each.frequency for each in stimulus.voltages if isinstance(each, Sinusoid)]
        if max(frequencies, default=0) * stimulus.cycle_time > MAX_PERIODS_IN_A_CYCLE:
            raise LimitError(
                f"One cycle holds more than {MAX_PERIODS_IN_A_CYCLE:,} periods of a sinusoid, "
                "which needs too many time slices. Make the cycle one period and raise its count."
            )
        if stimulus.observables & {Observable.POTENTIALS, Observable.CHARGES}:
            values = MAX_BATCHES * (len(stimulus.edges) - 1) * self.network.particles
            if values > MAX_TRACKED_VALUES:
                raise LimitError(
                    f"Potentials or charges at every sample would be {values:,} values; the limit "
                    f"is {MAX_TRACKED_VALUES:,}. Use fewer samples."
                )

    def duration(self, stimulus: Stimulus) -> float:
        """Estimate the seconds of one core, to within a factor of a few."""
        from twin.ensemble import least_settling

        schedule = self._schedule(stimulus)
        steps = least_settling(stimulus, schedule) * schedule.expected_steps(schedule.settling)
        steps += schedule.passes * schedule.expected_steps(schedule.averaging)
        return self._cost(stimulus.repeats * steps)

    def acquire(self, stimulus: Stimulus) -> Trace:
        """Simulate a stimulus."""
        from twin.ensemble import Ensemble
        from twin.readout import read_out

        self.check(stimulus)
        schedule = self._schedule(stimulus)
        workers = self.workers or _available_cores()
        ensemble = Ensemble(self._model, stimulus, schedule, self._seeds(stimulus), workers)
        if self.description.memory == "fresh":
            tally = ensemble.play_fresh()
        else:
            # An interrupted acquisition must leave the state as it was.
            charges = self._charges.copy()
            tally = ensemble.play_carried(charges)
            self._charges, self._acquisitions = charges, self._acquisitions + 1
        temperature, cost = self._temperature(stimulus), self._cost(ensemble.steps)
        return read_out(self._model, stimulus, schedule, ensemble, tally, temperature, cost)

    @cached_property
    def _model(self) -> "CompiledNetwork":
        # Imported late, since describing a twin should not wait for numba.
        from twin.model import CompiledNetwork

        return CompiledNetwork(self.electrostatics)

    def _temperature(self, stimulus: Stimulus) -> float:
        given = stimulus.temperature
        return float(self.description.temperature if given is None else given)

    def _schedule(self, stimulus: Stimulus) -> "Schedule":
        from twin.schedule import Schedule

        temperature = self._temperature(stimulus)
        return Schedule(self._model, stimulus, temperature, self.description.compression)

    def _cost(self, steps: float) -> float:
        return _OVERHEAD + steps * self._model.step_cost

    def _seeds(self, stimulus: Stimulus) -> np.random.SeedSequence:
        # Asking for more observables must not change the trajectories.
        identity = stimulus.to_dict() | {"observables": None}
        digest = hashlib.sha256(json.dumps(identity, default=float).encode()).digest()
        entropy = (self.description.seed, self._acquisitions, int.from_bytes(digest))
        return np.random.SeedSequence(entropy)


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
