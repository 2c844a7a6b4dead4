"""Any other table in text."""

from protocols.formats.format import DataFile, TextFormat
from protocols.formats.plain import read_plain
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table


class Plain(TextFormat):
    """Titles, names, perhaps units, and data; or data alone. It takes what no other format does."""

    name = "table"
    rank = 3

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table:
        return read_plain(sheet)
