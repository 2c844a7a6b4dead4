"""One way to measure the chip's output. Each read-out is a subclass, with a table of its own."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar, cast

from instruments.chain import ChainSettings
from instruments.rig.amplifier_settings import AmplifierTable
from instruments.rig.instrument_settings import ReadoutTable
from instruments.rig.outputs import ChannelOutput
from instruments.rig.wiring import AMPLIFIER
from protocols.observables import Observable
from protocols.registry import Registry
from protocols.stimulus import Stimulus
from protocols.trace import Trace

if TYPE_CHECKING:
    from instruments.rig.rack import Rack
    from instruments.rig.settings import RigSettings

T = TypeVar("T", bound=ReadoutTable)

READOUTS: "Registry[type[Readout]]" = Registry(
    "nanotwin.readouts", "read-out", "instruments.rig.readouts"
)


class Readout(ABC, Generic[T]):
    """Checks a stimulus, estimates its time and acquires it, while the rig guards the chip.

    Defining a subclass with a `name` makes that a table of the rig file. The rig keeps the limits,
    ramps, waits and reads back; only `prepare`, `acquire` and `vouch` may use an instrument.

    Attributes
    ----------
    name, Table
        The name of its table in a rig file, and the model of that table's keys.
    uses_amplifier
        Whether it reads the amplifier's output, unless [wiring] leads an electrode straight to it.
    direct_reading
        What it reads of a lead that goes straight to it; None if none may.
    inputs
        How many leads may go straight to it; they are told apart by their `port`.
    records_waves
        Whether it can measure while the input varies in time.
    checks_offset
        Whether it is exact enough at 0 V to reveal an offset of the amplifier.
    first_time
        The seconds worth averaging in each repeat of a first look.
    key, table, rig
        What this rig calls it, its table there, and the whole rig file.
    """

    name: ClassVar[str]
    Table: ClassVar[type[ReadoutTable]] = ReadoutTable
    uses_amplifier: ClassVar[bool] = False
    direct_reading: ClassVar[Observable | None] = Observable.CURRENT
    inputs: ClassVar[int] = 1
    records_waves: ClassVar[bool] = False
    checks_offset: ClassVar[bool] = False
    # Whole periods of both 50 and 60 Hz mains.
    first_time: ClassVar[float] = 0.1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            READOUTS.register(cls.name, cls)

    def __init__(self, key: str, rig: "RigSettings") -> None:
        self.key = key
        self.rig = rig
        self.table = cast(T, rig.readouts[key])

    @classmethod
    def quantity(cls, table: ReadoutTable) -> Observable:
        """Return what it reads of a lead that goes straight to it; a table may say, as `reads`."""
        return Observable(getattr(table, "reads", None) or cls.direct_reading or "current")

    @classmethod
    def check_wiring(cls, key: str, rig: "RigSettings") -> None:
        """Raise `ValueError` if the rig file gives it no lead to read, or one that it cannot."""
        leads = rig.leads_on(key)
        is_named = any(wire.meter == key for wire in rig.wiring.values())
        reads_current = cls.direct_reading is Observable.CURRENT
        if cls.uses_amplifier and not is_named and (rig.amplifier or not reads_current):
            if rig.amplifier is None:
                raise ValueError(f"amplifier: is missing; {key} reads its output")
        elif cls.direct_reading is None:
            raise ValueError(f'wiring: {key} reads the amplifier, so write "amplifier" for a lead')
        elif not leads:
            raise ValueError(f'wiring: no lead goes to {key}; name one, like D = "{key}"')
        elif len(leads) > cls.inputs:
            raise ValueError(f"wiring: {key} cannot read all of {', '.join(leads)}")
        elif cls.quantity(rig.readouts[key]) is Observable.VOLTAGE and leads.keys() & rig.driven:
            raise ValueError(f"wiring: {key} reads the voltage of a lead that has no source")

    @property
    def amplifier(self) -> AmplifierTable | None:
        """The amplifier that it reads, at its stated gain; None if it reads the chip itself."""
        is_behind = self.uses_amplifier and not self.rig.leads_on(self.key)
        return self.rig.amplifier if is_behind else None

    def readings(self) -> dict[str, Observable]:
        """Return each electrode that it can read, with what it reads there."""
        if self.amplifier is not None:
            return dict.fromkeys(self.rig.leads_on(AMPLIFIER), Observable.CURRENT)
        return dict.fromkeys(self.rig.leads_on(self.key), self.quantity(self.table))

    def suitability(self, stimulus: Stimulus) -> int:
        """Return how well it suits a stimulus: 0 not at all, 2 well. The best one measures."""
        return 2 if self.records_waves or not varies(stimulus) else 0

    def check(self, stimulus: Stimulus) -> None:
        """Raise `LimitError` if it cannot measure a stimulus that is within the rig's limits."""

    def outputs(self, stimulus: Stimulus) -> dict[str, ChannelOutput]:
        """Return what the source of each electrode must give, where that is not a static level.

        The rig holds these to its limits, and ramps to them before `acquire`.
        """
        return {}

    def warnings(self, stimulus: Stimulus) -> tuple[str, ...]:
        """Return what is known beforehand to limit the result; a dry run says it too."""
        return ()

    def details(self, stimulus: Stimulus) -> dict[str, object]:
        """Return JSON values for the trace that are known beforehand; a dry run has them too."""
        return {}

    def settling_time(self, stimulus: Stimulus) -> float:
        """Return the wait between the ramps and `acquire`, in s, if the amplifier needs less."""
        return (stimulus.settle_cycles or 0) * stimulus.cycle_time

    def duration(self, stimulus: Stimulus) -> float:
        """Estimate how long `acquire` takes, in s."""
        return stimulus.repeats * stimulus.cycles * stimulus.cycle_time

    def signal_chain(self, stimulus: Stimulus | None = None) -> ChainSettings:
        """Return the bandwidth, noise and clipping that it adds to a current, as in a dry run."""
        return self.rig.signal_chain() if self.amplifier else self.rig.bare_chain()

    def prepare(self, rack: "Rack") -> None:
        """Get ready, once after connecting, while every electrode is at 0 V."""

    def vouch(self, rack: "Rack") -> None:
        """Raise `DeviceError` if its own source has failed a point that another read-out took."""

    def vouching_time(self) -> float:
        """Estimate how long `vouch` takes, in s."""
        return 0.0

    @abstractmethod
    def acquire(self, stimulus: Stimulus, rack: "Rack") -> Trace:
        """Return the response, once the electrodes have settled; `Batches` builds the trace.

        Talk through ``rack.links[self.key].call``, wait through ``rack.pause``, and turn the
        amplifier's volts into amperes with ``rack.amplifier.to_current``.
        """


def varies(stimulus: Stimulus) -> bool:
    """Tell whether the drive changes in time."""
    lowest, highest = stimulus.drive.extremes()
    return lowest != highest


def readouts_of(rig: "RigSettings") -> list[Readout]:
    """Return the read-outs that a rig file has tables for."""
    return [READOUTS.get(table.readout)(key, rig) for key, table in rig.readouts.items()]
