"""Find the columns that options name, and read what a heading says about its column."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from protocols.errors import InputError
from protocols.formats import Table, TableColumn
from protocols.formats.cells import Notation, split_unit
from protocols.formats.headings import (
    Heading,
    conversion,
    is_time_name,
    normalise_heading,
    split_heading,
)
from protocols.formats.wording import option
from protocols.importers.options import ImportOptions
from protocols.units import parse_quantity

# These patterns are for names without letter case, spaces and punctuation.
_CHANNEL = re.compile(
    r"(.*(ch|channel|ai)|c|column|trace|wfm|ref|untitled|output|input|in)?\d+|(ch|channel|input)[a-h]|math\d*|"
    r"ampl|untitled|row|column|value"
)
_COUNTER = re.compile(
    r"(index|idx|n|no|nr|num|number|point|pt|iteration|iter|repeat|repetition|rep|row|sample|"
    r"count|counter|cycle|period|reading|sequence|item)s?(index|no|nr|num|number)?|"
    r".*(time|date|elapsed|second|clock|fractional).*|t|zeit|"
)
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str.strip,
    normalise_heading,
    # Keysight calls "1" the channel that everyone else calls "CH1".
    lambda name: normalise_heading(name).removeprefix("ch"),
)


def is_channel(name: str) -> bool:
    """Return whether a name such as "CH2" tells the instrument's socket and not the signal."""
    return _CHANNEL.fullmatch(normalise_heading(name)) is not None


def is_counter(name: str) -> bool:
    """Return whether a column only counts or times the rows, so that it is no condition."""
    return _COUNTER.fullmatch(normalise_heading(name)) is not None


def with_options(table: Table, options: ImportOptions) -> Table:
    """Return a table with the headings and the time axis that the options give it."""
    if options.columns is not None:
        table = table.renamed(options.columns)
    if options.time is not None:
        picker = Picker(table)
        time = table.numbers(picker.named(options.time, "time"), "s")
        rest = tuple(picker.unused())
        table = replace(table, columns=rest, warnings=(*table.warnings, *picker.warnings))
        table = table.with_time(time)
    if options.sample_interval is not None:
        if any(column.label == "time (s)" for column in table.columns):
            raise InputError(
                f"{table.source} has a time axis; leave out {option('sample_interval')}."
            )
        table = table.with_time(np.arange(len(table), dtype=float) * options.sample_interval)
    return table


@dataclass
class Picker:
    """Hands out a table's columns for their roles, and remembers which have one."""

    table: Table
    warnings: list[str] = field(default_factory=list)
    _used: list[TableColumn] = field(default_factory=list)

    def unused(self) -> list[TableColumn]:
        """Return the columns that have no role yet."""
        return [column for column in self.table.columns if column not in self._used]

    def take(self, column: TableColumn) -> TableColumn:
        """Note that a column has a role."""
        self._used.append(column)
        return column

    def release(self, column: TableColumn) -> None:
        """Note that a column has no role after all."""
        self._used.remove(column)

    def ignore(self, names: Iterable[str]) -> None:
        """Keep columns from having any role. Those that this file lacks do not matter."""
        for name in names:
            self._used += self._lookup(name)[1]

    def has(self, wanted: str) -> bool:
        """Return whether the user's name for a column fits any."""
        return bool(self._lookup(wanted)[1])

    def named(self, wanted: str, role: str) -> TableColumn:
        """Return the column that the user names, in the unit given with it if the file has none."""
        table, (heading, found) = self.table, self._lookup(wanted)
        if len(found) != 1:
            count = "several columns" if found else "no column"
            remedy = f" Give each its own heading with {option('columns')}." * bool(found)
            raise InputError(
                f"{table.source} has {count} {wanted!r} for the {role}; "
                f"it has {table.headings}.{remedy}"
            )
        column = table.relabelled(self.take(found[0]), heading, self.warnings)
        return replace(column, name=found[0].name)

    def usual(self, names: Iterable[str], unit: str) -> TableColumn | None:
        """Return the column without a role that has one of the usual names for this one."""
        numbers = tuple(one for one in self.unused() if one.text is None or conversion(one.unit))
        column = replace(self.table, columns=numbers).find(*names, unit=unit)
        return column and self.take(column)

    def title(self, *keys: str) -> str | None:
        """Return what a title line such as "Output electrode: D" says."""
        wanted = set(map(normalise_heading, keys))
        lines = self.table.metadata.items()
        return next((text for key, text in lines if normalise_heading(key) in wanted), None)

    def title_level(self, names: Iterable[str], unit: str) -> float | None:
        """Return the quantity of a title line such as "Temperature: 4.2 K", in the SI `unit`."""
        wanted = set(map(normalise_heading, names))
        for key, text in self.table.metadata.items():
            name, written = split_heading(key)
            if normalise_heading(name) in wanted:
                level = _quantity(f"{text} {written}".strip(), name, unit)
                if level is not None:
                    return level
        return None

    def _lookup(self, wanted: str) -> tuple[Heading, list[TableColumn]]:
        """Take the text as a name first, and then as a name with a unit."""
        name, unit = split_heading(wanted)
        headings = [Heading(wanted), Heading(name, unit), Heading(split_heading(name).name, unit)]
        for spelling in _SPELLINGS:
            for heading in headings:
                spelled = spelling(heading.name)
                found = [one for one in self.table.columns if spelling(one.name) == spelled]
                kind = conversion(heading.unit, heading.name)
                if len(found) > 1 and kind:
                    found = [one for one in found if one.unit == kind.unit] or found
                if found:
                    return heading, found
        timed = [one for one in self.table.columns if one.name == "time"]
        is_axis = is_time_name(headings[1].name) or headings[1].name in ("X", "x")
        return headings[1], timed if is_axis else []


def _quantity(text: str, name: str, unit: str) -> float | None:
    try:
        return parse_quantity(text, unit)
    except InputError:
        number, written = split_unit(text) or ("", "")
    known = conversion(written, name)
    if known is None or known.unit != unit:
        return None
    try:
        value = Notation().number(number)
    except ValueError:
        return None
    return None if value is None else float(known.apply(np.array(value)))
