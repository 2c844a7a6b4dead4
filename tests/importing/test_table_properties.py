from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from protocols.errors import InputError
from protocols.formats import read_table
from tests.importing.layouts import LAYOUTS

QUICK = settings(max_examples=200, deadline=None, database=None)
NUMBERS = st.floats(-1e6, 1e6, allow_subnormal=False).filter(lambda x: x == 0 or abs(x) > 1e-30)
ROWS = st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=12)
HEADINGS = (("t", "µs"), ("U0", "mV"), ("I", "pA"))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.csv"


@st.composite
def saved(draw, rows):
    """Return the bytes of a table in one of the ways in which people save it."""
    delimiter = draw(st.sampled_from([",", ";", "\t", ", ", "  "]))
    mark = draw(st.sampled_from("." if "," in delimiter else ".,"))
    style = draw(st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]))
    form = draw(st.sampled_from(["{} ({})", "{} [{}]", "{}/{}", "{}_{}", None]))
    header = [[form.format(*one) for one in HEADINGS]] if form else zip(*HEADINGS, strict=True)
    lines = [delimiter.join(cells) for cells in header]
    if draw(st.booleans()):
        lines = [line.replace("µ", "u").upper() for line in lines]
    lines = draw(st.lists(st.sampled_from(["Chip 7", "", "# at 4.2 K"]), max_size=3)) + lines
    for row in rows:
        cells = [style.format(value) for value in row]
        # A third decimal after a comma alone could be read as thousands.
        cells = [cell if "e" in cell.lower() else cell + "0000" for cell in cells]
        lines += [delimiter.join(cell.replace(".", mark) for cell in cells)]
        lines += [""] * draw(st.integers(0, 1))
    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    return (end.join(lines) + end).encode(encoding)


@seed(1)
@QUICK
@given(rows=ROWS, data=st.data())
def test_the_numbers_do_not_depend_on_how_a_table_is_saved(path, rows, data):
    path.write_bytes(data.draw(saved(rows)))

    table = read_table(path)

    found = [table.numbers(*wanted) for wanted in (("time", "s"), ("U0", "V"), ("I", "A"))]
    assert_allclose(np.transpose(found), np.multiply(rows, [1e-6, 1e-3, 1e-12]), rtol=1e-15)


@seed(2)
@QUICK
@given(rows=ROWS, junk=st.text(' ,;\t"#abe.-019', min_size=1, max_size=12), data=st.data())
def test_no_row_vanishes_without_a_word(path, rows, junk, data):
    lines = [",".join(map(repr, row)) for row in rows]
    lines.insert(data.draw(st.integers(0, len(lines))), junk)
    path.write_text("\n".join(["a (s),b (V),c (A)", *lines, ""]), encoding="utf-8")

    with suppress(InputError):
        table = read_table(path)
        kept = np.transpose([column.values for column in table.columns]).tolist()
        assert all(list(row) in kept for row in rows)
        is_blank = not junk.strip(' ,\t"')
        assert len(table) > len(rows) or table.warnings or is_blank or not set(junk) & set("019")


@seed(3)
@settings(QUICK, max_examples=500)
@given(layout=st.sampled_from(list(LAYOUTS)), junk=st.binary(max_size=3), data=st.data())
def test_a_damaged_file_gives_a_table_or_a_message(path, layout, junk, data):
    values = np.linspace(-1, 1, 20)
    content = "\n".join(LAYOUTS[layout][0](values, values)).encode()
    start = data.draw(st.integers(0, min(len(content), 500)))
    removed = data.draw(st.sampled_from([0, 1, 5, 40, 10_000]))
    path.write_bytes(content[:start] + junk + content[start + removed :])

    try:
        table = read_table(path)
    except InputError as error:
        assert path.name in str(error)
    else:
        assert {len(column.values) for column in table.columns} == {len(table.lines)}
