"""Limits hold against slips, within waves, between electrodes, and after a burst."""

import json
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from instruments.drivers.generator import Keysight33500
from instruments.dry_run import DryRun, summarise
from instruments.rig import Rig
from instruments.virtual import Resistor
from nanotwin import DC, Sine
from nanotwin.cli import main
from protocols.errors import InputError, LimitError
from protocols.runner import run_experiment
from protocols.signals import Piecewise
from protocols.stimulus import Stimulus
from tests.rig.bench import EXAMPLE, RESISTANCE, direct, example, pulse, rig_for, sine


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits.voltage": "500 MV"}, "megavolts"),
        ({"limits.voltage": "500 V"}, "more than any of the sources gives, 32 V"),
        ({"limits.voltage": "0.5 kV"}, "more than any of the sources gives"),
        ({"limits.U1": {"voltage": "200MV"}}, "megavolts"),
        ({"limits.U1": {"voltage": "200 V"}}, "limits.U1.voltage: 200 V is more"),
        ({"limits.slew_rate": "100 MV/s"}, "megavolts"),
        ({"limits.step": "10 MV"}, "megavolts"),
        ({"limits.slope": "5 MV/s"}, "megavolts"),
        ({"limits.difference": "600 MV"}, "megavolts"),
        ({"limits.diference": "0.6 V"}, "did you mean 'difference'"),
        ({"limits.u1": {"voltage": "0.1 V"}}, "there is no electrode 'u1'"),
        ({"limits.U1": "0.1 V"}, 'U1 = { voltage = "0.2 V" }'),
        ({"thermometer.maximum": "500 MK"}, "less than or equal to 2000"),
        ({"multimeter.model": "34461A", "multimeter.line_cycles": 0.06}, "takes 0.02, 0.2, 1"),
    ],
)
def test_a_slip_in_a_limit_is_refused(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        example(changes)


@pytest.mark.parametrize("stimulus", [direct(0.1 + 0.2), sine(0.1, offset=0.2), pulse(-0.1 - 0.2)])
def test_an_excess_of_rounding_size_is_sent_as_the_limit(stimulus):
    rig = Rig(example({"limits.voltage": "0.3 V", "wiring.U0.divider": 1}))
    sent = rig.plan(stimulus).settings["U0"]
    assert 0.3 - 1e-15 < abs(sent.level) + sent.swing <= 0.3
    with pytest.raises(LimitError):
        rig.check(direct(0.3001))


def shot(times, levels, interpolation="linear", length=None):
    edges = np.linspace(0, length or times[-1], 11)
    return Stimulus.on_input(
        Piecewise(times, levels, interpolation), edges, periodic=False, repeats=2
    )


def way_back(rig, stimulus):
    """Return the steps in V at the chip from the end of a shot to rest, and the time of each."""
    output = rig.plan(stimulus).settings["U0"]
    wave, divider = output.wave, rig.description.wiring["U0"].divider
    levels = (output.level + output.swing * np.array([*wave.points, wave.points[0]])) / divider
    assert len(wave.points) <= Keysight33500.max_points
    return np.abs(np.diff(levels[round(stimulus.cycle_time * wave.rate) - 1 :])), 1 / wave.rate


@pytest.mark.parametrize(
    "stimulus",
    [shot([0, 4], [0, 0.4]), shot([0, 2], [0.1, -0.3], "hold", 4), shot([0, 0.2], [0, 0.4])],
    ids=["slope", "step", "short"],
)
def test_a_shot_that_ends_elsewhere_returns_at_the_slew_rate(stimulus):
    rig = Rig(example())
    steps, interval = way_back(rig, stimulus)
    assert steps.sum() == approx(0.4, rel=1e-3)
    assert steps.max() <= min(0.01, 0.1 * interval) * (1 + 1e-6)
    assert rig.plan(stimulus).warnings == ()
    assert rig.duration(stimulus, stimulus) > 2 * (stimulus.cycle_time + 4)


@settings(derandomize=True, database=None, deadline=None, max_examples=15)
@given(st.floats(-5, 2), st.floats(0.02, 0.5), st.sampled_from(["linear", "hold"]))
def test_no_return_has_a_step_and_a_hasty_one_is_remarked_on(decade, height, interpolation):
    stimulus = shot([0, 10**decade / 2], [0, height], interpolation, 10**decade)
    rig = Rig(example())
    steps, interval = way_back(rig, stimulus)
    assert steps.max() <= 0.01 * (1 + 1e-6)
    assert bool(rig.plan(stimulus).warnings) == (steps.max() / interval > 0.101)


def test_the_ramp_back_reaches_the_generator_and_is_not_in_the_trace(lab, mocker):
    start, stimulus = mocker.spy(Keysight33500, "start"), shot([0, 0.1], [0, 0.4])
    with rig_for(lab, only=["U0"]) as rig:
        trace = rig.acquire(stimulus)
    points = start.call_args.args[2].points
    assert 0.2 * np.abs(np.diff([*points, points[0]])).max() < 0.01
    assert trace.current * RESISTANCE == approx(stimulus.drive.mean(stimulus.grid), abs=0.004)


@pytest.mark.parametrize(
    ("allowed", "too_steep"),
    [
        (sine(0.1, 15.9), sine(0.1, 16)),
        (shot([0, 0.01, 0.03], [0, 0.1, 0]), shot([0, 0.009, 0.03], [0, 0.1, 0])),
        (direct(0.5), pulse(0.001)),
        (shot([0, 1], [0, 0.1]), shot([0, 1], [0, 0.1]).replace(periodic=True)),
    ],
    ids=["sine", "table", "step", "the seam of a loop"],
)
def test_a_wave_steeper_than_its_limit_is_refused(allowed, too_steep):
    rig = Rig(example({"limits.slope": "10 V/s"}))
    rig.check(allowed)
    with pytest.raises(LimitError, match=r"slope of .* limit is 10 V/s"):
        rig.check(too_steep)
    Rig(example({"limits.slope": "10 V/s", "limits.U0": {"slope": "1 V/ns"}})).check(too_steep)


def test_no_sine_on_the_way_between_two_is_steeper_than_both(lab, mocker):
    slopes, honest = [], Keysight33500.retime

    def retime(self, channel, wave):
        honest(self, channel, wave)
        slopes.append(2 * math.pi * wave.frequency * abs(lab.levels()["U0"]))

    mocker.patch.object(Keysight33500, "retime", retime)
    with rig_for(lab, only=["U0"], limits={"slope": "130 V/s"}) as rig:
        for amplitude, frequency in [(0.2, 100), (0.02, 1000), (0.2, 100)]:
            rig.acquire(sine(amplitude, frequency))
    assert max(slopes) == approx(2 * math.pi * 20, rel=0.01)


def test_a_difference_between_electrodes_can_be_limited():
    rig = Rig(example({"limits.difference": "0.6 V", "limits.U6": {"difference": "1 V"}}))
    rig.check(sine(0.3, controls=(0.3, -0.3, 0, 0, 0, 0.5)))
    with pytest.raises(LimitError, match=r"U1 could be 1 V above U2.* is 600 mV"):
        rig.check(direct(0.0, (0.5, -0.5, 0, 0, 0, 0)))
    with pytest.raises(LimitError, match="U1 could be 700 mV above U0"):
        rig.check(sine(0.3, controls=(0.4, 0, 0, 0, 0, 0)))


def test_the_difference_holds_on_the_way_between_points_at_unequal_slew_rates(lab):
    limits = {"difference": "0.4 V", "U1": {"slew_rate": "3 V/s"}}
    with rig_for(lab, only=["U0", "U1", "U2"], limits=limits) as rig:
        for controls in [(0.4, 0), (0, -0.4), (-0.3, 0.1), (0.3, -0.1)]:
            rig.acquire(direct(0.0, (*controls, 0, 0, 0, 0)))
    levels, widest = {"ground": 0.0}, 0.0
    for entry in lab.voltage_log:
        levels[entry.electrode] = entry.low
        widest = max(widest, np.ptp(list(levels.values())))
    assert widest == approx(0.4)


def test_a_dry_run_states_the_steepest_slope_and_the_largest_difference():
    def rehearsed(experiment):
        record = run_experiment(experiment, DryRun(Rig(example()), Resistor(1e9)), None)
        summary = summarise(record.points).summary
        return summary["steepest_slope"], summary["largest_difference"]

    controls = {"U1": 0.2, "U2": -0.01}
    assert rehearsed(DC(bias=(0.1, -0.1), controls=controls, repeats=2)) == approx((0.1, 0.3))
    slow = Sine(amplitude=0.05, frequency=(1, 10), controls=controls, repeats=2)
    assert rehearsed(slow) == approx((2 * math.pi * 10 * 0.05, 0.25))


@pytest.mark.parametrize("reference", ["mine.py:Mine", "my_package_of_drivers.inside:Mine"])
@pytest.mark.parametrize("table", ["sources.gs1", "amplifier", "scope"])
def test_looking_at_a_rig_file_runs_no_code_that_it_names(
    tmp_path, monkeypatch, capsys, reference, table
):
    trap = f"open({str(tmp_path / 'ran')!r}, 'w').close()"
    (tmp_path / "my_package_of_drivers").mkdir()
    for name in ("mine.py", "my_package_of_drivers/__init__.py"):
        (tmp_path / name).write_text(trap, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    text = re.sub(
        rf"(\[{table}\].*)", rf'\1\ndriver = "{reference}"', EXAMPLE.read_text(encoding="utf-8")
    )
    (rig := tmp_path / "rig.toml").write_text(text, encoding="utf-8")

    assert main(["describe", str(rig), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["voltage_limits"] == [0.5] * 7 + [0]
    assert "was not run" in err
    data = str(EXAMPLE.with_name("iv_3x3.csv"))
    assert main(["compare", data, "--device", str(rig)]) == 2
    assert main(["show", str(rig)]) == 2
    assert not (tmp_path / "ran").exists()
