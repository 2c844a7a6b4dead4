"""The results files of PyMeasure."""

import re
from dataclasses import replace

from protocols.formats.format import DataFile, TextFormat
from protocols.formats.plain import read_plain
from protocols.formats.sheet import Sheet, is_comment
from protocols.formats.table import Table

_PARAMETER = re.compile(r"#\s+(.+?): ?(.*)")
_ESCAPE = re.compile(r"\\(?:x[0-9a-f]{2}|u[0-9a-f]{4}|[\\nrt])")


class PyMeasure(TextFormat):
    """A table below the parameters of a procedure, which are kept as metadata."""

    name = "pymeasure"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        first = sheet.find_row(lambda cells: cells[0].startswith("procedure"))
        at = None if first is None else sheet.find_row(lambda cells: cells == ["data"], first)
        if at is None or not is_comment(sheet.head[at]):
            return None
        table = replace(read_plain(sheet), format=self.name)
        matches = (_PARAMETER.fullmatch(line.strip('",;')) for line in sheet.head[:at])
        return replace(table, metadata={one[1]: _unescaped(one[2]) for one in matches if one})


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: match[0].encode().decode("unicode_escape"), text).strip()
