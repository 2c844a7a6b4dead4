"""Tables that run from left to right."""

from dataclasses import replace

import numpy as np

from protocols.formats.cells import is_statistic, is_value
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import conversion, split_heading
from protocols.formats.sheet import Sheet, is_comment, split_line, title_metadata
from protocols.formats.table import Table, TableColumn, check_size
from protocols.formats.wording import listed


class Sideways(TextFormat):
    """Each row starts with a heading such as "I (pA)", and holds all its values."""

    name = "sideways"
    rank = 2

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        filled = {at: row for at, row in enumerate(sheet.rows) if not is_comment(sheet.head[at])}
        series = [at for at, row in filled.items() if sum(map(_has_digit, row[1:4])) > 1]
        labels = [sheet.rows[at][0] for at in series]
        with_units = sum(bool(conversion(split_heading(label).unit)) for label in labels)
        if not series or any(map(is_value, labels)) or not all(labels):
            return None
        is_titled = any(len(row) > 2 for at, row in filled.items() if at < series[0])
        has_more = any(row and is_value(row[0]) for row in filled.values())
        if file.format is None and (with_units < 2 or is_titled or has_more):
            return None
        columns: list[TableColumn] = []
        footer = []
        for index, line in enumerate(sheet.lines()):
            cells = split_line(line.lstrip("\ufeff"), sheet.delimiter)
            if index < series[0] or not cells or is_comment(line):
                continue
            if is_statistic(cells):
                footer.append(index + 1)
                continue
            check_size(str(sheet.path), len(cells) - 1, len(columns) + 1)
            if columns and len(cells) - 1 != len(columns[0].values):
                raise sheet.error(
                    index,
                    f"this row has {len(cells) - 1} values, and the first has "
                    f"{len(columns[0].values)}. Complete the row or delete it.",
                )
            values = np.array(sheet.numbers(index, cells[1:]))
            columns.append(TableColumn.in_si(split_heading(cells[0]), values))
        table = Table(str(sheet.path), self.name, tuple(columns))
        if footer:
            table = table.with_warning(
                f"{sheet.path}, line {listed(footer)}: left out as a footer."
            )
        return replace(table, metadata=title_metadata(sheet.head[: series[0]]))


def _has_digit(cell: str) -> bool:
    """Take a misspelled number such as "60-" for one, so that it is refused with its line."""
    return cell.lstrip("(+-\u2212.,")[:1].isdigit()
