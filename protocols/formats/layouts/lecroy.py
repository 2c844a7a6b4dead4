"""The CSV files of LeCroy's oscilloscopes."""

from dataclasses import replace

from protocols.formats.body import Body
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import Heading, normalise_heading
from protocols.formats.scopes import with_length
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table


class LeCroy(TextFormat):
    """A LeCroy export; the time starts again in each of its segments."""

    name = "lecroy"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        model_at = sheet.find_row(
            lambda cells: cells[0].startswith("lecroy") and "waveform" in cells
        )
        if model_at is None:
            return None
        sizes_at = sheet.next_filled(model_at)
        segments = sheet.header_number(sizes_at, 1, "number of segments")
        size = sheet.header_number(sizes_at, 3, "segment size")
        # One header line for each segment may reach past the lines that the sheet holds.
        lines = enumerate(sheet.lines())
        at = next((index for index, line in lines if normalise_heading(line) == "timeampl"), None)
        if at is None:
            raise sheet.error(sizes_at, "no row 'Time,Ampl' follows this header. Export it again.")
        table = Body(sheet, at + 1, [Heading("time", "s"), Heading("Ampl", "V")]).read(self.name)
        metadata = {"Model": sheet.rows[model_at][0], "Segments": f"{segments:.0f}"}
        return with_length(replace(table, metadata=metadata), segments * size)
