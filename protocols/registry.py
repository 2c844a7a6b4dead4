"""Find protocols, drivers, read-outs and file formats by name, inside the project or outside it."""

import logging
import pkgutil
from functools import cached_property
from importlib import import_module
from typing import Generic, TypeVar

from protocols.errors import InputError, did_you_mean

logger = logging.getLogger(__name__)

T = TypeVar("T")


class Registry(Generic[T]):
    """The classes of one kind, which their base class registers as they are defined.

    Nothing is imported until a name is asked for: then come the modules of the built-in packages
    and, last, the installed entry points. A built-in name cannot be taken over.

    Parameters
    ----------
    group
        The entry-point group, such as "nanotwin.protocols".
    noun
        What one entry is called in messages, such as "protocol".
    packages
        Where the built-in ones lie, each in a module of its own.
    """

    def __init__(self, group: str, noun: str, *packages: str) -> None:
        self._group, self._noun, self._packages = group, noun, packages
        self._built_in: dict[str, T] = {}
        self._added: dict[str, T] = {}

    def register(self, name: str, entry: T) -> None:
        """Enter a class under a name; defining it again, as notebooks do, replaces it."""
        home = f"{getattr(entry, '__module__', '')}."
        is_built_in = home.startswith(tuple(f"{package}." for package in self._packages))
        (self._built_in if is_built_in else self._added)[name] = entry

    def find(self, name: str) -> T | None:
        """Return the entry of that name, if there is one."""
        # The module of the same name comes first, since importing all others takes a second.
        for module in sorted(self._modules, key=lambda each: not each.endswith(f".{name}")):
            if name in self._built_in:
                break
            import_module(module)
        if name in self._built_in:
            return self._built_in[name]
        return self._added[name] if name in self._added else self.entries().get(name)

    def get(self, name: object) -> T:
        """Return the entry of that name, or raise `InputError` with the names there are."""
        if isinstance(name, str) and (entry := self.find(name)) is not None:
            return entry
        known = self.entries()
        raise InputError(
            f"{name!r:.60} is unknown; {did_you_mean(name, known)}known {self._noun}s: "
            + "; ".join([", ".join(known), *self._plug_in_faults])
        )

    def entries(self) -> dict[str, T]:
        """Return all entries by name: the built-in ones, then the others."""
        for module in self._modules:
            import_module(module)
        self._plug_in_faults  # noqa: B018 (loads the plug-ins, once)
        added = {name: entry for name, entry in self._added.items() if name not in self._built_in}
        return dict(sorted(self._built_in.items())) | added

    @cached_property
    def _modules(self) -> list[str]:
        return [
            found.name
            for package in self._packages
            for found in pkgutil.iter_modules(import_module(package).__path__, f"{package}.")
        ]

    @cached_property
    def _plug_in_faults(self) -> list[str]:
        """Load the installed plug-ins, and return a phrase for each that cannot be used."""
        from importlib.metadata import entry_points

        faults = []
        for point in entry_points(group=self._group):
            try:
                point.load()
            except (Exception, SystemExit) as error:
                # One broken plug-in must not stop the others.
                faults.append(
                    f"the {self._noun} plug-in {point.name!r} ({point.value}) could not be "
                    f"loaded: {type(error).__name__}: {error}"
                )
        faults += [
            f"another {self._noun} named {name!r} is not used, since that name is built in"
            for name in self._added.keys() & self._built_in.keys()
        ]
        for fault in faults:
            logger.warning("%s%s.", fault[0].upper(), fault[1:])
        return faults
