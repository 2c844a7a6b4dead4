"""The text files of QCoDeS's legacy loops."""

import math
import re

from protocols.formats.body import Body
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import conversion, split_heading
from protocols.formats.plain import headings_of
from protocols.formats.scopes import with_length
from protocols.formats.sheet import Sheet, is_comment
from protocols.formats.table import Table


class QCoDeSText(TextFormat):
    """Comment rows of names, of quoted labels that may end in a unit, and of loop sizes."""

    name = "qcodes"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        comments = [at for at, line in enumerate(sheet.head) if is_comment(line)][:3]
        if len(comments) < 3:
            return None
        names, _, sizes = (re.findall(r"[^\s#,;\"]+", sheet.head[at]) for at in comments)
        if not 0 < len(sizes) < len(names) or not all(size.isdecimal() for size in sizes):
            return None
        line = sheet.head[comments[1]]
        labels = [cell.strip('#" ') for cell in re.split(r'\t|"\s*[,; ]\s*"', line.strip())]
        if len(labels) != len(names):
            if '"' not in line:
                return None
            labels = re.findall(r'"+([^"]*[^",;\s])"+', line)
        units = [split_heading(label).unit for label in labels if len(labels) == len(names)]
        known = [unit if conversion(unit) else "" for unit in units]
        headings = headings_of(sheet, comments[1], names, known)
        table = Body(sheet, comments[2] + 1, headings).read(self.name)
        table = table.with_labelled_units({"Loop sizes": " x ".join(sizes)})
        return with_length(table, math.prod(map(int, sizes)))
