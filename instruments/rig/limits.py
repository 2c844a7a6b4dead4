"""The [limits] table of a rig file: what the chip may get."""

import re
from collections.abc import Iterator
from typing import Annotated

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from protocols.errors import did_you_mean
from protocols.settings import Settings, Volts, quantity

# No laboratory source that this program could drive gives more, in V.
_HIGHEST_VOLTAGE = 1100.0


def is_in_megavolts(value: object) -> bool:
    """Tell whether a text has the capital M that turns millivolts into megavolts."""
    return isinstance(value, str) and bool(re.search(r"[\d.\s](M|mega)[Vv]", value))


def _refuse_megavolts(value: object) -> object:
    if is_in_megavolts(value):
        raise ValueError(
            f"{value!r} is in megavolts, which would switch this limit off; millivolts are "
            'written with a small m, as in "500 mV". Write a fast slope like "2 V/us"'
        )
    return value


_NO_MEGAVOLTS = BeforeValidator(_refuse_megavolts)
Level = Annotated[Volts, Field(ge=0, le=_HIGHEST_VOLTAGE), _NO_MEGAVOLTS]
Difference = Annotated[Volts, Field(gt=0, le=2 * _HIGHEST_VOLTAGE), _NO_MEGAVOLTS]
Slope = Annotated[float, Field(gt=0), quantity("V/s"), _NO_MEGAVOLTS]
# Slower or finer ramps would never reach zero, and the way there cannot be interrupted.
SlewRate = Annotated[float, Field(ge=1e-6), quantity("V/s"), _NO_MEGAVOLTS]
Step = Annotated[Volts, Field(ge=1e-6, le=_HIGHEST_VOLTAGE), _NO_MEGAVOLTS]


class ElectrodeLimits(Settings):
    """Limits of one electrode that replace the common ones."""

    voltage: Level | None = None
    slew_rate: SlewRate | None = None
    slope: Slope | None = None
    difference: Difference | None = None


class Limits(Settings):
    """What the chip may get. Any further key names an electrode, and holds its own limits.

    Attributes
    ----------
    voltage
        The largest magnitude, in V.
    slew_rate, step
        How fast a static level or an amplitude may change, in V/s, and in steps of how many V.
    slope
        The steepest slope within a wave, in V/s; None is unlimited.
    difference
        The largest voltage between two electrodes, in V; None is unlimited.
    """

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, ElectrodeLimits] = Field(init=False)

    voltage: Annotated[Level, Field(gt=0)]
    slew_rate: SlewRate
    step: Step = 0.01
    slope: Slope | None = None
    difference: Difference | None = None

    @property
    def own(self) -> dict[str, ElectrodeLimits]:
        """The limits of single electrodes, by name."""
        return self.__pydantic_extra__

    def voltage_of(self, electrode: str) -> float:
        """Return the largest magnitude on an electrode, in V."""
        return next(self._stated("voltage", electrode), self.voltage)

    def slew_rate_of(self, electrode: str) -> float:
        """Return how fast the static level of an electrode may change, in V/s."""
        return next(self._stated("slew_rate", electrode), self.slew_rate)

    def slope_of(self, electrode: str) -> float | None:
        """Return the steepest slope of a wave on an electrode, in V/s."""
        return next(self._stated("slope", electrode), self.slope)

    def difference_between(self, first: str, second: str) -> float | None:
        """Return the largest voltage between two electrodes, in V: the lower of their own."""
        return min(self._stated("difference", first, second), default=self.difference)

    @property
    def has_difference(self) -> bool:
        """Whether any difference between electrodes is limited."""
        return bool(self.difference) or any(own.difference for own in self.own.values())

    def _stated(self, key: str, *electrodes: str) -> Iterator[float]:
        for electrode in electrodes:
            if (value := getattr(self.own.get(electrode), key, None)) is not None:
                yield value

    @model_validator(mode="before")
    @classmethod
    def _refuse_misspelt_keys(cls, values: object) -> object:
        if not isinstance(values, dict):
            return values
        stated = {key: value for key, value in values.items() if value is not None}
        for key, value in stated.items():
            if key not in cls.model_fields and not isinstance(value, dict | Settings):
                raise ValueError(
                    f"unknown key {key!r}; {did_you_mean(key, cls.model_fields)}known keys: "
                    f"{', '.join(cls.model_fields)}; an electrode's own limits are written like "
                    'U1 = { voltage = "0.2 V" }'
                )
        return stated
