"""One way to read and set a QCoDeS parameter, a PyMeasure property or a pair of functions."""

import inspect
import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from protocols.errors import DeviceError, InputError
from protocols.units import unit_factor

# By the id of an instrument, since not every one can be hashed.
_LOCKS: dict[int, AbstractContextManager[object]] = {}


@runtime_checkable
class Parameter(Protocol):
    """What is used of a QCoDeS parameter, so that QCoDeS itself is never imported."""

    full_name: str
    gettable: bool
    settable: bool


Accessor = Parameter | tuple[object, str] | Callable[..., object]
"""A QCoDeS parameter, an object with the name of its property, or a function."""


@dataclass(frozen=True)
class Handle:
    """A quantity of an instrument, in SI units.

    Attributes
    ----------
    name
        The same in every run of a script, so that a record can be resumed.
    origin
        The address of its instrument, or where its function is written.
    unit, factor
        The instrument's own unit, and its size in the SI unit.
    """

    name: str
    origin: str
    unit: str
    factor: float
    getter: Callable[[], object] | None
    setter: Callable[[float], object] | None
    guard: AbstractContextManager[object]

    def get(self) -> float:
        """Read it; NaN if it has no value."""
        if self.getter is None:
            raise InputError(f"{self.name} cannot be read.")
        with self.guard:
            value = self.getter()
        # Both would turn into a number that looks like a reading.
        if isinstance(value, bool | np.bool_ | complex | np.complexfloating):
            raise DeviceError(f"{self.name} gives {value!r}, which is not a real number.")
        return math.nan if value is None else self.factor * float(value)  # type: ignore[arg-type]

    def set(self, value: float) -> None:
        """Set it."""
        if self.setter is None:
            raise InputError(f"{self.name} cannot be set.")
        with self.guard:
            self.setter(value / self.factor)


def own_unit(accessor: Accessor) -> str:
    """Return the unit that a QCoDeS parameter states; nothing for anything else."""
    return str(getattr(accessor, "unit", "") or "") if isinstance(accessor, Parameter) else ""


def handle_of(
    get: Accessor | None, put: Accessor | None, si_unit: str, unit: str | None = None
) -> Handle:
    """Return the handle that reads through `get` and sets through `put`.

    Their values are in `unit`: by default a parameter's own, or else `si_unit`.
    """
    named = get if get is not None else put
    if named is None:
        raise InputError("Give a QCoDeS parameter, (instrument, 'property') or a function.")
    name, origin, owner = _described(named)
    units = {own_unit(one) for one in (get, put) if one is not None} - {""}
    if unit is None and len(units) > 1:
        raise InputError(f"{name} is read and set in different units: {', '.join(sorted(units))}.")
    unit = unit or next(iter(units), si_unit)
    try:
        factor = unit_factor(unit, si_unit)
    except InputError as error:
        raise InputError(f"{name}: {error}. If that unit is wrong, give `unit`.") from None
    getter = None if get is None else _getter(get, name)
    setter = None if put is None else _setter(put, name)
    return Handle(name, origin, unit, factor, getter, setter, _guard(owner))


def _described(accessor: Accessor) -> tuple[str, str, object]:
    """Return its name, its origin, and the instrument that it talks to, if that is known."""
    if isinstance(accessor, Parameter):
        owner = getattr(accessor, "root_instrument", None)
        session = getattr(owner, "visa_handle", None)
        return accessor.full_name, str(getattr(session, "resource_name", "QCoDeS")), owner
    if isinstance(accessor, tuple) and len(accessor) == 2 and isinstance(accessor[1], str):
        owner, attribute = accessor
        # Reading the property itself would talk to the instrument.
        if inspect.getattr_static(owner, attribute, None) is None:
            raise InputError(f"{type(owner).__name__} has no property {attribute!r}.")
        name = f"{type(owner).__name__}.{attribute}"
        owner = getattr(owner, "parent", owner)
        address = getattr(getattr(owner, "adapter", None), "resource_name", "Python")
        return name, str(address), owner
    if not callable(accessor):
        raise InputError(
            f"{accessor!r:.60} is neither a QCoDeS parameter nor a function. Give a PyMeasure "
            "property by its name, like (keithley, 'source_voltage')."
        )
    code = getattr(accessor, "__code__", None)
    origin = f"{code.co_filename}:{code.co_firstlineno}" if code else "Python"
    name = getattr(accessor, "__name__", type(accessor).__name__).strip("<>")
    return name, origin, accessor.__self__ if inspect.ismethod(accessor) else None


def _getter(accessor: Accessor, name: str) -> Callable[[], object]:
    if isinstance(accessor, tuple):
        return partial(getattr, *accessor)
    if not (callable(accessor) and getattr(accessor, "gettable", True)):
        raise InputError(f"{name} cannot be read, so nothing could be confirmed; give a `get`.")
    return accessor


def _setter(accessor: Accessor, name: str) -> Callable[[float], object]:
    if isinstance(accessor, tuple):
        return partial(setattr, *accessor)
    if not (callable(accessor) and getattr(accessor, "settable", True)):
        raise InputError(f"{name} cannot be set; give a `set` that can.")
    return accessor


def _guard(owner: object) -> AbstractContextManager[object]:
    """Return the lock that keeps two threads from talking to one instrument at once."""
    return nullcontext() if owner is None else _LOCKS.setdefault(id(owner), threading.Lock())
