"""The chip rests while the temperature changes, and a heater that cannot work is named at once."""

import pytest
from pytest import approx

from instruments.drivers.thermometers import LakeShore336, LakeShore372
from instruments.virtual import Resistor, VirtualLab
from nanotwin import DC, run
from protocols.errors import DeviceError
from tests.rig.bench import RESISTANCE, all_at_zero, direct, rig_for

ONE_CONTROL = (0.3, 0, 0, 0, 0, 0)
AT_ONCE = {"stable_time": "0 s", "max_wait": "1000 s"}


@pytest.mark.parametrize(("hold", "waiting"), [(False, 0.0), (True, 0.3)])
def test_electrodes_rest_at_zero_while_the_temperature_changes(lab, mocker, hold, waiting):
    seen, honest = [], LakeShore372.regulate
    mocker.patch.object(
        LakeShore372, "regulate", lambda *given: (seen.append(lab.levels()["U1"]), honest(*given))
    )
    experiment = DC(
        bias=[0.1, 0.2], controls=ONE_CONTROL, temperature=[4.2, 77], repeats=2, hold_voltages=hold
    )
    rig = rig_for(lab, only=["U0", "U1"], thermometer=AT_ONCE)
    with rig:
        for request in next(experiment.plan(rig.capabilities)):
            rig.acquire(request.stimulus)
    assert seen == approx([0.0, waiting])


def test_the_duration_counts_the_way_to_zero_and_back(lab):
    rig = rig_for(lab, limits={"slew_rate": "0.1 V/s"}, thermometer=AT_ONCE)
    cold, warm = (direct(0.2, temperature=kelvin) for kelvin in (4.2, 77))
    held = warm.replace(hold_voltages=True)
    assert rig.duration(warm, cold) - rig.duration(held, cold) == approx(2 * 0.2 / 0.1)


@pytest.fixture
def cold_lab():
    with VirtualLab(Resistor(RESISTANCE), thermometer="336", temperature=4.2) as lab:
        lab.send("thermometer", "RANGE 1,0")
        yield lab


def test_a_heater_that_is_off_is_named_at_once_and_the_advice_finishes_the_run(cold_lab, tmp_path):
    experiment, out = DC(bias=0.1, temperature=[4.2, 10], repeats=2), tmp_path / "run.h5"
    with pytest.raises(DeviceError, match=r"heater is off.* to 4\.2 K.*heater_range"):
        run(experiment, rig_for(cold_lab, only=["U0"], thermometer=AT_ONCE), out)
    assert all_at_zero(cold_lab)

    heating = rig_for(cold_lab, only=["U0"], thermometer=AT_ONCE | {"heater_range": 2})
    points = run(experiment, heating, out, resume=True).record.points
    assert [point.trace.temperature for point in points] == approx([4.2, 10], rel=0.01)


def test_cooling_with_the_heater_off_is_remarked_on_at_once(cold_lab, mocker, caplog):
    mocker.patch.object(LakeShore336, "temperature", side_effect=[4.2] + [2.0] * 9)
    with rig_for(cold_lab, only=["U0"], thermometer=AT_ONCE) as rig:
        rig.acquire(direct(0.0, temperature=2.0))
    assert "heater is off" in caplog.text


def test_a_loop_that_goes_blind_on_the_way_is_switched_off(lab, mocker):
    mocker.patch("instruments.rig.cryostat._HEATER_CHECK_INTERVAL", 0.0)

    def lose_the_sensor(self, sensor):
        lab.send("thermometer", "OUTMODE 0,5,9")

    mocker.patch.object(LakeShore372, "temperature", lose_the_sensor)
    rig = rig_for(lab, only=["U0"], thermometer=AT_ONCE | {"heater_range": 6})
    with pytest.raises(DeviceError, match="heater was switched off"), rig:
        rig.acquire(direct(0.0, temperature=0.5))
    assert lab.send("thermometer", "RANGE? 0").strip() == "0"
