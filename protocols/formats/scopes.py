"""The CSV layouts of oscilloscopes. Each reader returns None for a file that is not its own."""

from dataclasses import replace

import numpy as np

from protocols.arrays import Floats
from protocols.formats.body import Body
from protocols.formats.cells import is_number
from protocols.formats.headings import Heading, bare_unit, normalise_heading, split_heading
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table

_TDS_HEADER_CELLS = 3
# Times printed with three digits are off by up to this share of the largest.
_COARSE_ROUNDING = 0.01


def read_keysight(sheet: Sheet) -> Table | None:
    """Read an InfiniiVision export, whose columns are named by channel number."""
    at = sheet.find_row(lambda cells: cells[0] == "xaxis")
    return None if at is None else _names_and_units(sheet, at, "keysight")


def read_siglent(sheet: Sheet) -> Table | None:
    """Read an SDS export. Its times are in seconds, whatever "Horizontal Units" says."""
    at = sheet.find_row(lambda cells: cells[0] == "source")
    if at is None or normalise_heading(sheet.rows[sheet.next_filled(at)][0]) != "second":
        return None
    return _with_header(_names_and_units(sheet, at, "siglent"), sheet.rows[:at])


def read_rigol(sheet: Sheet) -> Table | None:
    """Read an export whose first column is the time (DS1000E) or an index (DS1000Z, DS2000)."""
    at = sheet.find_row(lambda cells: cells[0] == "x" and len(cells) > 1)
    if at is None:
        return None
    below, names = sheet.next_filled(at), [normalise_heading(cell) for cell in sheet.rows[at]]
    if normalise_heading(sheet.rows[below][0]) == "second":
        return _names_and_units(sheet, at, "rigol")
    if names[-2:] != ["start", "increment"]:
        return None
    count = len(names) - 2
    start = sheet.header_number(below, count, "start time")
    step = sheet.header_number(below, count + 1, "time increment")
    channels = _channels(sheet.rows[at][1:count], sheet.rows[below][1:count])
    table = Body(sheet, below + 1, [Heading("time"), *channels]).read("rigol")
    return table.with_time(start + step * table.columns[0].values)


def read_lecroy(sheet: Sheet) -> Table | None:
    """Read a LeCroy export; the time starts again in each of its segments."""
    model_at = sheet.find_row(lambda cells: cells[0].startswith("lecroy") and "waveform" in cells)
    if model_at is None:
        return None
    sizes_at = sheet.next_filled(model_at)
    segments = sheet.header_number(sizes_at, 1, "number of segments")
    size = sheet.header_number(sizes_at, 3, "segment size")
    # One header line for each segment may reach past the lines that the sheet holds.
    lines = enumerate(line for chunk in sheet.chunks() for line in chunk)
    at = next((index for index, line in lines if normalise_heading(line) == "timeampl"), None)
    if at is None:
        raise sheet.error(sizes_at, "no row 'Time,Ampl' follows this header. Export it again.")
    table = Body(sheet, at + 1, [Heading("time", "s"), Heading("Ampl", "V")]).read("lecroy")
    metadata = {"Model": sheet.rows[model_at][0], "Segments": f"{segments:.0f}"}
    return _with_length(replace(table, metadata=metadata), segments * size)


def read_tektronix_tds(sheet: Sheet) -> Table | None:
    """Read a TDS or TBS export, whose header stands beside its first samples."""
    at = sheet.find_row(lambda cells: cells[0] == "recordlength")
    if at is None or len(sheet.rows[at]) < 5 or not all(map(is_number, sheet.rows[at][3:5])):
        return None
    header = [row[:2] for row in sheet.rows[at:] if row and row[0]]
    headings = [Heading("time", "s")]
    # A saved set of channels stands side by side, each with its own header and time.
    lefts = [
        left
        for left, cell in enumerate(sheet.rows[at])
        if normalise_heading(cell) == "recordlength"
    ]
    for number, left in enumerate(lefts, 1):
        keys = {
            normalise_heading(row[left]): row[left + 1]
            for row in sheet.rows[at:]
            if row[left + 1 :]
        }
        if left:
            headings += [Heading(f"note {position}") for position in range(len(headings), left)]
            headings.append(Heading(f"time {left}", "s"))
        name = keys.get("source") or f"CH{number}"
        headings.append(Heading(name, keys.get("verticalunits", "V")))
    table = Body(sheet, at, headings, skip_cells=_TDS_HEADER_CELLS).read("tektronix-tds")
    channels = (column for column in table.columns if not column.name.startswith("note "))
    return _with_header(replace(table, columns=tuple(channels)).with_shared_time(), header)


def read_tektronix_mdo(sheet: Sheet) -> Table | None:
    """Read an MDO, MSO or DPO export: keys and values, then a row that starts with "TIME"."""
    keys = ("waveformtype", "sampleinterval", "recordlength")
    first = sheet.find_row(lambda cells: cells[0] in keys)
    at = None if first is None else sheet.find_row(lambda cells: cells[0] == "time", first)
    if at is None or any(split_heading(name).unit for name in sheet.rows[at]):
        return None
    names, header = sheet.rows[at], [row for row in sheet.rows[:at] if row]
    units = next((row for row in header if normalise_heading(row[0]) == "verticalunits"), [])
    headings = [Heading("time", "s")]
    for position, name in enumerate(names[1:], 1):
        if normalise_heading(name) == "time":
            headings.append(Heading(f"time {position}", "s"))
        else:
            stated = "".join(units[position : position + 1])
            headings.append(Heading(name, stated) if name else Heading(f"column {position + 1}"))
    return _with_header(Body(sheet, at + 1, headings).read("tektronix").with_shared_time(), header)


def _channels(names: list[str], units: list[str]) -> list[Heading]:
    padded = units + [""] * len(names)
    return [Heading(name, bare_unit(unit)) for name, unit in zip(names, padded, strict=False)]


def _names_and_units(sheet: Sheet, at: int, format_name: str) -> Table:
    below = sheet.next_filled(at)
    if is_number(sheet.rows[below][0]):
        raise sheet.error(below, "a row of units should stand above this one. Export it again.")
    headings = _channels(["time", *sheet.rows[at][1:]], sheet.rows[below])
    return Body(sheet, below + 1, headings).read(format_name)


def _with_header(table: Table, header: list[list[str]]) -> Table:
    """Keep the header's keys, and hold the rows against its length and sample interval."""
    metadata = {row[0]: row[1] for row in header if len(row) > 1}
    # Siglent writes "Analog:140000" and "CH1:0.000002".
    cells = {normalise_heading(key): value.rpartition(":")[2] for key, value in metadata.items()}
    numbers = {}
    for key in ("recordlength", "sampleinterval"):
        try:
            numbers[key] = float(cells.get(key, "").replace(",", "."))
        except ValueError:
            numbers[key] = 0.0
    table = _with_length(replace(table, metadata=metadata), numbers["recordlength"])
    return _with_interval(table, numbers["sampleinterval"])


def _with_length(table: Table, stated: float) -> Table:
    if not stated or stated == len(table):
        return table
    return table.with_warning(
        f"{table.source} has {len(table):,} rows, but its header says {stated:,.0f}. "
        "It may be cut off."
    )


def _with_interval(table: Table, step: float) -> Table:
    """Replace times that were printed too coarsely by multiples of the sample interval."""
    printed = table.columns[0].values
    if not step > 0 or np.all(np.abs(np.diff(printed) - step) < 0.01 * step):
        return table
    steps = step * np.arange(len(table))
    # Floating-point text is finest near zero.
    anchor = int(np.argmin(np.abs(printed)))
    exact = steps + (printed[anchor] - steps[anchor])
    allowed = _COARSE_ROUNDING * np.abs(printed).max()
    is_coarse = np.any(np.diff(printed) < 0.99 * step)
    if is_coarse and np.all(np.abs(exact - printed) <= max(allowed, _resolution(printed))):
        return table.with_time(exact)
    return table.with_warning(
        f"{table.source}: the times do not advance by the header's sample interval of {step:g} s. "
        "They were kept as printed; rows may be missing."
    )


def _resolution(printed: Floats) -> float:
    """Return the step of times that were printed as a staircase; 0 if no two are equal."""
    steps = np.diff(printed)
    return float(np.median(steps[steps > 0])) if 0 < np.count_nonzero(steps > 0) < steps.size else 0
