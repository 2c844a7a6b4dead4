"""The rig file: instruments, wiring and limits."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from instruments.chain import ChainSettings
from instruments.rig.instrument_settings import (
    AmplifierTable,
    GeneratorTable,
    InstrumentTable,
    MultimeterTable,
    ScopeTable,
    SourceTable,
    ThermometerTable,
    Timeout,
)
from protocols.settings import (
    Count,
    Farads,
    Integer,
    Kelvin,
    Number,
    Settings,
    Volts,
    quantity,
)
from protocols.stimulus import ELECTRODES, OUTPUT

DRIVEN = ELECTRODES[:OUTPUT]
_ROLES = ("generator", "amplifier", "scope", "multimeter", "thermometer")
PositiveVolts = Annotated[Volts, Field(gt=0)]
# Slower or finer ramps would never reach zero, and the way there cannot be interrupted.
SlewRate = Annotated[float, Field(ge=1e-6), quantity("V/s")]
Step = Annotated[Volts, Field(ge=1e-6)]


class ElectrodeLimits(Settings):
    """Limits of one electrode that replace the common ones."""

    voltage: Annotated[Volts, Field(ge=0)] | None = None
    slew_rate: SlewRate | None = None


class Limits(Settings):
    """What the chip may get: a magnitude in V, a rate in V/s, and a ramp's largest step in V."""

    voltage: PositiveVolts
    slew_rate: SlewRate
    step: Step = 0.01
    U0: ElectrodeLimits | None = None
    U1: ElectrodeLimits | None = None
    U2: ElectrodeLimits | None = None
    U3: ElectrodeLimits | None = None
    U4: ElectrodeLimits | None = None
    U5: ElectrodeLimits | None = None
    U6: ElectrodeLimits | None = None

    def voltage_of(self, electrode: str) -> float:
        """Return the largest magnitude on an electrode, in V."""
        own = getattr(self, electrode)
        return self.voltage if own is None or own.voltage is None else own.voltage

    def slew_rate_of(self, electrode: str) -> float:
        """Return how fast the static level of an electrode may change, in V/s."""
        own = getattr(self, electrode)
        return self.slew_rate if own is None or own.slew_rate is None else own.slew_rate


class Wire(Settings):
    """The channel behind an electrode; `divider` is its volts for each volt at the chip."""

    source: str
    channel: Count = 1
    divider: Annotated[Number, Field(ge=1)] = 1.0


class RigSettings(Settings):
    """A whole rig file.

    Attributes
    ----------
    threshold
        The chip's Coulomb threshold in V, which gives "2 thresholds" a meaning.
    temperature
        That of a fixed bath in K, for a rig without a thermometer.
    stray_capacitance
        From the input line to the output line, in F; only dry runs use it.
    timeout, retries
        How long to wait for a connection or a reply, in s, and how often to try again.
    """

    kind: Literal["rig"] = "rig"
    threshold: PositiveVolts | None = None
    temperature: Kelvin | None = None
    stray_capacitance: Farads = 0.0
    visa_library: str = "@py"
    timeout: Timeout = 3.0
    retries: Annotated[Integer, Field(ge=0, le=10)] = 2
    limits: Limits
    wiring: dict[str, Wire]
    sources: dict[str, SourceTable] = Field(default_factory=dict)
    generator: GeneratorTable | None = None
    amplifier: AmplifierTable
    scope: ScopeTable | None = None
    multimeter: MultimeterTable | None = None
    thermometer: ThermometerTable | None = None

    def instruments(self) -> dict[str, InstrumentTable]:
        """Return every table that has a link, by name, with those that give voltages first."""
        tables = {name: getattr(self, name) for name in _ROLES}
        return {
            name: table
            for name, table in {**self.sources, **tables}.items()
            if table is not None and table.resource is not None
        }

    def source_of(self, electrode: str) -> SourceTable:
        """Return the table of the instrument wired to an electrode."""
        name = self.wiring[electrode].source
        return self.generator if name == "generator" and self.generator else self.sources[name]

    def reach(self, electrode: str) -> float:
        """Return the most that limit, source and divider allow at the chip, in V; 0 if unwired."""
        if electrode not in self.wiring:
            return 0.0
        largest = self.source_of(electrode).driver_class.max_voltage
        return min(self.limits.voltage_of(electrode), largest / self.wiring[electrode].divider)

    def signal_chain(self) -> ChainSettings:
        """Return the model of what lies between the output electrode and a trace."""
        rating = self.amplifier.rating()
        return ChainSettings(
            gain=abs(self.amplifier.transimpedance),
            bandwidth=rating.bandwidth,
            noise=rating.noise,
            saturation=rating.saturation,
            bits=self.scope.driver_class.bits if self.scope else None,
            stray_capacitance=self.stray_capacitance,
        )

    @model_validator(mode="after")
    def _check_instruments(self) -> Self:
        if taken := set(self.sources) & set(_ROLES):
            raise ValueError(f"sources: {taken.pop()!r} names a role; choose another name")
        if self.temperature is not None and self.thermometer is not None:
            raise ValueError("temperature: is for a rig without a thermometer; remove one of them")
        seen: dict[str, str] = {}
        for name, table in self.instruments().items():
            if (other := seen.setdefault(table.address, name)) != name:
                raise ValueError(f"{other} and {name} have the same resource; correct one of them")
        return self

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        names = [*self.sources, *(["generator"] if self.generator else [])]
        seen: dict[tuple[str, int], str] = {}
        for electrode, wire in self.wiring.items():
            key = f"wiring.{electrode}"
            if electrode not in DRIVEN:
                raise ValueError(f"{key}: wire only U0 to U6; U7 belongs to the amplifier")
            if wire.source not in names:
                known = ", ".join(names) or "none"
                raise ValueError(f"{key}: no source is named {wire.source!r}; known: {known}")
            if wire.channel > (count := self.source_of(electrode).driver_class.channel_count):
                raise ValueError(f"{key}: {wire.source} has no channel above {count}")
            if (other := seen.setdefault((wire.source, wire.channel), electrode)) != electrode:
                raise ValueError(f"{key}: {other} is on the same channel; give each its own")
        # A source without a wire would be neither watched nor ramped down.
        if idle := [name for name in names if name not in {source for source, _ in seen}]:
            raise ValueError(f"wiring: no electrode is wired to {idle[0]}; wire it or remove it")
        return self
