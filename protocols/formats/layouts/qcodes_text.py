"""The text files of QCoDeS's legacy loops."""

import math
import re

from protocols.formats.body import Body
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import conversion, is_electrical, split_heading
from protocols.formats.plain import headings_of
from protocols.formats.scopes import with_length
from protocols.formats.sheet import Sheet, is_comment, split_line, title_metadata
from protocols.formats.table import Table


class QCoDeSText(TextFormat):
    """Comment rows of names, of quoted labels that may end in a unit, and of loop sizes."""

    name = "qcodes"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        comments = [at for at, line in enumerate(sheet.head[:100]) if is_comment(line)]
        for rows in zip(comments, comments[1:], comments[2:], strict=False):
            names, _, sizes = (re.findall(r"[^\s#,;\"]+", sheet.head[at]) for at in rows)
            if not 0 < len(sizes) < len(names) or not all(size.isdecimal() for size in sizes):
                continue
            labels = _labels(sheet, rows[1])
            if len(labels) != len(names) and '"' not in sheet.head[rows[1]]:
                continue
            units = [split_heading(label).unit for label in labels if len(labels) == len(names)]
            known = [unit if conversion(unit) or is_electrical(unit) else "" for unit in units]
            table = Body(sheet, rows[2] + 1, headings_of(sheet, rows[1], names, known))
            header = title_metadata(sheet.head[: rows[0]]) | {"Loop sizes": " x ".join(sizes)}
            labelled = table.read(self.name).with_labelled_units(header)
            return with_length(labelled, math.prod(map(int, sizes)))
        return None


def _labels(sheet: Sheet, at: int) -> list[str]:
    """Return the labels of a comment row, also after a spreadsheet has quoted it anew."""
    line = sheet.head[at].strip()
    cells = split_line(line.lstrip("# "), "\t" if "\t" in line else sheet.delimiter)
    return [cell.strip('#" ') for cell in cells]
