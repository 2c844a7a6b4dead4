import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from protocols.errors import InputError
from protocols.formats import decode_text, format, read_table, table

CLEAN = "U0 (mV),I (µA)\n-1.5,0.25\n20,1234.5\n"


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        path = tmp_path / "données 1.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return read_content


SPELLINGS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": "U0 (mV),I (uA)\r\r\r-1.5,0.25\r20,1234.5\n",
    "no last line end": CLEAN.rstrip(),
    "semicolons": "U0 (mV);I (µA)\n-1,5;0,25\n20;1234,5\n",
    "quoted commas": '"U0 (mV)","I (µA)"\n"-1,5","0,25"\n"20","1234,5"\n',
    "spaces": "U0 (mV)   I (µA)\n -1.5   0.25\n 20   1234.5\n",
    "single spaces": "U0 (mV) I (µA)\n-1,5 0,25\n20 1234,5\n",
    "titles": "Chip 7, cooled\nDate,2025-02-01\nRun,12\n\n" + CLEAN,
    "more titles than rows": "Run,1\nChip,2\nRow,3\nPad,4\n" + CLEAN,
    "descriptions": CLEAN.replace(")\n", ")\nsource,meter\n"),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": "\n\nU0 (mV),I (µA)\n,\n-1.5,0.25\n\n \n20,1234.5\n,\n",
    "margins": ",U0 (mV),I (µA),,\n,-1.5,0.25,,\n,20,1234.5,,\n",
    "upper case": "U0 (MV),I (UA)\n-1.5,0.25\n20,1234.5\n",
    "lower case": CLEAN.lower(),
    "units row": "U0,I\nmV,µA\n-1.5,0.25\n20,1234.5\n",
    "units and comments rows": "U0,I\n[mV],[µA]\nsource,meter\n-1.5,0.25\n20,1234.5\n",
    "placeholder row": "U0 (mV),I (µA)\n-,-\n-1.5,0.25\n20,1234.5\n",
    "slash and underscore": "U0 / mV,I_uA\n-1.5,0.25\n20,1234.5\n",
    "in and words": "U0 in millivolts,I [microamps]\n-1.5,0.25\n20,1234.5\n",
    "units in cells": "U0,I\n-1.5 mV,250 nA\n0.02 V,1.2345mA\n",
    "savetxt": "# U0 (mV), I (uA)\n-1.5e+00 2.5e-01\n2.0e+01 1.2345e+03\n",
    "units in columns": "U0,Unit,I,Unit\n-1.5,mV,250,nA\n0.02,V,1.2345,mA\n",
    "statistics": CLEAN + "\nMean,617\nStd. dev.,872\n",
    "sideways": "U0 (mV),-1.5,20\nI (µA),0.25,1234.5\n",
    "section marks": "Filter type,Gaussian\n[DATA]\n" + CLEAN,
    "true minus": CLEAN.replace("-", "\u2212"),
    "thousands": 'U0 (mV),I (µA)\n-1.5,0.25\n20,"1,234.5"\n',
    "thousands with points": "U0 (mV);I (µA)\n-1,5;0,25\n20;1.234,5\n",
    "thousands with spaces": "U0 (mV);I (µA)\n-1,5;0,25\n20;1\u202f234,5\n",
    "heading over two lines": '"U0\n(mV)","I\n(µA)"\n-1.5,0.25\n20,1234.5\n',
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_table_as_people_save_it_reads_like_a_clean_one(read, spelling):
    found = read(SPELLINGS[spelling])

    assert len(found.columns) == 2
    assert_allclose(found.numbers("U0", "V"), [-1.5e-3, 20e-3], rtol=1e-14)
    assert_allclose(found.numbers("I", "A"), [0.25e-6, 1234.5e-6], rtol=1e-14)


@pytest.mark.parametrize(
    ("heading", "label", "value"),
    [
        ("I (PA)", "I (A)", 2e-12),
        ("I (MA)", "I (A)", 2e-3),
        ("p (Pa)", "p (Pa)", 2),
        ("T (MS)", "time (s)", 2e-3),
        ("G (nS)", "G (S)", 2e-9),
        ("T (MK)", "T (K)", 2e-3),
        ("T (°C)", "T (K)", 275.15),
        ("T (C)", "T (K)", 275.15),
        ("T (deg C)", "T (K)", 275.15),
        ("T (°F)", "T (K)", 273.15 - 30 / 1.8),
        ("I (1e-9 A)", "I (A)", 2e-9),
        ("I (x10^-12 A)", "I (A)", 2e-12),
        ("U (mVDC)", "U (V)", 2e-3),
        ("I (nA) [bwd]", "I [bwd] (A)", 2e-9),
        ("t (min)", "time (s)", 120),
        ("f (MHz)", "f (Hz)", 2e6),
        ("f (mHz)", "f (Hz)", 2e-3),
        ("f (MHZ)", "f (MHZ)", 2),
        ("Channel A", "Channel A", 2),
        ("V_s", "V_s", 2),
        ("I_min", "I_min", 2),
    ],
)
def test_units_are_converted_only_where_they_have_one_reading(read, heading, label, value):
    column = read(f"{heading},n\n2,1\n").columns[0]

    assert column.label == label
    assert_allclose(column.values, [value], rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("U (V)\tI (A)\n1\t2\n3\t1,234\n", "line 3: in '1,234'.*decimals or thousands"),
        ("U (V);I (A)\n0,5;2\n0,7;1.234\n", "line 3: in '1.234'.*decimals or thousands"),
        ("U (V),I (A)\n1,5,2,5\n1,6,2,6\n", "line 1: .*2 names for the 4 cells"),
        ("U (V)\n1,5\n1,6\n", "line 1: .*1 names for the 2 cells"),
        ("U (V),I (A)\n1,2\n1,2\n3,1,234.5\n", "line 4: this row has 3 cells"),
        ("U (V),I (A)\n1,2\n3\n5,6\n", "line 3: .*cut off"),
        ("U (V),I (A)\n1,2\n3,4\n5", "line 4: .*cut off"),
        ("U (V),T (K),I (A)\n1,2\n3,4\n", "line 2: .*2 of the table's 3"),
        ("U (V),I (A)\n" + "1,2.50e-12\n" * 6 + "1,2.50e-1", "line 8: .*middle of the number"),
        ("U (V),I (A)\n1,oops\n3,4\n5,6\n", "line 2: 'oops' in column 'I'"),
        ("U (V),I (A)\n1,2\n#DIV/0!,4\n5,6\n", "line 3: '#DIV/0!'"),
        ("U (V),I (A)\n1,2\nover,load\n3,4\n", "line 3: .*not a row of numbers"),
        ("# T = 4 K\nU (V),I (A)\n1,2\n# T = 9\n3,4\n", "'T' differ in their units"),
        ("U (V),I (A)\n1,2\nMean,3\n3,4\n", "line 3: 'Mean'"),
        ("R,Unit\n1,Amp DC\n2,Volt DC\n", "line 3: 'Volt DC'.*differs"),
        ("I (pA),Unit\n1,nA\n2,nA\n", "both 'pA' and 'nA'"),
        ("U (V),I (A)\n1,2\nU (mV),I (pA)\n3,4\n", "line 3: .*second table"),
        ("U (V),I (A)\n1,2\n3,4 K\n", "line 3: .*cannot be converted to A"),
        ("U (mV),I (A)\nV,A\n1,2\n", "line 2: .*both 'mV' and 'V'"),
        ("U (V),I (A)\n", "no row of numbers"),
        ("", "is empty"),
        (b"PK\x03\x04rest", "spreadsheet.*CSV"),
        (b"\xd0\xcf\x11\xe0rest", "Excel workbook.*CSV"),
        (bytes(range(256)), "not text"),
        (CLEAN.encode("utf-16")[:-1], "not text"),
        ("1," * 60_000, "one sample in each row"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_ambiguous_or_broken_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "inf", "9.9e37"])
def test_a_cell_without_a_number_is_refused_where_numbers_are_needed(read, cell):
    found = read(f"Title\n\nU (V),I (A)\n1,2\n\n3,{cell}\n5,6\n")

    assert found.numbers("U", "V").tolist() == [1, 3, 5]
    with pytest.raises(InputError, match="line 6: column 'I'"):
        found.numbers("I", "A")


def test_lines_left_out_among_the_data_are_reported(read):
    found = read("U (V),I (A)\n1,2\n# 9,9\nU (V),I (A)\n3,4\nEnd of sweep\n")

    assert found.numbers("I", "A").tolist() == [2, 4]
    assert "line 3, 4: left out as comments" in found.warnings[0]
    assert "line 6: left out as a footer" in found.warnings[1]


def test_time_and_temperature_are_told_apart_by_their_units(read):
    found = read("T (MS),T (K)\n1,4.2\n")

    assert found.numbers("time", "s").tolist() == [1e-3]
    assert found.numbers("T", "K").tolist() == [4.2]


def test_equal_headings_are_refused_only_where_one_is_needed(read):
    found = read("U (V),I (pA),i (nA)\n1,2,3\n")

    assert found.numbers("U", "V").tolist() == [1]
    with pytest.raises(InputError, match=r"'I \(pA\)' and 'i \(nA\)'.*--columns"):
        found.numbers("I", "A")


def test_statistics_below_a_column_of_words_are_no_readings(read):
    found = read("date,U (V)\nMonday,1\nTuesday,3\nAverage,2\n")

    assert found.numbers("U", "V").tolist() == [1, 3]
    assert "line 4: left out as a footer" in found.warnings[0]


def test_a_column_without_a_unit_is_never_taken_for_si(read):
    with pytest.raises(InputError, match="'U' has no unit"):
        read("U,I\n1,2\n").numbers("U", "V")


def test_words_and_optional_notes_stay_beside_the_numbers(read):
    found = read("date,U (V),note\n2025-02-01 10:00,1,cold\n2025-02-01 10:01,2\n")

    assert found.numbers("U", "V").tolist() == [1, 2]
    assert found.find("note").text == ("cold", "")


def test_a_fault_deep_in_a_long_file_is_placed_on_its_line(read):
    lines = ["t (s),I (A)", *(f"{row},{row / 7}" for row in range(30_000))]
    lines[100], lines[20_000] = "", "1,"

    found = read("\n".join(lines))

    assert len(found) == 29_999
    assert found.columns[1].values[-1] == 29_999 / 7
    with pytest.raises(InputError, match="line 20001"):
        found.numbers("I", "A")


def test_files_past_a_limit_are_refused_before_their_rows_are_read(read, mocker):
    parse = mocker.spy(np, "loadtxt")
    mocker.patch.object(table, "MAX_ROWS", 100)
    with pytest.raises(InputError, match="101 rows of 2 columns; the limit is 100"):
        read("U (V),I (A)\n" + "1,2\n" * 101)
    mocker.patch.object(format, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="GB; the limit"):
        read(CLEAN)
    parse.assert_not_called()


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv cannot be read"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_decoded_text_has_no_mark_and_plain_line_ends(encoding):
    assert decode_text('a = "1 µs"\r\n'.encode(encoding), "file") == 'a = "1 µs"\n'


def test_importing_the_reader_loads_no_heavy_library():
    code = "import sys, protocols.formats; print({'pandas', 'scipy', 'pint'} & set(sys.modules))"

    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
