"""The rig file, and what the rig works out without a connection."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from instruments.drivers import Capture, Output
from instruments.rig import Rig, RigSettings
from instruments.rig.batches import Batches
from instruments.rig.commissioning import probe_voltage
from instruments.rig.cryostat import Cryostat
from instruments.rig.electrodes import steps_between
from instruments.rig.playback import plan_playback
from instruments.rig.recording import cycle_mean, sine_delay, times_of
from protocols.errors import DeviceError, InputError, LimitError
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from tests.rig.bench import direct, example, pulse, sine


@pytest.fixture(autouse=True)
def no_connection(mocker):
    adapter = mocker.patch("instruments.rig.link.VISAAdapter")
    yield
    adapter.assert_not_called()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits": None}, "limits: is missing"),
        ({"limits.slew_rate": None}, "limits.slew_rate: is missing"),
        ({"limits.voltage": 0.5}, "has no unit"),
        ({"limits.voltage": "0,5 V"}, "comma"),
        ({"limits.slew_rate": "0 V/s"}, "greater than or equal to 0.000001"),
        ({"limits.step": "1 pV"}, "greater than or equal to 0.000001"),
        ({"amplifier.saturation": "10 V"}, "it clips at 5 V"),
        ({"limits.U9": {"voltage": "1 V"}}, "unknown key 'U9'"),
        ({"wiring.U7": {"source": "gs1"}}, "U7 belongs to the amplifier"),
        ({"wiring.U2": {"source": "gs1"}}, "U1 is on the same channel"),
        ({"wiring.U2": {"source": "gs9"}}, "no source is named 'gs9'"),
        ({"wiring.U2": None}, "no electrode is wired to gs2"),
        ({"wiring.U2.channel": 2}, "no channel above 1"),
        ({"wiring.U0.divider": 0.1}, "greater than or equal to 1"),
        ({"sources.gs2.resource": "TCPIP0::192.0.2.11::7655::SOCKET"}, "same resource"),
        ({"scope.resource": "192.0.2.21"}, "not a VISA resource"),
        ({"scope.resource": "TCPIP::192.0.2.21::port::SOCKET"}, "not a VISA resource"),
        ({"scope.model": "34465A"}, "no scope driver for model '34465A'"),
        ({"scope.response_channel": 1}, "two of 1 to 4"),
        ({"amplifier.sensitivity": "3 nA/V"}, 'nearest is "2 nA/V"'),
        ({"amplifier.mode": "fast"}, "'low_noise' or 'high_bandwidth'"),
        ({"amplifier.gain": "1e9 V/A"}, "either gain"),
        ({"amplifier.resource": None}, "set by hand"),
        ({"thermometer.sensor": "A;RANGE 0,8"}, "sensor is one of"),
        ({"scope.driver": "no_such_module:Scope"}, "cannot be loaded"),
        ({"scope.driver": "pathlib:Path"}, "subclass of instruments.drivers.Scope"),
        ({"sources.gs1.driver": "instruments.drivers:Source"}, "define max_voltage, output"),
    ],
)
def test_a_wrong_rig_file_is_refused_with_its_name(changes, message):
    with pytest.raises(InputError, match=rf"rig\.toml: .*{re.escape(message)}"):
        example(changes)


def test_the_stated_limits_are_what_can_be_reached():
    rig = Rig(example({"wiring.U0.divider": 100, "wiring.U3": None, "sources.gs3": None}))
    assert rig.capabilities.voltage_limits == (0.1, 0.5, 0.5, 0.0, 0.5, 0.5, 0.5, 0.0)


def test_a_resistor_gets_at_most_half_the_limit():
    assert probe_voltage(example({"limits.voltage": "0.39 V"}), 1e12) == 0.19


def test_the_settings_in_a_record_rebuild_the_rig():
    values = json.loads(json.dumps(Rig(example()).settings()))
    assert values.pop("signal_chain")["gain"] == 1e9
    assert RigSettings(**values) == example()


def test_more_patience_does_not_keep_a_run_from_being_resumed():
    keys = ("timeout", "sources.gs2.timeout", "scope.timeout", "thermometer.max_wait")
    patient = example(dict.fromkeys(keys, "500 s") | {"retries": 5})
    assert Rig(patient).settings() == Rig(example()).settings()
    assert Rig(example({"thermometer.stable_time": "5 s"})).settings() != Rig(patient).settings()


def test_a_driver_beside_the_rig_file_sets_the_range(tmp_path):
    source = "from instruments.drivers.sources import GS200\nclass Mine(GS200): max_voltage = 0.2"
    (tmp_path / "my drivers.py").write_text(source, encoding="utf-8")
    rig = Rig(example({"sources.gs1.driver": "my drivers.py:Mine"}, tmp_path / "rig.toml"))
    rig.check(direct(0, (0.2, 0.3, 0, 0, 0, 0)))
    with pytest.raises(LimitError, match=r"at most 0\.2 V"):
        rig.check(direct(0, (0.3, 0, 0, 0, 0, 0)))


def table(times, length, samples=10):
    drive = Piecewise(times, 0.1 * (np.arange(len(times)) % 2))
    return Stimulus.on_input(drive, np.linspace(0, length, samples + 1), periodic=False)


def on_electrode(index, signal):
    return Stimulus(tuple(signal if n == index else Constant() for n in range(8)), (0, 1))


@pytest.mark.parametrize(
    ("changes", "stimulus", "message"),
    [
        ({}, sine(0.3, offset=-0.21), "U0 would reach -0.51 V"),
        ({}, pulse(0.501), "U0 would reach 0.501 V"),
        ({"limits.U1": {"voltage": "0 V"}}, direct(0, (1e-6,) * 6), "U1 would reach"),
        ({"wiring.U0.divider": 100}, direct(0.11), "needs 11 V from generator"),
        ({"wiring.U3": None, "sources.gs3": None}, direct(0, (0.1,) * 6), "gives it no source"),
        ({}, sine(5e-5), "at least 2 mV"),
        ({}, sine(0.1, 31e6), "stops at 30 MHz"),
        ({}, sine(0.1, 1e-3), "at most 500 s"),
        ({}, table([0, 1e-7, 1.001e-7], 1e-6), "sample rate"),
        ({}, table([0, 1e-6, 2e-6], 1.0), "memory"),
        ({}, table([0, 0.5], 1.0, samples=100_000), "scope's sample rate and memory"),
        ({}, on_electrode(7, Constant(0.01)), "U7"),
        ({}, on_electrode(2, Sinusoid(0.01, 1)), "U2 is a static control"),
        ({}, direct(0, observables={"potentials"}), "cannot measure potentials"),
        ({}, direct(0, temperature=301), "up to 300 K"),
        ({"thermometer": None}, direct(0, temperature=4.2), "no [thermometer]"),
        ({"scope": None, "multimeter": None}, direct(0), "needs a [multimeter] or a [scope]"),
    ],
)
def test_what_cannot_be_played_is_refused(changes, stimulus, message):
    with pytest.raises(LimitError, match=f"{re.escape(message)}.*Nothing was sent"):
        Rig(example(changes)).check(stimulus)


@pytest.mark.parametrize("stimulus", [sine(0.1, 26e6), pulse(0.1, periodic=True), direct(0.1)])
def test_more_averaging_is_always_accepted_and_takes_longer(stimulus):
    rig = Rig(example())
    longer = stimulus.replace(cycles=10**9, repeats=10**6)
    rig.check(longer)
    assert rig.duration(longer) >= 1e15 * stimulus.cycle_time


def test_the_duration_counts_the_ramp_from_the_point_before():
    rig = Rig(example())
    assert rig.duration(direct(0.4)) - rig.duration(direct(0.4), direct(0.3)) == approx(0.3 / 0.1)


@pytest.mark.parametrize("wait", [0.003, 0.0128, 0.01 * np.pi])
def test_the_generator_gets_the_pulses_that_were_asked_for(wait):
    times = np.cumsum([0, 0.001, 0.01, wait, 0.01])
    stimulus = table(times, times[-1] + 0.005)
    setting = plan_playback(example(), stimulus).settings["U0"]

    points = np.array(setting.wave.points)
    assert (np.flatnonzero(np.diff(points)) + 1) / setting.wave.rate == approx(times[1:], abs=1e-6)
    assert set(setting.level + setting.swing * points) == {0.0, 1.0}


levels, swings = st.floats(-1, 1), st.floats(0, 1)


@settings(derandomize=True, database=None, deadline=None)
@given(levels, swings, levels, swings)
def test_a_ramp_never_reaches_further_than_its_ends(level, swing, new_level, new_swing):
    state = Output(True, level, swing)
    reach = max(abs(level) + swing, abs(new_level) + new_swing)
    for following, _ in steps_between(state, new_level, new_swing, 0.07):
        assert abs(following.level) + following.swing <= reach + 1e-9
        assert abs(following.level - state.level) + abs(following.swing - state.swing) <= 0.0701
        state = following
    assert (state.level, state.swing) == approx((new_level, new_swing), abs=1e-11)


def test_binning_gives_exact_means_on_uneven_samples():
    capture = Capture(-0.1, 1e-3, np.zeros(3000), False)
    edges = np.array([0, 0.1234, 0.5, 0.5 + 1e-15, 1.0])
    means = cycle_mean(capture, times_of(capture), np.array([0.0, 1.0]), edges)
    assert means == approx((edges[1:] + edges[:-1]) / 2 + 0.5, abs=1e-5)


def test_slow_noise_shows_in_the_error_of_many_repeats():
    slow = np.random.default_rng(1).standard_normal(32)
    batches = Batches(direct(0.0, repeats=32 * 64))
    for repeat, current in enumerate(np.repeat(slow, 64)):
        batches.add(repeat, current, 1.0)
    assert batches.trace().current_error == approx([slow.std(ddof=1) / np.sqrt(32)])


@pytest.mark.parametrize("late", [0.01, -0.2, 0.49])
def test_the_phase_comes_from_the_recorded_drive_and_not_the_trigger(late):
    drive, times = Sinusoid(-0.1, 1.0, 0.3, 0.7), np.arange(2300) * 1e-3
    capture = Capture(0.0, 1e-3, drive.at(times - 0.6 - late), False)
    assert sine_delay(capture, drive, 0.6) == approx(0.6 + late)


def cryostat_reading(mocker, readings, **keys):
    """Return a cryostat that reads one value a second, and its clock."""
    clock = mocker.patch("instruments.rig.cryostat.time.monotonic", return_value=0.0)
    driver = mocker.Mock(
        temperature=lambda _: readings[min(int(clock()), len(readings) - 1)],
        heater_is_off=lambda _: False,
    )
    link = mocker.Mock(call=lambda operation: operation(driver))

    def pause(seconds):
        clock.return_value += seconds

    return Cryostat(link, example().thermometer.replace(**keys), pause), clock


def test_passing_through_the_target_is_not_being_stable(mocker):
    cryostat, clock = cryostat_reading(mocker, [1.0] * 10 + [4.2] * 50 + [4.4, None] + [4.21])
    cryostat.reach(4.2)
    assert clock() == 62 + 60


def test_a_temperature_that_never_settles_ends_the_wait(mocker, caplog):
    cryostat, _ = cryostat_reading(mocker, [3.0], max_wait=100)
    with pytest.raises(DeviceError, match=r"did not settle at 4\.2 K.*reads 3 K"):
        cryostat.reach(4.2)
    assert caplog.text.count("Waiting up to 100 s for a stable 4.2 K") == 1


def test_a_target_is_set_again_after_another_was_missed(mocker):
    cryostat, clock = cryostat_reading(mocker, [4.2], max_wait=100)
    cryostat.reach(4.2)
    with pytest.raises(DeviceError, match="did not settle"):
        cryostat.reach(77.0)
    failed = clock()
    cryostat.reach(4.2)
    assert clock() == failed + 60
