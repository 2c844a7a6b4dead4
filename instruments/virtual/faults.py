"""Failures to inject into the virtual lab, and the record of its traffic."""

import threading
from collections import deque
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class Fault(StrEnum):
    """What can be made to go wrong."""

    TIMEOUT = "timeout"
    """The message is lost: not carried out and not answered."""
    LATE_REPLY = "late_reply"
    """The reply is held back until the next message on that connection."""
    DROP = "drop"
    """The connection closes, and the message is not carried out."""
    GARBLE = "garble"
    """The reply is corrupted."""
    REJECT = "reject"
    """The message is not carried out, and an error is queued."""
    OVERLOAD = "overload"
    """The amplifier sits at its rail during the next record or reading."""
    NO_TRIGGER = "no_trigger"
    """The scope's next acquisition never triggers."""
    DEAD = "dead"
    """The instrument closes every connection from then on; its outputs stay as they are."""


class Message(NamedTuple):
    """One line that an instrument received; a long one is cut short."""

    instrument: str
    text: str


@dataclass
class Injection:
    """A fault that waits for its moment."""

    fault: Fault
    after: int
    instrument: str | None
    match: str
    count: int | None

    def concerns(self, message: Message) -> bool:
        """Tell whether a message counts towards this fault."""
        named = self.instrument in (None, message.instrument)
        return named and self.match.upper() in message.text.upper()


class FaultPlan:
    """Keeps the last `history` messages to all instruments, and says which fault strikes each."""

    def __init__(self, history: int) -> None:
        self._messages: deque[Message] = deque(maxlen=history)
        self._struck: deque[tuple[Fault, Message]] = deque(maxlen=history)
        self._injections: list[Injection] = []
        self._pending: set[Fault] = set()
        self._dead: set[str] = set()
        self._lock = threading.Lock()

    @property
    def messages(self) -> list[Message]:
        """The last messages, in order."""
        with self._lock:
            return list(self._messages)

    @property
    def struck(self) -> list[tuple[Fault, Message]]:
        """The last faults that struck, each with its message."""
        with self._lock:
            return list(self._struck)

    def add(self, injection: Injection) -> None:
        """Schedule a fault."""
        with self._lock:
            self._injections.append(injection)

    def clear(self) -> None:
        """Cancel all faults, and revive dead instruments."""
        with self._lock:
            self._injections.clear()
            self._pending.clear()
            self._dead.clear()

    def receive(self, message: Message, *, is_query: bool) -> Fault | None:
        """Note a message, and return the fault that strikes its link, if any."""
        with self._lock:
            self._messages.append(message)
            link_fault = None
            for injection in self._injections:
                if not injection.concerns(message):
                    continue
                fault = injection.fault
                if injection.after:
                    injection.after -= 1
                elif is_query or fault not in (Fault.GARBLE, Fault.LATE_REPLY):
                    injection.count = injection.count and injection.count - 1
                    self._struck.append((fault, message))
                    if fault in (Fault.OVERLOAD, Fault.NO_TRIGGER):
                        self._pending.add(fault)
                    else:
                        link_fault = link_fault or fault
            self._injections = [plan for plan in self._injections if plan.count != 0]
            if link_fault is Fault.DEAD:
                self._dead.add(message.instrument)
            return Fault.DEAD if message.instrument in self._dead else link_fault

    def spoils(self, fault: Fault) -> bool:
        """Tell whether an overload or a missed trigger is due, and use it up unless it lasts."""
        with self._lock:
            due = fault in self._pending
            if not any(plan.fault is fault and plan.count is None for plan in self._injections):
                self._pending.discard(fault)
            return due
