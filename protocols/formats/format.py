"""The base of every file format, and the file as a format gets to see it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import ClassVar

from protocols.errors import InputError
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table
from protocols.formats.text import NotTextError
from protocols.formats.wording import listed, option
from protocols.registry import Registry

MAX_BYTES = 1_500_000_000
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
FORMATS: Registry[type["Format"]] = Registry(
    "nanotwin.formats", "format", "protocols.formats.layouts"
)


@dataclass(frozen=True)
class DataFile:
    """A file that each format in turn is asked to read.

    Attributes
    ----------
    part
        Which of several tables in the file the user asked for, such as a sheet or a run.
    format
        The format that the user named; None if the content is to decide.
    """

    path: Path
    part: str | None = None
    format: str | None = None

    @cached_property
    def start(self) -> bytes:
        """The first 4,096 bytes, by which to recognise the file."""
        with self.path.open("rb") as stream:
            return stream.read(4096)

    @cached_property
    def sheet(self) -> Sheet | None:
        """The file as rows of cells; None if it is not text."""
        if (size := self.path.stat().st_size) > MAX_BYTES:
            raise InputError(
                f"{self.path} has {size / 1e9:.2f} GB; the limit is {MAX_BYTES / 1e9:g} GB. "
                "Split the file, or export fewer samples."
            )
        try:
            return Sheet.open(self.path)
        except NotTextError:
            return None

    def choose(self, parts: Mapping[str, str], noun: str) -> str:
        """Return the part that was asked for, or the only one; `parts` maps names to remarks."""
        if self.part is None and len(parts) == 1:
            return next(iter(parts))
        if self.part is not None and self.part in parts:
            return self.part
        if not parts:
            raise InputError(f"{self.path} holds no {noun} with data.")
        described = (f"{name} ({remark})" if remark else name for name, remark in parts.items())
        cause = f"holds {len(parts)} {noun}s" if self.part is None else f"has no {self.part!r}"
        raise InputError(
            f"{self.path} {cause}. Choose the {noun} with {option('part', list(parts)[-1])}: "
            f"{listed(described, 20)}."
        )

    def needs(self, module: str, kind: str, packages: str, extra: str) -> ModuleType:
        """Return an optional library, or say how to install it."""
        try:
            return import_module(module)
        except ImportError:
            raise InputError(
                f"{self.path} is {kind}, which needs nanotwin's extra {extra!r}: "
                f"pip install {packages}"
            ) from None


class Format(ABC):
    """One layout of files. Defining a subclass with a `name` is enough to have it used.

    Attributes
    ----------
    name
        What a preview calls it, and what the option `format` selects.
    suffixes
        The endings of the files that the import of a folder takes, such as ".xyz".
    has_parts
        Whether a file may hold several tables, among which `DataFile.choose` picks.
    rank
        Formats are asked in rising rank, so a lab's own come before the built-in text layouts.
    """

    name: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]] = ()
    has_parts: ClassVar[bool] = False
    rank: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FORMATS.register(cls.name, cls)

    @abstractmethod
    def read(self, file: DataFile) -> Table | None:
        """Return the table of a file in this layout, and None for any other file.

        Raise `InputError` for a file in this layout that is damaged or ambiguous.
        """


class TextFormat(Format):
    """A layout of delimited text, which may also stand in the sheet of a workbook."""

    suffixes: ClassVar[tuple[str, ...]] = TEXT_SUFFIXES
    rank = 1

    def read(self, file: DataFile) -> Table | None:
        return None if file.sheet is None else self.read_sheet(file.sheet, file)

    @abstractmethod
    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        """Return the table of a sheet in this layout, and None for any other."""


def formats_for(file: DataFile) -> list[type[Format]]:
    """Return the formats to ask about a file, in order."""
    if file.format is not None:
        try:
            return [FORMATS.get(file.format)]
        except InputError as error:
            raise InputError(f"format: {error}") from None
    return sorted(FORMATS.entries().values(), key=lambda kind: kind.rank)
