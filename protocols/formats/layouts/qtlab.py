"""The data files of QTLab and its descendants, such as qkit."""

import re

from protocols.formats.body import Body
from protocols.formats.cells import is_value
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.plain import headings_of
from protocols.formats.sheet import Sheet, is_comment, title_metadata
from protocols.formats.table import Table

_COLUMN = re.compile(r"column\s+\d+\s*:?", re.IGNORECASE)
_PROPERTY = re.compile(r"(name|units?)\s*:\s*(.*)", re.IGNORECASE)


class QTLab(TextFormat):
    """A block of comments for each column, "# Column 1:" with "name: ...", and then bare data."""

    name = "qtlab"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        blocks: dict[int, dict[str, str]] = {}
        for index, line in enumerate(sheet.head):
            text = line.strip('#,;" \t')
            if text and not is_comment(line):
                if blocks and any(map(is_value, sheet.rows[index])):
                    break
            elif _COLUMN.fullmatch(text):
                blocks[index] = {}
            elif blocks and (match := _PROPERTY.fullmatch(text)):
                blocks[max(blocks)][match[1].casefold().removesuffix("s")] = match[2]
        if not any("name" in block for block in blocks.values()):
            return None
        names, units = ([one.get(key, "") for one in blocks.values()] for key in ("name", "unit"))
        table = Body(sheet, index, headings_of(sheet, min(blocks), names, units)).read(self.name)
        return table.with_labelled_units(title_metadata(sheet.head[: min(blocks)]))
