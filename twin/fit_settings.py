"""The keys of a twin file's [fit] table, which a fit of every element writes."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from protocols.electrodes import ElectrodeName
from protocols.settings import Kelvin, Number, Settings, Volts
from protocols.units import format_quantity

MAX_MEMBERS = 16

# A voltage is far outside the fitted range beyond this share of the range's width.
_VOLTAGE_MARGIN = 0.2
_TEMPERATURE_FACTOR = 1.5
# In V and K: smaller differences change no current.
_SAME_VOLTAGE, _SAME_TEMPERATURE = 1e-4, 0.3

Ratios = tuple[Annotated[Number, Field(ge=1e-12, le=1e12)], ...]


class Member(Settings):
    """Another network that explains the data as well, relative to the one in [network]."""

    resistance_ratio: Ratios
    """For each junction."""
    capacitance_ratio: Ratios
    """For each junction, then each capacitor, then each particle's substrate capacitance."""
    offset_shift: tuple[Annotated[Number, Field(ge=-1000, le=1000)], ...]
    """For each particle, in e."""


class FittedRange(Settings):
    """The voltages that an electrode had in the data."""

    electrode: ElectrodeName
    lowest: Volts
    highest: Volts


class FitSettings(Settings):
    """The other members of a fitted twin, and the conditions that its data covered."""

    error_scale: Annotated[Number, Field(gt=0, le=1e6)] = 1.0
    """The error of a prediction over the standard deviation of the members."""
    coldest: Kelvin
    warmest: Kelvin
    outputs: tuple[ElectrodeName, ...]
    """The electrodes whose current was measured."""
    ranges: tuple[FittedRange, ...]
    """An electrode that is not listed floated throughout."""
    members: Annotated[tuple[Member, ...], Field(min_length=1, max_length=MAX_MEMBERS - 1)]

    def doubts(
        self, extremes: Mapping[str, tuple[float, float]], temperature: float, output: str
    ) -> list[str]:
        """Say where a measurement is far from the data; `extremes` are those of held electrodes."""
        covered = {each.electrode: each for each in self.ranges}
        places = []
        for name, (lowest, highest) in extremes.items():
            if name not in covered:
                places.append(f"{name} is connected, and floated in all the data")
                continue
            low, high = covered[name].lowest, covered[name].highest
            margin = _VOLTAGE_MARGIN * (high - low) + _SAME_VOLTAGE
            if lowest < low - margin or highest > high + margin:
                places.append(f"{name} is far outside the fitted range ({_span(low, high, 'V')})")
        if not (
            self.coldest / _TEMPERATURE_FACTOR - _SAME_TEMPERATURE
            <= temperature
            <= self.warmest * _TEMPERATURE_FACTOR + _SAME_TEMPERATURE
        ):
            span = _span(self.coldest, self.warmest, "K")
            places.append(f"The temperature is far outside the fitted range ({span})")
        if output not in self.outputs:
            places.append(f"{output} is read, and the data were read at {', '.join(self.outputs)}")
        return [f"{place}: the twin extrapolates, and its errors are untested." for place in places]


def _span(low: float, high: float, unit: str) -> str:
    return " to ".join(dict.fromkeys(format_quantity(end, unit) for end in (low, high)))
