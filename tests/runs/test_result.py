import csv
import json
import math

import numpy as np
import pytest

import nanotwin
from nanotwin.cli import main
from nanotwin.cli.output import print_json, print_table
from nanotwin.report.settings import device_units
from nanotwin.report.spreadsheet import flat_rows
from nanotwin.report.text_tables import analysis_tables, settings_table
from protocols.experiment import Analysis
from tests.runs.toy import CONDUCTANCE, Resistor, assert_same_points, sweep

NAME, NOTES = '=HYPERLINK("x") $\\bad{$', "<script>alert(1)</script>\nµ, second line"


@pytest.fixture(scope="module")
def result():
    return nanotwin.run(sweep(2, name=NAME, notes=NOTES), Resistor())


def test_the_pandas_view_carries_units(result):
    table = result.to_dataframe()
    assert table["frequency (Hz)"].tolist() == [1.0, 2.0]
    misses = (table["amplitudes_1 (A)"] - 0.05 * CONDUCTANCE) / table["amplitude_errors_1 (A)"]
    assert misses.abs().max() < 5
    assert table["name"][0] == NAME


def test_csv_keeps_every_digit_and_holds_no_formula(result, tmp_path):
    with result.save_csv(tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["admittance (S)"]) for row in rows] == [
        point["admittance"] for point in result.points
    ]
    assert (rows[0]["name"], rows[0]["notes"]) == (f"'{NAME}", NOTES)


def test_a_report_is_self_contained_and_keeps_text_as_text(result, tmp_path):
    page = result.save_report(tmp_path / "a.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert page.count("src=") == page.count('src="data:image/png') > 0
    assert "<td>amplitude</td><td>50 mV</td>" in page
    assert "<td>frequency</td><td>1 Hz, 2 Hz</td>" in page


def test_settings_show_the_units_of_their_model():
    twin = nanotwin.Twin(network={"lattice": 3, "spread": {"resistance": 0.1}})
    shown = dict(settings_table(twin.settings(), "", device_units("twin")).rows)
    assert (shown["network.resistance"], shown["network.spread.resistance"]) == ("25 MOhm", "0.1")
    assert device_units("dry_run")["rig.limits.slew_rate"] == "V/s"


def test_a_narrow_terminal_gets_every_digit(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    print_table(["#", "a", "b"], [["1", "1.2345 +/- 0.0012", "[red]6.789"]])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [line for line in lines if "1" in line] == [
        ["1", "1.2345", "+/-", "0.0012"],
        ["1", "[red]6.789"],
    ]


def test_a_run_without_points_still_shows(tmp_path):
    path = tmp_path / "a.h5"
    with pytest.raises(nanotwin.DeviceError):
        nanotwin.run(sweep(), Resistor(fail_at=0), path)
    assert "incomplete" in nanotwin.open_run(path)._repr_html_()
    assert main(["show", str(path), "--csv", str(tmp_path / "a.csv")]) == 0


def test_a_run_in_memory_can_be_saved_later(result, tmp_path):
    stored = nanotwin.open_run(result.save(tmp_path / "a.h5"))
    assert_same_points(stored.record.points, result.record.points)


@pytest.mark.parametrize(
    ("warning", "expected"),
    [
        ("It is cold.", "It is cold."),
        ("It clipped {} times.", "Point 1 of 30, and likewise 29 more: It clipped 1 times."),
    ],
)
def test_a_warning_of_every_point_is_given_once(warning, expected):
    warnings = nanotwin.run(sweep(30), Resistor(warning=warning)).warnings
    assert [each for each in warnings if "It " in each] == [expected]


def test_tables_join_values_with_their_errors_and_lift_out_shared_settings():
    rows = [
        {"bias": bias, "temperature": 4.2, "current": 2e-12, "current_error": 1e-13}
        for bias in (0.01, 0.02, 0.03)
    ]
    summary = {"energies": [1.0], "energy_errors": [0.25], "thd": math.nan, "thd_error": math.nan}
    units = {"bias": "V", "temperature": "K", "current": "A", "energies": "eV"}

    shared, points, facts, lists = analysis_tables(Analysis(rows, summary, [], units), max_rows=2)

    assert shared.rows == [("temperature", "4.2 K")]
    assert points.rows == [["1", "10 mV", "2.00 +/- 0.10 pA"], ["2", "20 mV", "2.00 +/- 0.10 pA"]]
    assert "first 2 of 3" in points.title
    assert (facts.rows, lists.rows) == ([("THD", "undefined")], [["1.00 +/- 0.25 eV"]])


def test_a_trace_becomes_one_row_for_each_time():
    point = {"time": [1.0, 2.0], "current": [3.0, 4.0], "current_error": [5.0, 6.0], "draw": 7}
    assert flat_rows([point], {"time": "s", "current": "A"}, {})[1] == {
        "time (s)": 2.0,
        "current (A)": 4.0,
        "current_error (A)": 6.0,
        "draw": 7,
    }


def test_json_has_null_for_what_is_not_finite(capsys):
    print_json({"a": np.array([1.0, np.nan]), "b": [{"c": -math.inf}], "d": np.bool_(True)})
    assert json.loads(capsys.readouterr().out) == {"a": [1.0, None], "b": [{"c": None}], "d": True}
