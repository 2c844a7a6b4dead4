"""Find the driver class for a table of the rig file."""

import importlib
import inspect
import re
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from instruments.drivers.amplifier import SR570
from instruments.drivers.generator import Keysight33500, Keysight33510
from instruments.drivers.multimeter import Keysight34461A, Keysight34465A
from instruments.drivers.scope import InfiniiVision
from instruments.drivers.scpi import Driver
from instruments.drivers.sources import GS200, QDAC2
from instruments.drivers.thermometers import LakeShore336, LakeShore372

D = TypeVar("D", bound=Driver)

_MODELS: tuple[type[Driver], ...] = (
    GS200,
    QDAC2,
    Keysight33500,
    Keysight33510,
    SR570,
    InfiniiVision,
    Keysight34465A,
    Keysight34461A,
    LakeShore372,
    LakeShore336,
)


def find_driver(role: type[D], model: str, custom: str | None = None) -> type[D]:
    """Return the built-in driver of a model, or the class named like "module:Class".

    Raises
    ------
    ValueError
        If there is none that fills the role.
    """
    if custom is not None:
        return _custom_driver(role, custom)
    name = re.sub(r"[\s_-]", "", model).upper()
    known = []
    for driver in _MODELS:
        if issubclass(driver, role):
            if re.search(f"({driver.model_pattern})$", name):
                return driver
            known.append(repr(driver.model))
    raise ValueError(
        f"no {role.__name__.lower()} driver for model {model!r}; use {' or '.join(known)}, "
        'or name your own class, like driver = "my_drivers.py:MyClass"'
    )


def _custom_driver(role: type[D], reference: str) -> type[D]:
    place, _, name = reference.rpartition(":")
    if not place or not name.isidentifier():
        raise ValueError(f'driver {reference!r} should read "module:Class" or "file.py:Class"')
    try:
        driver = getattr(_load(place), name)
    except Exception as error:  # A lab's module can fail in any way.
        raise ValueError(f"driver {reference!r} cannot be loaded: {error}") from None
    if not (inspect.isclass(driver) and issubclass(driver, role)):
        raise ValueError(f"{name} must be a subclass of instruments.drivers.{role.__name__}")
    declared = {key for base in role.__mro__ for key in _class_attributes(base)}
    missing = {key for key in declared if not hasattr(driver, key)}
    if missing := missing | getattr(driver, "__abstractmethods__", set()):
        raise ValueError(f"{name} must still define {', '.join(sorted(missing))}")
    return driver


def _class_attributes(base: type) -> list[str]:
    return list(inspect.get_annotations(base)) if issubclass(base, Driver) else []


@cache
def _load(place: str) -> ModuleType:
    if not place.endswith(".py"):
        return importlib.import_module(place)
    module = ModuleType(f"nanotwin_driver_{Path(place).stem}")
    module.__file__ = place
    sys.modules[module.__name__] = module
    exec(compile(Path(place).read_bytes(), place, "exec"), vars(module))
    return module
