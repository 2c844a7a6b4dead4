"""The layouts of Python measurement programs. Each reader returns None for other files."""

import re
from dataclasses import replace

import numpy as np

from protocols.formats.body import Body
from protocols.formats.cells import is_number
from protocols.formats.headings import Heading, normalise_heading, split_heading
from protocols.formats.plain import read_plain
from protocols.formats.sheet import Sheet, is_comment
from protocols.formats.table import Table
from protocols.formats.text import decode_text

_PARAMETER = re.compile(r"#\s+(.+?): ?(.*)")
_ESCAPE = re.compile(r"\\(?:x[0-9a-f]{2}|u[0-9a-f]{4}|[\\nrt])")
_BRAINSPY_COLUMN = re.compile(r"(input|output) *\d+", re.IGNORECASE)
_SAMPLE_RATE = re.compile(r"""activation_sampling_frequency["']?\s*:\s*(\d+\.?\d*(?:e\+?\d+)?)""")


def read_pymeasure(sheet: Sheet) -> Table | None:
    """Read a PyMeasure results file, and keep its parameters as metadata."""
    first = sheet.find_row(lambda cells: cells[0].startswith("procedure"))
    at = None if first is None else sheet.find_row(lambda cells: cells == ["data"], first)
    if at is None or not is_comment(sheet.head[at]):
        return None
    table = replace(read_plain(sheet), format="pymeasure")
    matches = (_PARAMETER.fullmatch(line.strip('",;')) for line in sheet.head[:at])
    return replace(table, metadata={one[1]: _unescaped(one[2]) for one in matches if one})


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: match[0].encode().decode("unicode_escape"), text).strip()


def read_qcodes(sheet: Sheet) -> Table | None:
    """Read a legacy QCoDeS file: comment rows of names, labels and loop sizes."""
    comments = [at for at, line in enumerate(sheet.head) if is_comment(line)][:3]
    if len(comments) < 3 or '"' not in sheet.head[comments[1]]:
        return None
    names, _, sizes = (re.findall(r"[^\s#,;\"]+", sheet.head[at]) for at in comments)
    if not 0 < len(sizes) < len(names) or not all(size.isdecimal() for size in sizes):
        return None
    headings = [split_heading(name) for name in names]
    table = Body(sheet, comments[2] + 1, headings).read("qcodes")
    return replace(table, metadata={"Loop sizes": " x ".join(sizes)})


def read_brainspy(sheet: Sheet) -> Table | None:
    """Read a brains-py IO.dat: inputs in V and outputs in nA, with the gain already applied."""
    for at, line in enumerate(sheet.head):
        names = [name.strip() for name in re.split(r"[,;\t]", line.strip("#,; \t"))]
        if line.startswith("#") and len(names) > 1 and all(map(_BRAINSPY_COLUMN.fullmatch, names)):
            headings = [
                Heading(one, "V" if normalise_heading(one)[0] == "i" else "nA") for one in names
            ]
            return _with_sample_rate(Body(sheet, at + 1, headings).read("brains-py"), sheet)
        if sheet.rows[at] and all(map(is_number, sheet.rows[at])):
            break
    return None


def _with_sample_rate(table: Table, sheet: Sheet) -> Table:
    path = sheet.path.with_name("sampler_configs.json")
    if not path.is_file():
        return table
    # The file may be YAML with Python object tags, which no loader should be trusted with.
    rates = {float(rate) for rate in _SAMPLE_RATE.findall(decode_text(path.read_bytes(), path))}
    if len(rates) != 1 or not min(rates) > 0:
        return table.with_warning(f"{path} gives no single activation_sampling_frequency.")
    return table.with_time(np.arange(len(table)) / rates.pop())
