"""An SR830 or SR860, through real sockets. Their filters settle in real time."""

import json
import math

import numpy as np
import pytest
import tomli_w
from pytest import approx

import nanotwin as nt
from calibration.data import gather
from instruments.dry_run import DryRun
from instruments.virtual import Resistor, VirtualLab
from nanotwin.cli import main
from nanotwin.testing import DeviceContract
from protocols.errors import DeviceError, InputError, LimitError
from protocols.runner import run_experiment
from tests.rig.bench import EXAMPLE, direct, example, pulse, rack_for, sine
from tests.virtual.clients import small_twin

LOCK_IN = EXAMPLE.with_name("rig_lock_in.toml")
EACH_MODEL = pytest.mark.parametrize("model", ["SR830", "SR860"])
SIZE, SCALE = 1e-8, 0.1
ONE_HARMONIC = sine(0.1, 1000, harmonics=1)


class Cubic(Resistor):
    """I = SIZE (v + v^2 / 2 + v^3 / 4), where v is the bias over SCALE."""

    def acquire(self, stimulus):
        trace = super().acquire(stimulus)
        bias = trace.drive / SCALE
        current = SIZE * (bias + bias**2 / 2 + bias**3 / 4)
        batches = np.broadcast_to(current, trace.batches[nt.Observable.CURRENT].shape)
        return nt.Trace(trace.edges, trace.drive, {nt.Observable.CURRENT: batches}, trace.weights)


def lock_in_lab(model="SR860", chip=None, **options):
    return VirtualLab(
        chip or Cubic(1.0), rack="lock-in", model=model, thermometer="none", **options
    )


def analysed(experiment, device):
    return run_experiment(experiment, device, None).analysis


@pytest.fixture(scope="module", params=["SR830", "SR860"])
def build(request):
    with lock_in_lab(request.param, Resistor(1e7), extras=["amplifier"], controls="none") as lab:
        yield lambda: rack_for(lab, multimeter={"line_cycles": 1})


class TestLockIn(DeviceContract):
    shapes, period = ("dc", "sine"), 1e-3


@pytest.mark.parametrize(
    ("model", "extras"),
    [("SR830", []), ("SR860", []), ("SR830", ["generator"]), ("SR860", ["amplifier", "generator"])],
)
def test_harmonics_and_phases_are_those_of_a_known_law(model, extras):
    experiment = nt.Sine(amplitude=SCALE, frequency=1000, harmonics=4, repeats=3)
    with lock_in_lab(model, extras=extras) as lab:
        (row,) = analysed(experiment, rack_for(lab)).points
        harmonics = {message.text for message in lab.messages if message.text.startswith("HARM ")}

    size = row["amplitude"] / SCALE
    exact = SIZE * np.array([size + 3 * size**3 / 16, size**2 / 4, size**3 / 16, 0])
    assert row["corrected_amplitudes"] == approx(exact, abs=3e-3 * SIZE, rel=0)
    turns = np.exp(1j * np.array(row["corrected_phases"][:3]))
    assert turns == approx([1, -1j, -1], abs=0.05)
    assert row["corrected_thd"] == approx(np.hypot(*exact[1:3]) / exact[0], rel=0.01)
    assert math.isnan(row["mean_current"])
    assert "HARM 5" not in harmonics


def test_the_thd_of_a_twin_agrees_with_the_direct_twin():
    experiment = nt.Sine(amplitude=0.08, frequency=1000, harmonics=3, repeats=12)
    (true,) = analysed(experiment.replace(periods=20), small_twin()).points
    with lock_in_lab(chip=small_twin("carried")) as lab:
        (found,) = analysed(experiment, rack_for(lab)).points
    error = math.hypot(found["thd_error"], true["thd_error"])
    assert found["thd"] == approx(true["thd"], abs=5 * error)
    assert error < 0.15 * true["thd"]


@EACH_MODEL
def test_a_sweep_gives_the_slope_and_claims_no_direct_current(model):
    axis = {"electrode": "U0", "values": [-0.1, 0.0, 0.2]}
    experiment = nt.Sweep(axes=[axis], lock_in={"amplitude": 0.002, "frequency": 1000}, repeats=3)
    with lock_in_lab(model) as lab:
        rows = analysed(experiment, rack_for(lab)).points
        assert not any(message.text == "HARM 2" for message in lab.messages)
    bias = np.array(axis["values"]) / SCALE
    slopes = SIZE / SCALE * (1 + bias + 3 * bias**2 / 4)
    for row, slope in zip(rows, slopes, strict=True):
        assert row["differential_conductance"] == approx(slope, rel=0.03, abs=0)
        assert math.isnan(row["current"])


def test_a_control_sweep_gets_the_harmonics_that_its_features_need():
    experiment = nt.ControlSweep(
        amplitude=SCALE,
        frequency=1000,
        harmonics=2,
        configurations=2,
        control_range=0.05,
        repeats=2,
    )
    with lock_in_lab() as lab:
        rows = analysed(experiment, rack_for(lab)).points
    assert [(len(row["amplitudes"]), len(row["features"])) for row in rows] == [(2, 8)] * 2


@EACH_MODEL
def test_the_sensitivity_follows_a_response_that_shrinks_and_grows(model):
    with lock_in_lab(model, Resistor(1e6)) as lab, rack_for(lab) as rig:
        traces = [rig.acquire(sine(size, 1000, harmonics=1)) for size in (0.4, 0.001, 0.4)]
    for trace in traces:
        assert trace.current.std() * 1e6 == approx(trace.drive.std(), rel=0.01)
    assert traces[1].details["sensitivity"] < traces[0].details["sensitivity"] / 50


@EACH_MODEL
def test_an_overload_never_passes_as_data(model):
    with lock_in_lab(model, Resistor(1e4)) as lab:
        with pytest.raises(DeviceError, match="overloaded"), rack_for(lab) as rig:
            rig.acquire(ONE_HARMONIC)
        assert abs(lab.levels()["U0"]) < 6e-4


def test_the_higher_current_gain_is_left_when_it_overloads(mocker):
    mocker.patch("instruments.rig.readouts.lock_in._BANDWIDTH_OVER_FREQUENCY", 1.0)
    with lock_in_lab(chip=Resistor(1e6)) as lab, rack_for(lab) as rig:
        traces = [rig.acquire(sine(size, 1000, harmonics=1)) for size in (0.001, 0.1)]
    assert [trace.details["signal_chain"]["bandwidth"] for trace in traces] == [2e3, 400e3]
    assert traces[1].current.std() * 1e6 == approx(traces[1].drive.std(), rel=0.01)


@EACH_MODEL
def test_a_lost_reference_never_passes_as_data(model):
    with lock_in_lab(model, extras=["generator"]) as lab:
        lab.send("generator", "OUTP:SYNC 0")
        with pytest.raises(DeviceError, match=r"lost its reference.*Sync"), rack_for(lab) as rig:
            rig.acquire(ONE_HARMONIC)


def test_the_sr830s_sine_ends_at_its_smallest_which_is_said_and_counted():
    with lock_in_lab("SR830") as lab:
        rig = rack_for(lab, limits={"voltage": "0.1 V"})
        with rig:
            rig.acquire(sine(0.1, 1000, harmonics=1))
        assert lab.peak_voltage() <= 0.1
        assert abs(lab.levels()["U0"]) == approx(0.004 * math.sqrt(2) / 10)
        for warnings in (rig.details()["warnings"], rig.zero(), rig.outline().warnings):
            assert "cannot go to zero, so U0 keeps +-565.7 uV" in warnings[0]
        with pytest.raises(LimitError, match=r"gives at least 11\.31 mV"):
            rig.check(sine(4e-4, 1000))
    with lock_in_lab("SR830", extras=["amplifier"]) as lab:
        rig = rack_for(lab)
    with pytest.raises(LimitError, match=r"U0 would reach 0\.500566 V"):
        rig.check(direct(0.5))


def test_a_coarse_amplitude_is_reported_as_it_was_played():
    with lock_in_lab("SR830", Resistor(1e7)) as lab:
        experiment = nt.Sine(amplitude=0.001, frequency=1000, harmonics=1, repeats=3)
        record = run_experiment(experiment, rack_for(lab), None)
    (row,) = record.analysis.points
    assert row["amplitude"] == approx(0.008 * math.sqrt(2) / 10)
    assert row["admittance"] == approx(1e-7 / math.sqrt(2), rel=0.03, abs=0)
    assert "amplitude on U0 miss" in record.points[0].trace.warnings[0]


@pytest.mark.parametrize(
    ("changes", "stimulus", "message"),
    [
        ({}, direct(0.1), "cannot read the current of U7 under a static drive"),
        ({}, pulse(0.1), "under a drive that varies"),
        ({}, sine(0.1, 200e3, harmonics=3), "reaches harmonic 2, not 3"),
        ({}, sine(0.35, 1000), "stops at a peak of 2.83 V"),
        ({"lock_in.time_constant": "1 ms"}, sine(0.1, 17), "harmonics would leak"),
        ({"lock_in.model": "SR830"}, sine(0.1, offset=0.1), "adds_aux = true"),
    ],
)
def test_what_it_would_clip_or_cannot_see_is_refused(changes, stimulus, message):
    with pytest.raises(LimitError, match=message):
        nt.Rig(example(changes, LOCK_IN)).check(stimulus)


def test_a_time_constant_that_it_would_round_is_refused():
    with pytest.raises(InputError, match='nearest is "300 ms"'):
        example({"lock_in.time_constant": "0.2 s"}, LOCK_IN)


def test_dry_run_and_check_know_it(tmp_path, capsys):
    experiment = nt.Sine(amplitude=SCALE, frequency=17, harmonics=3, repeats=8)
    record = run_experiment(experiment, DryRun(nt.load_device(LOCK_IN), Cubic(1.0)), None)
    assert math.isnan(record.analysis.points[0]["mean_current"])
    # Each harmonic settles for 16 time constants of 0.1 s, and is read every 8.
    assert record.points[0].trace.cost == approx(3 * (16 + 8 * 8) * 0.1, rel=0.01)
    with lock_in_lab(chip=Resistor(1e6)) as lab:
        (tmp_path / "rig.toml").write_text(tomli_w.dumps(lab.rig_values()), encoding="utf-8")
        assert main(["check", str(tmp_path / "rig.toml"), "--resistor", "1 MOhm", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["sign"], report["calibration"]) == (1, approx(1, rel=0.01))


def test_a_comparison_takes_only_what_was_measured_and_the_amplitude_that_was_played():
    experiment = nt.Sine(amplitude=0.0301, offset=0.08, frequency=1000, harmonics=2, repeats=8)
    with lock_in_lab("SR830", small_twin("carried"), controls="none") as lab:
        record = run_experiment(experiment, rack_for(lab), None)
    (observed,) = gather([record], most_points=1, noise=0.0, tolerance=0.0).observations
    assert observed.probe.names == [
        f"harmonic {order}, {part}" for order in (1, 2) for part in ("sine", "cosine")
    ]
    assert observed.probe.stimulus.drive.amplitude == approx(0.0212 * math.sqrt(2), rel=1e-6)
    assert nt.compare(nt.Result(record), small_twin(), budget=1).to_dict()["reduced_chi_square"] < 6
