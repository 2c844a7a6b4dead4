"""The CSV files of Tektronix's oscilloscopes."""

from dataclasses import replace

from protocols.formats.body import Body
from protocols.formats.cells import is_number
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import Heading, normalise_heading, split_heading
from protocols.formats.scopes import with_header
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table

_TDS_HEADER_CELLS = 3


class TektronixTDS(TextFormat):
    """A TDS or TBS export, whose header stands beside its first samples."""

    name = "tektronix-tds"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        at = sheet.find_row(lambda cells: cells[0] == "recordlength")
        if at is None or len(sheet.rows[at]) < 5 or not all(map(is_number, sheet.rows[at][3:5])):
            return None
        header = [row[:2] for row in sheet.rows[at:] if row and row[0]]
        headings = [Heading("time", "s")]
        # A saved set of channels stands side by side, each with its own header and time.
        lefts = [
            left
            for left, cell in enumerate(sheet.rows[at])
            if normalise_heading(cell) == "recordlength"
        ]
        for number, left in enumerate(lefts, 1):
            keys = {
                normalise_heading(row[left]): row[left + 1]
                for row in sheet.rows[at:]
                if row[left + 1 :]
            }
            if left:
                headings += [Heading(f"note {position}") for position in range(len(headings), left)]
                headings.append(Heading(f"time {left}", "s"))
            name = keys.get("source") or f"CH{number}"
            headings.append(Heading(name, keys.get("verticalunits", "V")))
        table = Body(sheet, at, headings, skip_cells=_TDS_HEADER_CELLS).read(self.name)
        channels = (column for column in table.columns if not column.name.startswith("note "))
        return with_header(replace(table, columns=tuple(channels)).with_shared_time(), header)


class Tektronix(TextFormat):
    """An MDO, MSO or DPO export: keys and values, then a row that starts with "TIME"."""

    name = "tektronix"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        keys = ("waveformtype", "sampleinterval", "recordlength")
        first = sheet.find_row(lambda cells: cells[0] in keys)
        at = None if first is None else sheet.find_row(lambda cells: cells[0] == "time", first)
        if at is None or any(split_heading(name).unit for name in sheet.rows[at]):
            return None
        names, header = sheet.rows[at], [row for row in sheet.rows[:at] if row]
        units = next((row for row in header if normalise_heading(row[0]) == "verticalunits"), [])
        headings = [Heading("time", "s")]
        for position, name in enumerate(names[1:], 1):
            if normalise_heading(name) == "time":
                headings.append(Heading(f"time {position}", "s"))
            else:
                stated = "".join(units[position : position + 1])
                headings.append(
                    Heading(name, stated) if name else Heading(f"column {position + 1}")
                )
        return with_header(Body(sheet, at + 1, headings).read(self.name).with_shared_time(), header)
