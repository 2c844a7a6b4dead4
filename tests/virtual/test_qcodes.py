"""QCoDeS's and Lake Shore's own drivers connect to the emulators, set and read."""

import time

import lakeshore
import numpy as np
import pytest
from pytest import approx
from qcodes.instrument import Instrument
from qcodes.instrument_drivers.Keithley import Keithley2400, Keithley2450
from qcodes.instrument_drivers.Keysight import Keysight33522B, Keysight34465A
from qcodes.instrument_drivers.Lakeshore import LakeshoreModel336, LakeshoreModel372
from qcodes.instrument_drivers.stanford_research import SR830, SR860
from qcodes.instrument_drivers.yokogawa import YokogawaGS200
from qcodes_contrib_drivers.drivers.QDevil.QDAC2 import QDac2

from tests.virtual.clients import RESISTANCE

pytestmark = [
    pytest.mark.usefixtures("no_refusals"),
    pytest.mark.filterwarnings("ignore::qcodes.utils.QCoDeSDeprecationWarning"),
]


@pytest.fixture
def connect():
    """Return a function that opens a driver, and reads every parameter that it has."""

    def connect(kind, lab, name, **options):
        driver = kind(name, lab.resources[name], visalib="@py", device_clear=False, **options)
        for part in driver.submodules.values():
            # Unless it is given a number, the 2450's driver asks for the delay "USERNone".
            if "user_number" in getattr(part, "parameters", ()):
                part.user_number(1)
        driver.snapshot(update=True)
        return driver

    yield connect
    Instrument.close_all()


def test_gs200(serve, connect):
    lab = serve()
    source = connect(YokogawaGS200, lab, "U2")
    source.voltage_range(1)
    source.output("on")
    source.voltage(0.25)
    assert source.voltage() == lab.levels()["U2"] == 0.25
    source.ramp_rate(5)
    source.ramp_voltage(0.1)
    assert source.voltage() == 0.1


def test_qdac(serve, connect):
    lab = serve(controls="qdac2")
    dac = connect(QDac2, lab, "controls")
    dac.ch03.output_mode(range="low", filter="med")
    dac.ch03.dc_slew_rate_V_per_s(1e6)
    dac.ch03.dc_constant_V(0.125)
    assert dac.ch03.dc_constant_V() == lab.levels()["U3"] == 0.125
    assert (dac.ch03.output_filter(), dac.ch03.read_current_A()) == ("MED", [0])


def test_generator_and_multimeter(serve, connect):
    lab = serve()
    generator = connect(Keysight33522B, lab, "generator")
    meter = connect(Keysight34465A, lab, "voltmeter")
    lab.send("amplifier", "SENS 9")
    generator.ch1.function_type("DC")
    generator.ch1.offset(0.05)
    generator.ch1.output("ON")
    meter.range(10)
    meter.NPLC(1)
    assert meter.volt() == approx(1e9 * 0.1 / RESISTANCE, rel=1e-3)
    meter.timetrace_npts(5)
    assert meter.timetrace() == approx([1.0] * 5, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "model", "heater", "sensor"),
    [
        (LakeshoreModel372, "372", "sample_heater", "ch06"),
        (LakeshoreModel336, "336", "output_1", "A"),
    ],
)
def test_temperature_controllers(serve, connect, kind, model, heater, sensor):
    controller = connect(kind, serve(thermometer=model), "thermometer")
    getattr(controller, heater).setpoint(4.2)
    getattr(controller, heater).P(12)
    assert getattr(controller, sensor).temperature() == 4.2
    assert getattr(controller, heater).P() == 12


def lake_shore_address(lab):
    _, host, port, _ = lab.resources["thermometer"].split("::")
    return {"ip_address": host, "tcp_port": int(port), "timeout": 20}


def test_lake_shores_own_372(serve):
    with lakeshore.Model372(57600, **lake_shore_address(serve())) as bridge:
        bridge.set_setpoint_kelvin(0, 0.5)
        bridge.set_heater_output_range(0, bridge.SampleHeaterOutputRange.RANGE_1_MILLI_AMP)
        bridge.set_sensor_name(6, "chip")
        bridge.set_heater_pid(0, 10, 20, 0)
        time.sleep(0.06)
        assert bridge.get_all_input_readings(6)["kelvin"] == bridge.get_setpoint_kelvin(0) == 0.5
        assert (bridge.get_sensor_name(6), bridge.get_heater_pid(0)["gain"]) == ("chip", 10)
        assert bridge.get_input_channel_parameters(6).enable
        assert bridge.get_scanner_status() and bridge.get_sample_heater_setup()
        assert bridge.get_filter(6) and bridge.get_setpoint_ramp_parameter(0)


def test_lake_shores_own_336(serve):
    with lakeshore.Model336(**lake_shore_address(serve(thermometer="336"))) as controller:
        controller.set_control_setpoint(1, 77)
        controller.set_heater_range(1, controller.HeaterRange.HIGH)
        time.sleep(0.06)
        assert controller.get_all_kelvin_reading() == [77, 0, 0, 0]
        assert controller.get_celsius_reading("A") == approx(-196.15)
        assert controller.get_all_sensor_reading()[0] > 0 < controller.get_heater_output(1)
        assert controller.get_heater_setup(1) and controller.get_input_sensor("A")
        controller.all_heaters_off()


def test_keithley_2400(serve, connect):
    meter = connect(Keithley2400, serve(rack="source-meter", model="2400"), "source_meter")
    meter.mode("VOLT")
    meter.compliancei(1e-6)
    meter.rangev(2)
    meter.nplci(10)
    meter.volt(0.4)
    meter.output(True)
    assert (meter.volt(), meter.resistance()) == approx((0.4, RESISTANCE), rel=0.01)
    meter.reset()
    assert not meter.output()


def test_keithley_2450(serve, connect):
    meter = connect(Keithley2450, serve(rack="source-meter"), "source_meter")
    meter.source.function("voltage")
    meter.sense.function("current")
    meter.source.limit(1e-7)
    meter.source.voltage(0.1)
    meter.output_enabled(True)
    assert meter.sense.current() == approx(0.1 / RESISTANCE, rel=1e-3, abs=0)
    assert not meter.source.limit_tripped()
    meter.source.sweep_setup(-0.1, 0.1, 5)
    assert RESISTANCE * meter.sense.sweep() == approx(np.linspace(-0.1, 0.1, 5), abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (SR830, {"amplitude": 1.0, "input_config": "I 100M", "reserve": "high"}),
        (SR860, {"amplitude": 0.1, "signal_input": "current", "input_gain": 1e8}),
    ],
)
def test_lock_ins(serve, connect, kind, settings):
    lab = serve(rack="lock-in", model=kind.__name__)
    lock_in = connect(kind, lab, "lock_in", terminator="\n")
    common = {"frequency": 77, "sensitivity": 2e-9, "time_constant": 0.01, "filter_slope": 24}
    for name, value in (settings | common).items():
        lock_in.parameters[name](value)
        assert lock_in.parameters[name]() == value
    time.sleep(0.2)
    assert lock_in.R() == approx(0.1 / RESISTANCE, rel=0.01, abs=0)
    assert abs(lock_in.complex_voltage()) == approx(0.1 / RESISTANCE, rel=0.01, abs=0)
