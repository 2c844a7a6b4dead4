"""A table in memory: named columns in SI units, and where each row came from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.formats.headings import (
    Heading,
    conversion,
    is_electrical,
    is_time_name,
    normalise_heading,
    split_heading,
)
from protocols.formats.wording import listed, option
from protocols.units import unit_factor

MAX_ROWS = 20_000_000
MAX_CELLS = 100_000_000
# SCPI instruments write 9.9e37 for an overload and 9.91e37 for "not a number".
_OVERLOAD = 9e37


@dataclass(frozen=True, eq=False)
class TableColumn:
    """One column.

    Attributes
    ----------
    unit
        The SI unit of `values`; a unit that is not known stays as written, and "" means none.
    values
        One number for each row; NaN where a cell is empty or holds text.
    text
        The cells of a column of words, such as file names; None for a column of numbers.
    written_unit
        The file's own spelling of a unit that was converted.
    unit_from
        Where that unit stands: in the heading, in a label apart from it, or nowhere, as in the
        file of a program that mostly writes one unit.
    """

    name: str
    unit: str
    values: Floats
    text: tuple[str, ...] | None = None
    written_unit: str = ""
    unit_from: Literal["heading", "label", "custom"] = "heading"

    @classmethod
    def in_si(cls, heading: Heading, values: Floats) -> Self:
        """Return a column from values in the heading's unit. A time axis is named "time"."""
        known = conversion(heading.unit, heading.name)
        if known is None:
            return cls(heading.name, heading.unit, values)
        is_time = known.unit == "s" and is_time_name(heading.name)
        name = "time" if is_time else heading.name
        return cls(name, known.unit, known.apply(values), written_unit=heading.unit)

    @property
    def label(self) -> str:
        """The name with its unit, for messages."""
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def heading(self) -> str:
        """The name with the unit that the file gives it."""
        return f"{self.name} ({self.written_unit})" if self.written_unit else self.label


@dataclass(frozen=True, eq=False)
class Table:
    """What was understood of one file.

    Attributes
    ----------
    source
        The file, as messages name it.
    format
        The layout that was recognised.
    lines
        The line of the file behind each row, counted from 1; None for a binary file.
    metadata
        The keys and values of the file's header, as text.
    warnings
        What was left out or looks doubtful, as whole sentences.
    """

    source: str
    format: str
    columns: tuple[TableColumn, ...]
    lines: NDArray[np.int32] | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_columns(
        cls,
        source: str | PathLike[str],
        columns: Mapping[str, ArrayLike],
        metadata: Mapping[str, str] | None = None,
    ) -> Self:
        """Return a table of numbers under headings such as "S (mV)" or "time (us)".

        `metadata` such as {"Temperature": "4.2 K"} counts as the title lines of a text file do.
        """
        arrays = {name: np.asarray(values, dtype=float) for name, values in columns.items()}
        shapes = {values.shape for values in arrays.values()}
        if len(shapes) != 1 or len(min(shapes)) != 1:
            found = listed(f"{name!r} has {values.shape}" for name, values in arrays.items())
            raise InputError(f"{source}: columns should be lists of one length, but {found}.")
        check_size(str(source), min(shapes)[0], len(arrays))
        made = (TableColumn.in_si(split_heading(name), values) for name, values in arrays.items())
        header = {str(key): str(value) for key, value in (metadata or {}).items()}
        return cls(str(source), "", tuple(made), metadata=header)

    def __len__(self) -> int:
        return len(self.columns[0].values)

    @property
    def labels(self) -> str:
        """All column names with their SI units."""
        return listed((column.label for column in self.columns), 20)

    @property
    def headings(self) -> str:
        """All column names with the file's own units, as options should repeat them."""
        return listed((column.heading for column in self.columns), 20)

    def where(self, row: int) -> str:
        """Return the file and line of a row, for messages."""
        place = f"sample {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {place}"

    def find(self, *names: str, unit: str | None = None) -> TableColumn | None:
        """Return the column with one of the names, in any letter case; None if there is none.

        With `unit`, columns that measure something else are passed over: "T (K)" is not "t (s)".
        Several matches are refused, since taking one would be a guess.
        """
        wanted = {normalise_heading(name) for name in names}
        found = [column for column in self.columns if normalise_heading(column.name) in wanted]
        if unit is not None:
            found = [one for one in found if one.unit == unit or not conversion(one.unit)]
        if len(found) > 1:
            raise InputError(
                f"{self.source}: the columns {' and '.join(repr(one.heading) for one in found)} "
                "could mean the same thing. Rename or remove all but one; an import also takes "
                f"new headings for all columns, as {option('columns')}."
            )
        return found[0] if found else None

    def numbers(self, column: TableColumn | str, unit: str, rows: slice = slice(None)) -> Floats:
        """Return a column in the SI `unit`, with a finite number in every row, or refuse.

        `unit` is "" for a column of plain numbers.
        """
        found = self.find(column, unit=unit) if isinstance(column, str) else column
        if found is None:
            heading = f"{column} ({unit})" if unit else column
            raise InputError(f"{self.source} has no column '{heading}'; it has {self.headings}.")
        values = found.values[rows]
        usable = (values < _OVERLOAD) & (values > -_OVERLOAD)
        if not usable.all():
            row = range(len(self))[rows][int(usable.argmin())]
            held = "is empty or NaN" if np.isnan(found.values[row]) else "holds an overload"
            if found.text and found.text[row]:
                held = f"holds {found.text[row][:40]!r}, not a number"
            raise InputError(
                f"{self.where(row)}: column {found.name!r} {held}. "
                "Give the value or delete the row."
            )
        return values if found.unit == unit else values * self._factor(found, unit)

    def _factor(self, column: TableColumn, unit: str) -> float:
        remedy = f"Write its heading like '{column.name} ({unit})', with the unit of its numbers."
        if not column.unit:
            raise InputError(f"{self.source}: column {column.name!r} has no unit. {remedy}")
        try:
            return unit_factor(column.unit, unit)
        except InputError as error:
            raise InputError(f"{self.source}: column {column.name!r}: {error}. {remedy}") from None

    def with_time(self, time: Floats) -> Self:
        """Return the table with this time axis in s, in place of any that it had."""
        others = (column for column in self.columns if column.name != "time")
        return replace(self, columns=(TableColumn("time", "s", time), *others))

    def with_shared_time(self) -> Self:
        """Drop the further time axes, named "time N", of a file that has one for each channel."""
        extra = [one for one in self.columns if re.fullmatch(r"time \d+", one.name)]
        if not all(np.array_equal(one.values, self.columns[0].values, True) for one in extra):
            raise InputError(
                f"{self.source}: the channels have different time axes, so they make no table. "
                "Save those that belong together in one file."
            )
        return replace(self, columns=tuple(one for one in self.columns if one not in extra))

    def with_labelled_units(self, metadata: Mapping[str, str]) -> Self:
        """Return the table, with this header, of a file that has its units apart from the names."""
        columns = tuple(replace(column, unit_from="label") for column in self.columns)
        return replace(self, columns=columns, metadata=metadata)

    def with_warning(self, warning: str) -> Self:
        """Return the table with one more warning."""
        return replace(self, warnings=(*self.warnings, warning))

    def renamed(self, headings: str | Sequence[str]) -> Self:
        """Return the table under new headings such as "t (s), U0 (mV)", one for each column."""
        given = re.split("[,;]", headings) if isinstance(headings, str) else headings
        if len(given) != len(self.columns):
            is_wide = self.format == "headerless" and len(given) == 3 < len(self.columns)
            matrix = f", or {option('format', 'matrix')} if the first row and column are axes"
            raise InputError(
                f"{self.source} has {len(self.columns)} columns ({self.headings}), "
                f"but {len(given)} names were given. Give one for each column{matrix * is_wide}."
            )
        notes: list[str] = []
        pairs = zip(self.columns, map(split_heading, given), strict=True)
        columns = tuple(self.relabelled(column, heading, notes) for column, heading in pairs)
        return replace(self, columns=columns, warnings=(*self.warnings, *notes))

    def relabelled(self, column: TableColumn, heading: Heading, warnings: list[str]) -> TableColumn:
        """Return a column under another heading, which may supply a unit but never overrule one."""
        name, unit = heading.name or column.name, heading.unit
        if column.text is not None:
            return replace(column, name=name)
        written = column.written_unit or column.unit
        own, given = conversion(written, column.name), conversion(unit, column.name)
        if own and (not unit or given == own):
            return replace(
                column, name=TableColumn.in_si(Heading(name, column.unit), column.values).name
            )
        if own and column.unit_from == "custom":
            return TableColumn.in_si(Heading(name, unit), column.values * 10.0**-own.power)
        # Previews print a heading "I (pA)" as I in A, so that spelling still selects the column.
        if own and unit == column.unit and column.unit_from == "heading":
            warnings.append(
                f"{self.source}: column {column.name!r} is read in {written}, as the file says, "
                f"not in {unit}."
            )
            return self.relabelled(column, Heading(name), warnings)
        if own or (unit not in ("", written) and is_electrical(written)):
            remedy = f"Give the name {name!r} without a unit" if own else "Correct it in the file"
            raise InputError(
                f"{self.source} states the unit of column {column.name!r} itself: {written}, "
                f"not {unit}. {remedy}."
            )
        if written and unit not in ("", written):
            warnings.append(
                f"{self.source}: {written!r} is not a known unit, so column {column.name!r} is "
                f"read in the stated {unit}."
            )
        return TableColumn.in_si(Heading(name, unit or written), column.values)


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table past the size limit."""
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{source} has {rows:,} rows of {columns} columns; the limit is {MAX_ROWS:,} rows and "
            f"{MAX_CELLS:,} cells. Split the file, or export fewer samples."
        )
