"""What a user asks of a network, and how closely it must be met."""

import math
from typing import Literal, Self

from pydantic import field_validator, model_validator

from protocols.settings import Hertz, Kelvin, Ohms, Seconds, Seed, Settings
from protocols.units import format_quantity
from twin.network import RESISTANCE_QUANTUM

CUTOFF_FACTOR = 1.2
"""How far the cutoff may lie above or below the operating frequency."""
MEMORY_TIME_FACTOR = 1.5
"""How far the time of a fading memory may lie from the wanted one."""
LEAST_TRACE = 0.1
"""The size of the PPR that a persistent memory must keep."""
RESISTANCE_RANGE = (10 * RESISTANCE_QUANTUM, 1e13)

# The published pulse of 102.4 ns at 25 MOhm; resistance only rescales time.
_PULSE_WIDTH_PER_OHM = 102.4e-9 / 25e6
# Later than this, a float can no longer time the edges of the second pulse.
_LONGEST_WAIT_IN_WIDTHS = 1e9
_WAIT_RANGE = (1e-12, 1e4)
_MAX_TEMPERATURE = 5.0


class Needs(Settings):
    """The arguments of `design`, validated."""

    frequency: Hertz
    memory: Literal["fading", "persistent"]
    memory_time: Seconds | None = None
    resistance: Ohms = 25e6
    temperature: Kelvin = 0.1
    uniform: bool = False
    disordered: bool = False
    seed: Seed = 0

    @field_validator("resistance")
    @classmethod
    def _tunnels_sequentially(cls, resistance: float) -> float:
        if not RESISTANCE_RANGE[0] <= resistance <= RESISTANCE_RANGE[1]:
            low, high = (format_quantity(limit, "Ohm") for limit in RESISTANCE_RANGE)
            raise ValueError(f"should be from {low} (ten times h/e^2) to {high}; check its unit")
        return resistance

    @field_validator("temperature")
    @classmethod
    def _in_blockade(cls, temperature: float) -> float:
        if temperature > _MAX_TEMPERATURE:
            raise ValueError(
                f"should be {_MAX_TEMPERATURE:g} K or less, since the design rules assume deep "
                "Coulomb blockade; test a warmer one with the cutoff and paired_pulse protocols"
            )
        return temperature

    @model_validator(mode="after")
    def _asks_for_one_kind(self) -> Self:
        if self.uniform and self.disordered:
            raise ValueError("uniform and disordered exclude each other; give one, or neither")
        return self

    @model_validator(mode="after")
    def _retention_can_be_simulated(self) -> Self:
        longest = min(_LONGEST_WAIT_IN_WIDTHS * self.pulse_width, _WAIT_RANGE[1])
        if self.retention is not None and not _WAIT_RANGE[0] <= self.retention <= longest:
            raise ValueError(
                f"memory_time: a persistent memory can be simulated for 1 ps to "
                f"{format_quantity(longest, 's')}; ask for a time in that range"
            )
        return self

    @property
    def pulse_width(self) -> float:
        """The width of the pulses that probe the memory, in s."""
        return _PULSE_WIDTH_PER_OHM * self.resistance

    @property
    def fading_time(self) -> float | None:
        """The time in which a fading memory should fade, in s."""
        return self.memory_time if self.memory == "fading" else None

    @property
    def retention(self) -> float | None:
        """The least time for which a persistent memory should last, in s."""
        return self.memory_time if self.memory == "persistent" else None

    def cutoff_miss(self, cutoff: float) -> float:
        """Return how far a cutoff is off, in tolerances: up to 1 meets the need."""
        return _miss(cutoff, self.frequency, CUTOFF_FACTOR)

    def memory_time_miss(self, memory_time: float) -> float:
        """Return how far a memory time is off, in tolerances; 0 if none was asked for."""
        if self.fading_time is None:
            return 0.0
        return _miss(memory_time, self.fading_time, MEMORY_TIME_FACTOR)


def _miss(value: float, wanted: float, factor: float) -> float:
    if not 0 < value < math.inf:
        return math.inf
    return abs(math.log(value) - math.log(wanted)) / math.log(factor)
