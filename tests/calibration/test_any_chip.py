"""Chips with names of their own, in any roles, measured by any protocol."""

from dataclasses import replace

import numpy as np
import pytest

import nanotwin
from instruments.chain import ChainSettings, SignalChain
from protocols.measurement import Request
from protocols.signals import Piecewise
from tests.calibration.chips import CAPACITANCES, TRUTH, assert_recovered, chip, curves

GATED = {"lattice": [3, 2], "gate": "BG", "electrodes": {"S": [0, 0], "D": [2, 1], "top": [1, 1]}}
SCATTERED = {"scattered": 8, "seed": 2, "gate": "BG", "electrodes": ["S", "top", "D", "side"]}
ENDS = {"input": "S", "output": "D"}


def named(network, seed=1, **changes):
    return nanotwin.Twin(seed=seed, temperature=4.2, network=network | TRUTH | changes, workers=1)


def transistor(gate=1e-18, junction=2e-18):
    network = {
        "electrodes": ["S", "D", "G"],
        "substrate_capacitance": 0.0,
        "junction_capacitance": junction,
        "junctions": [{"between": ["S", "p0"]}, {"between": ["p0", "D"]}],
        "capacitors": [{"between": ["p0", "G"], "capacitance": gate}],
    }
    return nanotwin.Twin(temperature=10.0, network=network, workers=1)


def gate_map(gates, biases):
    axes = [{"electrode": "G", "values": gates}, {"electrode": "S", "values": biases}]
    return nanotwin.run(nanotwin.Sweep(axes=axes, repeats=8, **ENDS), transistor())


@pytest.mark.parametrize(
    ("network", "roles"),
    [
        (GATED, ENDS | {"controls": {"BG": 0.1}}),
        (GATED, {"input": "D", "output": "S", "floating": ["top"]}),
        (SCATTERED, ENDS | {"controls": {"top": 0.05, "BG": -0.1}}),
        (GATED, {"input": "S", "output": "top", "read": "voltage"}),
    ],
    ids=["back gate", "swapped and floating", "scattered", "voltage"],
)
def test_a_twin_describes_its_own_chip_and_no_other(network, roles):
    bias = [-0.25, -0.15, 0.15, 0.2, 0.25]
    measured = nanotwin.run(nanotwin.DC(bias=bias, repeats=16, **roles), named(network))

    def fits(**changes):
        return nanotwin.compare(measured, named(network, 2, **changes), budget=0.1).fits

    assert fits()
    assert not fits(junction_capacitance=0.8e-18)


def test_a_voltage_says_nothing_of_the_resistance_and_a_current_fixes_it():
    bias = {"bias": [-0.2, 0.15, 0.25], "input": "S", "repeats": 16}
    volts = nanotwin.run(nanotwin.DC(output="top", read="voltage", **bias), named(GATED))
    amperes = nanotwin.run(nanotwin.DC(output="D", **bias), named(GATED))
    options = {"device": named(GATED, resistance=20e6), "fix": CAPACITANCES, "budget": 0.3}

    alone, both = (nanotwin.calibrate(data, **options) for data in (volts, [volts, amperes]))

    assert alone.fits
    assert not alone.parameters["resistance"].constrained
    assert both.fits
    assert_recovered(both.parameters["resistance"], TRUTH["resistance"], 0.05)


def test_a_gate_capacitor_is_fitted_to_coulomb_oscillations():
    measured = gate_map(np.linspace(0, 0.3, 12), [0.015])
    fixed = ["junction_capacitance", "substrate_capacitance"]

    result = nanotwin.calibrate(measured, transistor(gate=1.6e-18), fix=fixed, budget=1, workers=1)

    assert result.fits
    assert_recovered(result.parameters["plain_capacitance"], 1e-18, 0.02)
    assert result.twin.network.capacitor_capacitance == pytest.approx([1e-18], rel=0.03, abs=0)


def test_a_table_names_the_twins_electrodes_in_any_order(tmp_path):
    rows = gate_map([0.02, 0.08], [-0.03, 0.03]).points
    lines = [
        f"{row.voltages['G']},{row.current},{row.current_error},{row.voltages['S']},10"
        for row in rows
    ]
    table = tmp_path / "map.csv"
    table.write_text("\n".join(["G (V),I_D (A),I_err (A),S (V),T (K)", *lines]), encoding="utf-8")

    assert nanotwin.compare(table, transistor(), budget=0.1).fits
    with pytest.raises(nanotwin.InputError, match="U0, U1"):
        nanotwin.compare(table, chip())


def test_a_record_of_another_chip_is_refused_with_the_names_there_are():
    with pytest.raises(nanotwin.InputError, match="the electrodes are S, D, G"):
        nanotwin.compare(curves(chip(), bias=0.1), transistor())


def test_a_map_is_drawn_over_what_was_swept():
    measured = gate_map(np.linspace(0, 0.3, 24), np.linspace(-0.04, 0.04, 23))

    compared = nanotwin.compare(measured, transistor(), budget=1, workers=1)

    assert compared.fits
    (title, maps), _ = compared.figures().items()
    assert "maps" in title
    assert (maps.axes[0].get_xlabel(), maps.axes[0].get_ylabel()) == (
        "Control G (mV)",
        "Bias on S (mV)",
    )


def test_the_conductances_between_all_leads_are_compared():
    measured = nanotwin.run(nanotwin.Connectivity(bias=0.25, repeats=16), named(GATED))

    assert nanotwin.compare(measured, named(GATED, 2), budget=0.1).fits
    assert not nanotwin.compare(measured, named(GATED, resistance=90e6), budget=0.1).fits


class Triangle(nanotwin.Experiment):
    """A lab's own protocol: a slow triangle on a control, with an analysis that needs it whole."""

    protocol: str = "calibration_test_triangle"
    swings: int = 2

    def plan(self, capabilities):
        times = np.arange(self.swings + 1) * 1e-3
        wave = Piecewise(times, 0.1 * (-1) ** np.arange(len(times)), "linear")
        edges = np.linspace(0, times[-1], 300 * self.swings + 1)
        yield [Request(self.make_stimulus(capabilities, 0.12, edges, {"U5": wave}, periodic=False))]

    def analyse(self, points):
        return self.tabulate([{"swing": np.ptp(p.trace.current.reshape(-1, 300))} for p in points])


def test_a_labs_own_protocol_is_judged_even_if_its_analysis_cannot_read_the_replay():
    measured = nanotwin.run(Triangle(repeats=16), chip())

    compared = nanotwin.compare(measured, chip(seed=2), budget=0.1)

    assert compared.fits
    assert any("metrics of" in each and "left out" in each for each in compared.warnings)
    assert not nanotwin.compare(measured, chip(resistance=90e6), budget=0.1).fits


def test_a_long_recording_is_judged_in_excerpts_that_the_budget_pays_for():
    amplifier = ChainSettings(bandwidth=3e3)
    measured = nanotwin.run(Triangle(swings=30, repeats=8), SignalChain(chip(), amplifier))

    compared = nanotwin.compare(measured, chip(seed=2), budget=0.5, workers=1)

    (usage,) = compared.points_used
    assert compared.fits
    assert 3 < usage["used"] < usage["available"] == 30
    assert compared.cost < 1
    assert max(point["start"] for point in compared.points) > 0.02
    assert not nanotwin.compare(
        measured, chip(junction_capacitance=1e-18, resistance=50e6), budget=0.5
    ).fits


@pytest.mark.parametrize(("key", "true"), [("stray_capacitance", 1e-12), ("bandwidth", 1100.0)])
def test_a_stated_value_may_be_off_by_its_error_but_no_further(key, true):
    chain = {"stray_capacitance": 1e-12, "bandwidth": 1100.0}
    sine = nanotwin.Sine(amplitude=0.09, frequency=170, repeats=32)
    record = nanotwin.run(sine, SignalChain(chip(), ChainSettings(**chain))).record

    def compared(error):
        stated = chain | {key: 1.1 * true, f"{key}_error": error * true}
        stated.setdefault("stray_capacitance_error", 0.0)
        stated.setdefault("bandwidth_error", 0.0)
        record.points[0].trace.details["signal_chain"].update(stated)
        return nanotwin.compare(record, chip(seed=2), budget=0.3, workers=1)

    assert compared(error=0.1).fits
    assert not compared(error=0.0).fits


def test_the_fitted_twin_keeps_the_temperature_of_most_of_the_data(tmp_path):
    data = [
        curves(chip(temperature=77.0), bias=0.1),
        curves(chip(temperature=20.0), bias=[0.1, 0.2]),
    ]
    start = nanotwin.Twin(network={"lattice": 3, **TRUTH})

    nanotwin.calibrate(data, start, tmp_path / "fitted.toml", fix=CAPACITANCES, budget=0.3)

    assert nanotwin.load_device(tmp_path / "fitted.toml").description.temperature == 20.0


def test_other_lattice_sizes_keep_the_electrodes_in_their_places():
    measured = nanotwin.run(nanotwin.DC(bias=[0.2, 0.3], repeats=8, **ENDS), named(GATED))

    result = nanotwin.calibrate(measured, named(GATED), fix=CAPACITANCES, lattices=[5], budget=0.1)

    sites = result.twin.description.network.electrodes
    assert sites == {"S": (0, 0), "D": (4, 4), "top": (2, 4)}


def test_a_chip_that_changed_widens_the_errors_of_the_fit():
    before, after = (curves(chip(resistance=r), bias=[0.1, 0.2]).record for r in (50e6, 70e6))
    record = replace(before, points=[*before.points, *after.points])

    result = nanotwin.calibrate(record, chip(), fix=CAPACITANCES, budget=0.3)

    found = result.parameters["resistance"]
    assert any("changed" in warning for warning in result.warnings)
    assert all(abs(found.value - state) < 2 * found.error for state in (50e6, 70e6))


def test_a_sweep_with_a_lock_in_is_drawn_against_what_was_swept():
    axes = [{"electrode": "G", "values": np.linspace(0, 0.16, 8)}]
    lock_in = {"amplitude": 0.005, "frequency": 1e3}
    sweep = nanotwin.Sweep(axes=axes, bias=0.03, lock_in=lock_in, repeats=8, **ENDS)

    compared = nanotwin.compare(nanotwin.run(sweep, transistor()), transistor(), budget=0.1)

    assert compared.fits
    assert next(iter(compared.figures().values())).axes[1].get_xlabel() == "Control G (mV)"
