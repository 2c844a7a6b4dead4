"""The SR830 and SR860 against known signals, on a clock that the tests move."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from instruments.virtual import Fault, Resistor, VirtualLab
from protocols.observables import Observable
from tests.virtual.clients import RESISTANCE, open_desk

# 10 mV rms on the chip, the current input at 1e8 V/A, 1 nA full scale, and 0.1 s.
READY = {
    "SR830": "SLVL 0.1;ISRC 3;SENS 17;RMOD 0;OFLT 8;ICPL 1;FREQ 17",
    "SR860": "SLVL 0.01;IVMD 1;ICUR 1;SCAL 9;OFLT 10;ICPL 1;FREQ 17",
}
SNAP = {"SR830": "SNAP? 1,2", "SR860": "SNAP? X,Y"}
BANDWIDTH = {"SR830": 700, "SR860": 2e3}
CURRENT = 0.01 / RESISTANCE
both = pytest.mark.parametrize("model", READY)


class Cubic(Resistor):
    """I = (U + U^3 / (10 mV)^2) / R."""

    def acquire(self, stimulus):
        trace, edges = super().acquire(stimulus), stimulus.grid
        times = np.linspace(edges[:-1], edges[1:], 201)[1::2]
        cubes = np.mean(stimulus.drive.at(times) ** 3, axis=0) / 1e-4 / self.resistance
        return replace(trace, batches={Observable.CURRENT: trace.batches["current"] + cubes})


class Bench:
    def __init__(self, mocker, model, chip=None, **options):
        self.now, self.model = 100.0, model
        mocker.patch("time.perf_counter", lambda: self.now)
        self.lab = VirtualLab(chip or Resistor(RESISTANCE), rack="lock-in", model=model, **options)
        self.send(READY[model] + ";OFSL 3")

    def send(self, message):
        return self.lab.send("lock_in", message)

    def read(self, after=3.0):
        self.now += after
        return complex(*map(float, self.send(SNAP[self.model]).split(",")))

    def status(self):
        """Return the latched bits of a settled reading, without those of the way there."""
        self.read()
        self.send("LIAS?")
        self.read()
        return int(self.send("LIAS?"))


@both
def test_it_reads_the_rms_current_behind_its_input_amplifier(mocker, model):
    bench = Bench(mocker, model)
    assert bench.lab.levels()["U0"] == approx(-0.01 * math.sqrt(2))
    expected = CURRENT / (1 + 17j / BANDWIDTH[model])
    assert bench.read() == approx(expected, abs=1e-13)
    bench.send("PHAS 90")
    assert bench.read() == approx(-1j * expected, abs=1e-13)


@both
def test_harmonics_have_the_size_and_sign_of_a_cubed_sine(mocker, model):
    """sin^3 x = (3 sin x - sin 3x) / 4, and the peak is sqrt(2) x 10 mV."""
    bench = Bench(mocker, model, Cubic(RESISTANCE))
    for harmonic, share in [(1, 2.5), (2, 0), (3, -0.5)]:
        bench.send(f"HARM {harmonic}")
        expected = share * CURRENT / (1 + 17j * harmonic / BANDWIDTH[model])
        assert bench.read() == approx(expected, abs=2e-13)


@pytest.mark.parametrize(("poles", "time_constants"), [(1, 4.6), (2, 6.6), (3, 8.4), (4, 10.0)])
def test_the_filter_settles_to_one_per_cent_in_the_published_time(mocker, poles, time_constants):
    bench = Bench(mocker, "SR860", Resistor(2e6))
    bench.send(f"OFSL {poles - 1};SYNC 1")
    assert abs(bench.read(0.1 * time_constants)) == approx(0.99 * 5e-9, rel=5e-4, abs=0)


@pytest.mark.parametrize(("poles", "bandwidth"), [(1, 1 / 4), (2, 1 / 8), (4, 5 / 64)])
def test_noise_fills_the_noise_bandwidth_and_hasty_readings_share_it(mocker, poles, bandwidth):
    bench = Bench(mocker, "SR860")
    bench.send(f"SLVL 0;OFSL {poles - 1}")
    assert float(bench.send("ENBW?")) == approx(bandwidth / 0.1)
    readings = np.array([bench.read() for _ in range(200)]).view(float)
    expected = 13e-15 * math.sqrt(bandwidth / 0.1)
    assert readings.std() == approx(expected, rel=4.5 / math.sqrt(800), abs=0)
    assert abs(bench.read(0) - bench.read(1e-5)) < 0.1 * expected


@both
def test_the_fundamental_leaks_into_the_second_harmonic(mocker, model):
    bench = Bench(mocker, model)
    bench.send("HARM 2;OFSL 1")
    # The sum frequency adds at most a ninth.
    leak = CURRENT / (1 + (2 * math.pi * 17 * 0.1) ** 2)
    assert abs(bench.read()) == approx(leak, rel=0.2, abs=0)
    bench.send("SYNC 1")
    assert abs(bench.read()) < 0.2 * leak


def test_the_sr830_never_reaches_zero_and_a_reset_gives_a_volt(mocker):
    bench = Bench(mocker, "SR830")
    assert bench.send("SLVL0.0071;SLVL 0;SLVL?;*ESR?") == "0.008\n16"
    bench.send("*RST")
    assert bench.lab.peak_voltage() == approx(math.sqrt(2) / 10)


@pytest.mark.parametrize(("model", "message"), [("SR830", "AUXV 1,0.5"), ("SR860", "SOFF 0.05")])
def test_a_dc_level_is_added_to_the_sine(mocker, model, message):
    bench = Bench(mocker, model)
    bench.send(message)
    entry = bench.lab.voltage_log[-1]
    assert (entry.low + entry.high) / 2 == approx(0.05)


def test_the_sr830_clips_at_its_sensitivity_and_latches_the_overload(mocker):
    bench = Bench(mocker, "SR830")
    assert bench.status() == 0
    bench.send("SENS 13")
    assert bench.read().real == approx(1.09 * 50e-12, rel=1e-6, abs=0)
    bench.send("SENS 17")
    assert [bench.send("LIAS? 2") for _ in range(2)] == ["1", "0"]


def test_the_sr860_tells_an_overload_of_its_input_now(mocker):
    bench = Bench(mocker, "SR860", Resistor(5e5))
    bench.send("SCAL 0")
    bench.read()
    assert bench.send("CUROVLDSTAT?;ILVL?") == "16;4"
    bench.send("ICUR 0")
    assert bench.send("CUROVLDSTAT?;LIAS? 4") == "0;1"


def test_the_sr830_changes_band_and_time_constant_by_itself(mocker):
    bench = Bench(mocker, "SR830")
    bench.send("FREQ 101;OFLT 14;*CLS;HARM 2")
    assert bench.send("LIAS?;OFLT?") == "0\n14"
    bench.send("HARM 3")
    assert bench.send("LIAS?;OFLT?") == "48\n13"
    assert bench.send("HARM 1;FREQ 30000;HARM 9;HARM?") == "3"


def test_the_sr830_answers_only_on_the_chosen_port_and_has_no_error_queue(mocker):
    bench = Bench(mocker, "SR830")
    assert bench.send("OUTX 0;FREQ?") is None
    assert bench.send("OUTX 1;SYST:ERR?;*ESR?") == "32"


@pytest.mark.parametrize(("model", "external"), [("SR830", "FMOD 0"), ("SR860", "RSRC 1")])
def test_an_external_reference_follows_the_generator_until_it_is_lost(mocker, model, external):
    bench = Bench(mocker, model, extras=["generator"])
    bench.lab.send("generator", "OUTP:LOAD INF;:FREQ 7;:VOLT:UNIT VRMS;:VOLT 0.01;:OUTP 1")
    bench.send(external)
    assert (bench.status(), bench.send("FREQ?")) == (0, "7")
    assert abs(bench.read()) == approx(CURRENT, rel=2e-3, abs=0)
    bench.lab.send("generator", "OUTP:SYNC:POL INV")
    assert bench.read().real == approx(-CURRENT, rel=2e-3, abs=0)
    bench.lab.send("generator", "OUTP:SYNC 0")
    assert bench.status() == 8
    assert abs(bench.read()) < 1e-3 * CURRENT


def test_behind_an_amplifier_only_the_voltage_input_sees_the_chip(mocker):
    bench = Bench(mocker, "SR860", extras=["amplifier"])
    bench.lab.send("amplifier", "SENS 15;GNMD 1")
    assert abs(bench.read()) < 1e-3 * CURRENT
    bench.send("IVMD 0;SCAL 0")
    assert abs(bench.read()) == approx(1e7 * CURRENT, rel=0.01)


@pytest.mark.parametrize(
    ("model", "fault", "bit"),
    [("SR830", Fault.OVERLOAD, 0), ("SR860", Fault.OVERLOAD, 4), ("SR860", Fault.NO_TRIGGER, 3)],
)
def test_an_injected_fault_shows_in_the_latched_status(model, fault, bit):
    with open_desk(rack="lock-in", model=model) as desk:
        session = desk.open("lock_in")
        session.query(READY[model] + ";LIAS?")
        desk.lab.inject(fault)
        for _ in range(2):
            session.query(SNAP[model])
        assert [session.query(f"LIAS? {bit}") for _ in range(2)] == ["1", "0"]
