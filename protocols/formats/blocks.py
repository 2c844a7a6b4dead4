"""Lines such as "# Vg = 0.2 V" that head the blocks of a table, as in many hand-made maps."""

import numpy as np

from protocols.errors import InputError
from protocols.formats.cells import AmbiguousNumberError, Notation, is_number, split_unit
from protocols.formats.headings import Heading, is_time_name, split_heading
from protocols.formats.sheet import Sheet, title_metadata
from protocols.formats.table import TableColumn


class Blocks:
    """Follows what titles and later lines state, to make columns of the quantities that change."""

    def __init__(self, titles: list[str], notation: Notation) -> None:
        self._notation = notation
        self._stated: dict[str, dict[int, tuple[str, str]]] = {}
        for line in titles:
            self.note(line, 0)

    def note(self, line: str, row: int) -> bool:
        """Take in what a line states from this row on; False if it states no quantity."""
        found = False
        # One line may state several, as in "# Vg = 1 V, T = 4 K".
        parts = line.replace("; ", ", ").split(", ") if line.count("=") > 1 else [line]
        for key, text in title_metadata(parts).items():
            name, unit = split_heading(key)
            quantity = (text, unit) if is_number(text) else split_unit(text)
            # When a block was taken is no condition, but "T" may be its temperature.
            if quantity and (name.upper() == "T" or not is_time_name(name)):
                self._stated.setdefault(name, {})[row] = quantity
                found = True
        return found

    def columns(self, rows: int, sheet: Sheet) -> list[TableColumn]:
        """Return a column of each quantity that changes; it is empty above its first line."""
        columns = []
        for name, stated in self._stated.items():
            within = {row: quantity for row, quantity in stated.items() if row < rows}
            if len(set(within.values())) < 2:
                continue
            try:
                levels = [
                    TableColumn.in_si(
                        Heading(name, unit), np.array([self._notation.number(number)])
                    )
                    for number, unit in within.values()
                ]
            except AmbiguousNumberError as error:
                raise InputError(f"{sheet.path}: where a line states {name!r}, {error}") from None
            if len({level.unit for level in levels}) > 1:
                raise InputError(
                    f"{sheet.path}: the lines that state {name!r} differ in their units."
                )
            if levels[0].name == "time":
                continue
            values = np.concatenate([[np.nan], *(level.values for level in levels)])
            lengths = np.diff([0, *within, rows])
            columns.append(TableColumn(name, levels[0].unit, np.repeat(values, lengths)))
        return columns
