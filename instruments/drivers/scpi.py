"""The base of all drivers: strict replies, read-back, error queues and binary blocks.

Drivers build on PyMeasure's `Instrument`, not on its model classes, whose properties clip values,
round them to zero or send the wrong command.
"""

import math
import re
from collections.abc import Callable, Mapping
from decimal import ROUND_DOWN, Context
from typing import Any, ClassVar, TypeVar

from pymeasure.adapters import Adapter
from pymeasure.instruments import Instrument

from protocols.registry import Registry

T = TypeVar("T")

DRIVERS: "Registry[type[Driver]]" = Registry("nanotwin.drivers", "driver", "instruments.drivers")

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_ERROR = re.compile(r'([+-]?\d+), ?".*"', re.ASCII)
_LONGEST_ERROR_QUEUE = 64
_LARGEST_BLOCK = 2**26


class ReplyError(Exception):
    """An instrument's answer cannot be trusted. The rig reopens the link and tries again."""


def parse_number(reply: str) -> float:
    """Return the finite number that a reply consists of."""
    text = reply.strip()
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise ReplyError(f"{reply[:60]!a} came instead of a number")
    return float(text)


def parse_choice(reply: str, *choices: str) -> str:
    """Return the keyword that a reply consists of, which must be one of `choices`."""
    if (text := reply.strip().lstrip("+")) not in choices:
        raise ReplyError(f"{reply[:60]!a} came instead of {' or '.join(choices)}")
    return text


def parse_switch(reply: str) -> bool:
    """Return whether a reply says that a setting is on."""
    return parse_choice(reply, "0", "1", "OFF", "ON") in ("1", "ON")


def round_down(value: float, digits: int) -> float:
    """Return a value with so many significant digits, and no further from zero."""
    # Through text, so that 0.3 does not count as 0.2999...
    return float(Context(digits, ROUND_DOWN).create_decimal(f"{value:.12g}"))


def read_block(read: Callable[[int], bytes], terminator: bytes) -> bytes:
    """Return the data of a definite-length block, and consume exactly that block.

    Parameters
    ----------
    read
        Returns the next so many bytes.
    terminator
        What this instrument sends after a block; empty if nothing.
    """
    mark = read(2)
    if not re.fullmatch(rb"#[1-9]", mark):
        raise ReplyError(f"{mark!r} came instead of a binary block")
    digits = read(int(mark[1:]))
    if len(digits) != int(mark[1:]) or not digits.isdigit() or int(digits) > _LARGEST_BLOCK:
        raise ReplyError(f"{digits!r} is not the length of a binary block")
    length = int(digits)
    rest = read(length + len(terminator)) if length or terminator else b""
    if len(rest) < length or rest[length:] != terminator:
        raise ReplyError(f"a binary block did not end after its {length} bytes")
    return rest[:length]


def confirmed(read: Callable[[], T]) -> T:
    """Read twice, since a garbled digit still looks like a number."""
    first, second = read(), read()
    if first != second:
        raise ReplyError(f"two readings differ: {first!a} and {second!a}")
    return first


class Driver(Instrument):
    """One instrument. Creating and identifying it must change no output.

    Attributes
    ----------
    model, model_pattern
        The usual name of its model in a rig file, and a regular expression for the end of every
        name that it takes, in capitals and without spaces or hyphens.
    needs_resource
        Whether it is reached through a VISA address.
    identity_pattern
        A regular expression found in the identity of every instrument that it can drive.
    link_options
        PyVISA attributes for every kind of link, such as the terminations.
    serial_options
        Further PyVISA attributes for a serial port.
    """

    model: ClassVar[str] = ""
    model_pattern: ClassVar[str] = ""
    needs_resource: ClassVar[bool] = True
    identity_pattern: ClassVar[str] = ""
    link_options: ClassVar[Mapping[str, Any]] = {
        "read_termination": "\n",
        "write_termination": "\n",
    }
    serial_options: ClassVar[Mapping[str, Any]] = {}
    error_query: ClassVar[str] = "SYST:ERR?"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # From now on, a rig file that names this model finds this class.
        if vars(cls).get("model"):
            DRIVERS.register(cls.model, cls)

    def __init__(self, adapter: Adapter, name: str = "", **options: Any) -> None:
        super().__init__(adapter, name or type(self).__name__, includeSCPI=False, **options)

    def identify(self) -> str:
        """Return the maker, model and serial number."""
        return self.ask("*IDN?").strip()

    def pending_errors(self) -> list[str]:
        """Empty the instrument's error queue, and return what it held."""
        errors: list[str] = []
        while len(errors) < _LONGEST_ERROR_QUEUE:
            reply = self.ask(self.error_query).strip()
            match = _ERROR.fullmatch(reply)
            if match is None:
                raise ReplyError(f"{reply[:60]!a} came instead of an error report")
            if int(match[1]) == 0:
                break
            errors.append(reply)
        return errors

    def require_no_errors(self) -> None:
        """Raise `ReplyError` if the instrument objected to anything."""
        if errors := self.pending_errors():
            raise ReplyError(f"it reports {'; '.join(errors)}")

    def ask_number(self, query: str) -> float:
        """Return the number that answers a query."""
        return parse_number(self.ask(query))

    def ask_choice(self, query: str, *choices: str) -> str:
        """Return the answer to a query, which must be one of `choices`."""
        return parse_choice(self.ask(query), *choices)

    def ask_switch(self, query: str) -> bool:
        """Return whether a setting is on."""
        return parse_switch(self.ask(query))

    def ask_all(self, *queries: str) -> list[str]:
        """Return the answers to several queries, which take a single round trip."""
        reply = self.ask(";".join(queries)).strip()
        if len(answers := reply.split(";")) != len(queries):
            raise ReplyError(f"{reply[:60]!a} came instead of {len(queries)} answers")
        return answers

    def ask_block(self, query: str, terminator: bytes) -> bytes:
        """Return the binary block that answers a query, and is followed by `terminator`."""
        self.write(query)
        connection: Any = self.adapter.connection
        # Otherwise VISA breaks off at every data byte that equals the termination.
        termination, connection.read_termination = connection.read_termination, None
        try:
            return read_block(self.read_bytes, terminator)
        finally:
            connection.read_termination = termination

    def set_number(
        self, header: str, value: float, *, relative: float = 1e-6, absolute: float = 0.0
    ) -> None:
        """Send a number, and require it to read back within the tolerances."""
        if not math.isfinite(value):
            raise ValueError(f"{header} takes a finite number, not {value}")
        self.write(f"{header} {value:.12g}")
        found = self.ask_number(f"{header}?")
        if not abs(found - value) <= absolute + relative * abs(value):
            self.require_no_errors()
            raise ReplyError(f"{header} reads {found:g} after being set to {value:g}")

    def set_choice(self, header: str, choice: str) -> None:
        """Send a keyword in its short form, and require it to read back."""
        self.write(f"{header} {choice}")
        self.ask_choice(f"{header}?", choice)

    def set_choices(self, choices: Mapping[str, str]) -> None:
        """Send a keyword for each full header in one round trip, and require all to read back."""
        found = self.ask_all(
            *(f"{header} {choice};{header}?" for header, choice in choices.items())
        )
        for reply, choice in zip(found, choices.values(), strict=True):
            parse_choice(reply, choice)

    def set_switch(self, header: str, on: bool) -> None:
        """Switch a setting on or off, and require it to read back."""
        self.write(f"{header} {int(on)}")
        if self.ask_switch(f"{header}?") != on:
            self.require_no_errors()
            raise ReplyError(f"{header} did not switch {'on' if on else 'off'}")
