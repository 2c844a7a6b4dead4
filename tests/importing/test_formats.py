"""Workbooks, NumPy files, QCoDeS's files, matrices, and a lab's own format."""

import datetime
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from nptdms import ChannelObject, TdmsWriter
from numpy.testing import assert_allclose
from pytest import approx

from nanotwin import import_data
from protocols.errors import InputError
from protocols.formats import Format, Table, read_table
from protocols.formats.format import FORMATS
from protocols.importers import load_data
from tests.importing import layouts
from tests.importing.layouts import save

QCODES = Path(__file__).parents[1] / "fixtures" / "qcodes"
BIAS, GATE = np.array([-60.0, -20, 20, 60]), np.array([0.1, 0.2, 0.3])
MAP = np.outer(1 + GATE, BIAS)


def assert_is_map(result, count=12):
    found = [(one["voltages"]["BG"], one["voltages"]["S"], one["current"]) for one in result.points]
    expected = [(gate, bias / 1e3, bias * (1 + gate) / 1e12) for gate in GATE for bias in BIAS]
    assert result.protocol == "sweep"
    assert_allclose(sorted(found), expected[:count], rtol=1e-12)


def matrix(corner, top="{}", separator=","):
    lines = [[corner, *map(top.format, GATE)], *np.column_stack([BIAS, MAP.T]).tolist()]
    return [separator.join(map(str, line)) for line in lines]


NAMED = {"columns": "S (mV),BG (V),I (pA)"}


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (matrix(""), NAMED),
        (matrix("nan", separator=" "), NAMED),
        (matrix("", separator="  "), NAMED),
        ([line.replace(".", ",") for line in matrix("", separator=";")], NAMED),
        (matrix("3"), NAMED | {"format": "matrix"}),
        (matrix("S (mV)", "{} V"), NAMED),
        (["I (pA)", *matrix("S (mV) \\ BG (V)")], {}),
        (matrix("S (mV)", "I (pA) @ BG={} V"), {}),
        (matrix(""), {"drive": "S=row (mV)", "controls": "BG=column (V)", "output": "value (pA)"}),
    ],
)
def test_a_matrix_becomes_a_sweep(tmp_path, lines, options):
    assert_is_map(import_data(save(tmp_path / "a.txt", lines), **options))


@pytest.mark.parametrize("first", [",2,3", "NaN,2,3", "1,2,"])
def test_an_empty_cell_in_the_first_row_does_not_make_a_matrix(tmp_path, first):
    table = read_table(save(tmp_path / "a.csv", ["a (V),b (V),I (A)", first, "4,5,6", "7,8,9"]))

    assert (table.format, len(table)) == ("table", 3)


def test_a_row_of_a_matrix_without_its_place_is_refused(tmp_path):
    lines = matrix("")
    lines[1] = "," + lines[1].partition(",")[2]

    with pytest.raises(InputError, match="line 2: column 'S' is empty"):
        import_data(save(tmp_path / "a.txt", lines), **NAMED)


def test_a_matrix_with_a_number_in_its_corner_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match='format="matrix"'):
        import_data(save(tmp_path / "a.txt", matrix("0")), **NAMED)


def test_an_unfinished_matrix_keeps_what_was_measured(tmp_path):
    lines = matrix("")
    lines[-1] = lines[-1].rpartition(",")[0]

    result = import_data(save(tmp_path / "a.txt", lines), **NAMED)

    assert_is_map(result, 11)
    assert any("1 of 12 places" in warning for warning in result.warnings)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_reads_like_its_text(tmp_path):
    stamp = datetime.datetime(2025, 2, 1, 10)
    long = [[None, stamp, bias, gate, bias * (1 + gate)] for gate in GATE for bias in BIAS]
    cells = [[], ["Temperature", "4.2 K"], [None, "date", "S\n(mV)", "BG (V)", "I (pA)"], *long]
    path = workbook(tmp_path / "a.xlsx", Settings=[["NPLC", 1], ["Points", 12]], Data=cells)

    result = import_data(path)

    assert_is_map(result)
    assert result.points[0]["temperature"] == 4.2
    assert read_table(path).where(0).endswith("line 4")


def test_a_workbook_with_several_tables_asks_which(tmp_path):
    wide = [[None, *GATE], *np.column_stack([BIAS, MAP.T]).tolist()]
    path = workbook(
        tmp_path / "a.xlsx",
        curve=[["U", "I"], [1.234, 2], [3, "#DIV/0!"], [5, 6], [7, 8]],
        map=wide,
    )

    with pytest.raises(InputError, match=r"holds 2 sheets.*--part.*curve \(5 rows\), map"):
        read_table(path)
    assert_is_map(import_data(path, part="map", **NAMED))
    assert read_table(path, part="curve").numbers("U", "").tolist() == [1.234, 3, 5, 7]
    with pytest.raises(InputError, match="line 3: column 'I'"):
        read_table(path, part="curve").numbers("I", "")


@pytest.mark.parametrize(
    "arrays",
    [
        {"S (mV)": BIAS, "BG (V)": GATE, "I (pA)": MAP},
        {"I_pA": MAP.T, "S_mV": BIAS, "BG (V)": GATE},
        dict(zip(("S (mV)", "BG (V)", "I (pA)"), (*np.meshgrid(BIAS, GATE), MAP), strict=True)),
    ],
)
def test_numpy_arrays_make_a_map(tmp_path, arrays):
    np.savez_compressed(tmp_path / "a.npz", **arrays, **{"T (K)": 4.2})

    result = import_data(tmp_path / "a.npz")

    assert_is_map(result)
    assert result.points[0]["temperature"] == 4.2


def test_a_square_map_does_not_guess_its_axes(tmp_path):
    np.savez(tmp_path / "a.npz", S=GATE, BG=GATE, I=np.eye(3))

    with pytest.raises(InputError, match="either axis"):
        read_table(tmp_path / "a.npz")


@pytest.mark.parametrize("form", ["columns", "rows", "records"])
def test_one_numpy_array_holds_a_table(tmp_path, form):
    arrays = {"rows": np.array([BIAS, MAP[0]]), "records": np.rec.fromarrays([BIAS, MAP[0]])}
    np.save(tmp_path / "a.npy", arrays.get(form, arrays["rows"].T))

    points = import_data(tmp_path / "a.npy", columns="U0 (mV),I (pA)").points

    assert_allclose([point["current"] for point in points], MAP[0] * 1e-12)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([Trap(tmp_path / "ran"), None])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", U=BIAS, info=objects)

    with pytest.raises(InputError, match="Python objects"):
        read_table(tmp_path / "a.npy")
    assert "info left out" in read_table(tmp_path / "a.npz").warnings[0]
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def database(tmp_path):
    return Path(shutil.copy(QCODES / "runs.db", tmp_path / "runs #1 100%.db"))


@pytest.fixture(params=["database", "netcdf"])
def run(request, database):
    numbers = {"map": 1, "stopped": 2, "scattered": 3, "trace": 4}

    def load(name):
        if request.param == "netcdf":
            return import_data(QCODES / f"{name}.nc")
        return import_data(database, part=numbers[name])

    return load


@pytest.mark.parametrize(("name", "count"), [("map", 12), ("stopped", 6)])
def test_a_qcodes_map_has_its_units_and_its_temperature(run, name, count):
    result = run(name)

    assert_is_map(result, count)
    assert {point["temperature"] for point in result.points} == {4.2}


def test_qcodes_points_off_any_grid_keep_their_setpoints(run):
    points = run("scattered").points

    expected = [1e-9 * one["voltages"]["S"] * (1 + one["voltages"]["BG"]) for one in points]
    assert len(points) == 7
    assert_allclose([point["current"] for point in points], expected)


def test_a_qcodes_trace_is_a_sine(run):
    (point,) = run("trace").points

    assert (point["frequency"], point["thd"]) == approx((250, 0.2), rel=1e-6)


def test_a_netcdf_export_is_not_taken_for_a_run_record():
    assert len(load_data(QCODES / "map.nc").points) == 12


def test_a_database_lists_its_runs_and_what_a_run_leaves_out(database):
    with pytest.raises(InputError, match=r"holds 5 runs.*1 \(map\), 2 \(stopped\)"):
        read_table(database)

    curve, other = (read_table(database, part=part) for part in ("5", "5/demod"))

    assert_allclose(curve.columns[1].values, [-60e-12, -20e-12, 20e-12, np.nan])
    assert (
        'demod left out, as measured at other setpoints. Read those with part="5/demod"'
        in curve.warnings[0]
    )
    assert_allclose([column.values for column in other.columns], [GATE, GATE, [2] * 3])


def test_reading_a_database_needs_no_qcodes_and_leaves_no_trace(database, monkeypatch):
    monkeypatch.setitem(sys.modules, "qcodes", None)
    before = database.read_bytes()

    assert len(read_table(database, part="1")) == 12

    assert (database.read_bytes(), list(database.parent.iterdir())) == (before, [database])


def test_the_newest_rows_of_a_database_in_use_are_read(database):
    with closing(sqlite3.connect(database)) as writer:
        writer.execute('INSERT INTO "results-1-1" (BG, S, dmm_current) VALUES (0.3, 99, 7)')
        writer.execute("UPDATE runs SET is_completed = 0")
        writer.commit()
        before = database.read_bytes()

        table = read_table(database, part="1")

        assert database.read_bytes() == before
    assert table.numbers("S", "V")[-1] == 0.099
    assert "not complete" in table.warnings[0]


@pytest.mark.parametrize("name", ["runs.db", "map.nc", "a.npz", "a.npy", "a.xlsx"])
@pytest.mark.parametrize("share", [0.05, 0.5, 0.9])
def test_a_binary_file_that_is_cut_off_gives_a_message(tmp_path, name, share):
    np.savez(tmp_path / "a.npz", U=BIAS)
    np.save(tmp_path / "a.npy", MAP)
    workbook(tmp_path / "a.xlsx", data=[["U"], [1]])
    content = ((tmp_path if name.startswith("a.") else QCODES) / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])

    with pytest.raises(InputError, match=name):
        read_table(tmp_path / name, part="1" if name == "runs.db" else None)


@pytest.mark.parametrize(("module", "extra"), [("python_calamine", "xlsx"), ("xarray", "xarray")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, extra):
    path = workbook(tmp_path / "a.xlsx") if extra == "xlsx" else QCODES / "map.nc"
    monkeypatch.setitem(sys.modules, module, None)

    with pytest.raises(InputError, match=f"extra '{extra}': pip install"):
        read_table(path)


def test_tdms_channels_are_aligned_between_their_samples_and_lose_stale_units(tmp_path):
    def channel(name, late, unit):
        angle = 2 * np.pi * (np.arange(600) + late) / 60
        properties = {"wf_increment": 1e-3, "wf_start_offset": late * 1e-3, "unit_string": unit}
        values = np.sin(angle) + (unit == "pA") * 0.2 * np.sin(5 * angle)
        return ChannelObject("g", name, values * (unit != "°C"), properties)

    with TdmsWriter(tmp_path / "a.tdms") as writer:
        writer.write_segment(
            [channel("U0", 2.5, "mV"), channel("I", 0, "pA"), channel("T (°C)", 0, "°C")]
        )

    (point,) = import_data(tmp_path / "a.tdms").points

    assert read_table(tmp_path / "a.tdms").labels == "time (s), U0 (V), I (A), T (K)"
    assert (point["phases"][0], point["thd"]) == approx((0, 0.2), abs=1e-4)
    assert point["temperature"] == approx(273.15)


def test_lvm_channels_whose_clocks_differ_are_aligned(tmp_path):
    lines = layouts.lvm(np.arange(20.0), np.arange(3.0, 23))
    lines.insert(9, "Time\t10:59:59,999999\t11:00:00,000005\t")

    table = read_table(save(tmp_path / "a.lvm", lines))

    assert_allclose([column.values for column in table.columns[1:]], [np.arange(3, 20)] * 2)


def test_easyexpert_gives_units_curves_and_a_choice_of_tests(tmp_path):
    test = [
        "SetupTitle, IV",
        "TestParameter, Channel.VName, Vd",
        "TestParameter, Channel.IName, Id",
    ]
    test += ["Dimension1, 2, 2", "Dimension2, 2, 2", "DataName, Vd, Id"]
    lines = [
        line for n in (1, 2) for line in [*test, *[f"DataValue, {n}, {k}e-9" for k in range(4)]]
    ]
    path = save(tmp_path / "a.csv", lines)

    with pytest.raises(InputError, match="holds 2 tests"):
        read_table(path)
    for part in "12":
        table = read_table(path, part=part)
        assert (table.labels, table.warnings) == ("Vd (V), Id (A), curve", ())
        assert [table.columns[at].values.tolist() for at in (0, 2)] == [
            [int(part)] * 4,
            [1, 1, 2, 2],
        ]


def test_labone_sweeps_follow_each_other_and_may_be_unfinished(tmp_path):
    lines = ["chunk;timestamp;size;fieldname", "0;1;3;grid;1;2;3", "0;1;3;x;4;5;6"]
    lines += ["1;2;3;grid;1;2;3", "1;2;3;x;7;nan;nan"]

    table = read_table(save(tmp_path / "a.csv", lines))

    assert [one.values.tolist() for one in table.columns] == [
        [1, 2, 3, 1],
        [4, 5, 6, 7],
        [0, 0, 0, 1],
    ]
    with pytest.raises(InputError, match="line 5: 'x' has 1 values, but its size is 3"):
        read_table(save(tmp_path / "a.csv", [*lines[:-1], "1;2;3;x;7"]))


@pytest.fixture
def own_formats(monkeypatch):
    monkeypatch.setattr(FORMATS, "_added", {})


def test_a_lab_s_own_format_is_one_class(tmp_path, own_formats):
    class Packed(Format):
        name = "packed"
        suffixes = (".pk",)

        def read(self, file):
            if not file.start.startswith(b"PACKED01"):
                return None
            bias, gate, current = np.fromfile(file.path, offset=8).reshape(3, -1)
            columns = {"S (mV)": bias, "BG (V)": gate, "I (pA)": current}
            return Table.from_columns(file.path, columns, {"Temperature": "4.2 K"})

    (tmp_path / "a.pk").write_bytes(
        b"PACKED01" + np.array([*np.meshgrid(BIAS, GATE), MAP]).tobytes()
    )

    result = import_data(tmp_path)

    assert_is_map(result)
    assert result.record.details["sources"][0]["format"] == "packed"
    assert result.points[0]["temperature"] == 4.2


def test_a_broken_format_does_not_block_the_others(tmp_path, own_formats):
    class Broken(Format):
        name = "broken"

        def read(self, file):
            return 1 / 0

    table = read_table(save(tmp_path / "a.csv", ["U (V),I (A)", "1,2"]))

    assert table.format == "table"
    assert "'broken' failed" in table.warnings[0]
    with pytest.raises(InputError, match=r"known formats: .*broken"):
        read_table(tmp_path / "a.csv", format="brokn")


def test_workbooks_beside_text_files_are_left_out_of_a_folder(tmp_path):
    save(tmp_path / "a.csv", ["U (V),I (A)", "1,2"])
    workbook(tmp_path / "a.xlsx", data=[["U (V)", "I (A)"], [1, 2]])

    result = import_data(tmp_path)

    assert len(result.points) == 1
    assert any("a.xlsx not imported" in warning for warning in result.warnings)
