"""Find the driver class for a table of the rig file."""

import importlib
import inspect
import re
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from instruments.drivers.scpi import DRIVERS, Driver

D = TypeVar("D", bound=Driver)


def find_driver(role: type[D], model: str, custom: str | type[Driver] | None = None) -> type[D]:
    """Return the driver of a model, or a lab's own class, given as such or like "module:Class".

    A role that leaves nothing to be defined is the driver of any model that has no other.

    Raises
    ------
    ValueError
        If there is none that fills the role.
    """
    if custom is not None:
        return _checked(role, _named_class(custom) if isinstance(custom, str) else custom)
    known = [driver for driver in DRIVERS.entries().values() if issubclass(driver, role)]
    name = _plain(model)
    for driver in known:
        # A subclass with a model of its own does not take over its parent's names.
        pattern = vars(driver).get("model_pattern") or re.escape(_plain(driver.model))
        if re.search(f"({pattern})$", name):
            return _checked(role, driver)
    if not _undefined(role, role):
        return role
    fault = (
        f"no {role.__name__.lower()} driver for model {model!r}" if model else "model: is missing"
    )
    choice = f"use {' or '.join(repr(driver.model) for driver in known)}, or " if known else ""
    raise ValueError(f'{fault}; {choice}name your own class, like driver = "my_drivers.py:MyClass"')


def would_run_code(reference: str) -> bool:
    """Tell whether the class named like "module:Class" lies in code that has not been imported."""
    place, name = _split(reference)
    return place not in sys.modules or name not in vars(sys.modules[place])


def require_findable(reference: str) -> None:
    """Raise `ValueError` if the file or package of a named class is missing; nothing is run."""
    place, _ = _split(reference)
    # Looking for a module inside a package would import that package.
    package = place.partition(".")[0]
    if place.endswith(".py"):
        is_there = Path(place).is_file()
    else:
        is_there = package in sys.modules or (package.isidentifier() and bool(find_spec(package)))
    if not is_there:
        raise ValueError(f"{reference!r} cannot be loaded: there is no {place}")


def _plain(model: str) -> str:
    return re.sub(r"[\s_-]", "", model).upper()


def _split(reference: str) -> tuple[str, str]:
    place, _, name = reference.rpartition(":")
    if not place or not name.isidentifier():
        raise ValueError(f'{reference!r} should read "module:Class" or "file.py:Class"')
    return place, name


def _named_class(reference: str) -> object:
    place, name = _split(reference)
    try:
        return getattr(_load(place), name)
    except Exception as error:  # A lab's module can fail in any way.
        raise ValueError(f"driver {reference!r} cannot be loaded: {error}") from None


def _checked(role: type[D], driver: object) -> type[D]:
    name = getattr(driver, "__name__", "the driver")
    if not (inspect.isclass(driver) and issubclass(driver, role)):
        raise ValueError(f"{name} must be a subclass of instruments.drivers.{role.__name__}")
    if missing := _undefined(role, driver):
        raise ValueError(f"{name} must still define {', '.join(sorted(missing))}")
    return driver


def _undefined(role: type[Driver], driver: type[Driver]) -> set[str]:
    """Return the methods and class attributes that a role asks for and a driver lacks."""
    bases = [base for base in role.__mro__ if issubclass(base, Driver)]
    declared = {key for base in bases for key in inspect.get_annotations(base)}
    abstract: frozenset[str] = getattr(driver, "__abstractmethods__", frozenset())
    return {key for key in declared if not hasattr(driver, key)} | abstract


@cache
def _load(place: str) -> ModuleType:
    if not place.endswith(".py"):
        return importlib.import_module(place)
    module = ModuleType(f"nanotwin_driver_{Path(place).stem}")
    module.__file__ = place
    sys.modules[module.__name__] = module
    exec(compile(Path(place).read_bytes(), place, "exec"), vars(module))
    return module
