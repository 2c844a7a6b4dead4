"""What the CSV layouts of oscilloscopes have in common."""

from dataclasses import replace

import numpy as np

from protocols.arrays import Floats
from protocols.formats.body import Body
from protocols.formats.cells import is_number
from protocols.formats.headings import Heading, bare_unit, normalise_heading
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table

# Times printed with three digits are off by up to this share of the largest.
_COARSE_ROUNDING = 0.01


def channel_headings(names: list[str], units: list[str]) -> list[Heading]:
    """Return the headings from a row of channels and a row of units."""
    padded = units + [""] * len(names)
    return [Heading(name, bare_unit(unit)) for name, unit in zip(names, padded, strict=False)]


def names_and_units(sheet: Sheet, at: int, format_name: str) -> Table:
    """Read a row of names at index `at`, a row of units, and data that start with the time."""
    below = sheet.next_filled(at)
    if is_number(sheet.rows[below][0]):
        raise sheet.error(below, "a row of units should stand above this one. Export it again.")
    headings = channel_headings(["time", *sheet.rows[at][1:]], sheet.rows[below])
    return Body(sheet, below + 1, headings).read(format_name)


def with_header(table: Table, header: list[list[str]]) -> Table:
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
    table = with_length(replace(table, metadata=metadata), numbers["recordlength"])
    return _with_interval(table, numbers["sampleinterval"])


def with_length(table: Table, stated: float) -> Table:
    """Warn if the header states another number of rows."""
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
