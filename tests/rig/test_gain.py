"""The amplifier's gain follows the current, or is changed by hand in the middle of a run."""

import numpy as np
import pytest
from pytest import approx

from instruments.dry_run import DryRun
from instruments.virtual import Resistor, VirtualLab
from nanotwin import DC, open_run, run
from protocols.errors import DeviceError, InputError
from protocols.runner import run_experiment
from tests.rig.bench import RESISTANCE, all_at_zero, direct, pulse, rig_for, sine


@pytest.fixture(autouse=True)
def amplifiers_settle_at_once(mocker):
    """The emulator needs no real time for that, and at high gains it is 0.2 s a reading."""
    mocker.patch("instruments.rig.amplifier_settings.AmplifierTable.settling", 0.0)


class Diode(Resistor):
    """Passes 1 pA at 0.1 V, and ten times as much for each further 50 mV."""

    def acquire(self, stimulus):
        bias = float(stimulus.drive.at(0.0))
        self.resistance = bias / diode_current(bias) if bias > 0 else 1e15
        return super().acquire(stimulus)


def diode_current(bias):
    return 1e-12 * 10 ** ((np.asarray(bias) - 0.1) / 0.05)


UP_AND_DOWN = [0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.1, 0.4]


@pytest.mark.parametrize("is_dry", [False, True], ids=["rig", "dry run"])
def test_auto_range_follows_six_decades_in_one_record_and_stores_each_gain(tmp_path, is_dry):
    with VirtualLab(Diode(1.0)) as lab:
        rig = rig_for(lab, only=["U0"], amplifier={"auto_range": True, "sensitivity": "1 nA/V"})
        device = DryRun(rig, Diode(1.0)) if is_dry else rig
        run_experiment(DC(bias=UP_AND_DOWN, repeats=8, hold=0.2), device, tmp_path / "run.h5")
        assert all_at_zero(lab)

    points = open_run(tmp_path / "run.h5").points
    currents, errors, gains = (
        np.array([point[key] for point in points]) for key in ("current", "current_error", "gain")
    )
    truth = diode_current(UP_AND_DOWN)
    assert np.all(np.abs(currents - truth) < 6 * errors + 1e-4 * truth)
    assert np.all(errors < 0.01 * truth)
    assert np.all(gains * truth < 4.9)
    assert gains.max() / gains.min() >= 1e5


@pytest.mark.parametrize("make", [sine, pulse])
def test_auto_range_never_slows_the_amplifier_for_a_wave(make):
    with VirtualLab(Resistor(1e10)) as lab:
        amplifier = {"auto_range": True, "sensitivity": "10 uA/V"}
        with rig_for(lab, only=["U0"], amplifier=amplifier | {"bandwidth": "2 kHz"}) as rig:
            slow = rig.acquire(direct(0.1))
            trace = rig.acquire(make(0.1))
    assert slow.details["bandwidth"] < 2e3 == trace.details["bandwidth"]
    assert trace.details["gain"] == approx(1e8)
    assert trace.details["signal_chain"]["bandwidth"] == 2e3


def test_an_overload_at_the_lowest_gain_stops_the_run():
    with VirtualLab(Resistor(10.0)) as lab:
        rig = rig_for(lab, only=["U0"], amplifier={"auto_range": True})
        with pytest.raises(DeviceError, match=r"overloaded.*lowest gain"), rig:
            rig.acquire(direct(0.1))
        assert all_at_zero(lab)


@pytest.mark.parametrize("change", [{"sensitivity": "100 nA/V"}, {"auto_range": True}])
def test_a_run_that_an_overload_stopped_resumes_as_advised(lab, tmp_path, change):
    experiment, out = DC(bias=[0.05, 0.2, 0.3], repeats=2), tmp_path / "run.h5"
    sensitive = {"sensitivity": "20 nA/V"}
    with pytest.raises(DeviceError, match=r"Lower the gain.*auto_range.*resumed"):
        run(experiment, rig_for(lab, only=["U0"], amplifier=sensitive), out)
    with pytest.raises(InputError, match=r"amplifier\.sign was 1"):
        run(experiment, rig_for(lab, only=["U0"], amplifier={"sign": -1}), out, resume=True)

    resumed = rig_for(lab, only=["U0"], amplifier=sensitive | change)
    points = run(experiment, resumed, out, resume=True).points
    assert [point["current"] * RESISTANCE for point in points] == approx([0.05, 0.2, 0.3], rel=1e-3)
    assert points[0]["gain"] == approx(5e7)
    assert points[2]["gain"] <= 1e7


def test_an_output_lifted_by_the_amplifier_is_warned_of_and_auto_range_avoids_it():
    stimulus, amplifier = direct(0.02, repeats=16), {"sensitivity": "1 nA/V"}
    with VirtualLab(Resistor(2e7), input_resistance=True) as lab:
        fixed = rig_for(lab, only=["U0"], amplifier=amplifier)
        rehearsed = DryRun(fixed, Resistor(2e7)).acquire(stimulus)
        with fixed:
            lifted = fixed.acquire(stimulus)
        with rig_for(lab, only=["U0"], amplifier=amplifier | {"auto_range": True}) as rig:
            ranged = rig.acquire(stimulus)

    assert lifted.current[0] == approx(0.02 / 2.1e7, rel=2e-3, abs=0)
    for trace in (lifted, rehearsed):
        assert any("input resistance of 1 MOhm lifts U7" in text for text in trace.warnings)
    assert ranged.current[0] == approx(1e-9, rel=2e-3, abs=0)
    assert not any("lifts" in text for text in ranged.warnings)
