"""The CSV files of Keysight's EasyEXPERT (B1500A and its relatives)."""

from dataclasses import replace

import numpy as np

from protocols.formats.body import Body
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import Heading, normalise_heading, split_heading
from protocols.formats.scopes import with_length
from protocols.formats.sheet import Sheet, split_line
from protocols.formats.table import Table, TableColumn

# The channels' settings list the names of their voltages and currents, which are always in SI.
_UNITS = {"Channel.VName": "V", "Channel.IName": "A"}


class EasyExpert(TextFormat):
    """Tests one after the other, in which each row starts with what it holds."""

    name = "easyexpert"
    has_parts = True

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        if sheet.find_row(lambda cells: cells[0] in ("setuptitle", "dataname")) is None:
            return None
        lines = list(sheet.lines())
        rows = [split_line(line, sheet.delimiter) or [""] for line in lines]
        kinds = [normalise_heading(row[0]) for row in rows]
        starts = [index for index, kind in enumerate(kinds) if kind == "dataname"]
        if not starts or "datavalue" not in kinds:
            return None
        tests = {str(number): f"line {at + 1}" for number, at in enumerate(starts, 1)}
        number = int(file.choose(tests, "test"))
        first, at, end = [0, *starts, len(rows)][number - 1 : number + 2]
        end = next((row for row in range(at, end) if kinds[row] == "setuptitle"), end)
        header = {}
        for row, kind in zip(rows[first:at], kinds[first:at], strict=True):
            keyed = row[1:] if kind in ("testparameter", "metadata", "analysissetup") else row
            if kind != "datavalue" and keyed[1:]:
                header[keyed[0]] = keyed[1:]
        units = {name: unit for key, unit in _UNITS.items() for name in header.get(key, ())}
        headings = [
            Heading(name, units[name]) if name in units else split_heading(name)
            for name in rows[at][1:]
        ]
        test = replace(sheet, held=lines[:end], separator=sheet.delimiter)
        table = Body(test, at + 1, headings, skip_cells=1).read(self.name)
        table = table.with_labelled_units({key: ", ".join(row) for key, row in header.items()})
        return _with_curves(table, *(header.get(f"Dimension{n}", ["0"])[0] for n in (1, 2)))


def _with_curves(table: Table, length: str, curves: str) -> Table:
    """Number the curves of a second sweep, since its values need not be among the columns."""
    if not (length.isdecimal() and curves.isdecimal() and int(length)):
        return table
    if int(curves) > 1:
        numbers = TableColumn("curve", "", np.arange(len(table), dtype=float) // int(length) + 1)
        table = replace(table, columns=(*table.columns, numbers))
    return with_length(table, int(length) * int(curves))
