"""PyMeasure's own classes, which were not written for these emulators, can drive them."""

import time
from contextlib import ExitStack

import pytest
from pymeasure.adapters import VISAAdapter
from pymeasure.instruments.agilent import Agilent33500
from pymeasure.instruments.hp import HP34401A
from pymeasure.instruments.keithley import Keithley2400, Keithley2450
from pymeasure.instruments.keysight import KeysightDSOX1102G
from pymeasure.instruments.srs import SR570, SR830, SR860
from pymeasure.instruments.yokogawa import YokogawaGS200
from pytest import approx

pytestmark = [
    pytest.mark.filterwarnings("ignore::FutureWarning"),
    pytest.mark.usefixtures("no_refusals"),
]


@pytest.fixture
def connect(desk):
    def connect(kind, name, lab=desk.lab):
        endings = {"read_termination": "\n", "write_termination": "\n"}
        adapter = VISAAdapter(lab.resources[name], "@py", timeout=20_000, **endings)
        stack.callback(adapter.close)
        return kind(adapter)

    with ExitStack() as stack:
        yield connect


def test_a_gs200_is_set_and_ramped(desk, connect):
    source = connect(YokogawaGS200, "U4")
    source.source_mode = "voltage"
    source.source_range = 1
    source.source_enabled = True
    source.source_level = 0.25
    assert (source.source_level, source.source_range) == (0.25, 1)
    source.trigger_ramp_to_level(-0.1, 0.5)
    assert source.check_errors() == []
    assert (desk.lab.voltage_log[-1].low, desk.lab.voltage_log[-1].slew_rate) == approx((-0.1, 0.7))


def test_a_default_generator_doubles_the_current_that_the_meter_reads(connect):
    generator, meter = connect(Agilent33500, "generator"), connect(HP34401A, "voltmeter")
    connect(SR570, "amplifier").sensitivity = 1e-9
    generator.shape = "DC"
    generator.offset = 0.05
    generator.output = True
    meter.function_ = "DCV"
    meter.range_ = 10
    meter.nplc = 1
    assert meter.reading == approx(1e9 * 0.1 / 1e8, rel=1e-3)
    assert generator.check_errors() == meter.check_errors() == []


def test_the_sr570_class_sets_a_bias_when_asked_for_an_offset(desk, connect):
    amplifier = connect(SR570, "amplifier")
    amplifier.offset_current = 1e-9
    amplifier.bias_enabled = True
    assert desk.lab.levels()["U7"] == 0.009


def test_the_scope_class_downloads_the_drive(desk, connect):
    desk.lab.send("generator", "OUTP 1")
    scope = connect(KeysightDSOX1102G, "scope")
    scope.ch1.setup(probe_attenuation=1, vertical_range=0.4, coupling="dc", display=True)
    scope.timebase_range = 2e-3
    scope.single()
    volts, preamble = scope.download_data("channel1", points=1000)
    assert (len(volts), preamble["xincrement"]) == (1000, 2e-6)
    assert volts.std() == approx(0.1 / 2**0.5, rel=0.01)
    assert scope.check_errors() == []
    assert scope.ch1.current_configuration["RANG"] == 0.4
    assert scope.timebase["MAIN:RANG"] == 2e-3


@pytest.mark.parametrize(("kind", "model"), [(Keithley2400, "2400"), (Keithley2450, "2450")])
def test_a_source_meter_ramps_reads_and_shuts_down(serve, connect, kind, model):
    lab = serve(rack="source-meter", model=model)
    meter = connect(kind, "source_meter", lab)
    meter.reset()
    meter.apply_voltage(voltage_range=2, compliance_current=1e-6)
    meter.measure_current(nplc=10)
    meter.enable_source()
    meter.ramp_to_voltage(0.4, steps=3, pause=0)
    assert meter.current == approx(4e-9, rel=0.01, abs=0)
    assert (meter.source_voltage, meter.compliance_current) == (0.4, 1e-6)
    meter.shutdown()
    assert (lab.levels()["U0"], meter.source_enabled) == (0, False)


def test_the_2400_class_fills_a_buffer(serve, connect):
    meter = connect(Keithley2400, "source_meter", serve(rack="source-meter", model="2400"))
    meter.source_voltage = 0.4
    meter.enable_source()
    meter.config_buffer(16)
    meter.start_buffer()
    meter.wait_for_buffer()
    assert meter.buffer_data.shape == (5 * 16,)
    assert meter.mean_current == approx(4e-9, rel=0.01, abs=0)
    assert meter.measure_all()["resistance"] == approx(1e8, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (SR830, {"sine_voltage": 1.0, "input_config": "I (100 MOhm)", "filter_slope": 24}),
        (SR860, {"sine_voltage": 0.1, "input_signal": "CURR", "filter_slope": 3}),
    ],
)
def test_a_lock_in_reads_the_resistor(serve, connect, kind, settings):
    lock_in = connect(kind, "lock_in", serve(rack="lock-in", model=kind.__name__))
    # The sensitivity is named in V; 2 mV stand for 2 nA.
    common = {"frequency": 77, "sensitivity": 2e-3, "time_constant": 0.01, "harmonic": 1}
    for name, value in (settings | common).items():
        setattr(lock_in, name, value)
        assert getattr(lock_in, name) == value
    time.sleep(0.2)
    assert lock_in.magnitude == approx(1e-9, rel=0.01, abs=0)
    assert lock_in.snap("X", "Y")[0] == approx(1e-9, rel=0.02, abs=0)
