"""PyMeasure's own classes, which were not written for these emulators, can drive them."""

from contextlib import ExitStack

import pytest
from pymeasure.adapters import VISAAdapter
from pymeasure.instruments.agilent import Agilent33500
from pymeasure.instruments.hp import HP34401A
from pymeasure.instruments.keysight import KeysightDSOX1102G
from pymeasure.instruments.srs import SR570
from pymeasure.instruments.yokogawa import YokogawaGS200
from pytest import approx

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture
def connect(desk):
    def connect(kind, name):
        endings = {"read_termination": "\n", "write_termination": "\n"}
        adapter = VISAAdapter(desk.lab.resources[name], "@py", timeout=20_000, **endings)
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
