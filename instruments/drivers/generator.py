"""The waveform generator that drives the input electrode."""

import logging
import re

from instruments.drivers.roles import Generator, Output, SampledWave, SineWave
from instruments.drivers.scpi import (
    ReplyError,
    confirmed,
    parse_choice,
    parse_number,
    parse_switch,
    round_down,
)

log = logging.getLogger(__name__)

_SOURCE_RESISTANCE = 50.0
_OPEN_CIRCUIT = 9.9e37
_FULL_SCALE_CODE = 32767
_AMPLITUDE_DIGITS = 4
_WAVE_NAME = "NANOTWIN"
_FUNCTIONS = ("DC", "SIN", "ARB", "SQU", "TRI", "RAMP", "PULS", "PRBS", "NOIS")
_MODULATIONS = ("AM", "FM", "PM", "FSK", "BPSK", "PWM", "SUM")
_TWENTY_MEGAHERTZ = r"335(09|1[012])B"


class Keysight33500(Generator):
    """Keysight or Agilent 33500B of 30 MHz, with the arbitrary waveform option."""

    model, model_pattern = "33500B", r"335(?!09|1[012])\d\d[AB]?"
    identity_pattern = r"(Agilent|Keysight) Technologies, ?335\d\d"
    channel_count = 2
    max_voltage = 10.0
    min_swing = 1e-3
    max_frequency = 30e6
    # The filters that allow faster rates overshoot at steps, so they stay off.
    max_sample_rate = 62.5e6
    min_points = 8
    max_points = 65536
    _ranges_held: frozenset[int] = frozenset()

    def output(self, channel: int) -> Output:
        """Read what an open circuit gets, which is twice the display at the 50 Ohm setting."""
        headers = ("FUNC", "VOLT:OFFS", "VOLT:UNIT", "VOLT")
        on, load, function, offset, unit, amplitude = self.ask_all(
            f"OUTP{channel}?",
            f":OUTP{channel}:LOAD?",
            *(f":SOUR{channel}:{header}?" for header in headers),
        )
        enabled, factor = parse_switch(on), _load_factor(load)
        level = factor * parse_number(offset)
        if parse_choice(function, *_FUNCTIONS) == "DC":
            return Output(enabled, level)
        if parse_choice(unit, "VPP", "VRMS", "DBM") != "VPP":
            # Only the display changes; the other units depend on the wave's shape.
            self.set_choice(f"SOUR{channel}:VOLT:UNIT", "VPP")
            amplitude = self.ask(f"SOUR{channel}:VOLT?")
        return Output(enabled, level, factor * parse_number(amplitude) / 2)

    def set_level(self, channel: int, level: float) -> None:
        """Step the offset, in V into an open circuit."""
        self._hold_range(channel)
        self._set_volts(channel, "VOLT:OFFS", level)

    def set_swing(self, channel: int, swing: float) -> None:
        """Step the peak amplitude, in V into an open circuit."""
        self._hold_range(channel)
        self._set_amplitude(channel, swing)

    def prepare(self, channel: int, reach: float) -> None:
        """Leave the channel on at 0 V DC and high impedance, with its own limits at +-reach V."""
        source = f"SOUR{channel}"
        self._remark_on_model()
        self.set_switch(f"OUTP{channel}", False)
        self.set_switch(f"{source}:VOLT:LIM:STAT", False)
        self.write(f"OUTP{channel}:LOAD INF")
        if _load_factor(self.ask(f"OUTP{channel}:LOAD?")) != 1:
            raise ReplyError("its load setting did not change to high impedance")
        self._clear_leftovers(channel)
        bound = max(reach, self.min_swing)
        self._choose_range(channel, bound)
        self.stop(channel)
        # Limits left by someone else could both lie on one side of zero.
        self.write(f"{source}:VOLT:LIM:HIGH {self.max_voltage:g}")
        self.set_number(f"{source}:VOLT:LIM:LOW", -bound, relative=1e-3)
        self.set_number(f"{source}:VOLT:LIM:HIGH", bound, relative=1e-3)
        self.set_switch(f"{source}:VOLT:LIM:STAT", True)
        self.require_no_errors()
        self.set_switch(f"OUTP{channel}", True)
        self.require_no_errors()

    def release(self, channel: int) -> None:
        """Switch the output off, free its range, and lift the limits, which lock the load."""
        self.set_switch(f"OUTP{channel}", False)
        self._ranges_held -= {channel}
        self.set_choices(
            {f":SOUR{channel}:VOLT:LIM:STAT": "0", f":SOUR{channel}:VOLT:RANG:AUTO": "1"}
        )
        self.require_no_errors()

    def start(self, channel: int, wave: SineWave | SampledWave) -> None:
        """Go from a static level to a wave of the smallest swing around it."""
        self.set_swing(channel, self.min_swing)
        # An earlier attempt may have got half way.
        self.stop(channel)
        if isinstance(wave, SineWave):
            self.set_choice(f"SOUR{channel}:FUNC", "SIN")
            self.retime(channel, wave)
            return
        self._upload(channel, wave)
        self.set_choice(f"SOUR{channel}:FUNC", "ARB")
        self.set_number(f"SOUR{channel}:FUNC:ARB:SRAT", wave.rate)
        self.set_choice(f"SOUR{channel}:BURS:MODE", "TRIG")
        self.set_number(f"SOUR{channel}:BURS:PHAS", 0.0)
        self.set_choice(f"TRIG{channel}:SOUR", "BUS")
        self.retime(channel, wave)
        self.set_choices({":OUTP:TRIG:SOUR": f"CH{channel}", ":OUTP:TRIG:SLOP": "POS"})
        self.set_switch("OUTP:TRIG", True)
        self.set_switch(f"SOUR{channel}:BURS:STAT", True)
        self.require_no_errors()

    def retime(self, channel: int, wave: SineWave | SampledWave) -> None:
        """Change the frequency of the sine, or the number of cycles in a burst."""
        if isinstance(wave, SineWave):
            self.set_number(f"SOUR{channel}:FREQ", wave.frequency, relative=1e-9, absolute=1e-6)
        else:
            self.set_number(f"SOUR{channel}:BURS:NCYC", wave.cycles)
        self.require_no_errors()

    def stop(self, channel: int) -> None:
        """Go from any wave to its offset."""
        self.set_switch(f"SOUR{channel}:BURS:STAT", False)
        self.set_choice(f"SOUR{channel}:FUNC", "DC")
        self.require_no_errors()

    def fire(self) -> None:
        """Start one burst."""
        self.write("*TRG")
        self.require_no_errors()

    def _remark_on_model(self) -> None:
        slower = re.search(_TWENTY_MEGAHERTZ, self.identify())
        if slower and self.max_frequency > Keysight33510.max_frequency:
            log.warning(
                '%s is a %s, which stops at 20 MHz. Write model = "%s" in the rig file, so that '
                "faster sines are refused before a run.",
                self.name,
                slower[0],
                slower[0],
            )

    def _clear_leftovers(self, channel: int) -> None:
        """Undo whatever an earlier user may have set that would change the wave."""
        source = f":SOUR{channel}"
        self.set_choices(
            {f"{source}:{modulation}:STAT": "0" for modulation in _MODULATIONS}
            | {
                f"{source}:BURS:STAT": "0",
                f"{source}:FREQ:MODE": "CW",
                f"{source}:FUNC": "SIN",
                f"{source}:VOLT:UNIT": "VPP",
                f":OUTP{channel}:POL": "NORM",
                f":OUTP{channel}:SYNC:POL": "NORM",
            }
        )
        self.write(f"TRIG{channel}:COUN 1;:TRIG{channel}:DEL 0")
        found = self.ask_all(f"TRIG{channel}:COUN?", f":TRIG{channel}:DEL?")
        if [parse_number(reply) for reply in found] != [1, 0]:
            raise ReplyError("it did not change to one burst for each trigger, without delay")

    def _choose_range(self, channel: int, reach: float) -> None:
        """Fix the attenuators where they can give +-reach V; only while the output is off."""
        self._ranges_held -= {channel}
        self.set_switch(f"SOUR{channel}:VOLT:RANG:AUTO", True)
        self._set_amplitude(channel, self.min_swing)
        self._set_volts(channel, "VOLT:OFFS", 0.0)
        self._set_amplitude(channel, reach)
        self.set_swing(channel, self.min_swing)

    def _hold_range(self, channel: int) -> None:
        # Autoranging switches relays in mid-ramp, and each switch interrupts the output.
        if channel not in self._ranges_held:
            self.set_switch(f"SOUR{channel}:VOLT:RANG:AUTO", False)
            self._ranges_held |= {channel}

    def _set_amplitude(self, channel: int, swing: float) -> None:
        # Its own rounding could lift a wave that touches the limit beyond it.
        self._set_volts(channel, "VOLT", round_down(2 * swing, _AMPLITUDE_DIGITS))

    def _upload(self, channel: int, wave: SampledWave) -> None:
        source = f"SOUR{channel}"
        codes = ",".join(str(round(point * _FULL_SCALE_CODE)) for point in wave.points)
        self.write(f"{source}:DATA:VOL:CLE")
        self.write(f"{source}:DATA:ARB:DAC {_WAVE_NAME},{codes}")
        self.require_no_errors()
        # Selecting fails with an error if the upload was lost, since the memory is empty then.
        self.write(f"{source}:FUNC:ARB {_WAVE_NAME}")
        self.require_no_errors()
        if _WAVE_NAME not in self.ask(f"{source}:FUNC:ARB?").upper():
            raise ReplyError("it did not select the uploaded waveform")
        self.set_choice(f"{source}:FUNC:ARB:FILT", "OFF")

    def _set_volts(self, channel: int, header: str, volts: float) -> None:
        # A stale or garbled load setting would double the voltage, or halve it.
        query = f"OUTP{channel}:LOAD?"
        if (factor := _load_factor(self.ask(query))) != 1:
            factor = confirmed(lambda: _load_factor(self.ask(query)))
        self.set_number(f"SOUR{channel}:{header}", volts / factor, relative=1e-3, absolute=1e-4)
        self.require_no_errors()


class Keysight33510(Keysight33500):
    """The 33509B to 33512B, which stop at 20 MHz."""

    model, model_pattern = "33510B", r"335(09|1[012])B?"
    max_frequency = 20e6


def _load_factor(reply: str) -> float:
    """Return the voltage into an open circuit over the one shown, at a load setting."""
    load = parse_number(reply)
    if load == _OPEN_CIRCUIT:
        return 1.0
    if not 1 <= load <= 1e4:
        raise ReplyError(f"{load:g} Ohm is not a load setting")
    return 1 + _SOURCE_RESISTANCE / load
