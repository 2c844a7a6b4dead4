"""What all emulated instruments share: dispatch, stored settings and the error queue."""

import inspect
import math
import re
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, ClassVar, TypeVar

from instruments.virtual.scpi import (
    INFINITY,
    Argument,
    Integer,
    Parameter,
    ScpiError,
    header_pattern,
    split_message,
    text_of,
)

Reply = str | bytes | float | None
Handler = TypeVar("Handler", bound=Callable[..., Reply])

_QUEUE_LENGTH = 20
_REMEMBERED_HEADERS = 1024
_LONGEST_HEADER = 128
_LONGEST_FIELD = 64
# The event status bit of each class of error: command, execution, device and query.
_STATUS_BITS = {1: 32, 2: 16, 3: 8, 4: 4}


def command(*notations: str) -> Callable[[Handler], Handler]:
    """Mark a method as the handler of headers; it takes the channel, if any, and the parameters."""

    def mark(handler: Handler) -> Handler:
        handler.notations = notations  # type: ignore[attr-defined]
        return handler

    return mark


@dataclass(frozen=True)
class Option:
    """A setting that is only stored, and read back by its header with a question mark."""

    notation: str
    read: Parameter
    default: float | str | bool
    ends: str | None = None
    """The name of a switch, such as autoranging, that setting it turns off."""


@dataclass(frozen=True)
class Table:
    """Stored rows of fields, set by ``HEADER key,fields`` and read by ``HEADER? key``."""

    key: Parameter
    default: str


class Emulator:
    """An instrument that takes SCPI messages, one at a time, from any number of clients.

    Attributes
    ----------
    options, tables
        Settings that are stored and read back; tables are listed by their header.
    replies
        Queries whose answer never changes.
    ignored
        Commands that are accepted, and have no effect on anything that is emulated.
    serial_suffix
        Added to its serial number, which tells it from the same model elsewhere.
    """

    identity: ClassVar[str]
    options: ClassVar[dict[str, Option]] = {}
    tables: ClassVar[dict[str, Table]] = {}
    replies: ClassVar[dict[str, str]] = {}
    ignored: ClassVar[tuple[str, ...]] = ()
    channels: ClassVar[int] = 1
    terminator: ClassVar[bytes] = b"\n"
    separator: ClassVar[bytes] = b";"
    error_format: ClassVar[str] = '{:+d},"{}"'
    measures: ClassVar[bool] = False
    """Whether its readings depend on what other instruments were told."""
    sources: ClassVar[bool] = True
    """Whether what it is told can change the chip's voltages, or other instruments' readings."""

    def __init__(self) -> None:
        self.values: dict[tuple[str, int], Any] = {}
        self.serial_suffix = ""
        self.abandoned: Callable[[], bool] = lambda: True
        """Tells a command that blocks whether its client has given up."""
        self._errors: list[ScpiError] = []
        self._status = 0
        self._rows: dict[tuple[str, object], list[str]] = {}
        self._lock = threading.RLock()
        self.reset()

    def execute(self, message: bytes, abandoned: Callable[[], bool] = lambda: True) -> bytes | None:
        """Carry out one message and return the reply, without its terminator."""
        replies, path = [], ""
        with self._lock:
            self.abandoned = abandoned
            for header, arguments in split_message(message):
                try:
                    header = self._absolute(header, path)
                    path = path if header.startswith("*") else header[: header.rfind(":") + 1]
                    reply = self._dispatch(header, arguments)
                except ScpiError as error:
                    self.report(error)
                    continue
                if reply is not None:
                    replies.append(self._encode(reply))
        return self.separator.join(replies) if replies else None

    def report(self, error: ScpiError) -> None:
        """Queue an error and set its bit in the event status register."""
        self._status |= _STATUS_BITS.get(-error.code // 100, 8)
        if len(self._errors) < _QUEUE_LENGTH:
            self._errors.append(error)
        else:
            self._errors[-1] = ScpiError(-350)

    def get(self, name: str, channel: int = 1) -> Any:
        """Return a stored setting."""
        return self.values[name, channel]

    def row(self, header: str, key: Argument) -> list[str]:
        """Return the stored fields of a table's row, which may be changed in place."""
        table = self.tables[header]
        return self._rows.setdefault((header, table.key(key)), table.default.split(","))

    def number(self, value: float) -> str:
        """Return a real number as this instrument writes it."""
        return f"{value:+.14E}"

    def changed(self, cause: str) -> None:
        """Pass the settings on to the bench; called after each command that is not a query."""

    @command("*RST")
    def reset(self) -> None:
        """Return to the default settings."""
        self._rows = {}
        self.values = {
            (name, channel): option.default
            for name, option in self.options.items()
            for channel in range(1, self.channels + 1)
        }

    @command("*IDN?")
    def _identify(self) -> str:
        # The serial number is the third field, up to the "/" of an option card's.
        return re.sub(
            r"^([^,]*,[^,]*,(?:s/n)?[^,/]*)", rf"\g<1>{self.serial_suffix}", self.identity
        )

    @command("*CLS")
    def _clear_status(self) -> None:
        self._errors.clear()
        self._status = 0

    @command("*ESR?")
    def _read_status(self) -> str:
        status, self._status = self._status, 0
        return str(status)

    @command("*STB?")
    def _status_byte(self) -> str:
        return "4" if self._errors else "0"

    @command("*ESE", "*SRE")
    def _set_mask(self, mask: Argument) -> None:
        Integer(0, 255)(mask)

    @command("*ESE?", "*SRE?", "*OPT?")
    def _nothing_enabled(self) -> str:
        return "0"

    @command("*OPC")
    def _flag_completion(self) -> None:
        self._status |= 1

    @command("*OPC?")
    def _complete(self) -> str:
        return "1"

    @command("*TST?")
    def _self_test(self) -> str:
        return "0"

    @command("*WAI")
    def _wait(self) -> None:
        """Do nothing: every command has ended before the next one starts."""

    @command("SYSTem:ERRor[:NEXT]?")
    def next_error(self) -> str:
        """Pop the oldest error."""
        if not self._errors:
            return self.error_format.format(0, "No error")
        error = self._errors.pop(0)
        return self.error_format.format(error.code, error.text)

    def _absolute(self, header: str, path: str) -> str:
        """Resolve a header that follows a semicolon: beside the previous one, or else as given."""
        if len(header) > _LONGEST_HEADER:
            raise ScpiError(-113)
        if header.startswith((":", "*")):
            return header.removeprefix(":")
        kind: Any = type(self)
        return path + header if path and _find(kind, path + header) else header

    def _dispatch(self, header: str, arguments: list[Argument]) -> Reply:
        handler, channels = _resolve(type(self), header, len(arguments))  # type: ignore[arg-type]
        reply = handler(self, *channels, *arguments)
        if not header.endswith("?"):
            words = [word if isinstance(word, str) else "<block>" for word in arguments[:3]]
            self.changed(f"{header} {','.join(words)}".strip())
        return reply

    def _encode(self, reply: str | bytes | float) -> bytes:
        if isinstance(reply, int):
            reply = str(int(reply))
        elif isinstance(reply, float):
            reply = self.number(reply if math.isfinite(reply) else INFINITY)
        return reply if isinstance(reply, bytes) else reply.encode("latin-1")


@lru_cache(_REMEMBERED_HEADERS)
def _find(kind: type[Emulator], header: str) -> tuple[Callable[..., Reply], list[int]] | None:
    for pattern, handler in _routes(kind):  # type: ignore[arg-type]
        if found := pattern.fullmatch(header):
            return handler, [int(suffix or 1) for suffix in found.groups()]
    return None


@lru_cache(_REMEMBERED_HEADERS)
def _resolve(
    kind: type[Emulator], header: str, arguments: int
) -> tuple[Callable[..., Reply], list[int]]:
    """Return the handler and channels of a header with so many arguments, or raise `ScpiError`."""
    if (route := _find(kind, header)) is None:  # type: ignore[arg-type]
        raise ScpiError(-113)
    handler, channels = route
    if not all(1 <= channel <= kind.channels for channel in channels):
        raise ScpiError(-114)
    try:
        inspect.signature(handler).bind(kind, *channels, *range(arguments))
    except TypeError as error:
        raise ScpiError(-108 if "too many" in str(error) else -109) from None
    return route


@cache
def _routes(kind: type[Emulator]) -> list[tuple[re.Pattern[str], Callable[..., Reply]]]:
    """Return a class's headers and handlers. A method that overrides a handler takes its place."""
    routes = [
        (notation, getattr(kind, name))
        for base in kind.__mro__
        for name, member in vars(base).items()
        for notation in getattr(member, "notations", ())
    ]
    for name, option in kind.options.items():
        routes += _option_routes(name, option)
    for header in kind.tables:
        routes += _table_routes(header)
    routes += [(notation, _answering(reply)) for notation, reply in kind.replies.items()]
    routes += [(notation, _answering(None)) for notation in kind.ignored]
    return [(header_pattern(notation), handler) for notation, handler in routes]


def _answering(reply: Reply) -> Callable[..., Reply]:
    return lambda *arguments: reply


def _table_routes(header: str) -> Iterator[tuple[str, Callable[..., Reply]]]:
    def store(emulator: Emulator, key: Argument, first: Argument, *others: Argument) -> None:
        row, fields = emulator.row(header, key), (first, *others)
        if len(fields) > len(row):
            raise ScpiError(-108)
        row[: len(fields)] = [text_of(field)[:_LONGEST_FIELD] for field in fields]

    yield header, store
    yield header + "?", lambda emulator, key: ",".join(emulator.row(header, key))


def _option_routes(name: str, option: Option) -> Iterator[tuple[str, Callable[..., Reply]]]:
    def store(emulator: Emulator, argument: Argument, *, channel: int) -> None:
        emulator.values[name, channel] = option.read(argument)
        if option.ends:
            emulator.values[option.ends, channel] = False

    def recall(emulator: Emulator, *, channel: int) -> Reply:
        return emulator.get(name, channel)

    if "#" in option.notation:
        yield option.notation, lambda emulator, n, argument: store(emulator, argument, channel=n)
        yield option.notation + "?", lambda emulator, n: recall(emulator, channel=n)
    else:
        yield option.notation, partial(store, channel=1)
        yield option.notation + "?", partial(recall, channel=1)
