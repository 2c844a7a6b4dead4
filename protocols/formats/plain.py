"""Find the header of a table that no known program wrote."""

import re
from collections import Counter
from dataclasses import replace

from protocols.errors import InputError
from protocols.formats.body import Body
from protocols.formats.cells import is_missing, is_statistic, is_value
from protocols.formats.headings import (
    FILE_NAMES,
    Heading,
    bare_unit,
    conversion,
    heading_with,
    normalise_heading,
    split_heading,
)
from protocols.formats.sheet import SPACES, Sheet, is_comment, split_line, title_metadata
from protocols.formats.table import Table
from protocols.formats.wording import option

_UNIT_AFTER_SPACE = re.compile(r"\s+(?=[(\[/])|(?<=/)\s+")
_FILE = re.compile(r".+\.[A-Za-z]\w{1,3}")


def read_plain(sheet: Sheet) -> Table:
    """Read title rows, then names, then perhaps units, then data; or data alone."""
    sheet.refuse_long(sheet.head)
    first, width = _first_listed_file(sheet) or _first_data(sheet)
    above = [index for index in range(first) if sheet.rows[index]]
    # Comments are a last resort: numpy.savetxt puts the names in one.
    for candidates in ([index for index in above if not is_comment(sheet.head[index])], above):
        if found := _header(sheet, candidates, width):
            names_at, start, headings = found
            table = Body(sheet, start, headings).read("table")
            return replace(table, metadata=title_metadata(sheet.head[:names_at]))
    return _read_headerless(sheet, above, first, width)


def headings_of(sheet: Sheet, index: int, names: list[str], units: list[str]) -> list[Heading]:
    """Return the headings from a row of names and the row of units at `index`, if it has any."""
    headings = []
    for position, (name, unit) in enumerate(zip(names, units + [""] * len(names), strict=False)):
        try:
            headings.append(heading_with(name or f"column {position + 1}", unit))
        except InputError as error:
            raise sheet.error(index, str(error)) from None
    return headings


def _first_listed_file(sheet: Sheet) -> tuple[int, int] | None:
    """Return the first row and the width of a list of files, whose rows need hold no number."""
    at = sheet.find_row(lambda cells: FILE_NAMES.intersection(cells))
    if at is None or is_comment(sheet.head[at]):
        return None
    names, first = sheet.rows[at], sheet.next_filled(at)
    if _is_units(sheet.rows[first]):
        first = sheet.next_filled(first)
    position = next(
        place for place, name in enumerate(names) if normalise_heading(name) in FILE_NAMES
    )
    # A title such as "File,run7.csv" has no file names below it.
    below = "".join(sheet.rows[first][position : position + 1])
    is_list = _FILE.fullmatch(below) and not any(map(is_value, names))
    return (first, len(names)) if is_list else None


def _first_data(sheet: Sheet) -> tuple[int, int]:
    """Return the index of the first typical row, and its cells up to the last number."""
    shapes = {
        index: tuple(position for position, cell in enumerate(row) if is_value(cell))
        for index, row in enumerate(sheet.rows)
        if any(map(is_value, row)) and not is_comment(sheet.head[index]) and not is_statistic(row)
    }
    if not shapes:
        raise InputError(
            f"{sheet.path} has no row of numbers in its first {len(sheet.head):,} lines. A table "
            "has a row of column names, then numbers separated by commas, semicolons or tabs."
        )
    # In a short table, titles such as "Run,12" may outnumber the data below a clear header.
    for index, row in enumerate(sheet.rows[: max(shapes)]):
        if len(row) > 1 and len(shapes.get(index, ())) == len(row):
            break
        if (
            index not in shapes
            and sum(bool(conversion(split_heading(one).unit)) for one in row) > 1
        ):
            shapes = {later: shape for later, shape in shapes.items() if later > index}
            break
    usual = Counter(reversed(list(shapes.values())[-100:])).most_common(1)[0][0]
    first = next(index for index, shape in shapes.items() if shape == usual)
    return first, usual[-1] + 1


def _words(sheet: Sheet, index: int, width: int) -> list[str] | None:
    """Return the cells of a row that could hold `width` names or units; None if it cannot."""
    line, comment = sheet.head[index], is_comment(sheet.head[index])
    if comment:
        line = re.sub(r'^(\s*"?)[#%/]+ *', r"\1", line)
    options = [split_line(line, sheet.delimiter)]
    if sheet.delimiter == SPACES:
        joined = _UNIT_AFTER_SPACE.sub("", line.strip())
        options = [split_line(re.sub(r"\s{2,}", "\t", joined), mark) for mark in ",;\t "] + options
    elif comment:
        options += [split_line(line, mark) for mark in ",;\t"]
    exact = comment or sheet.delimiter == SPACES
    fitting = [cells for cells in options if len(cells) == width]
    if not (fitting or (comment and exact)):
        fitting = [cells for cells in options if len(cells) > width]
    for cells in fitting:
        if not any(map(is_value, cells)) and not all(map(is_missing, cells)):
            return cells
    return None


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if bare_unit(cell)]
    if [normalise_heading(cell) for cell in filled] == ["data"]:
        return False
    known = [cell for cell in filled if cell != bare_unit(cell) or conversion(cell)]
    return 2 * len(known) > len(filled) or set(cells) - {""} == {"-"}


def _header(sheet: Sheet, above: list[int], width: int) -> tuple[int, int, list[Heading]] | None:
    """Return the index of the names, the index where the data start, and the headings."""
    for place in range(len(above) - 1, 0, -1)[:3]:
        index = above[place]
        units = _words(sheet, index, width) or sheet.rows[index]
        if _is_units(units) and (names := _words(sheet, above[place - 1], max(width, len(units)))):
            # Origin puts a row of comments below the units.
            remarks = [at for at in above[place:] if not any(map(is_value, sheet.rows[at]))]
            start = index + 2 if index + 1 in remarks and _is_full(sheet, index + 1) else index + 1
            return above[place - 1], start, headings_of(sheet, index, names, units)
    rows = [(index, names) for index in above if (names := _words(sheet, index, width))]
    if not rows:
        return None
    # A row of words such as "overload" may stand between the names and the first numbers.
    with_units = [row for row in rows if any(split_heading(name).unit for name in row[1])]
    index, names = (with_units or rows)[-1]
    return index, index + 1, headings_of(sheet, index, names, [])


def _is_full(sheet: Sheet, index: int) -> bool:
    return len({normalise_heading(cell) for cell in sheet.rows[index]}) > 1


def _read_headerless(sheet: Sheet, above: list[int], first: int, width: int) -> Table:
    written = [index for index in above if not is_comment(sheet.head[index])]
    start = next((index for index in written if is_value(sheet.rows[index][0])), first)
    titles = [index for index in written if index < start]
    if titles and sheet.delimiter != SPACES:
        names = sheet.rows[titles[-1]]
        if len(names) > 1 or split_heading(names[0]).unit:
            cause = f"has {len(names)} names for the {width} cells of line {first + 1}"
            if any(map(is_value, names)):
                cause = "mixes words and numbers, so it is neither a header nor data"
            raise sheet.error(
                titles[-1],
                f"this row {cause}. Name each column. If a comma marks decimals, save with "
                "semicolons between the cells. If it holds the axis of a map, give "
                f"{option('format', 'matrix')}.",
            )
    width = max(width, len(sheet.rows[first]))
    table = Body(sheet, start, headings_of(sheet, start, [""] * width, [])).read("headerless")
    if titles:
        table = table.with_warning(f"{sheet.path}: read as a title up to line {titles[-1] + 1}.")
    return replace(table, metadata=title_metadata(sheet.head[:start]))
