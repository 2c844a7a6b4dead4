"""The Keysight DSO-X 3024T oscilloscope: arming, triggering and the transfer of records."""

import math
import time
from dataclasses import replace
from typing import ClassVar

import numpy as np

from instruments.virtual.acquisition import WORD_CODES, Acquisition
from instruments.virtual.bench import BenchState, Wiring
from instruments.virtual.chip import Chip
from instruments.virtual.emulator import Option, command
from instruments.virtual.faults import Fault, FaultPlan
from instruments.virtual.scope_controls import CHANNEL_NAMES, ScopeControls
from instruments.virtual.scpi import Argument, Choice, Integer, ScpiError, binary_block, switch

_CHANNEL = Choice(CHANNEL_NAMES)
_SAMPLE_RATE = 5e9
_MEASUREMENT_RECORD = 62_500
# As found on a DSO-X 2024A; other models and time bases give more.
_SMOOTHED_RECORD = 7680
_MEMORY = 4_000_000
_ROUND_COUNTS = {100, 250, 500} | {digit * 10**power for digit in (1, 2, 5) for power in (3, 4, 5)}
_SYNC_VOLTS, _SYNC_PULSE = 3.0, 1e-6
_RUN_BIT = 8
# Other bits of the operation register are set too, so a client must mask.
_ARMED_BIT, _OTHER_BITS = 32, 4096
_FORMAT_CODES = {"BYTE": 0, "WORD": 1, "ASC": 4}
_KIND_CODES = {"NORM": 0, "AVER": 2, "HRES": 3}


class Scope(ScopeControls):
    """Channel 1 shows the drive, channel 2 the amplifier, and EXT gets the generator's sync."""

    identity = "KEYSIGHT TECHNOLOGIES,DSO-X 3024T,MY57452230,07.30.2019051434"
    measures, sources = True, False
    options: ClassVar = ScopeControls.options | {
        "source": Option("WAVeform:SOURce", _CHANNEL, "CHAN1"),
        "format": Option("WAVeform:FORMat", Choice("BYTE|WORD|ASCii"), "BYTE"),
        "byte_order": Option("WAVeform:BYTeorder", Choice("LSBFirst|MSBFirst"), "MSBF"),
        "unsigned": Option("WAVeform:UNSigned", switch, True),
        "points": Option("WAVeform:POINts", Integer(100, _MEMORY), 1000),
        "points_mode": Option("WAVeform:POINts:MODE", Choice("NORMal|MAXimum|RAW"), "NORM"),
    }

    ignored = ("AUToscale", "SYSTem:DSP", "SYSTem:LOCK")

    def __init__(self, bench: Wiring, chip: Chip, faults: FaultPlan) -> None:
        self._bench, self._chip, self._faults = bench, chip, faults
        super().__init__()

    def reset(self) -> None:
        """Return to the defaults, running freely."""
        super().reset()
        self._state = "RUN"
        self._record: Acquisition | None = None
        self._armed_event = self._trigger_event = self._deaf = False

    @command("SYSTem:PRESet")
    def _preset(self) -> None:
        self.reset()

    @command("RUN")
    def _run(self) -> None:
        self._arm("RUN")

    @command("STOP")
    def _stop(self) -> None:
        self._look()
        self._state = "STOP"

    @command("SINGle")
    def _single(self) -> None:
        self._arm("SING")
        self._look()

    @command("DIGitize")
    def _digitize(self, *sources: Argument) -> None:
        for name in [_CHANNEL(source) for source in sources]:
            self.values["shown", int(name[-1])] = True
        self._arm("DIG")
        while self._look() and not self.abandoned():
            time.sleep(1e-3)
        self._state = "STOP"

    @command("TRIGger:FORCe", "*TRG")
    def _force(self) -> None:
        if self._look():
            self._keep(self._untriggered())

    @command("AER?")
    def _read_armed(self) -> bool:
        armed, self._armed_event = self._armed_event, False
        return armed

    @command("TER?")
    def _read_triggered(self) -> bool:
        self._look()
        triggered, self._trigger_event = self._trigger_event, False
        return triggered

    @command("OPERegister:CONDition?", "OPERation:CONDition?")
    def _operation_condition(self) -> str:
        return f"{_OTHER_BITS + (_RUN_BIT + _ARMED_BIT) * self._look():+d}"

    @command("WAVeform:POINts")
    def _set_points(self, argument: Argument) -> None:
        self.values["points", 1] = self.options["points"].read(argument)
        if str(argument).upper().startswith("MAX"):
            self.values["points_mode", 1] = "MAX"
        elif self.get("points") > (available := self._available_points()):
            self.values["points", 1] = max(available, 100)
            raise ScpiError(-222)

    @command("ACQuire:POINts[:ANALog]?")
    def _acquired_points(self) -> int:
        record = self._described()
        return self._taken(record.duration, record.kind, raw=record.kind == "NORM")

    @command("ACQuire:SRATe[:ANALog]?")
    def _sample_rate(self) -> float:
        return self._acquired_points() / self._described().duration

    @command("WAVeform:POINts?")
    def _count_points(self) -> int:
        whole, wanted = self._available_points(), self.get("points")
        if self.get("points_mode") == "RAW" and self._described().kind == "AVER":
            return 0
        if wanted in _ROUND_COUNTS:
            return min(wanted, whole)
        return whole // math.ceil(whole / wanted)

    @command("WAVeform:PREamble?")
    def _preamble(self) -> str:
        self._look()
        record, points = self._described(), self._count_points()
        vertical = record.verticals[self._source()]
        codes = 256 if self.get("format") == "BYTE" else WORD_CODES
        counts = (_FORMAT_CODES[self.get("format")], _KIND_CODES[record.kind], points)
        fields = (
            *(*counts, record.averages),
            *(record.duration / max(points, 1), record.start, 0),
            *(vertical.span / codes, vertical.offset, codes // 2 if self.get("unsigned") else 0),
        )
        return ",".join(f"{x:+d}" if isinstance(x, int) else self.number(x) for x in fields)

    @command("WAVeform:XINCrement?")
    def _x_increment(self) -> str:
        return self._preamble().split(",")[4]

    @command("WAVeform:XORigin?")
    def _x_origin(self) -> str:
        return self._preamble().split(",")[5]

    @command("WAVeform:XREFerence?")
    def _x_reference(self) -> str:
        return self._preamble().split(",")[6]

    @command("WAVeform:YINCrement?")
    def _y_increment(self) -> str:
        return self._preamble().split(",")[7]

    @command("WAVeform:YORigin?")
    def _y_origin(self) -> str:
        return self._preamble().split(",")[8]

    @command("WAVeform:YREFerence?")
    def _y_reference(self) -> str:
        return self._preamble().split(",")[9]

    @command("WAVeform:DATA?")
    def _data(self) -> bytes:
        self._look()
        channel, points = self._source(), self._count_points()
        if self._record is None or not self.get("shown", channel):
            raise ScpiError(-230)
        record = self._record
        if record.smoothing and self.get("points_mode") != "NORM":
            # The raw record holds the samples from before the smoothing.
            record = replace(record, smoothing=0.0)
        words = record.codes(channel, points) if points else np.empty(0)
        if self.get("format") == "ASC":
            vertical = self._record.verticals[channel]
            volts = vertical.offset + vertical.span * (words / WORD_CODES - 0.5)
            return binary_block(",".join(f"{value: .6e}" for value in volts).encode())
        size = 1 if self.get("format") == "BYTE" else 2
        codes = np.where(words == 1, 1, words // 256 ** (2 - size)).astype(np.int64)
        codes -= 0 if self.get("unsigned") else 256**size // 2
        order = "<" if self.get("byte_order") == "LSBF" else ">"
        return binary_block(codes.astype(f"{order}u{size}").tobytes())

    def _source(self) -> int:
        return int(self.get("source")[-1])

    def _available_points(self) -> int:
        record = self._described()
        raw = self.get("points_mode") != "NORM" and record.kind != "AVER"
        return self._taken(record.duration, record.kind, raw=raw)

    def _taken(self, duration: float, kind: str, *, raw: bool) -> int:
        """Return the length of the raw record or the measurement record."""
        # Channels 1 and 2 share a converter and its memory, as do 3 and 4.
        shared = any(self.get("shown", n) and self.get("shown", n + 1) for n in (1, 3))
        ways = 2 if shared else 1
        measured = _SMOOTHED_RECORD if kind == "HRES" else _MEASUREMENT_RECORD
        return min(_MEMORY // ways if raw else measured, round(duration * _SAMPLE_RATE / ways))

    def _described(self) -> Acquisition:
        return self._record or self._acquisition(self._bench.setup())

    def _arm(self, state: str) -> None:
        self._state, self._record = state, None
        self._armed_event, self._trigger_event = True, False
        self._bench.take_bursts()
        self._deaf = self._faults.spoils(Fault.NO_TRIGGER)

    def _look(self) -> bool:
        """Take a record if a trigger has come, and tell whether the scope is still running."""
        if self._state == "STOP":
            return False
        setup, bursts = self._bench.setup(), self._bench.bursts
        needed = self._averages() if self._state == "DIG" else 1
        burst = self._bench.take_bursts().last if self._state == "RUN" else bursts.first
        fired = burst if bursts.fired >= needed else setup if setup.drive.running else None
        record = None if fired is None or self._deaf else self._triggered(self._acquisition(fired))
        self._trigger_event |= record is not None
        if record is None and self._state != "SING" and self.get("sweep") == "AUTO":
            record = self._untriggered()
        if record is not None:
            self._keep(record)
        return self._state != "STOP"

    def _keep(self, record: Acquisition) -> None:
        self._record = record
        self._state = "RUN" if self._state == "RUN" else "STOP"

    def _averages(self) -> int:
        return self.get("averages") if self.get("kind") == "AVER" and self._state != "SING" else 1

    def _acquisition(self, setup: BenchState) -> Acquisition:
        verticals = {channel: self.vertical(channel) for channel in range(1, self.channels + 1)}
        window = (self.window_start(), self.get("duration"))
        kind, averages = self.get("kind"), self._averages()
        record = Acquisition(self._chip, setup, verticals, *window, kind=kind, averages=averages)
        interval = record.duration / self._taken(record.duration, kind, raw=False)
        return replace(record, smoothing=interval) if kind == "HRES" else record

    def _triggered(self, record: Acquisition) -> Acquisition | None:
        source, level = self.get("trigger"), self.get("level")
        if source == "LINE":
            return self._untriggered()
        if source == "EXT":
            reached = 0 <= level < _SYNC_VOLTS * self.get("external_probe")
            drive = record.setup.drive
            # The trigger output sends a short pulse, whose other edge comes late.
            late = drive.sync_falls != (self.get("slope") == "NEG") and drive.burst < math.inf
            seen = replace(record, delay=_SYNC_PULSE if late else 0.0)
            return seen if drive.sync and reached else None
        delay = record.crossing(int(source[-1]), level, rising=self.get("slope") != "NEG")
        return None if delay is None else replace(record, delay=delay)

    def _untriggered(self) -> Acquisition:
        """Return a record that starts anywhere in the cycle, or between bursts."""
        setup = self._bench.setup().untriggered()
        phase = np.random.default_rng(self._chip.noise_seed()).random()
        return replace(self._acquisition(setup), delay=phase * (setup.drive.period or 0.0))
