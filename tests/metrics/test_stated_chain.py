"""One chip, one corrected result: on the twin, behind a chain, in a dry run and on a rig."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import nanotwin
from instruments.chain import ChainSettings, SignalChain
from instruments.dry_run import DryRun
from instruments.virtual import Resistor, VirtualLab
from protocols.runner import run_experiment
from tests.experiments.bench import Formula, analyse, measure_all, tones
from tests.metrics.traces import assert_holds, says
from tests.virtual.clients import rig_on, small_twin

ROOT = Path(__file__).parents[2]
SINE = nanotwin.Sine(amplitude="40 mV", frequency="170 Hz", repeats=32)


@pytest.fixture(scope="module")
def on_the_default_twin():
    (point,) = measure_all(SINE, nanotwin.Twin(workers=1))
    return point


@pytest.mark.parametrize(
    ("chain", "recorded"),
    [
        ({"stray_capacitance": "100 fF"}, 0.227),
        ({"stray_capacitance": "1 pF"}, 0.031),
        ({"bandwidth": "1.1 kHz"}, 0.311),
    ],
)
def test_the_default_twin_keeps_its_thd_behind_a_chain(on_the_default_twin, chain, recorded):
    bare = on_the_default_twin
    seen = SignalChain(Resistor(1e9), ChainSettings(**chain)).observe(bare.stimulus, bare.trace)

    own, row = SINE.analyse([bare, replace(bare, trace=seen)]).points

    assert_holds(own, "thd", 0.341, within=0.06)
    assert row["thd"] / own["thd"] == approx(recorded / 0.341, rel=0.05)
    assert row["corrected_thd"] == approx(own["thd"], rel=1e-6)
    assert row["corrected_phases"][:5] == approx(own["phases"][:5], abs=1e-6)
    assert row["corrected_admittance"] == approx(own["admittance"], rel=1e-3, abs=0)


def test_the_virtual_lab_and_the_twin_give_the_same_corrected_thd():
    sine = nanotwin.Sine(amplitude="80 mV", frequency="170 Hz", repeats=16)
    leads = {"stray_capacitance": "1 pF", "amplifier_bandwidth": "1.1 kHz"}
    with VirtualLab(small_twin("carried"), **leads) as lab:
        measured = nanotwin.Result(run_experiment(sine, rig_on(lab), None))
    (direct,) = nanotwin.run(sine.replace(repeats=32), small_twin(seed=2)).points

    (row,) = measured.points
    error = math.hypot(row["corrected_thd_error"], direct["thd_error"])
    assert abs(row["corrected_thd"] - direct["thd"]) < 4 * error < direct["thd"] - row["thd"]
    assert measured.warnings == []


def test_a_dry_run_warns_from_the_size_of_the_effect(tmp_path):
    text = (ROOT / "examples" / "rig.toml").read_text(encoding="utf-8")
    lines = [line for line in text.splitlines() if not line.startswith("stray_capacitance")]
    results = []
    for stray in ("1 fF", "1 pF"):
        path = tmp_path / f"{stray}.toml"
        path.write_text("\n".join([f'stray_capacitance = "{stray}"', *lines]), encoding="utf-8")
        rehearsal = DryRun(nanotwin.load_device(path), Resistor(1e10))
        results.append(nanotwin.run(SINE.replace(frequency="10 Hz"), rehearsal))

    small, large = results
    assert not says(small, "stray")
    assert not small.summary["amplifier_limited"]
    assert says(large, "stray capacitance of 1 pF")
    assert large.summary["amplifier_limited"]
    assert_holds(large.points[0], "corrected_admittance", 1e-10 / math.sqrt(2), within=4e-12)


def test_a_simulation_at_a_fifth_of_the_mains_gets_no_mains_warning():
    sine = nanotwin.Sine(amplitude="80 mV", frequency="10 Hz", repeats=16)
    rehearsal = DryRun(nanotwin.load_device(ROOT / "examples" / "rig.toml"), small_twin("carried"))

    for device in (small_twin(), rehearsal):
        assert not says(nanotwin.run(sine, device), "mains")


def test_a_released_rig_record_is_corrected_for_the_bandwidth_that_it_states():
    result = nanotwin.open_run(ROOT / "tests" / "fixtures" / "released_0_1" / "lab_sine.h5")

    bandwidth = result.record.device["signal_chain"]["bandwidth"]
    for row in result.points:
        lost = np.hypot(1, np.arange(1, len(row["amplitudes"]) + 1) * row["frequency"] / bandwidth)
        assert row["corrected_amplitudes"] == approx(lost * row["amplitudes"], rel=1e-9, abs=0)


def sweep_behind(**chain):
    def response(stimulus):
        turns = np.exp(40j * np.array(stimulus.controls[:4]))
        return tones(stimulus, 4e-12 * np.append(1, 0.2 * turns))

    sweep = nanotwin.ControlSweep(
        amplitude=0.04, frequency=170, configurations=30, control_range=0.1, repeats=4
    )
    return nanotwin.Result(
        run_experiment(
            sweep, SignalChain(Formula(response, simulated=True), ChainSettings(**chain)), None
        )
    )


def test_features_and_volume_are_corrected_with_errors_that_count_the_chain():
    bare = sweep_behind()
    behind = sweep_behind(bandwidth=1.1e3, stray_capacitance=1e-12)

    for own, row in zip(bare.points, behind.points, strict=True):
        assert row["corrected_features"] == approx(own["features"], abs=1e-9)
    volume, summary = bare.summary["effective_volume"], behind.summary
    assert summary["effective_volume"] < 1e-6 * volume
    assert summary["corrected_effective_volume"] == approx(volume, rel=0.02)
    assert summary["corrected_effective_volume_error"] > 0.5 * volume
    assert bare.summary["effective_volume_error"] < 0.3 * volume
    compared = nanotwin.compare_sweeps({"bare": bare, "behind": behind})
    assert [row["name"] for row in compared.points] == ["bare", "behind"]
    assert compared.points[1]["relative_volume"] == approx(1, rel=0.02)


def test_only_control_sweeps_compare():
    with pytest.raises(nanotwin.InputError, match="run 1 is a sine run"):
        nanotwin.compare_sweeps([nanotwin.run(SINE.replace(repeats=2), small_twin())])


def test_precision_refers_to_the_chip_and_not_to_the_stray_current():
    chip = Formula(lambda stimulus: tones(stimulus, [4e-12]), noise=2e-12)
    sine = nanotwin.Sine(amplitude=0.04, frequency=170, precision=0.005)
    exact = ChainSettings(stray_capacitance=1e-12, stray_capacitance_error=0.0)

    (row,) = analyse(sine, SignalChain(chip, exact)).points

    assert row["corrected_amplitude_errors"][0] <= 0.005 * row["corrected_amplitudes"][0]


@pytest.mark.parametrize(
    ("experiment", "key"),
    [
        (nanotwin.Sine(amplitude=0.04, frequency=170, repeats=4), "thd"),
        (nanotwin.PairedPulse(amplitude=0.04, wait=1e-7, repeats=4), "output_ppr"),
        (nanotwin.Waveform(times=[0, 1], voltages=[1, 1], repeats=4), "current"),
    ],
)
def test_the_systematic_error_of_a_twin_reaches_the_metrics(experiment, key):
    (point,) = measure_all(experiment, Formula(lambda stimulus: stimulus.drive.mean(stimulus.grid)))
    compressed = replace(point.trace, details={"systematic_error": 0.01})

    row = experiment.analyse([replace(point, trace=compressed)]).points[0]

    assert row[f"{key}_error"] == approx(0.01, rel=1e-3)
