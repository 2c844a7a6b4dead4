"""Maps as a matrix, with one axis in the first column and the other in the first row."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from protocols.errors import InputError
from protocols.formats.body import Body
from protocols.formats.cells import is_missing, is_value, split_unit
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.grids import without_unmeasured
from protocols.formats.headings import Heading, conversion, split_heading
from protocols.formats.sheet import SPACES, Sheet, is_comment, title_metadata
from protocols.formats.table import Table, TableColumn

# A heading such as "Vg = 0.1 V" or "I (pA) @ Vg=0.1V".
_SETTING = re.compile(r"(?:(?P<value>.+?)\s*(?:@|\bat\b)\s*)?(?P<name>[^=@]+?)\s*=\s*(?P<level>.+)")
# Between the two names in a corner such as "Vsd (mV) \ Vg (V)".
_DIVIDER = re.compile(r"\s*\\\s*|(?<=[)\]])\s*/\s*")


class Matrix(TextFormat):
    """A matrix, unrolled into the columns "row", "column" and "value" unless it names them."""

    name = "matrix"
    rank = 2

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        filled = [at for at, row in enumerate(sheet.rows) if row and not is_comment(sheet.head[at])]
        is_asked = file.format is not None
        for at, below in pairwise(filled):
            top, first = sheet.rows[at], sheet.rows[below]
            # Spaces cannot show an empty corner, and some programs write none.
            may_lack_corner = is_asked or sheet.delimiter == SPACES
            if may_lack_corner and len(top) == len(first) - 1 and is_value(top[0]):
                top = ["", *top]
            has_axis = len(top) > 2 and all(is_value(_level(cell)) for cell in top[1:])
            has_rows = len(first) <= len(top) and any(map(is_value, first[:2]))
            if has_axis and has_rows and (is_asked or _is_matrix(sheet, at, top)):
                return self._unrolled(sheet, at, top, _axis(sheet, at, top[1:]))
            if is_value(top[0]) or (has_axis and has_rows):
                break
        return None

    def _unrolled(self, sheet: Sheet, at: int, top: list[str], axis: TableColumn) -> Table:
        corner = [] if is_missing(top[0]) or is_value(top[0]) else _DIVIDER.split(top[0])
        if corner[1:]:
            named = split_heading(corner[1])
            axis = Table(str(sheet.path), self.name, (axis,)).relabelled(axis, named, [])
        down = split_heading(corner[0]) if corner else Heading("row")
        value = _value_heading(sheet, at, top)
        cells = [Heading(f"column {place}", value.unit) for place in range(2, len(top) + 1)]
        wide = Body(sheet, at + 1, [down, *cells], is_ragged=True).read(self.name)
        rows, *parts = wide.columns
        for column in wide.columns:
            if column.text is not None:
                wide.numbers(column, "")
        if len({part.unit for part in parts}) > 1:
            raise sheet.error(at, "the cells of this matrix differ in their units. Give them one.")
        flat = np.column_stack([part.values for part in parts]).ravel()
        columns = (
            replace(rows, values=np.repeat(rows.values, len(parts))),
            replace(axis, values=np.tile(axis.values, len(wide))),
            replace(parts[0], name=value.name, values=flat),
        )
        lines = None if wide.lines is None else np.repeat(wide.lines, len(parts))
        metadata = title_metadata(sheet.head[:at])
        metadata["Matrix"] = f"{len(wide)} rows by {len(parts)} columns"
        table = replace(wide, columns=columns, lines=lines, metadata=metadata)
        return without_unmeasured(table, columns[2:])


def _level(cell: str) -> str:
    return match["level"] if (match := _SETTING.fullmatch(cell)) else cell


def _axis(sheet: Sheet, at: int, cells: list[str]) -> TableColumn:
    """Return the axis that the first row holds, in SI units if its cells have units."""
    names = {match["name"] if (match := _SETTING.fullmatch(cell)) else "column" for cell in cells}
    heading = split_heading(min(names))
    levels = [split_unit(_level(cell)) or (_level(cell), heading.unit) for cell in cells]
    numbers = sheet.numbers(at, [number for number, _ in levels])
    parts = [
        TableColumn.in_si(Heading(heading.name, unit), np.array([number]))
        for number, (_, unit) in zip(numbers, levels, strict=True)
    ]
    if len(names) > 1 or len({part.unit for part in parts}) > 1:
        raise sheet.error(
            at, "these headings are not the values of one quantity. Name the columns."
        )
    return replace(parts[0], values=np.concatenate([part.values for part in parts]))


def _is_matrix(sheet: Sheet, at: int, top: list[str]) -> bool:
    """Tell an axis from a first row of data, and from channels or columns that are numbered."""
    has_names = any(len(row) >= len(top) for row in sheet.rows[:at])
    has_margin = not any(row and is_value(row[0]) for row in sheet.rows[at + 1 :])
    if is_value(top[0]) or has_names or has_margin:
        return False
    try:
        axis = _axis(sheet, at, top[1:])
    except InputError:
        return False
    steps = np.diff(axis.values)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    if axis.unit or axis.name != "column" or _DIVIDER.search(top[0]):
        return True
    is_numbered = axis.values[0] in (0, 1) and bool(np.all(steps == 1))
    return not is_numbered and (is_missing(top[0]) or split_heading(top[0]).unit != "")


def _value_heading(sheet: Sheet, at: int, top: list[str]) -> Heading:
    """Return what the cells hold, if the headings or a title such as "I (pA)" say so."""
    setting = _SETTING.fullmatch(top[1])
    titles = [row[0].lstrip("#% ") for row in sheet.rows[:at] if len(row) == 1]
    for text in [setting["value"] or "" if setting else "", *reversed(titles)]:
        heading = split_heading(text)
        if conversion(heading.unit) and not any(map(str.isdigit, heading.name.split()[-1:])):
            return heading
    return Heading("value")
