"""The CSV files of the sweeper in Zurich Instruments' LabOne."""

import numpy as np

from protocols.arrays import Floats
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.grids import without_unmeasured
from protocols.formats.headings import split_heading
from protocols.formats.sheet import Sheet, is_comment, split_line
from protocols.formats.table import Table, TableColumn, check_size
from protocols.formats.wording import listed

_KEYS = ["chunk", "timestamp", "size", "fieldname"]


class LabOne(TextFormat):
    """One row for each field of each sweep ("chunk"), with its values side by side."""

    name = "labone"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        at = sheet.find_row(lambda cells: cells[: len(_KEYS)] == _KEYS)
        if at is None:
            return None
        source, sweeps = str(sheet.path), _sweeps(sheet, at)
        lengths = [max(map(len, fields.values())) for fields in sweeps]
        names = list(dict.fromkeys(name for fields in sweeps for name in fields))
        whole = [name for name in names if [len(one.get(name, ())) for one in sweeps] == lengths]
        check_size(source, sum(lengths), len(whole))
        columns = [
            TableColumn.in_si(split_heading(name), np.concatenate([one[name] for one in sweeps]))
            for name in whole
        ]
        readings = [column for column in columns if column.name in ("x", "y", "r", "value")]
        if len(sweeps) > 1:
            columns.append(
                TableColumn("chunk", "", np.repeat(np.arange(len(sweeps)) * 1.0, lengths))
            )
        table = Table(source, self.name, tuple(columns))
        if partial := [name for name in names if name not in whole]:
            table = table.with_warning(
                f"{source}: {listed(partial)} left out, for want of a value at each point."
            )
        return without_unmeasured(table, readings)


def _sweeps(sheet: Sheet, at: int) -> list[dict[str, Floats]]:
    sweeps: dict[str, dict[str, Floats]] = {}
    for index, line in enumerate(sheet.lines()):
        cells = split_line(line, sheet.delimiter)
        if index <= at or not cells or is_comment(line):
            continue
        if len(cells) <= len(_KEYS):
            raise sheet.error(index, "this row holds no values, so it is cut off. Export it again.")
        chunk, _, size, name, *values = cells
        (_, stated), numbers = (
            sheet.numbers(index, [chunk, size]),
            np.array(sheet.numbers(index, values)),
        )
        if not 0 < stated <= len(numbers) or not np.isnan(numbers[int(stated) :]).all():
            raise sheet.error(
                index,
                f"{name!r} has {len(numbers)} values, but its size is {size}. Export it again.",
            )
        if name in sweeps.setdefault(chunk, {}):
            raise sheet.error(index, f"{name!r} comes twice in chunk {chunk}. Export it again.")
        sweeps[chunk][name] = numbers[: int(stated)]
    if not sweeps:
        raise sheet.error(at, "the file ends here, before any data. Export it again.")
    return list(sweeps.values())
