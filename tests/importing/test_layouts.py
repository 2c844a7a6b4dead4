import sys
from pathlib import Path

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from numpy.testing import assert_allclose

from protocols.errors import InputError
from protocols.formats import read_table
from tests.importing import layouts
from tests.importing.layouts import LAYOUTS, STEP, save, times

FIRST = np.round(0.04 * np.sin(np.arange(24)), 6)
SECOND = np.round(0.3 * np.cos(np.arange(24)), 6)
LAB_FILES = Path(__file__).parents[3] / "shared" / "data" / "lab_files"


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize(
    ("encoding", "end"), [("cp1252", "\r\n"), ("utf-8-sig", "\n"), ("utf-16", "\r\n")]
)
def test_each_layout_is_recognised_by_content(tmp_path, name, encoding, end):
    write, format_name = LAYOUTS[name]

    table = read_table(save(tmp_path / "file", write(FIRST, SECOND), encoding, end))

    assert (table.format, table.warnings) == (format_name, ())
    channels = [column.values for column in table.columns if column.name != "time"]
    assert_allclose(channels[0], FIRST, rtol=1e-9)
    if name not in ("lecroy", "tektronix_tds"):
        assert_allclose(channels[-1], SECOND, rtol=1e-9)
    if not name.startswith(("qcodes", "brainspy")):
        assert_allclose(table.numbers("time", "s"), times(FIRST), atol=1e-9 * STEP)
        assert {column.unit for column in table.columns} == {"s", "V"}


def test_pymeasure_parameters_may_be_empty_escaped_or_hold_colons(tmp_path):
    table = read_table(save(tmp_path / "a.csv", layouts.pymeasure(FIRST, SECOND)))

    assert table.metadata["Sample"] == "chip 7: 2 µm gap"
    assert table.metadata["Operator"] == ""


def test_tektronix_times_too_coarse_to_differ_come_from_the_interval(tmp_path):
    values = np.zeros(2000)
    lines = layouts.tektronix_mdo(values, values)[:11]
    lines += layouts.rows(times(values), values, values, style=".2e")

    table = read_table(save(tmp_path / "a.csv", lines))

    assert_allclose(table.numbers("time", "s"), times(values), atol=1e-9 * STEP)


def test_tektronix_channels_side_by_side_share_their_time(tmp_path):
    left, right = layouts.tektronix_tds(FIRST, None), layouts.tektronix_tds(SECOND, None)
    lines = [one + other.replace("CH2", "CH3") for one, other in zip(left, right, strict=True)]

    table = read_table(save(tmp_path / "a.csv", lines))

    assert table.labels == "time (s), CH2 (V), CH3 (V)"
    assert_allclose(table.numbers("CH3", "V"), SECOND)


@pytest.mark.parametrize("name", ["tektronix_tds", "tektronix_mdo", "siglent_long", "lecroy"])
def test_fewer_rows_than_the_header_states_are_reported(tmp_path, name):
    table = read_table(save(tmp_path / "a.csv", LAYOUTS[name][0](FIRST, SECOND)[:-2]))

    assert "22 rows, but its header says 24" in table.warnings[0]


def test_lecroy_headers_may_list_thousands_of_segments(tmp_path):
    table = read_table(save(tmp_path / "a.csv", layouts.lecroy(*[FIRST[:3]] * 1500)))

    assert_allclose(table.numbers("time", "s"), np.tile(times(FIRST[:3]), 1500))


@pytest.mark.parametrize(
    "config",
    [
        '{"driver": {"activation_sampling_frequency": 250.0}}',
        "a: !!python/object/apply:sys.exit [3]\ndriver:\n  activation_sampling_frequency: 250\n",
    ],
)
def test_brainspy_takes_its_rate_from_the_configuration_without_running_it(tmp_path, config):
    save(tmp_path / "sampler_configs.json", [config])

    table = read_table(save(tmp_path / "IO.dat", layouts.brainspy(FIRST, SECOND)))

    assert_allclose(table.numbers("time", "s"), np.arange(24) / 250)


def test_lvm_x_values_outrank_delta_x(tmp_path):
    header = ["LabVIEW Measurement", "X_Columns\tMulti", "Delta_X\t1\t\t1"]
    data = ["X_Value\tU\tX_Value\tI\tComment", "0\t1\t0\t2\tok", "0.3\t3\t0.3\t4"]

    table = read_table(save(tmp_path / "a.lvm", header + data))

    assert table.labels == "time (s), U, I, Comment"
    assert table.numbers("time", "s").tolist() == [0, 0.3]


def write_tdms(path, **channels):
    properties = {"wf_start_offset": -1.0, "wf_increment": 0.5, "unit_string": "mV"}
    with TdmsWriter(path) as writer:
        writer.write_segment([ChannelObject("g", *one, properties) for one in channels.items()])
    return path


def test_tdms_has_its_time_and_units_in_properties(tmp_path):
    table = read_table(write_tdms(tmp_path / "a.bin", ai0=FIRST, ai1=SECOND))

    assert_allclose(table.numbers("time", "s"), np.arange(24) / 2 - 1)
    assert_allclose(table.numbers("ai1", "V"), SECOND / 1000)


def test_tdms_faults_are_named(tmp_path, monkeypatch):
    path = write_tdms(tmp_path / "a.tdms", ai0=FIRST)
    content = path.read_bytes()
    path.write_bytes(content[:-20])
    assert "cut off" in read_table(path).warnings[0]
    for damaged in (content[:60], content[:28] + b"\xff" * 40 + content[68:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"a\.tdms"):
            read_table(path)
    with pytest.raises(InputError, match="differ in length"):
        read_table(write_tdms(tmp_path / "b.tdms", ai0=FIRST, ai1=SECOND[:5]))
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(InputError, match=r"pip install npTDMS"):
        read_table(path)


@pytest.mark.skipif(not LAB_FILES.is_dir(), reason="the public sample files are not at hand")
@pytest.mark.parametrize(
    ("name", "shape", "clock", "values"),
    [
        ("pymeasure_results.csv", (202, 2), None, {(1, 1): 0.0011213975570397716, (201, 0): 100}),
        ("keysight_scope_0.csv", (2000, 2), (-1e-6, 1e-9), {(0, 1): -2.0100502e-4, (1, 1): 0}),
        ("rigol_ds1054z.csv", (1200, 4), (-3e-7, 5e-10), {(0, 0): 3.28, (0, 2): -0.16}),
        (
            "lecroy_ws4054hd_2seg.csv",
            (2504, 1),
            (-2.88172e-6, 8e-9),
            {(0, 0): -0.00271410146, (1252, 0): -0.00259645751},
        ),
        ("qcodes_legacy_2d.dat", (36, 3), None, {(1, 2): 42, (35, 0): 5, (35, 2): 1}),
        ("brainspy_IO.dat", (100, 8), None, {(0, 0): 0.014591559, (0, 7): -0.241291955e-9}),
        (
            "labview_decimal_comma.lvm",
            (10, 2),
            (0, 3.90625e-5),
            {(0, 0): 0.914018, (1, 1): 1.208403},
        ),
        ("labview_waveform.tdms", (128, 1), (0, 1e-3), {(1, 0): 0.049067674, (2, 0): 0.09801714}),
    ],
)
def test_files_of_real_lab_software_read_rightly(name, shape, clock, values):
    table = read_table(LAB_FILES / name)

    found = np.transpose([column.values for column in table.columns if column.name != "time"])
    assert (found.shape, table.warnings) == (shape, ())
    assert_allclose([found[cell] for cell in values], list(values.values()), rtol=1e-8)
    if clock is None:
        assert table.find("time") is None
    else:
        expected = clock[0] + clock[1] * np.arange(10)
        assert_allclose(table.numbers("time", "s")[:10], expected, rtol=1e-9)
