"""The oscilloscope that records drive and response."""

import time

import numpy as np

from instruments.drivers.roles import Capture, Scope, Window
from instruments.drivers.scpi import ReplyError, parse_choice, parse_number, parse_switch

_RUNNING = 8
_WORD_FORMAT = 1
# Words are left-justified, so the outermost 8-bit codes count as clipped too.
_LOWEST_CODE, _HIGHEST_CODE = 0x0100, 0xFF00
_EXTERNAL_TRIGGER_LEVEL = 1.0
_RECORD_CHOICES = {
    ":TIM:MODE": "MAIN",
    ":TIM:REF": "CENT",
    ":ACQ:MODE": "RTIM",
    ":ACQ:TYPE": "HRES",
    ":WAV:FORM": "WORD",
    ":WAV:BYT": "LSBF",
    ":WAV:UNS": "1",
    ":TRIG:MODE": "EDGE",
    ":TRIG:SWE": "NORM",
    ":TRIG:NREJ": "0",
    ":TRIG:EDGE:COUP": "DC",
    ":TRIG:EDGE:SLOP": "POS",
}


class InfiniiVision(Scope):
    """Keysight InfiniiVision X-Series, such as the DSO-X 3024T."""

    model, model_pattern = "InfiniiVision", r"INFINIIVISION|[DM]SOX[34]\d{3}[ATG]?"
    identity_pattern = r"(KEYSIGHT|AGILENT) TECHNOLOGIES, ?[DM]SO-?X"
    error_query = ":SYST:ERR?"
    channel_count = 4
    bits = 8
    min_span = 8e-3
    max_span = 40.0
    max_sample_rate = 2.5e9
    max_points = 62500
    sure_points = 7680
    max_length = 500.0
    trigger_floor = 5e-3
    trigger_share = 1 / 8

    def set_channel(self, channel: int, centre: float, span: float) -> None:
        """Show a channel through a plain cable, DC-coupled and at 1 MOhm."""
        header = f":CHAN{channel}"
        self.set_switch(f"{header}:DISP", True)
        self.set_number(f"{header}:PROB", 1.0)
        self.set_choice(f"{header}:IMP", "ONEM")
        self.set_choice(f"{header}:COUP", "DC")
        self.set_switch(f"{header}:INV", False)
        self.set_number(f"{header}:RANG", span, relative=0.05)
        self.set_number(f"{header}:OFFS", centre, absolute=span / 50)
        self.require_no_errors()

    def set_window(self, window: Window, drive_channel: int) -> None:
        """Set the time base and the trigger, for single records without averaging."""
        on_drive = window.trigger == "drive"
        self.write(":STOP")
        self.set_choices(
            _RECORD_CHOICES | {":TRIG:EDGE:SOUR": f"CHAN{drive_channel}" if on_drive else "EXT"}
        )
        self.set_number(":TIM:RANG", window.length, relative=0.02)
        centre = window.start + window.length / 2
        self.set_number(":TIM:POS", centre, absolute=window.length / 100)
        level = window.trigger_level if on_drive else _EXTERNAL_TRIGGER_LEVEL
        self.set_number(":TRIG:EDGE:LEV", level, relative=0.05, absolute=0.05)
        self.require_no_errors()

    def arm(self, window: Window, patience: float) -> None:
        """Start one record, and wait until a trigger would be accepted."""
        # Reading clears the flag, so that the last record is never taken for a new one.
        stopped, _, armed = self.ask_all(":STOP;*OPC?", ":AER?", ":SING;:AER?")
        parse_choice(stopped, "1")
        deadline = time.monotonic() + patience
        while not parse_switch(armed):
            if time.monotonic() > deadline:
                raise ReplyError("it did not arm")
            time.sleep(0.002)
            armed = self.ask(":AER?")
        if window.trigger == "now":
            self.write(":TRIG:FORC")

    def finished(self) -> bool:
        """Return whether the record has been triggered and is complete."""
        # Asked again, since one garbled "stopped" would let an old record through.
        conditions = self.ask_all(":OPER:COND?", ":OPER:COND?")
        return not any(int(parse_number(condition)) & _RUNNING for condition in conditions)

    def fetch(self, channel: int, window: Window) -> Capture:
        """Return a channel of the finished record, with every point that the scope took."""
        # Any count could be more than it took, which is an error, or fewer, which drops points
        # in place of averaging them. MAX also selects the raw record, which is not smoothed.
        choice = f":WAV:SOUR CHAN{channel};:WAV:POIN MAX;:WAV:POIN:MODE NORM"
        # The preamble comes twice, since a garbled digit in it would scale the whole record.
        source, mode, text, again = self.ask_all(
            f"{choice};:WAV:SOUR?", ":WAV:POIN:MODE?", ":WAV:PRE?", ":WAV:PRE?"
        )
        parse_choice(source, f"CHAN{channel}")
        parse_choice(mode, "NORM")
        if text != again:
            raise ReplyError("two readings of its preamble differ")
        preamble = [parse_number(field) for field in text.split(",")]
        if len(preamble) != 10 or preamble[0] != _WORD_FORMAT or not preamble[4] > 0:
            raise ReplyError(f"{preamble} is not the preamble of a record in words")
        _, _, count, _, interval, origin, origin_index, step, centre, centre_code = preamble
        block = self.ask_block(":WAV:DATA?", b"\n")
        self.require_no_errors()
        if len(block) != 2 * count or count < 2:
            raise ReplyError(f"{len(block)} bytes came for a record of {count:g} points")
        codes = np.frombuffer(block, dtype="<u2").astype(float)
        if not codes.all():
            raise ReplyError("its record has holes")
        return Capture(
            start=origin - origin_index * interval,
            interval=interval,
            volts=(codes - centre_code) * step + centre,
            clipped=bool(codes.min() <= _LOWEST_CODE or codes.max() >= _HIGHEST_CODE),
        )
