"""The rig file: instruments, wiring and limits."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    PlainValidator,
    SerializeAsAny,
    ValidationInfo,
    model_validator,
)

from instruments.chain import ChainSettings
from instruments.drivers import Source
from instruments.rig.amplifier_settings import AmplifierTable
from instruments.rig.consistency import check_against_sources, check_rig
from instruments.rig.instrument_settings import (
    GeneratorTable,
    InstrumentTable,
    ReadoutTable,
    SourceTable,
    SwitchTable,
    ThermometerTable,
    Timeout,
)
from instruments.rig.limits import Limits
from instruments.rig.readout import READOUTS
from instruments.rig.wiring import AMPLIFIER, Wire, all_leads, spelled_out
from protocols.electrodes import MAX_ELECTRODES, ElectrodeName
from protocols.errors import InputError, did_you_mean
from protocols.settings import Farads, Integer, Kelvin, Settings, Volts


def _read_table(values: ReadoutTable | Mapping[str, object], info: ValidationInfo) -> ReadoutTable:
    if isinstance(values, ReadoutTable):
        return values
    return READOUTS.get(values["readout"]).Table.model_validate(values, context=info.context)


class RigSettings(Settings):
    """A whole rig file. Any further table is that of a read-out, such as [multimeter].

    Attributes
    ----------
    threshold
        The chip's Coulomb threshold in V, which gives "2 thresholds" a meaning.
    temperature
        That of a fixed bath in K, for a rig without a thermometer.
    stray_capacitance, stray_capacitance_error
        From the input line to the output line, and its standard error, in F.
    timeout, retries
        How long to wait for a connection or a reply, in s, and how often to try again.
    """

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[
        str, SerializeAsAny[Annotated[ReadoutTable, PlainValidator(_read_table)]]
    ] = Field(init=False)

    kind: Literal["rig"] = "rig"
    threshold: Annotated[Volts, Field(gt=0)] | None = None
    temperature: Kelvin | None = None
    stray_capacitance: Farads = 0.0
    stray_capacitance_error: Farads | None = None
    visa_library: str = "@py"
    timeout: Timeout = 3.0
    retries: Annotated[Integer, Field(ge=0, le=10)] = 2
    limits: Limits
    wiring: Annotated[dict[ElectrodeName, Wire], Field(max_length=MAX_ELECTRODES)]
    sources: dict[str, SourceTable] = Field(default_factory=dict)
    generator: GeneratorTable | None = None
    amplifier: AmplifierTable | None = None
    switch: SwitchTable | None = None
    thermometer: ThermometerTable | None = None

    @property
    def readouts(self) -> dict[str, ReadoutTable]:
        """The tables of its read-outs, by name."""
        return self.__pydantic_extra__

    @property
    def scope(self) -> ReadoutTable | None:
        """The [scope] table, if there is one."""
        return self.readouts.get("scope")

    @property
    def multimeter(self) -> ReadoutTable | None:
        """The [multimeter] table, if there is one."""
        return self.readouts.get("multimeter")

    @cached_property
    def tables(self) -> dict[str, InstrumentTable]:
        """Every instrument's table by name, with those that give voltages first."""
        tables = {
            **self.sources,
            "generator": self.generator,
            AMPLIFIER: self.amplifier,
            "switch": self.switch,
            **self.readouts,
            "thermometer": self.thermometer,
        }
        present = [(name, table) for name, table in tables.items() if table is not None]
        return dict(sorted(present, key=lambda entry: not issubclass(entry[1].role, Source)))

    def instruments(self) -> dict[str, InstrumentTable]:
        """Return those of `tables` whose instrument is connected to, and not set by hand."""
        return {name: table for name, table in self.tables.items() if table.has_link}

    @cached_property
    def leads(self) -> dict[str, Wire | None]:
        """Every electrode in order; None stands for one that the rig leaves alone."""
        usual_meter = AMPLIFIER if self.amplifier else next(iter(self.readouts), AMPLIFIER)
        return all_leads(self.wiring, usual_meter)

    @cached_property
    def driven(self) -> dict[str, Wire]:
        """The leads that have a source."""
        return {name: wire for name, wire in self.leads.items() if wire and wire.source}

    def leads_on(self, meter: str) -> dict[str, Wire]:
        """Return the leads that go to the amplifier, or directly to a read-out."""
        return {name: wire for name, wire in self.leads.items() if wire and wire.meter == meter}

    def source_of(self, electrode: str) -> InstrumentTable:
        """Return the table of the instrument that sets an electrode's voltage."""
        return self.tables[str(self.driven[electrode].source)]

    def reach(self, electrode: str) -> float:
        """Return the most that limit, source and divider allow at the chip, in V; 0 if undriven."""
        if electrode not in self.driven:
            return 0.0
        largest = self.source_of(electrode).driver_class.max_voltage
        return min(self.limits.voltage_of(electrode), largest / self.driven[electrode].divider)

    def signal_chain(self, amplifier: AmplifierTable | None = None) -> ChainSettings:
        """Return the model of what lies between the output electrode and a trace.

        `amplifier` stands in for the file's own, as after a change of gain.
        """
        amplifier = amplifier or self.amplifier
        if amplifier is None:
            return self.bare_chain()
        rating = amplifier.rating()
        return self.bare_chain().replace(
            gain=abs(amplifier.transimpedance),
            bandwidth=rating.bandwidth,
            noise=rating.noise,
            saturation=rating.saturation,
            bits=next((table.bits for table in self.readouts.values() if table.bits), None),
            bandwidth_error=amplifier.bandwidth_error,
        )

    def bare_chain(self) -> ChainSettings:
        """Return the model of the cables alone, without any amplifier."""
        return ChainSettings(
            stray_capacitance=self.stray_capacitance,
            stray_capacitance_error=self.stray_capacitance_error,
        )

    @property
    def unread_drivers(self) -> list[str]:
        """The tables whose driver is code that reading the rig file did not run."""
        return [name for name, table in self.tables.items() if table.names_code]

    def load_drivers(self) -> None:
        """Run the code that the file names, and make the checks that had to wait for it."""
        for name in self.unread_drivers:
            try:
                self.tables[name].check_against_driver()
            except ValueError as error:
                raise InputError(f"The rig's table {name}: {error}") from None
        try:
            check_against_sources(self, self.tables)
        except ValueError as error:
            raise InputError(f"The rig's {error}") from None

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, values: object) -> object:
        """Give each further table the name of its read-out, and each one-word wire its key."""
        if not isinstance(values, dict):
            return values
        spelled = {key: value for key, value in values.items() if key in cls.model_fields}
        for key, table in values.items():
            if key not in spelled and table is not None:
                spelled[key] = cls._as_readout_table(key, table)
        if isinstance(wiring := values.get("wiring"), dict):
            named = values.get("sources")
            sources = ["generator", *(named if isinstance(named, dict) else ())]
            spelled["wiring"] = {
                name: spelled_out(wire, sources) if isinstance(wire, str) else wire
                for name, wire in wiring.items()
            }
        return spelled

    @classmethod
    def _as_readout_table(cls, key: str, table: object) -> object:
        is_named = READOUTS.find(key) is not None
        if hasattr(cls, key) and not is_named:
            raise ValueError(f"{key}: this name is taken; give the table another")
        if isinstance(table, ReadoutTable):
            return table if table.readout else table.replace(readout=key)
        if isinstance(table, dict) and (is_named or table.get("readout")):
            return table | {"readout": table.get("readout") or key}
        if is_named:
            raise ValueError(f"{key}: should be a table; write [{key}] with its keys below")
        known = [*cls.model_fields, *READOUTS.entries()]
        raise ValueError(
            f"unknown key {key!r}; {did_you_mean(key, known)}known keys: {', '.join(known)}"
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_rig(self)
        return self
