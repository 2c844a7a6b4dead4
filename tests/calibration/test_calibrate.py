"""Fits to data from hidden twins."""

import json
import math
from pathlib import Path

import pytest

import nanotwin
from calibration.networks import nominal_values, with_values
from instruments.chain import ChainSettings, SignalChain
from nanotwin.cli import main
from tests.calibration.chips import CAPACITANCES, CONTROLS, TRUTH, assert_recovered, chip, curves

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICK = {"budget": 0.7, "workers": 1}


def graph(capacitance, resistance):
    ends = (("U0", "p0"), ("p0", "p1"), ("p1", "U1"), ("p1", "U7"))
    junctions = [
        {"between": pair, "capacitance": c * capacitance, "resistance": r * resistance}
        for pair, c, r in zip(ends, (1.2, 0.8, 0.6, 1.4), (0.4, 0.6, 2.5, 0.5), strict=True)
    ]
    network = {"junctions": junctions, "substrate_capacitance": [0.3e-18, 0.5e-18]}
    return nanotwin.Twin(temperature=4.2, network=network, workers=1)


def test_the_command_finds_the_example_from_a_factor_of_three_away(tmp_path, capsys):
    start, out = tmp_path / "start.toml", tmp_path / "fitted.toml"
    far = chip(junction_capacitance=4.8e-18, substrate_capacitance=0.233e-18, resistance=13.3e6)
    start.write_text(far.description.to_toml(), encoding="utf-8")
    files = [str(EXAMPLES / "iv_3x3.csv"), "--device", str(start), "--out", str(out)]

    assert main(["calibrate", *files, "--budget", "5 s", "--workers", "1", "--json"]) == 0

    printed = json.loads(capsys.readouterr().out)
    assert printed["fits"] is True
    saved = nominal_values(nanotwin.load_device(out).description.network)
    for name, truth in zip(TRUTH, (1.6e-18, 0.7e-18, 40e6), strict=True):
        found = printed["parameters"][name]
        assert abs(found["value"] - truth) < 4 * found["error"] < truth
        assert saved[name] == pytest.approx(found["value"], rel=1e-6, abs=0)
    assert printed["correlations"]["junction_capacitance"]["substrate_capacitance"] < -0.5
    assert out.with_suffix(".html").read_text(encoding="utf-8").count("<img") == 3


def test_offset_and_stray_capacitance_are_fitted_to_mixed_records():
    chain = ChainSettings(offset=4e-12, stray_capacitance=3e-18)
    wired = SignalChain(chip(), chain)
    sine = nanotwin.Sine(amplitude=0.09, frequency=2e7, controls=CONTROLS, precision=0.03)
    pulses = nanotwin.PairedPulse(amplitude=0.09, wait=1e-8, repeats=32)
    records = [curves(wired, bias=[-0.1, 0.0, 0.1]).record]
    records += [nanotwin.run(experiment, wired).record for experiment in (sine, pulses)]
    for record in records:
        del record.device["signal_chain"]

    result = nanotwin.calibrate(
        records,
        chip(resistance=25e6),
        fix=CAPACITANCES,
        free=["offset", "stray_capacitance"],
        **QUICK,
    )

    assert result.fits
    assert_recovered(result.parameters["resistance"], TRUTH["resistance"], 0.05)
    assert_recovered(result.parameters["offset"], 4e-12, 0.1)
    assert_recovered(result.parameters["stray_capacitance"], 3e-18, 0.1)
    assert result.parameters["junction_capacitance"].error == 0


def test_hot_electrons_are_found_under_a_cold_thermometer(tmp_path):
    rows = curves(chip(temperature=30.0), bias=[0.02, 0.035, 0.05], hold=2e-6).points
    lines = [
        ",".join(map(str, [row["bias"], *row["controls"], 1, row["current"], row["current_error"]]))
        for row in rows
    ]
    header = ",".join([*(f"U{k} (V)" for k in range(7)), "T (K)", "I (A)", "I_err (A)"])
    (table := tmp_path / "iv.csv").write_text("\n".join([header, *lines]), encoding="utf-8")

    result = nanotwin.calibrate(table, chip(), fix=TRUTH, free="electron_temperature", **QUICK)

    fitted = result.parameters["electron_temperature"]
    assert_recovered(fitted, 30.0, 0.1)
    assert result.twin.description.temperature == pytest.approx(fitted.value, rel=1e-6)


def test_gain_is_fitted_when_the_resistance_is_known():
    measured = curves(chip(resistance=TRUTH["resistance"] / 2))

    result = nanotwin.calibrate(measured, chip(), fix=TRUTH, free="gain", **QUICK)

    assert_recovered(result.parameters["gain"], 2.0, 0.03)


def test_ohmic_data_leave_the_capacitance_open_and_say_what_to_measure():
    ohmic = curves(chip(temperature=3000.0), bias=[-2.0, 3.0], controls=CONTROLS, hold=0.1)

    result = nanotwin.calibrate(ohmic, chip(resistance=25e6), fix="junction_capacitance", **QUICK)

    assert_recovered(result.parameters["resistance"], TRUTH["resistance"], 0.15)
    assert math.isinf(result.parameters["substrate_capacitance"].error)
    assert any(
        "do not constrain substrate_capacitance" in warning and "control voltages" in warning
        for warning in result.warnings
    )


def test_a_bound_holds_and_is_reported():
    bounds = {"resistance": ("10 MOhm", "40 MOhm")}

    result = nanotwin.calibrate(curves(chip()), chip(), fix=CAPACITANCES, bounds=bounds, **QUICK)

    assert result.parameters["resistance"].value == pytest.approx(40e6, rel=1e-3)
    assert not result.fits
    assert any("resistance ended at its bound" in warning for warning in result.warnings)


def test_the_lattice_size_is_found_among_several():
    measured = curves(chip())

    result = nanotwin.calibrate(measured, chip(), fix=CAPACITANCES, lattices=[2, 3, 4], **QUICK)

    assert [row["fits"] for row in result.to_dict()["lattices"]] == [False, True, False]
    assert result.twin.description.network.lattice == 3


def test_a_disordered_chip_does_not_fit_but_effective_errors_hold_its_truth():
    spread = {"offset_charge": 0.5, "resistance": 0.3, "radius": 0.05, "seed": 4}
    measured = curves(chip(spread=spread), bias=[-0.2, -0.1, 0.1, 0.2])

    result = nanotwin.calibrate(measured, chip(), fix=CAPACITANCES, effective=True, **QUICK)

    assert not result.fits
    assert "offset charges" in result.warnings[0]
    effective = result.effective_parameters["resistance"]
    assert abs(effective.value - TRUTH["resistance"]) < 3 * effective.error < 1.5 * effective.value
    # Twenty junctions that scatter by 30 % cannot give their mean to better than about 7 %.
    assert effective.error > 0.07 * effective.value


def test_a_graph_is_fitted_by_common_factors():
    measured = curves(graph(1.5e-18, 50e6), controls=(0.015, 0, 0, 0, 0, 0), hold=1e-6)

    result = nanotwin.calibrate(measured, graph(3e-18, 20e6), fix="substrate_capacitance", **QUICK)

    assert_recovered(result.parameters["junction_capacitance"], 1.5e-18, 0.05)
    assert_recovered(result.parameters["resistance"], 50e6, 0.05)
    fitted = result.twin.network.capacitance
    assert fitted / fitted.mean() == pytest.approx([1.2, 0.8, 0.6, 1.4])


def test_values_written_into_a_network_read_back():
    for twin in (graph(1e-18, 1e7), chip(spread={"radius": 0.1}), nanotwin.Twin()):
        network = with_values(twin.description.network, TRUTH)

        assert nominal_values(network) == pytest.approx(TRUTH, rel=1e-9, abs=0)
