"""Electrodes by name: what a device can do with each, and the role that an experiment gives it."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from enum import StrEnum
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import AfterValidator

from protocols.errors import InputError, did_you_mean
from protocols.observables import Observable

PAPER_ELECTRODES = ("U0", "U1", "U2", "U3", "U4", "U5", "U6", "U7")
"""The names on the paper's chip: U0 is its input, U7 its output, and the others are controls."""
PAPER_INPUT, PAPER_OUTPUT = PAPER_ELECTRODES[0], PAPER_ELECTRODES[-1]
PAPER_CONTROLS = PAPER_ELECTRODES[1:-1]
MAX_ELECTRODES = 64

# A name also serves as a column heading, a dotted key and part of a command-line option.
_NAME = re.compile(r"\w(?:[\w +-]{0,30}[\w+-])?")


def valid_name(name: str) -> str:
    """Return a name that can stand for an electrode, or raise `InputError`."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r:.60} cannot name an electrode; use 1 to 32 letters, digits, spaces, _, + or "
            '-, starting with a letter or digit, such as "S" or "gate_2"'
        )
    return name


ElectrodeName = Annotated[str, AfterValidator(valid_name)]


class Ability(StrEnum):
    """What a device can do with an electrode. The values complete "it can ..."."""

    HOLD = "hold a level"
    WAVE = "play a wave"
    FLOAT = "float"
    READ_CURRENT = "read a current"
    READ_VOLTAGE = "read a voltage"


READING = {Observable.CURRENT: Ability.READ_CURRENT, Observable.VOLTAGE: Ability.READ_VOLTAGE}
"""What an electrode must be able to do to serve as the output."""


@dataclass(frozen=True)
class Electrode:
    """One lead of a device.

    Attributes
    ----------
    limit
        The largest magnitude allowed on it, in V at the chip.
    abilities
        A lead that can float but cannot hold a level is open, and floats in every experiment.
        One that can do neither is grounded.
    is_gate
        Whether it is known to couple through capacitors alone, so that it should conduct nothing.
    """

    name: str
    limit: float = math.inf
    abilities: frozenset[Ability] = frozenset(Ability)
    is_gate: bool = False

    def __post_init__(self) -> None:
        valid_name(self.name)
        object.__setattr__(self, "abilities", frozenset(map(Ability, self.abilities)))

    @property
    def is_movable(self) -> bool:
        """Whether it can be set to anything but 0 V."""
        return Ability.HOLD in self.abilities and self.limit > 0

    @property
    def is_open(self) -> bool:
        """Whether nothing can hold it at any voltage, not even at zero."""
        return Ability.FLOAT in self.abilities and Ability.HOLD not in self.abilities


def require_known(names: Iterable[str], known: Sequence[str], key: str) -> None:
    """Raise `InputError`, listing the names there are, unless all `names` are among them."""
    for name in names:
        if name not in known:
            raise InputError(
                f"{key}: there is no electrode {name!r}; {did_you_mean(name, known)}"
                f"the electrodes are {', '.join(known)}"
            )


def require_distinct(uses: Mapping[str, Iterable[str]], known: Sequence[str]) -> None:
    """Raise `InputError` if a name is unknown or used twice; `uses` has each key's names."""
    seen: dict[str, str] = {}
    for key, names in uses.items():
        for name in names:
            require_known([name], known, key)
            if name in seen:
                places = f"twice in {key}" if seen[name] == key else f"in {seen[name]} and in {key}"
                raise InputError(
                    f"{name!r} is named {places}, but an electrode has one role; "
                    f"the electrodes are {', '.join(dict.fromkeys(known))}"
                )
            seen[name] = key


@dataclass(frozen=True)
class Roles:
    """Which electrode does what in one measurement; by default, as on the paper's chip.

    Attributes
    ----------
    electrodes
        All names, in the device's order.
    input
        The one that the protocol drives; None if no electrode stands out.
    output
        The one that is read: held at its voltage to read a current, floating to read a voltage.
    floating
        Others that are not connected.
    read
        The current or the voltage.
    """

    electrodes: tuple[str, ...] = PAPER_ELECTRODES
    input: str | None = PAPER_INPUT
    output: str = PAPER_OUTPUT
    floating: tuple[str, ...] = ()
    read: Observable = Observable.CURRENT

    def __post_init__(self) -> None:
        names = tuple(self.electrodes)
        if not 1 <= len(names) <= MAX_ELECTRODES:
            raise InputError(f"A chip has 1 to {MAX_ELECTRODES} electrodes, not {len(names)}.")
        if self.read not in READING:
            raise InputError(f'read: should be "current" or "voltage", not {self.read!r}')
        require_distinct({"electrodes": names}, names)
        require_distinct(self.uses, names)
        object.__setattr__(self, "electrodes", names)
        object.__setattr__(self, "floating", tuple(sorted(self.floating, key=names.index)))
        object.__setattr__(self, "read", Observable(self.read))

    @cached_property
    def controls(self) -> tuple[str, ...]:
        """All that are neither input, output nor floating."""
        taken = (self.input, self.output, *self.floating)
        return tuple(name for name in self.electrodes if name not in taken)

    @cached_property
    def unconnected(self) -> tuple[str, ...]:
        """The floating ones and, if its voltage is read, the output."""
        return (*self.floating, self.output) if self.read is Observable.VOLTAGE else self.floating

    @property
    def uses(self) -> dict[str, tuple[str, ...]]:
        """The names under each of the keys input, output and floating, for `require_distinct`."""
        driven = () if self.input is None else (self.input,)
        return {"input": driven, "output": (self.output,), "floating": tuple(self.floating)}

    def to_dict(self) -> dict[str, Any]:
        """Return the roles as plain JSON values."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        lists = {key: list(values[key]) for key in ("electrodes", "floating")}
        return values | lists | {"read": str(self.read)}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Undo `to_dict`."""
        return cls(**values)


PAPER_ROLES = Roles()
