"""Read the rows below a header, so that each one is either kept, reported or refused."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from protocols.errors import InputError
from protocols.formats.blocks import Blocks
from protocols.formats.cells import (
    AmbiguousNumberError,
    Notation,
    is_missing,
    is_statistic,
    is_value,
    split_unit,
)
from protocols.formats.headings import (
    FILE_NAMES,
    Heading,
    conversion,
    heading_with,
    normalise_heading,
)
from protocols.formats.sheet import SPACES, Sheet, is_comment, split_line
from protocols.formats.table import Table, TableColumn, check_size
from protocols.formats.wording import listed

_REMARKS = frozenset(("comment", "comments", "note", "notes", "remark", "remarks"))
_NAMES = _REMARKS | FILE_NAMES | {"name", "sample", "drive", "output", "columns"}
_VALUES = ("value", "reading")
_UNITS = ("unit", "units")
_ROWS_THAT_SHOW_A_FORMAT = 5
_MAX_ASIDES = 200_000


class Aside(NamedTuple):
    """A line among the data that is not data: its index, the rows before it, and its cells."""

    line: int
    row: int
    cells: list[str]


@dataclass
class Body:
    """The reader of the rows from line index `start` on.

    Attributes
    ----------
    skip_cells
        How many cells at the start of each row belong to the header instead.
    is_header
        Tells the rows of a repeated header from data; they are gathered in `headers`.
    is_ragged
        Whether the program leaves out the empty cells at the end of a row.
    """

    sheet: Sheet
    start: int
    headings: Sequence[Heading]
    skip_cells: int = 0
    is_header: Callable[[list[str]], bool] = lambda cells: False
    notation: Notation | None = None
    is_ragged: bool = False
    headers: list[Aside] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        capacity = self.sheet.count_lines() + 1
        check_size(str(self.sheet.path), capacity - 1 - self.start, len(self.headings))
        self._notation = self.notation or self.sheet.notation
        self._values = np.empty((len(self.headings), capacity))
        self._lines = np.empty(capacity, dtype=np.int32)
        self._count = 0
        self._blocks = Blocks(self.sheet.head[: self.start], self._notation)
        self._words: list[dict[int, str]] = [{} for _ in self.headings]
        self._asides: list[Aside] = []
        self._comments: list[int] = []
        self._short: dict[int, int] = {}
        self._statistics: dict[int, list[str]] = {}
        self._warnings: list[str] = []

    def read(self, format_name: str) -> Table:
        """Return the table of all rows."""
        index, tail = self.start, [""]
        for lines in self.sheet.chunks(self.start):
            self.sheet.refuse_long(lines)
            if not self._add_regular(lines, index):
                for offset, line in enumerate(lines):
                    self._add_line(line, index + offset)
            index += len(lines)
            tail = (tail + lines[-20:])[-20:]
        self._set_statistics_aside()
        if not self._count:
            raise InputError(f"{self.sheet.path} has no rows of data below its header.")
        self._check_asides()
        self._check_last_line(tail, index - 1)
        columns = [self._column(position) for position in range(len(self.headings))]
        if not self.is_ragged:
            self._check_short_rows(columns)
        columns = self._with_unit_columns(columns)
        for column in self._blocks.columns(self._count, self.sheet):
            if all(
                normalise_heading(one.name) != normalise_heading(column.name) for one in columns
            ):
                columns.append(column)
                self._warnings.append(
                    f"{self.sheet.path}: each line that states {column.name!r} is taken to hold "
                    "for the rows below it."
                )
        return Table(
            str(self.sheet.path),
            format_name,
            tuple(columns),
            self._lines[: self._count],
            warnings=tuple(self._warnings),
        )

    def _add_regular(self, lines: list[str], index: int) -> bool:
        """Read a chunk of nothing but numbers in one go; False if it needs a closer look."""
        delimiter, text = self.sheet.delimiter, "".join(lines)
        if self._notation.mark == ",":
            if "." in text or delimiter == ",":
                return False
            text = text.replace(",", ".")
        filled = np.arange(len(lines))
        if "\n" in lines:
            filled = filled[[line != "\n" for line in lines]]
        if not text.strip(f"\n\t {delimiter}"):
            return False
        text, leading = _without_margins(text, lines[filled[0]], len(filled), delimiter)
        try:
            block = np.loadtxt(
                text.split("\n"),
                delimiter=None if delimiter == SPACES else delimiter,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return False
        first = leading - self.skip_cells
        last = first + block.shape[1]
        if len(block) != len(filled) or first < 0 or last > len(self.headings):
            return False
        rows = self._new_rows(len(block))
        self._values[:, rows] = np.nan
        self._values[first:last, rows] = block.T
        self._lines[rows] = filled + index + 1
        self._note_width(lines[filled[0]], last, index + int(filled[0]))
        return True

    def _new_rows(self, count: int) -> slice:
        self._count += count
        if self._count > self._lines.size:
            # Mixed line ends, or a file that is still growing, defeat the count of lines.
            check_size(str(self.sheet.path), self._count, len(self.headings))
            self._values = np.pad(self._values, ((0, 0), (0, self._count)))
            self._lines = np.pad(self._lines, (0, self._count))
        return slice(self._count - count, self._count)

    def _add_line(self, line: str, index: int) -> None:
        cells = split_line(line, self.sheet.delimiter)[self.skip_cells :]
        if not cells:
            return
        if self.is_header(cells):
            self.headers.append(Aside(index, self._count, cells))
        elif is_comment(line):
            self._blocks.note(line, self._count)
            self._comments.append(index)
        elif len(cells) == 1 and "=" in line and self._blocks.note(line, self._count):
            self._comments.append(index)
        elif self._is_data(cells):
            self._add_row(cells, index)
            if is_statistic(cells):
                self._statistics[self._count - 1] = cells
            else:
                self._note_width(line, len(cells), index)
        else:
            self._asides.append(Aside(index, self._count, cells))
            if len(self._asides) > _MAX_ASIDES:
                raise self._not_data(self._asides[0])

    def _set_statistics_aside(self) -> None:
        """Take rows such as "Mean" off the end, where they are a footer and no readings."""
        while cells := self._statistics.get(self._count - 1):
            self._count -= 1
            self._asides.append(Aside(int(self._lines[self._count]) - 1, self._count, cells))
            for words in self._words:
                words.pop(self._count, None)

    def _is_data(self, cells: list[str]) -> bool:
        if len(self.headings) > 1 and self.sheet.delimiter == SPACES:
            return any(map(is_value, cells[:2])) or all(map(is_missing, cells))
        lists_files = any(normalise_heading(name) in FILE_NAMES for name, _ in self.headings)
        return any(map(is_value, cells)) or all(map(is_missing, cells)) or lists_files

    def _add_row(self, cells: list[str], index: int) -> None:
        if len(cells) > len(self.headings):
            raise self.sheet.error(
                index,
                f"this row has {len(cells)} cells, but the table has {len(self.headings)} columns. "
                "If a comma marks decimals or thousands, save with semicolons between the cells.",
            )
        row = self._new_rows(1).start
        self._lines[row] = index + 1
        self._values[:, row] = np.nan
        for position, cell in enumerate(cells):
            value = self._number(cell, index)
            if value is None:
                self._words[position][row] = cell
            else:
                self._values[position, row] = value

    def _number(self, cell: str, index: int) -> float | None:
        try:
            return self._notation.number(cell)
        except AmbiguousNumberError as error:
            raise self.sheet.error(index, str(error)) from None

    def _note_width(self, line: str, filled: int, index: int) -> None:
        if filled < len(self.headings):
            delimiter = self.sheet.delimiter
            marked = 0 if delimiter == SPACES else line.count(delimiter) + 1 - self.skip_cells
            self._short.setdefault(max(filled, marked), index)

    def _check_short_rows(self, columns: list[TableColumn]) -> None:
        for width, index in self._short.items():
            if any(column.text is None for column in columns[width:]):
                raise self.sheet.error(
                    index,
                    f"this row has {width} of the table's {len(columns)} cells, so it is cut off "
                    "or a value is missing. Complete the row or delete it.",
                )

    def _not_data(self, aside: Aside) -> InputError:
        return self.sheet.error(
            aside.line,
            f"{' '.join(aside.cells)[:60]!r} is not a row of numbers. Delete the line or start it "
            "with '#'; a second table needs a file of its own.",
        )

    def _check_asides(self) -> None:
        header = [row for row in self.sheet.rows[: self.start] if row]
        footer = []
        for aside in self._asides:
            if aside.row >= self._count:
                footer.append(aside.line)
            elif aside.row == 0 or aside.cells in header:
                self._comments.append(aside.line)
            else:
                raise self._not_data(aside)
        for indices, kind in ((self._comments, "comments or headings"), (footer, "a footer")):
            if indices:
                lines = listed(index + 1 for index in sorted(indices))
                self._warnings.append(f"{self.sheet.path}, line {lines}: left out as {kind}.")

    def _check_last_line(self, tail: list[str], index: int) -> None:
        """Notice a last number that stops short of the format of those above it."""
        if tail[-1].endswith("\n") or self._lines[self._count - 1] != index + 1:
            return
        rows = [split_line(line, self.sheet.delimiter) for line in tail]
        *above, last = [_ending(row[-1]) for row in rows if row and is_value(row[-1])] or [""]
        if len(above) < _ROWS_THAT_SHOW_A_FORMAT or len(set(above)) > 1 or last == above[0]:
            return
        if above[0].startswith(last):
            cause = f"the file seems cut off in the middle of the number {rows[-1][-1]!r}."
            if "e" in above[0]:
                raise self.sheet.error(index, f"{cause} Complete the row or delete it.")
            self._warnings.append(str(self.sheet.error(index, cause)))

    def _column(self, position: int) -> TableColumn:
        heading, words = self.headings[position], self._words[position]
        values = self._values[position, : self._count]
        numbers = int(np.count_nonzero(~np.isnan(values)))
        if words and all(map(split_unit, words.values())) and (heading.unit or not numbers):
            return self._with_cell_units(TableColumn.in_si(heading, values), words)
        name = normalise_heading(heading.name)
        is_text = name.rstrip("0123456789") in _REMARKS or (
            words and not heading.unit and name in _NAMES
        )
        if is_text or (len(words) > numbers and not conversion(heading.unit)):
            text = ("" if math.isnan(value) else f"{value:.15g}" for value in values)
            cells = tuple(words.get(row, cell) for row, cell in enumerate(text))
            return TableColumn(heading.name, heading.unit, values, cells)
        for row, cell in words.items():
            raise self._bad_cell(row, cell, heading.name, "is not a plain number")
        return TableColumn.in_si(heading, values)

    def _with_cell_units(self, column: TableColumn, words: dict[int, str]) -> TableColumn:
        unit = column.unit
        for row, cell in words.items():
            number, written = split_unit(cell) or ("", "")
            known = conversion(written, column.name)
            if known is None or known.unit != (unit := unit or known.unit):
                raise self._bad_cell(row, cell, column.name, f"cannot be converted to {unit}")
            column.values[row] = known.apply(np.array(self._number(number, self._lines[row] - 1)))
        return TableColumn.in_si(Heading(column.name, unit), column.values)

    def _with_unit_columns(self, columns: list[TableColumn]) -> list[TableColumn]:
        """Apply a column "Unit" to the numbers on its left, as Keithley's buffers need."""
        kept = columns[:1]
        for column, right in zip(columns[1:], [*columns[2:], columns[0]], strict=False):
            left = kept[-1]
            own, other = (normalise_heading(one.name) in _VALUES for one in (left, right))
            is_for_left = left.text is None and (own or not other)
            if not column.text or not is_for_left or normalise_heading(column.name) not in _UNITS:
                kept.append(column)
                continue
            readings = [conversion(cell, left.name) for cell in column.text]
            if not any(readings):
                kept.append(column)
                continue
            kinds = [reading and reading.unit for reading in readings]
            if (row := next((at for at, kind in enumerate(kinds) if kind != kinds[0]), 0)) > 0:
                raise self._bad_cell(row, column.text[row], column.name, "differs from those above")
            for cell in set(column.text):
                try:
                    heading_with(left.heading, cell)
                except InputError as error:
                    raise self.sheet.error(self.start, str(error)) from None
            if not conversion(left.unit):
                values, cells = left.values.copy(), np.array(column.text)
                for cell in set(column.text):
                    part = TableColumn.in_si(Heading(left.name, cell), values[cells == cell])
                    values[cells == cell] = part.values
                kept[-1] = replace(part, values=values, unit_from="label")
        return kept

    def _bad_cell(self, row: int, cell: str, name: str, fault: str) -> InputError:
        return self.sheet.error(
            self._lines[row] - 1,
            f"{cell[:40]!r} in column {name!r} {fault}. Correct the cell or delete the row.",
        )


def _without_margins(text: str, first: str, rows: int, delimiter: str) -> tuple[str, int]:
    """Cut the empty cells that start and end every row; also return how many start it."""
    if delimiter == SPACES:
        return text, 0
    first = first.rstrip("\n")
    leading = len(first) - len(first.lstrip(delimiter))
    before = "\n" + delimiter * leading
    after = first[len(first.rstrip(delimiter)) :] + "\n"
    text = f"\n{text}\n"
    if text.count(before) < rows or text.count(after) < rows:
        return "?", 0
    return text.replace(before, "\n").replace(after, "\n"), leading


def _ending(number: str) -> str:
    """Return the pattern of a number's decimals and exponent, such as ".000e+00"."""
    return re.sub(r"\d", "0", number.lstrip("+-0123456789").lower()).replace("-", "+")
