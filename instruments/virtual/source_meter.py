"""What the Keithley 2400 and 2450 share: a source on the input, which reads the chip's current."""

import math
import time
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from instruments.virtual.amplifier import AmplifierState
from instruments.virtual.bench import Wiring
from instruments.virtual.chip import Chip
from instruments.virtual.course import Sampling
from instruments.virtual.drive import Drive
from instruments.virtual.emulator import Emulator, Option
from instruments.virtual.scpi import Argument, Choice, Integer, Numeric, ScpiError, switch
from protocols.arrays import Floats
from protocols.signals import Constant

FUNCTIONS = {"VOLT": "VOLTage", "CURR": "CURRent", "RES": "RESistance"}
"""The short and the manual's form of each quantity."""
FUNCTION = Choice("VOLTage|VOLTage:DC|CURRent|CURRent:DC|RESistance")
OFF_STATE = Choice("HIMPedance|NORMal|ZERO|GUARd")
OVERRANGE = 1.05
"""Every range reaches this far beyond its nominal size."""

_MAINS_PERIOD = 0.02
# As shares of the nominal range: a step of the source, and the noise over one mains period.
_SOURCE_STEP, _NOISE = 2.5e-5, 5e-6
_HALVINGS = 24


@dataclass(frozen=True)
class Ranges:
    """The nominal ranges of one quantity, which the instrument states `shown` times as large."""

    sizes: tuple[float, ...]
    shown: float = 1.0

    def __call__(self, argument: Argument, /) -> float:
        """Return the smallest range that holds a value, as it is read back."""
        top = OVERRANGE * self.sizes[-1]
        return self.holding(Numeric(-top, top, names={"MINimum": 0.0})(argument))

    def holding(self, value: float) -> float:
        """Return the smallest range that holds a value, or else the largest."""
        fitting = (size for size in self.sizes if abs(value) <= OVERRANGE * size * (1 + 1e-9))
        return self.shown * next(fitting, self.sizes[-1])

    def reach(self, stated: float) -> float:
        """Return the largest value in a range."""
        return OVERRANGE * stated / self.shown


class Reading(NamedTuple):
    """One measurement in V, A and s; `limited` names what held the source back, if anything."""

    voltage: float
    current: float
    time: float
    limited: str = ""

    @property
    def resistance(self) -> float:
        """In ohm; infinite without a current."""
        return self.voltage / self.current if self.current else math.inf


def shared_options(ranges: dict[str, Ranges]) -> dict[str, Option]:
    """Return the settings that both models spell alike. Names start with their quantity."""
    options = {
        "output": Option("OUTPut[1][:STATe]", switch, False),
        "source": Option("SOURce[1]:FUNCtion[:MODE]", Choice("VOLTage|CURRent"), "VOLT"),
        "terminals": Option("ROUTe:TERMinals", Choice("FRONt|REAR"), "FRON"),
    }
    for short, default in (("VOLT", 20.0), ("CURR", 1e-4), ("RES", 2e5)):
        sense = f"[SENSe[1]:]{FUNCTIONS[short]}[:DC]"
        source, sizes = f"SOURce[1]:{FUNCTIONS[short]}", ranges[short]
        start, top = sizes.holding(default), OVERRANGE * sizes.sizes[-1]
        options |= {
            f"{short} range": Option(sense + ":RANGe[:UPPer]", sizes, start, f"{short} auto"),
            f"{short} auto": Option(sense + ":RANGe:AUTO", switch, True),
            f"{short} cycles": Option(sense + ":NPLCycles", Numeric(0.01, 10), 1.0),
        }
        if short != "RES":
            level = source + "[:LEVel][:IMMediate][:AMPLitude]"
            auto = f"{short} source auto"
            options |= {
                f"{short} level": Option(level, Numeric(-top, top), 0.0),
                f"{short} source range": Option(source + ":RANGe", sizes, start, auto),
                auto: Option(source + ":RANGe:AUTO", switch, True),
            }
    return options


def filter_options(header: str, prefix: str) -> dict[str, Option]:
    """Return the settings of an averaging filter."""
    return {
        prefix + "filter": Option(header + ":AVERage[:STATe]", switch, False),
        prefix + "filter count": Option(header + ":AVERage:COUNt", Integer(1, 100), 10),
        prefix + "filter kind": Option(
            header + ":AVERage:TCONtrol", Choice("REPeat|MOVing"), "REP"
        ),
    }


class SourceMeter(Emulator):
    """Its HI terminal is on the input electrode, and its LO on the output.

    Each model stores its limits as the options "CURR limit" and "VOLT limit".
    """

    measures = True
    error_format = '{:d},"{}"'
    ranges: ClassVar[dict[str, Ranges]]
    resolution: ClassVar[float]
    """The step of a reading, as a share of the nominal range."""

    def __init__(self, bench: Wiring, chip: Chip) -> None:
        self._bench, self._chip = bench, chip
        self._started = time.perf_counter()
        super().__init__()

    def reset(self) -> None:
        """Return to the defaults, which switches the output off at once."""
        super().reset()
        self._accepted = dict(self.values)
        self._volts = 0.0

    def number(self, value: float) -> str:
        """Return a number with seven digits."""
        return f"{value:.6E}"

    def averaged(self) -> int:
        """Return how many conversions the filter puts into one reading of the current."""
        raise NotImplementedError

    def current_limit(self) -> tuple[float, str]:
        """Return the most current that the voltage source gives, in A, and what sets that."""
        return abs(self.get("CURR limit")), "compliance"

    def changed(self, cause: str) -> None:
        """Settle conflicts between settings, and put the level on the input electrode."""
        if self._differs("source", "terminals"):
            self.values["output", 1] = False
        for quantity in ("VOLT", "CURR"):
            self._fit_level(quantity)
        source = self.get("source")
        if self._differs(f"{source} source range"):
            self._bench.set_drive(Drive(), "glitch of a range change")
        if self._differs("output", "VOLT level", "CURR level", "VOLT limit", "VOLT source range"):
            self._volts = self._voltage() if self.get("output") else 0.0
        self._accepted = dict(self.values)
        self._bench.set_drive(Drive(Constant(self._volts)), cause)

    def take(self, count: int) -> list[Reading]:
        """Measure so many times."""
        aperture = self.get("CURR cycles") * _MAINS_PERIOD * self.averaged()
        currents = self._currents(self._volts, count, aperture)
        sourcing_volts = self.get("source") == "VOLT"
        limit, reason = self.current_limit() if sourcing_volts else (math.inf, "")
        sizes = self.ranges["CURR"]
        if self.get("CURR auto"):
            self.values["CURR range", 1] = sizes.holding(min(np.abs(currents).max(), limit))
        nominal = self.get("CURR range") / sizes.shown
        noise = _NOISE * nominal * math.sqrt(_MAINS_PERIOD / aperture)
        shown = currents.clip(-limit, limit)
        shown += np.random.default_rng(self._chip.noise_seed()).normal(0, noise, count)
        shown = self.resolution * nominal * np.round(shown / (self.resolution * nominal))
        # At its limit the source gives less voltage; this is exact for an ohmic chip.
        volts = self._volts / np.maximum(np.abs(currents) / limit, 1.0)
        limited = np.abs(currents) > limit
        if not sourcing_volts:
            limited, reason = np.abs(volts) >= abs(self.get("VOLT limit")), "compliance"
        times = time.perf_counter() - self._started + aperture * np.arange(count)
        reasons = [reason if held else "" for held in limited]
        return list(map(Reading, volts.tolist(), shown.tolist(), times.tolist(), reasons))

    def is_limited(self, source: str) -> bool:
        """Tell whether it sources that quantity, and a limit holds it back now."""
        active = self.get("output") and self.get("source") == source
        return active and bool(self.take(1)[0].limited)

    def _differs(self, *names: str) -> bool:
        return any(self.get(name) != self._accepted[name, 1] for name in names)

    def _fit_level(self, quantity: str) -> None:
        level, size, sizes = f"{quantity} level", f"{quantity} source range", self.ranges[quantity]
        if self.get(f"{quantity} source auto"):
            if self._differs(level, f"{quantity} source auto"):
                self.values[size, 1] = sizes.holding(self.get(level))
        elif abs(self.get(level)) > sizes.reach(self.get(size)) * (1 + 1e-9):
            self.values |= {(name, 1): self._accepted[name, 1] for name in (level, size)}
            self.report(ScpiError(-222))

    def _voltage(self) -> float:
        """Return the voltage that the source settles at."""
        if self.get("source") == "VOLT":
            step = _SOURCE_STEP * self.get("VOLT source range") / self.ranges["VOLT"].shown
            return round(round(self.get("VOLT level") / step) * step, 10)
        wanted = self.get("CURR level")
        low, high = 0.0, math.copysign(self.get("VOLT limit"), wanted) if wanted else 0.0
        for _ in range(_HALVINGS if wanted else 0):
            middle = (low + high) / 2
            too_little = self._currents(middle, 1, _MAINS_PERIOD)[0] / wanted < 1
            low, high = (middle, high) if too_little else (low, middle)
        return high

    def _currents(self, volts: float, count: int, aperture: float) -> Floats:
        setup = replace(
            self._bench.setup(), drive=Drive(Constant(volts)), amplifier=AmplifierState()
        )
        course = self._chip.respond(setup, 0.0, count * aperture, count)
        return course.sample(Sampling(aperture / 2, aperture, count, aperture))
