"""The CSV files of Siglent's oscilloscopes."""

from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import normalise_heading
from protocols.formats.scopes import names_and_units, with_header
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table


class Siglent(TextFormat):
    """An SDS export. Its times are in seconds, whatever "Horizontal Units" says."""

    name = "siglent"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        at = sheet.find_row(lambda cells: cells[0] == "source")
        if at is None or normalise_heading(sheet.rows[sheet.next_filled(at)][0]) != "second":
            return None
        return with_header(names_and_units(sheet, at, self.name), sheet.rows[:at])
