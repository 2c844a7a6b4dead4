"""The CSV files of Keysight's oscilloscopes."""

from protocols.formats.format import DataFile, TextFormat
from protocols.formats.scopes import names_and_units
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table


class Keysight(TextFormat):
    """An InfiniiVision export, whose columns are named by channel number."""

    name = "keysight"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        at = sheet.find_row(lambda cells: cells[0] == "xaxis")
        return None if at is None else names_and_units(sheet, at, self.name)
