"""The data files of Quantum Design's cryostats (PPMS, DynaCool, MPMS)."""

from dataclasses import replace

import numpy as np

from protocols.formats.body import Body
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.plain import headings_of
from protocols.formats.sheet import Sheet, title_metadata
from protocols.formats.table import Table


class QuantumDesign(TextFormat):
    """Sections "[Header]" and "[Data]". Rows end after the last column that is in use."""

    name = "quantum-design"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        first = sheet.find_row(lambda cells: cells == ["header"])
        data = None if first is None else sheet.find_row(lambda cells: cells == ["data"], first)
        if data is None or not sheet.rows[data][0].startswith("["):
            return None
        at = sheet.next_filled(data)
        if not sheet.find_row(lambda cells: any(one.startswith("timestamp") for one in cells), at):
            return None
        headings = headings_of(sheet, at, sheet.rows[at], [])
        table = Body(sheet, at + 1, headings, is_ragged=True).read(self.name)
        used = (
            one for one in table.columns if any(one.text or ()) or not np.isnan(one.values).all()
        )
        return replace(table, columns=tuple(used), metadata=title_metadata(sheet.head[:data]))
