"""The CSV files of Rigol's oscilloscopes."""

import re
from dataclasses import replace

import numpy as np

from protocols.formats.body import Body
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import Heading, normalise_heading, split_heading
from protocols.formats.scopes import channel_headings, names_and_units
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table, TableColumn

_CHANNEL = re.compile(r"(ch\d|math\d?|d\d+)v?")


class Rigol(TextFormat):
    """Channels after a column of times, after a column that counts the samples, or alone."""

    name = "rigol"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        at = sheet.find_row(lambda cells: len(cells) > 2 and cells[-2:] == ["start", "increment"])
        if at is not None:
            return self._counted(sheet, at)
        at = sheet.find_row(lambda cells: cells[0] in ("x", "") and len(cells) > 1)
        if at is None or not any(sheet.rows[at + 1 :]):
            return None
        if normalise_heading(sheet.rows[sheet.next_filled(at)][0]) == "second":
            return names_and_units(sheet, at, self.name)
        first, *names = map(normalise_heading, sheet.rows[at])
        headings = [split_heading(name) for name in sheet.rows[at][1:]]
        if first != "x" or not all(map(_CHANNEL.fullmatch, names)) or not headings[0].unit:
            return None
        table = Body(sheet, at + 1, [Heading("X"), *headings]).read(self.name)
        moments = table.columns[0].values
        # Whole numbers count the samples, and say nothing of the time between them.
        if np.array_equal(moments, np.round(moments)):
            return table
        time = TableColumn("time", "s", moments, unit_from="custom")
        return replace(table, columns=(time, *table.columns[1:]))

    def _counted(self, sheet: Sheet, at: int) -> Table:
        below, count = sheet.next_filled(at), len(sheet.rows[at]) - 2
        start = sheet.header_number(below, count, "start time")
        step = sheet.header_number(below, count + 1, "time increment")
        headings = channel_headings(sheet.rows[at][:count], sheet.rows[below][:count])
        if normalise_heading(headings[0].name) not in ("x", ""):
            table = Body(sheet, below + 1, headings).read(self.name)
            return table.with_time(start + step * np.arange(len(table)))
        table = Body(sheet, below + 1, [Heading("time"), *headings[1:]]).read(self.name)
        return table.with_time(start + step * table.columns[0].values)
