"""The [amplifier] table of a rig file, and what follows from it at each gain."""

import math
from functools import cached_property, lru_cache
from typing import Annotated, Literal

from pydantic import Field, model_validator

from instruments.drivers import (
    Amplifier,
    AmplifierRating,
)
from instruments.rig.instrument_settings import InstrumentTable, Wait
from protocols.settings import (
    Amperes,
    Number,
    Volts,
    quantity,
)

# Two periods of the bandwidth are 12 time constants: a step has settled to 4 parts in a million.
_SETTLING_PERIODS = 2.0
# An amplifier bends before it reaches its rail.
_LINEAR_SHARE = 0.98


class AmplifierTable(InstrumentTable):
    """The current amplifier; one without a resource is set by hand.

    Attributes
    ----------
    gain, sensitivity
        Its nominal setting, in V/A or in A/V; one of the two.
    sign, calibration
        The true gain is sign x calibration x the nominal gain.
    offset
        The current in A that it shows when none flows; taken off every reading.
    bandwidth, noise, input_resistance, saturation
        In Hz, A/sqrt(Hz), ohm and V; they replace the driver's figures, the first three only at
        the stated gain. Saturation can only be lowered.
    bandwidth_error
        The standard error of the bandwidth, in Hz, for the metrics that are corrected for it.
    settle_time
        The wait after a change, in s; by default it follows from the bandwidth.
    auto_range
        Whether the gain follows the current, starting from the stated one.
    """

    role = Amplifier
    # The corrections are among them because each belongs to one gain.
    adjustable = (
        *("gain", "sensitivity", "mode", "auto_range", "calibration", "offset", "settle_time"),
        *("bandwidth", "bandwidth_error", "noise", "input_resistance"),
    )

    gain: Annotated[float, Field(gt=0), quantity("V/A")] | None = None
    sensitivity: Annotated[float, Field(gt=0), quantity("A/V")] | None = None
    mode: str = "low_noise"
    sign: Literal[1, -1] = 1
    calibration: Annotated[Number, Field(gt=0)] = 1.0
    offset: Amperes = 0.0
    bandwidth: Annotated[float, Field(ge=1e-3), quantity("Hz")] | None = None
    noise: Annotated[float, Field(ge=0), quantity("A/sqrt(Hz)")] | None = None
    saturation: Annotated[Volts, Field(gt=0, le=100)] | None = None
    bandwidth_error: Annotated[float, Field(ge=0), quantity("Hz")] | None = None
    input_resistance: Annotated[float, Field(ge=0), quantity("Ohm")] | None = None
    settle_time: Wait | None = None
    auto_range: bool = False

    @property
    def has_link(self) -> bool:
        """Whether it is set by the rig, and not by hand."""
        if self.resource is not None:
            return True
        return self.driver is not None and not self.driver_class.needs_resource

    @property
    def nominal_gain(self) -> float:
        """The setting, in V/A."""
        return float(f"{1 / self.sensitivity:.15g}" if self.sensitivity else self.gain or 0)

    @property
    def transimpedance(self) -> float:
        """The output in V for each A that flows from the chip into the output."""
        return self.sign * self.calibration * self.nominal_gain

    @property
    def linear_output(self) -> float:
        """The magnitude in V from which a reading counts as an overload."""
        return _LINEAR_SHARE * self.rating().saturation

    @property
    def memory(self) -> float:
        """The time after which its output no longer depends on the past, in s."""
        return _SETTLING_PERIODS / self.rating().bandwidth

    @property
    def settling(self) -> float:
        """The wait between a change and a measurement, in s."""
        return self.memory if self.settle_time is None else self.settle_time

    def rating(self) -> AmplifierRating:
        """Return the file's figures, and the driver's where the file has none."""
        return self._rating

    def ranges(self) -> tuple["AmplifierTable", ...]:
        """Return it at each gain that it may take during a run, from the lowest."""
        return _at_every_gain(self) if self.auto_range else (self,)

    def check_against_driver(self) -> None:
        """Require a gain that it has, and a choice of gains if it is to follow the current."""
        self.rating()
        if self.auto_range and not (self.has_link and self.driver_class.gains):
            raise ValueError(
                "auto_range needs an amplifier whose gain the rig can set, such as an SR570 with "
                "its resource"
            )

    @model_validator(mode="before")
    @classmethod
    def _require_one_gain(cls, values: object) -> object:
        stated = [values.get(key) for key in ("gain", "sensitivity") if isinstance(values, dict)]
        if stated and stated.count(None) != 1:
            raise ValueError('give either gain = "1e9 V/A" or sensitivity = "1 nA/V"')
        return values

    @cached_property
    def _rating(self) -> AmplifierRating:
        if self.has_link:
            nominal = self.driver_class.rating(self.nominal_gain, self.mode)
        elif self.bandwidth is None or self.saturation is None:
            raise ValueError(
                "an amplifier without a resource is set by hand, so state its bandwidth and "
                'its largest output, like bandwidth = "1 kHz" and saturation = "10 V"'
            )
        else:
            nominal = AmplifierRating(self.bandwidth, 0.0, self.saturation)
        if (self.saturation or 0.0) > nominal.saturation:
            raise ValueError(
                f"it clips at {nominal.saturation:g} V, so a higher saturation would let an "
                "overload pass as data; lower it or leave it out"
            )
        return AmplifierRating(
            self.bandwidth or nominal.bandwidth,
            nominal.noise if self.noise is None else self.noise,
            self.saturation or nominal.saturation,
            nominal.input_resistance if self.input_resistance is None else self.input_resistance,
        )


@lru_cache(maxsize=8)
def _at_every_gain(stated: AmplifierTable) -> tuple[AmplifierTable, ...]:
    def at(gain: float) -> AmplifierTable:
        if math.isclose(gain, stated.nominal_gain, rel_tol=1e-6):
            return stated
        own_figures = ("sensitivity", "bandwidth", "bandwidth_error", "noise", "input_resistance")
        table = stated.replace(gain=float(f"{gain:.12g}"), **dict.fromkeys(own_figures))
        return table.replace(settle_time=max(stated.settle_time or 0.0, table.memory))

    return tuple(map(at, sorted(stated.driver_class.gains)))
