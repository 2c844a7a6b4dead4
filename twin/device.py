"""The twin as a Device."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from protocols.analysis.noise import systematic_share
from protocols.device import Capabilities, Device
from protocols.electrodes import READING, Ability, Electrode
from protocols.errors import InputError, LimitError
from protocols.signals import Sinusoid
from protocols.stimulus import Observable, Stimulus
from protocols.trace import MAX_BATCHES, Trace
from protocols.units import format_quantity
from twin.electrostatics import Electrostatics
from twin.members import combined, member_networks, share_of
from twin.network import build_network
from twin.settings import TwinSettings

if TYPE_CHECKING:
    from twin.model import CompiledNetwork
    from twin.simulator import Simulator

MAX_VOLTAGE = 1000.0
MAX_TEMPERATURE = 100_000.0
MAX_TRACKED_VALUES = 50_000_000
MAX_CYCLES = 10**15
MAX_PERIODS_IN_A_CYCLE = 100_000
MAX_REAL_TIME_COST = 120.0
"""Nominal seconds that a stimulus which forbids time compression may take."""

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
        self.member_networks = member_networks(self.network, self.description.fit)
        self.workers = workers
        self._charges = np.zeros(self.network.particles + 1, np.int64)
        self._acquisitions = 0
        self._floating_models: dict[tuple[str, ...], CompiledNetwork] = {}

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
            electrodes=[self._electrode(name) for name in self.network.electrodes],
            simulated=True,
            threshold=self.electrostatics.threshold,
            independent=self.description.memory == "fresh",
            first_repeats=MAX_BATCHES,
            first_time=_FIRST_LOOK_IN_RELAXATION_TIMES * relaxation_time,
        )

    def settings(self) -> dict[str, Any]:
        """Return the keys of its twin file, in SI units."""
        return self.description.model_dump(mode="json")

    def restate(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings of an older record with the keys that it lacks at their defaults."""
        return TwinSettings.restate(stored)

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
        from twin.ensemble import needs_charges

        # Asking for every observable is allowed, though an output gives a current or a voltage.
        unread = stimulus.observables & READING.keys()
        super().check(
            stimulus.replace(observables=stimulus.observables - unread) if unread else stimulus
        )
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
        if stimulus.roles.unconnected:
            self._model_for(stimulus)
        if needs_charges(stimulus):
            values = MAX_BATCHES * (len(stimulus.edges) - 1) * self.network.particles
            if values > MAX_TRACKED_VALUES:
                raise LimitError(
                    f"Potentials or charges at every sample would be {values:,} values; the limit "
                    f"is {MAX_TRACKED_VALUES:,}. Use fewer samples."
                )
        if stimulus.real_time and self.description.compression:
            self._require_affordable(stimulus)

    def duration(self, stimulus: Stimulus) -> float:
        """Guess the seconds of one core, to within a factor of a few, without simulating."""
        if shares := self._shares(stimulus):
            return sum(member.duration(share) for member, share in shares)
        return self._simulator(stimulus).expected_cost(stimulus, sampled=False)

    def sampled_duration(self, stimulus: Stimulus) -> float:
        """Estimate the `Trace.cost` of `acquire`, in s, from a simulation of 10 to 50 ms."""
        if shares := self._shares(stimulus):
            return sum(member.sampled_duration(share) for member, share in shares)
        return self._simulator(stimulus).expected_cost(stimulus, sampled=True)

    def cpu_factor(self, stimulus: Stimulus) -> float:
        """Return the work of a stimulus over its `Trace.cost`, which counts every step alike.

        Heat, waves on several electrodes and the check of time compression raise it above 1.
        """
        simulator = self._simulator(stimulus)
        return simulator.cpu_factor(stimulus, simulator.schedule(stimulus))

    def acquire(self, stimulus: Stimulus) -> Trace:
        """Simulate a stimulus, however long that takes."""
        return self._acquire(stimulus, math.inf)

    def acquire_within(self, stimulus: Stimulus, budget: float) -> Trace:
        """Simulate a stimulus as `acquire` does, or shortened if it would take over `budget` s.

        The work stays below 1.5 budgets, or that of a few hundred steps for each sample. The
        details of a shortened trace say so, and give the `unshortened_cost`. If it lost more than
        precision, it also has a warning.
        """
        # Shot noise cannot be shortened, and `check` has bounded its cost.
        return self._acquire(stimulus, math.inf if stimulus.real_time else budget)

    def _acquire(self, stimulus: Stimulus, budget: float) -> Trace:
        self.check(stimulus)
        if shares := self._shares(stimulus):
            parts = [member.acquire_within(share, budget / len(shares)) for member, share in shares]
            return self._combined(stimulus, parts)
        trace, charges = self._simulator(stimulus).play(stimulus, budget)
        if charges is not None:
            self._charges, self._acquisitions = charges, self._acquisitions + 1
        return trace

    def _shares(self, stimulus: Stimulus) -> list[tuple["Twin", Stimulus]]:
        """Return each member of a fitted twin with what it plays; none if this network plays alone.

        Carried charges and shot noise belong to a single trajectory, and so to a single network.
        """
        if self.description.fit is None or self.description.memory != "fresh" or stimulus.real_time:
            return []
        count = len(self._members)
        return [(one, share_of(stimulus, at, count)) for at, one in enumerate(self._members)]

    @cached_property
    def _members(self) -> list["Twin"]:
        members = [
            Twin(self.description, workers=self.workers, fit=None) for _ in self.member_networks
        ]
        for member, network in zip(members, self.member_networks, strict=True):
            member.network = network
        return members

    def _combined(self, stimulus: Stimulus, traces: list[Trace]) -> Trace:
        fit = self.description.fit
        assert fit is not None
        extremes = {name: signal.extremes() for name, signal in stimulus.signals.items()}
        doubts = fit.doubts(extremes, self._temperature(stimulus), stimulus.roles.output)
        trace = combined(traces, fit.error_scale)
        details = dict(trace.details)
        if "work" in details:
            details["work"] = sum(one.details.get("work", one.cost) for one in traces)
        if "systematic_error" in details:
            details["systematic_error"] = max(map(systematic_share, traces))
        return replace(trace, warnings=(*trace.warnings, *doubts), details=details)

    def _simulator(self, stimulus: Stimulus) -> "Simulator":
        from twin.simulator import Simulator

        roles, description = stimulus.roles, self.description
        reads_voltage = roles.read is Observable.VOLTAGE
        return Simulator(
            self._model_for(stimulus),
            self._temperature(stimulus),
            compress=description.compression and not stimulus.real_time,
            entropy=(description.seed, self._acquisitions),
            workers=self.workers or _available_cores(),
            charges=self._charges if description.memory == "carried" else None,
            probed=self.network.touched(roles.output)[0] if reads_voltage else None,
        )

    def _electrode(self, name: str) -> Electrode:
        abilities, touched = set(Ability), len(self.network.touched(name))
        # Left floating, a lead on several particles would carry current between them, and the
        # substrate would couple them all. Neither is an ideal voltmeter.
        if touched > 1 or name == self.network.gate:
            abilities.remove(Ability.FLOAT)
        if touched != 1:
            abilities.remove(Ability.READ_VOLTAGE)
        couples = (
            name == self.network.gate or self.network.node(name) in self.network.capacitor_ends
        )
        return Electrode(name, MAX_VOLTAGE, frozenset(abilities), is_gate=couples and not touched)

    def _require_affordable(self, stimulus: Stimulus) -> None:
        cost = self.sampled_duration(stimulus)
        if cost > MAX_REAL_TIME_COST:
            longest = format_quantity(stimulus.cycle_time * MAX_REAL_TIME_COST / cost / 2, "s")
            raise LimitError(
                f"True shot noise needs every hop, and {format_quantity(stimulus.cycle_time, 's')}"
                f" of them would take the twin about {float(f'{cost:.2g}'):,.0f} s. Record "
                f"{longest} or less, or set compression = false in the twin file to wait that long."
            )

    def _model_for(self, stimulus: Stimulus) -> "CompiledNetwork":
        """Return the model without the leads that a stimulus leaves floating."""
        floating = tuple(sorted(stimulus.roles.unconnected))
        if not floating:
            return self._model
        if (model := self._floating_models.get(floating)) is None:
            model = type(self._model)(Electrostatics(self.network.with_floating(floating)))
            # Only the latest is kept, since that of a large network fills half a gigabyte.
            self._floating_models = {floating: model}
        return model

    @cached_property
    def _model(self) -> "CompiledNetwork":
        # Imported late, since describing a twin should not wait for numba.
        from twin.model import CompiledNetwork

        return CompiledNetwork(self.electrostatics)

    def _temperature(self, stimulus: Stimulus) -> float:
        given = stimulus.temperature
        return float(self.description.temperature if given is None else given)


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
