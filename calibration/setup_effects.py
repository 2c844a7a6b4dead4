"""What the amplifier and the wiring add to the chip's part of each reading."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.data import Data
from calibration.parameters import GAIN, OFFSET, STRAY
from protocols.arrays import Floats


@dataclass(frozen=True)
class ChainCorrections:
    """Offset, stray capacitance and gain. They act linearly, so they need no simulation."""

    data: Data

    @cached_property
    def per_offset(self) -> Floats:
        """The readings of an offset of 1 A."""
        return np.concatenate(
            [each.read_current(np.ones(len(each.stimulus.edges) - 1)) for each in self.data.probes]
        )

    @cached_property
    def per_stray(self) -> Floats:
        """The readings of a stray capacitance of 1 F, in A."""
        columns = []
        for probe in self.data.probes:
            unit = probe.chain.replace(offset=0.0, stray_capacitance=1.0)
            no_chip = np.zeros(len(probe.stimulus.edges) - 1)
            columns.append(probe.read_current(unit.respond(probe.stimulus, no_chip)))
        return np.concatenate(columns)

    @cached_property
    def _recorded(self) -> tuple[Floats, Floats]:
        chains = [probe.chain for probe in self.data.probes]
        offsets = self.data.for_readings([chain.offset for chain in chains])
        return offsets, self.data.for_readings([chain.stray_capacitance for chain in chains])

    def readings(self, chip: Floats | float, values: Mapping[str, float]) -> Floats:
        """Return the whole readings; what `values` does not name is as the records state it."""
        offset, stray = self._recorded
        amplified = chip + values.get(STRAY, stray) * self.per_stray
        return values.get(GAIN, 1.0) * amplified + values.get(OFFSET, offset) * self.per_offset
