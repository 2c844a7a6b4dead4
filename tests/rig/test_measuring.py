"""Traces through real sockets, against Ohm's law."""

import numpy as np
import pytest
from pytest import approx

from instruments.drivers import Output, Source
from instruments.rig import Rig
from instruments.virtual import Resistor, VirtualLab
from protocols.errors import DeviceError, LimitError
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from tests.rig.bench import RESISTANCE, all_at_zero, direct, history, pulse, rig_for, sine

BITS = Piecewise(np.arange(6) * 0.02, [0.05, -0.1, -0.1, 0.2, 0.05, 0.0])
TRIANGLE = Piecewise([0, 0.03, 0.1], [-0.05, 0.1, -0.05], "linear")
STIMULI = {
    "direct": direct(-0.1),
    "direct_in_samples": Stimulus.on_input(Constant(0.1), (0, 0.02, 0.1), repeats=40),
    "static_on_the_scope": Stimulus.on_input(Constant(0.1), np.linspace(0, 0.1, 21), repeats=2),
    "sine": sine(0.1, cycles=3),
    "shifted_sine": sine(-0.1, offset=0.2, phase=1.0),
    "sine_in_several_shots": sine(0.1, cycles=400, repeats=1),
    "part_of_a_sine": Stimulus.on_input(
        Sinusoid(0.1, 10), np.linspace(0, 0.07, 8), periodic=False, repeats=2
    ),
    "pulse": pulse(0.1),
    "pulse_from_a_level": pulse(-0.2, rest=0.3),
    "bits": Stimulus.on_input(BITS, np.linspace(0, 0.12, 7), cycles=2, repeats=2),
    "triangle": Stimulus.on_input(TRIANGLE, np.linspace(0, 0.1, 11), repeats=2),
}


@pytest.mark.parametrize("name", STIMULI)
def test_a_trace_follows_ohms_law(lab, name):
    stimulus = STIMULI[name]
    with rig_for(lab, only=["U0"]) as rig:
        trace = rig.acquire(stimulus)

    drive = stimulus.drive.mean(stimulus.grid)
    allowed = 0.015 * np.abs(drive).max()
    assert trace.drive == approx(drive, abs=allowed)
    assert trace.current * RESISTANCE == approx(drive, abs=allowed)
    assert trace.weights.sum() >= stimulus.cycles * stimulus.repeats
    assert all_at_zero(lab)


def test_traces_are_at_the_chip_whatever_the_wiring(lab):
    wiring = {"U0": {"source": "generator", "divider": 4}, "U1": {"source": "U1", "divider": 2}}
    amplifier = {"sign": -1, "calibration": 2.0, "offset": "1 nA"}
    with rig_for(lab, wiring=wiring, amplifier=amplifier) as rig:
        trace = rig.acquire(sine(0.05, offset=0.02, controls=(0.1, 0, 0, 0, 0, 0)))
        # The lab has no dividers, so its chip gets what the instruments give.
        assert lab.levels()["U0"] == approx(4 * 0.07)
        assert lab.levels()["U1"] == approx(2 * 0.1)

    assert trace.drive.mean() == approx(0.02, rel=0.02)
    assert trace.current.mean() == approx(4 * 0.02 / RESISTANCE / -2 - 1e-9, rel=0.01, abs=0)


@pytest.mark.parametrize("readout", ["multimeter", "scope"])
def test_error_bars_match_the_scatter_between_points(readout):
    amplifier = {"sensitivity": "1 nA/V", "settle_time": "0 s"}
    absent = {"scope" if readout == "multimeter" else "multimeter": None}
    with (
        VirtualLab(Resistor(1e12)) as lab,
        rig_for(lab, only=["U0"], amplifier=amplifier, **absent) as rig,
    ):
        traces = [rig.acquire(direct(0.1, repeats=5)) for _ in range(30)]

    scatter = np.std([trace.current[0] for trace in traces], ddof=1)
    claimed = np.sqrt(np.mean([trace.current_error[0] ** 2 for trace in traces]))
    assert traces[0].details["readout"] == readout
    assert scatter / claimed == approx(1, abs=3.5 * np.sqrt(1 / 58 + 1 / 240))


def test_the_scope_follows_a_response_that_shrinks_and_grows(lab):
    amplitudes = (0.3, 0.002, 0.3)
    with rig_for(lab, only=["U0"]) as rig:
        traces = [rig.acquire(sine(amplitude)) for amplitude in amplitudes]

    sizes = [np.sqrt(2) * trace.current.std() * RESISTANCE for trace in traces]
    assert sizes == approx(np.array(amplitudes) * np.sinc(1 / 20), rel=0.01)
    assert traces[1].details["scope_span"] < traces[0].details["scope_span"] / 20


@pytest.mark.parametrize("stimulus", [direct(0.2), sine(0.2), pulse(-0.2)])
def test_an_overloaded_amplifier_never_passes_as_data(lab, stimulus):
    rig = rig_for(lab, only=["U0"], amplifier={"sensitivity": "20 nA/V"})
    with pytest.raises(DeviceError, match=r"overloaded.*100 nA"), rig:
        rig.acquire(stimulus)
    assert all_at_zero(lab)


def test_a_missing_trigger_never_passes_as_data(lab):
    rig = rig_for(lab, only=["U0"], timeout="0.2 s", retries=1)
    with pytest.raises(DeviceError, match="saw no trigger"), rig:
        rig.acquire(pulse(0.1))
        lab.inject("no_trigger", count=None)
        rig.acquire(pulse(0.2))
    assert all_at_zero(lab)


def test_swapped_scope_channels_are_noticed(lab):
    rig = rig_for(lab, only=["U0"], scope={"drive_channel": 2, "response_channel": 1})
    with pytest.raises(DeviceError, match="drive recorded on channel 2"), rig:
        rig.acquire(pulse(0.1))


def test_an_offset_of_the_amplifier_is_reported_with_its_remedy(lab):
    with rig_for(lab, only=["U0"], amplifier={"offset": "-2 nA"}) as rig:
        trace = rig.acquire(direct(0.1))
        assert rig.details()["zero_current"] == approx(2e-9, rel=0.01, abs=0)
    assert "set offset" in trace.warnings[0]


def test_a_drive_beyond_the_amplifier_is_measured_with_a_warning(lab):
    with rig_for(lab, only=["U0"]) as rig:
        trace = rig.acquire(sine(0.04, 26e6, cycles=10))
    assert any("amplifier, not the chip" in warning for warning in trace.warnings)


def test_a_qdac_gives_all_the_controls():
    controls = (0.1, -0.2, 0.3, 0.0, 0.05, -0.5)
    with VirtualLab(Resistor(RESISTANCE), controls="qdac2") as lab:
        with rig_for(lab) as rig:
            rig.acquire(direct(0.0, controls))
            assert list(lab.levels().values())[1:7] == approx(controls, abs=2e-5)
        assert all_at_zero(lab)


def test_a_static_source_and_a_hand_set_amplifier_suffice_for_direct_current(lab):
    lab.send("amplifier", "SENS 15")
    values = {"model": "DLPCA-200", "gain": "1e7 V/A", "bandwidth": "2 kHz", "saturation": "5 V"}
    settings = rig_for(lab, only=["U0"], scope=None, thermometer=None).description
    rig = Rig(settings.replace(amplifier=values))
    with rig:
        assert rig.acquire(direct(0.1)).current == approx(0.1 / RESISTANCE, rel=1e-3, abs=0)
    assert "amplifier" not in {message.instrument for message in lab.messages}
    with pytest.raises(LimitError, match=r"needs a \[generator\] on U0 and a \[scope\]"):
        rig.check(sine(0.1))


@pytest.mark.parametrize("model", ["372", "336"])
def test_a_point_waits_for_its_temperature_and_records_it(model):
    with VirtualLab(Resistor(RESISTANCE), thermometer=model) as lab:
        with rig_for(lab, only=["U0"], thermometer={"heater_range": 2}) as rig:
            trace = rig.acquire(direct(0.1, temperature=4.2))
            identities = rig.details()["instruments"]
        assert lab.send("thermometer", f"RANGE? {0 if model == '372' else 1}").strip() == "2"

    assert trace.temperature == approx(4.2, rel=0.01)
    assert f"MODEL{model}" in identities["thermometer"]


def test_a_new_frequency_or_more_cycles_do_not_stop_the_wave(lab):
    with rig_for(lab, only=["U0"]) as rig:
        rig.acquire(sine(0.1, 100))
        before = len(history(lab, "U0"))
        rig.acquire(sine(0.1, 200, cycles=5))
        assert all(entry.high == approx(0.1) for entry in history(lab, "U0")[before:])


class OwnSource(Source):
    max_voltage = 1.0

    def output(self, channel):
        return Output(self.ask_switch(":OUTP?"), self.ask_number(":SOUR:LEV?"))

    def set_level(self, channel, level):
        self.set_number(":SOUR:LEV", level, absolute=1e-5)

    def prepare(self, channel, reach):
        self.set_number(":SOUR:RANG", 1)
        self.set_switch(":OUTP", True)


def test_a_labs_own_driver_is_ramped_like_any_other(lab):
    own = {"model": "home-made", "resource": lab.resources["U1"]}
    own["driver"] = "tests.rig.test_measuring:OwnSource"
    with rig_for(lab, only=["U0", "U1"], sources={"U1": own}) as rig:
        rig.acquire(direct(0.0, (0.15, 0, 0, 0, 0, 0)))
    levels = [entry.low for entry in history(lab, "U1") if entry.low]
    assert levels == approx([0.05, 0.1, 0.15, 0.1, 0.05])
    assert all_at_zero(lab)
