"""Fit every element of a small hidden chip, through the front door."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

import nanotwin
from calibration.per_element.assessment import miss_of
from calibration.per_element.journal import Journal
from calibration.per_element.model import Model, wrapped
from nanotwin.cli import main
from protocols.errors import InputError
from tests.per_element.chip import HIDDEN, QUICKEST, START, measure, write_table
from twin.sensitivity import elements_of


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chip")
    table = write_table(folder / "survey.csv", *measure(500, 1, (4.2, 4.2, 4.2, 30.0)))
    options = QUICKEST | {"members": 4, "budget": 5.0, "add_junctions": False}
    result = nanotwin.calibrate(table, START, folder / "chip.toml", **options)
    return SimpleNamespace(result=result, path=folder / "chip.toml", table=table)


def test_it_predicts_unseen_points_far_better_than_a_uniform_twin(fitted, tmp_path):
    voltages, kelvin, current = measure(150, 2)

    found = nanotwin.predict(
        write_table(tmp_path / "new.csv", voltages, kelvin, current), fitted.path
    )

    holdout = fitted.result.holdout
    assert fitted.result.fits
    assert max(miss_of(found.current, current), holdout.miss) < min(0.06, holdout.uniform_miss / 3)
    errors = np.hypot(found.current_error, 0.01 * current)
    assert np.mean(np.abs(found.current - current) < 2 * errors) > 0.8
    assert np.median(found.current_error) < 0.05 * current.std()
    assert not found.warnings


def test_determined_elements_are_the_chips_and_no_others_have_values(fitted):
    truth = dict(zip(Model(HIDDEN.network).names, elements_of(HIDDEN.network), strict=True))
    known = [each for each in fitted.result.elements if each.determined]

    assert len(known) >= 5
    for each in known:
        if each.unit == "e":
            assert abs(wrapped(each.value - truth[each.name])) < 4 * each.error
        else:
            assert abs(each.value - np.exp(truth[each.name])) < 4 * each.error
    assert all(each.value is None for each in fitted.result.elements if not each.determined)


def test_the_file_is_a_twin_at_the_temperature_of_the_data(fitted):
    sweep = nanotwin.DC(input="S", output="D", bias=[0.1], controls={"side": 0.05}, precision=0.02)

    twin, chip = (
        nanotwin.run(sweep.replace(**keys), device).points[0]
        for device, keys in ((fitted.path, {}), (HIDDEN, {"temperature": 4.2}))
    )

    assert twin["temperature"] == 4.2
    assert twin["current"] == approx(chip["current"], rel=0.1, abs=0)
    assert not list(fitted.path.parent.glob("*.unfinished"))


def test_the_report_has_its_pictures_and_the_json_has_the_keys_of_a_plain_fit(fitted, tmp_path):
    page = fitted.result.save_report(tmp_path / "report.html").read_text()
    values = json.loads(json.dumps(fitted.result.to_dict()))

    assert page.count("<img") == 2
    assert {"parameters", "reduced_chi_square", "fits", "warnings", "correlations"} < values.keys()
    assert {"miss", "uniform_miss", "coverage"} < values["holdout"].keys()
    assert values["points_used"] == 500


def test_predict_keeps_the_order_of_the_table_and_warns_far_outside(fitted, tmp_path, capsys):
    table = tmp_path / "rows.csv"
    table.write_text("S (mV),T (K)\n100,4.2\n-400,4.2\n-100,4.2\n")

    assert main(["predict", str(table), "--device", str(fitted.path), "--json"]) == 0

    printed = json.loads(capsys.readouterr().out)
    assert np.argsort([point["current"] for point in printed["points"]]).tolist() == [1, 2, 0]
    assert [point["extrapolated"] for point in printed["points"]] == [False, True, False]
    assert any("S is far outside" in line and "1 of the 3" in line for line in printed["warnings"])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"gate": 0.1}, {}, "no electrode 'gate'"),
        ({"S": [0.1, np.nan]}, {}, "finite voltages"),
        ({"S": [0.1, 0.2], "BG": [0, 0, 0]}, {}, "equally long"),
        ({"S": 5e3}, {}, "its limit is"),
        ({"S": 0.1}, {"temperature": -1.0}, "0 K or more"),
        ({"S": 0.1}, {"output": "U7"}, "no electrode 'U7'"),
    ],
)
def test_predict_refuses_bad_input(fitted, table, options, message):
    with pytest.raises(InputError, match=message):
        nanotwin.predict(table, fitted.path, **options)


def test_an_interrupted_fit_resumes_to_the_very_same_twin_on_any_workers(tmp_path):
    table, out = write_table(tmp_path / "few.csv", *measure(60, 3)), tmp_path / "chip.toml"
    calls = iter(range(6))

    def interrupt(done, expected):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nanotwin.calibrate(table, START, out, progress=interrupt, **QUICKEST)
    with pytest.raises(InputError, match="holds an unfinished fit"):
        nanotwin.calibrate(table, START, out, **QUICKEST)
    with pytest.raises(InputError, match="other data, another start"):
        nanotwin.calibrate(table, START, out, resume=True, **QUICKEST | {"members": 4})
    resumed = nanotwin.calibrate(table, START, out, resume=True, **QUICKEST | {"workers": 2})

    assert resumed.twin.settings() == nanotwin.calibrate(table, START, **QUICKEST).twin.settings()
    assert any("held out, so the miss" in line for line in resumed.warnings)


def test_noise_is_not_explained_and_a_still_electrode_is_named(tmp_path, capsys):
    voltages, kelvin, current = measure(200, 4)
    voltages[:, 2] = 0.01
    table = write_table(tmp_path / "noise.csv", voltages, kelvin, np.roll(current, 1))
    start, out = tmp_path / "start.toml", tmp_path / "chip.toml"
    start.write_text(START.description.to_toml())
    options = [
        "--members",
        "3",
        "--budget",
        "0.1 s",
        "--add-junctions",
        "yes",
        "--no-report",
        "--json",
    ]

    assert (
        main(
            [
                "calibrate",
                str(table),
                "--per-element",
                "--device",
                str(start),
                "--out",
                str(out),
                *options,
            ]
        )
        == 0
    )

    printed = json.loads(capsys.readouterr().out)
    assert not printed["fits"]
    assert not any(each["determined"] for each in printed["elements"])
    assert "No network that the fit found explains" in printed["warnings"][0]
    assert any(line.startswith("side never moves") for line in printed["warnings"])
    junctions = nanotwin.load_device(out).description.network.junctions
    assert [each.between for each in junctions if each.added] == [("p0", "p3")]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.arange(20), {}, "20 different settings, too few"),
        (np.arange(100) % 5, {}, "5 different settings, too few"),
        (np.arange(50), {"members": 1}, "members: should be 3 to 16"),
        (np.arange(50), {"fix": ["resistance"]}, "fix"),
        (np.arange(50), {"per_element": False}, "members"),
    ],
)
def test_what_cannot_be_fitted_is_refused(tmp_path, rows, options, message):
    table = write_table(tmp_path / "few.csv", *(part[rows] for part in measure(50, 5)))
    with pytest.raises(InputError, match=message):
        nanotwin.calibrate(table, START, **QUICKEST | options)


def test_a_lattice_gets_one_diagonal_in_each_square_and_a_triangulation_none():
    model = Model.of(nanotwin.Twin(network={"lattice": 5}).network).with_added_junctions()

    first, second = model.network.positions[model.network.ends[-model.added :].T]
    assert len(np.unique(first + second, axis=0)) == model.added == 16
    assert np.sum(np.prod(first - second, axis=1) > 0) == 8
    assert Model(model.network).with_added_junctions().added == 0


def test_a_damaged_journal_is_named(tmp_path):
    (tmp_path / "state").write_bytes(b"PK broken")
    with pytest.raises(InputError, match="is damaged"):
        Journal(map, 0, tmp_path / "state")
