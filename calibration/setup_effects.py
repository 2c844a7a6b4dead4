"""What the amplifier and the wiring add to the chip's part of each reading."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibration.data import Data, Observation
from calibration.parameters import GAIN, OFFSET, STRAY
from calibration.readings import ReplayedPoint, with_current
from protocols.analysis.stated_chain import StatedChain
from protocols.arrays import Floats
from protocols.observables import Observable
from protocols.trace import Trace

BANDWIDTH = "bandwidth"


class StatedValue(NamedTuple):
    """A bandwidth in Hz or a stray capacitance in F that a record states."""

    name: str
    value: float


@dataclass(frozen=True)
class ChainCorrections:
    """Offset, stray capacitance and gain. They act linearly, so they need no simulation.

    `replaced` names the parameters that are fitted or assumed in place of what the records state.
    """

    data: Data
    replaced: Collection[str] = ()

    @cached_property
    def per_offset(self) -> Floats:
        """The readings of an offset of 1 A."""
        ones = [
            each.read_samples(np.ones(len(each.stimulus.edges) - 1)) for each in self.data.probes
        ]
        return np.concatenate(ones) * self.data.is_current

    @cached_property
    def per_stray(self) -> Floats:
        """The readings of a stray capacitance of 1 F, in A."""
        return np.concatenate([_per_stray(probe) for probe in self.data.probes])

    @cached_property
    def doubts(self) -> dict[StatedValue, Floats]:
        """What one standard error of each stated value adds to the readings.

        Such an error is common to all points, so it cannot be added to theirs one by one.
        """
        columns: dict[StatedValue, Floats] = {}
        for observation, span in zip(self.data.observations, self.data.spans, strict=True):
            if observation.probe.is_direct:
                continue
            chain = observation.probe.chain
            stated = StatedChain(
                chain.bandwidth,
                chain.bandwidth_error,
                chain.stray_capacitance,
                chain.stray_capacitance_error,
            )
            changes = {}
            if stated.stray.error and STRAY not in self.replaced:
                change = stated.stray.error * self.per_stray[span]
                changes[StatedValue(STRAY, stated.stray.value)] = change
            if chain.bandwidth and stated.time_constant.error:
                share = stated.time_constant.error / stated.time_constant.value
                changes[StatedValue(BANDWIDTH, chain.bandwidth)] = share * _lag(
                    observation, chain.bandwidth
                )
            for key, change in changes.items():
                columns.setdefault(key, np.zeros(len(self.data.value)))[span] = change
        return columns

    @cached_property
    def doubt_columns(self) -> Floats:
        """The `doubts` as a matrix of shape (readings, stated values)."""
        return np.reshape(list(self.doubts.values()), (-1, len(self.data.value))).T

    def shifts(self, residual: Floats, weight: Floats) -> Floats:
        """Return by how many errors each stated value is likeliest to be off.

        `residual` is data minus model, and `weight` one over the error of each reading.
        """
        columns = self.doubt_columns * weight[:, np.newaxis]
        normal = columns.T @ columns + np.eye(columns.shape[1])
        return np.linalg.solve(normal, columns.T @ (residual * weight)).astype(float)

    def gains(self, values: Mapping[str, float]) -> Floats:
        """Return the factor on each reading: the current amplifier's, and 1 on a voltage."""
        return values.get(GAIN, 1.0) ** self.data.is_current

    def readings(self, chip: Floats | float, values: Mapping[str, float]) -> Floats:
        """Return the whole readings; what `values` does not name is as the records state it."""
        offset, stray = self._recorded
        amplified = chip + values.get(STRAY, stray) * self.per_stray
        return self.gains(values) * amplified + values.get(OFFSET, offset) * self.per_offset

    @cached_property
    def _recorded(self) -> tuple[Floats, Floats]:
        chains = [probe.chain for probe in self.data.probes]
        offsets = self.data.for_readings([chain.offset for chain in chains])
        return offsets, self.data.for_readings([chain.stray_capacitance for chain in chains])


def as_recorded(probe: ReplayedPoint, setup: Mapping[str, float], trace: Trace) -> Trace:
    """Return a twin's trace as the signal chain would have passed it on."""
    if not probe.reads_current:
        return trace
    chain, current = probe.chain, trace.batches[Observable.CURRENT]
    if not probe.is_direct:
        stray = setup.get(STRAY, chain.stray_capacitance)
        current = chain.replace(offset=0.0, stray_capacitance=stray).respond(
            probe.stimulus, current
        )
    current = setup.get(GAIN, 1.0) * current + setup.get(OFFSET, chain.offset)
    return with_current(trace, np.clip(current, -chain.largest_current, chain.largest_current))


def _per_stray(probe: ReplayedPoint) -> Floats:
    if probe.is_direct or not probe.reads_current:
        return np.zeros(len(probe.noise_gain))
    unit = probe.chain.replace(offset=0.0, stray_capacitance=1.0)
    return probe.read_samples(unit.respond(probe.stimulus, np.zeros(len(probe.stimulus.edges) - 1)))


def _lag(observation: Observation, bandwidth: float) -> Floats:
    """Return the change of the readings with the logarithm of the amplifier's time constant.

    For one pole, that is the recorded current filtered once more, less the recorded current.
    """
    probe, trace = observation.probe, observation.point.trace
    stimulus = probe.stimulus
    if probe.frequency is not None:
        parts = observation.value[-2 * probe.harmonics :]
        phasors = parts[::2] + 1j * parts[1::2]
        ratio = np.arange(1, probe.harmonics + 1) * probe.frequency / bandwidth
        change = phasors / (1 + 1j * ratio) - phasors
        return np.append([0.0] * probe.has_mean, np.column_stack([change.real, change.imag]))
    sampled = stimulus.replace(edges=tuple(trace.edges - trace.edges[0]))
    lagging = probe.chain.filtered(sampled, trace.response) - trace.response
    batches = {Observable.CURRENT: lagging[np.newaxis]}
    return probe.read(replace(trace, batches=batches, weights=np.ones(1)))[0]
