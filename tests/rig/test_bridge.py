"""Other people's drivers and plain functions, under the rig's limits and ramps."""

import signal
import subprocess
import sys
from contextlib import closing
from uuid import uuid4

import numpy as np
import pytest
from pytest import approx

import nanotwin as nt
from instruments.virtual import Resistor, VirtualLab
from nanotwin.testing import DeviceContract
from protocols.errors import DeviceError, InputError, LimitError
from protocols.runner import run_experiment
from tests.rig.bench import all_at_zero, history, static_steps

LIMITS = {"voltage": "0.5 V", "slew_rate": "50 V/s", "step": "50 mV"}
SWEEP = nt.Sweep(input="S", axes=[{"electrode": "S", "values": [0.1, 0.2, 0.3]}], repeats=2)


class Knob:
    """A source in millivolts that clips silently, with a noisy ammeter behind 1 MOhm."""

    def __init__(self, clips_at=1e4):
        self.levels, self.clips_at, self.noise = [0.0], clips_at, np.random.default_rng(1)

    @property
    def level(self):
        return self.levels[-1] + self.noise.normal(0, 0.005)

    @level.setter
    def level(self, millivolts):
        self.levels.append(min(millivolts, self.clips_at))

    def nanoamperes(self):
        return self.levels[-1] + self.noise.normal(0, 0.01)


def rig_of(knob, read=None, **tables):
    # Tests that run side by side must not share a lock.
    kind = type(knob)
    knob.__class__ = kind if kind is not Knob else type(f"Knob{uuid4().hex}", (Knob,), {})

    def ammeter():
        return (read or knob.nanoamperes)()

    ammeter.__name__ = f"ammeter of {type(knob).__name__}"
    wiring = {"S": nt.as_source((knob, "level"), unit="mV"), "D": nt.as_meter(ammeter, unit="nA")}
    return nt.make_rig(limits=LIMITS, wiring=wiring, **tables)


class TestBridge(DeviceContract):
    input, shapes = "S", ("dc",)

    @pytest.fixture
    def build(self):
        knob = Knob()
        return lambda: rig_of(knob)


def test_a_property_is_ramped_in_its_own_unit_and_ends_at_zero(tmp_path):
    knob = Knob()
    knob.levels = [-200.0]
    result = nt.run(SWEEP, rig_of(knob), tmp_path / "run.h5")
    assert [point["current"] for point in result.points] == approx([1e-7, 2e-7, 3e-7], rel=1e-3)
    assert np.abs(np.diff(knob.levels)).max() <= 50.05
    assert (max(knob.levels), knob.levels[-1]) == approx((300, 0))
    assert "S was found live at -200 mV" in result.warnings[0]
    with pytest.raises(LimitError):
        nt.run(nt.DC(input="S", bias=0.6), rig_of(knob))


@pytest.mark.parametrize(
    "failure", [ZeroDivisionError(), KeyboardInterrupt(), float("nan"), 9.9e46]
)
def test_a_meter_that_fails_leaves_zero_and_a_run_that_resumes(tmp_path, failure):
    knob = Knob()

    def read():
        if knob.levels[-1] < 150:
            return knob.nanoamperes()
        if isinstance(failure, BaseException):
            raise failure
        return failure

    with pytest.raises((DeviceError, KeyboardInterrupt)):
        nt.run(SWEEP, rig_of(knob, read), tmp_path / "run.h5")
    assert knob.levels[-1] == 0
    assert len(nt.run(SWEEP, rig_of(knob), tmp_path / "run.h5", resume=True).points) == 3


def test_a_source_that_clips_silently_stops_the_run_at_zero(tmp_path):
    knob = Knob(clips_at=170)
    with pytest.raises(DeviceError, match=r"after being set to|does not follow"):
        nt.run(SWEEP, rig_of(knob), tmp_path / "run.h5")
    assert knob.levels[-1] == 0
    assert len(nt.open_run(tmp_path / "run.h5").points) == 1


def test_a_thermometer_gets_its_setpoint_at_zero_volts_and_none_while_it_is_blind():
    knob, kelvin, seen = Knob(), [4.2], []

    def heat(target):
        seen.append(knob.levels[-1])
        kelvin.append(target)

    thermometer = nt.as_thermometer(lambda: kelvin[-1], heat, stable_time=0.0)
    with rig_of(knob, thermometer=thermometer) as rig:
        level = nt.Stimulus.on_input(nt.Constant(0.1), (0, 0.02), roles=rig.capabilities.roles("S"))
        found = [rig.acquire(level.replace(temperature=target)).temperature for target in (10, 20)]
        kelvin.append(0.0)
        with pytest.raises(DeviceError, match="No setpoint was sent"):
            rig.acquire(level.replace(temperature=30))
    assert (found, seen) == ([10, 20], [0, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nt.as_source(print), "two functions"),
        (lambda: nt.as_source(0.25, print), "like \\(keithley, 'source_voltage'\\)"),
        (lambda: nt.as_source((Knob(), "volts")), "has no property 'volts'"),
        (lambda: nt.as_source((Knob(), "level"), unit="mA"), "cannot be converted to V"),
        (lambda: nt.as_meter(print, unit="mV"), "gain of its amplifier"),
        (lambda: nt.make_rig(limits=LIMITS, wiring={"S": print}), "as_source or as_meter"),
    ],
)
def test_a_slip_is_refused_before_anything_is_touched(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_qcodes_driver_sweeps_the_virtual_lab_and_ends_at_zero_after_ctrl_c(tmp_path):
    from qcodes.instrument_drivers.Keithley import Keithley2450

    with VirtualLab(Resistor(1e6), rack="source-meter") as lab:
        smu = Keithley2450("smu", lab.resources["source_meter"], visalib="@py", timeout=60)
        with closing(smu):
            smu.source.range(2)
            source = nt.as_source(smu.source.voltage, switch_on=lambda: smu.output_enabled(True))
            wiring = {"S": source, "D": nt.as_meter(smu.sense.current)}
            rig = nt.make_rig(limits=LIMITS, wiring=wiring, timeout="60 s")

            def interrupt(done, expected):
                if done == 2:
                    signal.raise_signal(signal.SIGINT)

            with pytest.raises(KeyboardInterrupt):
                nt.run(SWEEP, rig, tmp_path / "run.h5", progress=interrupt)
            assert lab.peak_voltage() == approx(0.2)
            assert all_at_zero(lab)
            points = nt.run(SWEEP, rig, tmp_path / "run.h5", resume=True).points
        assert max(size for size, _ in static_steps(history(lab, "U0"))) <= 0.0501
    assert [point["current"] for point in points] == approx([1e-7, 2e-7, 3e-7], rel=1e-3, abs=0)


@pytest.mark.filterwarnings("ignore:It is not known whether")
def test_a_pymeasure_driver_serves_beside_the_rigs_own(lab, tmp_path):
    from pymeasure.instruments.yokogawa import YokogawaGS200

    ends = {"read_termination": "\n", "write_termination": "\n", "timeout": 60_000}
    gs200 = YokogawaGS200(lab.resources["U1"], visa_library="@py", **ends)
    with closing(gs200.adapter):
        gs200.source_range, gs200.source_enabled = 1, True
        values = lab.rig_values()
        rig = nt.make_rig(
            limits=LIMITS,
            wiring={"U0": "generator", "U1": nt.as_source((gs200, "source_level"))},
            **{name: values[name] for name in ("generator", "amplifier", "multimeter")},
        )
        nt.run(nt.DC(bias=0.1, controls={"U1": -0.2}, repeats=2), rig, tmp_path / "run.h5")
    assert lab.peak_voltage("U1") == approx(0.2)
    assert all_at_zero(lab)


def test_the_bridge_does_not_import_qcodes():
    script = "import nanotwin, sys; nanotwin.as_meter(print); sys.exit('qcodes' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def half_broken(read, after_set=lambda volts: None, start=0.0):
    """Return a rig of plain functions, and every level that its source S and its gate G took."""
    levels, gate = [start], [0.0]

    def put(volts):
        levels.append(volts)
        after_set(max(levels))

    def named(function):
        function.__name__ = uuid4().hex
        return function

    wiring = {
        "S": nt.as_source(named(lambda: read(levels)), put),
        "G": nt.as_source(named(lambda: gate[-1]), gate.append),
        "D": nt.as_meter(named(lambda: levels[-1] * 1e-9)),
    }
    return nt.make_rig(limits=LIMITS, wiring=wiring, retries=1), levels, gate


@pytest.mark.parametrize(
    "fault",
    [
        {"read": lambda levels: 1e3 * levels[-1]},
        {"read": lambda levels: 2 * levels[-1], "start": 0.04},
        {"read": lambda levels: -levels[-1]},
        {"read": lambda levels: 0.0},
        {"read": lambda levels: levels[-1] / (max(levels) < 0.25)},
        {"read": lambda levels: levels[-1], "after_set": lambda peak: 1 / (peak < 0.25)},
        {"read": lambda levels: levels[-1], "after_set": lambda peak: peak < 0.25 or sys.exit()},
    ],
    ids=["millivolts", "doubled", "negated", "stuck", "get raises", "set raises", "set exits"],
)
def test_a_source_whose_code_is_wrong_is_neither_stepped_nor_left_live(fault):
    rig, levels, gate = half_broken(**fault)
    with pytest.raises(DeviceError):
        run_experiment(SWEEP.replace(controls={"G": 0.4}), rig, None)
    assert np.abs(np.diff(levels)).max() <= 0.05 + 1e-9
    assert (levels[-1], gate[-1]) == (0, 0)


def test_no_ramp_starts_from_a_reading_beyond_the_limit():
    rig, levels, _ = half_broken(lambda levels: 1e3 * levels[-1], start=0.02)
    with pytest.raises(DeviceError, match=r"S may still be live: .* reads 20 V, beyond the limit"):
        run_experiment(SWEEP, rig, None)
    assert levels == [0.02]


@pytest.mark.parametrize("reading", [False, np.complex128(1 + 1j)])
def test_a_reading_that_is_no_real_number_is_not_data(reading):
    with pytest.raises(DeviceError, match="not a real number"):
        run_experiment(SWEEP, rig_of(Knob(), lambda: reading), None)


def test_a_slip_cannot_switch_off_the_read_back_or_the_overload():
    with pytest.raises(InputError, match="megavolts"):
        nt.as_meter(float, gain="1e9 V/A", overload="900 MV")
    wiring = {"S": nt.as_source((Knob(), "level"), resolution=1), "D": nt.as_meter(float)}
    with pytest.raises(InputError, match="more than the largest step"):
        nt.make_rig(limits=LIMITS, wiring=wiring)
