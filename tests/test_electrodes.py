"""Electrodes by name, their roles, and ranges."""

import numpy as np
import pytest

import nanotwin
from nanotwin import DC, Ability, Capabilities, Electrode, InputError, Observable, Roles, Stimulus
from nanotwin.cli import main
from protocols.signals import Constant
from protocols.units import Thresholds
from tests.runs.toy import Resistor

CHIP = Capabilities(
    electrodes=[
        Electrode("S", 0.3, {Ability.HOLD, Ability.WAVE}),
        Electrode("D", 0.0, {Ability.READ_CURRENT}),
        Electrode("BG", 2.0, {Ability.HOLD}),
        Electrode("top", 0.1, {Ability.HOLD, Ability.FLOAT}),
        Electrode("broken", 0.0, {Ability.FLOAT}),
    ]
)


class Named(Resistor):
    capabilities = CHIP


def stimuli(experiment, capabilities=CHIP):
    return [request.stimulus for request in next(experiment.plan(capabilities))]


def test_an_experiment_gives_each_electrode_its_role():
    (played,) = stimuli(DC(input="S", bias="50 mV", controls={"BG": "1 V"}, floating="top"))
    assert played.levels == {"S": 0.05, "D": 0.0, "BG": 1.0}
    assert (played.roles.output, played.roles.floating) == ("D", ("top", "broken"))
    assert Stimulus.from_dict(played.to_dict()) == played


def test_lists_among_named_controls_give_every_combination():
    controls = {"BG": {"start": "0 V", "stop": "1 V", "points": 2}, "top": ["1 mV", "2 mV"]}
    found = [each.controls for each in stimuli(DC(input="S", bias=0.0, controls=controls))]
    assert found == [(0, 0.001), (0, 0.002), (1, 0.001), (1, 0.002)]


def test_the_papers_roles_leave_a_stimulus_as_it_was_released():
    # The twin's seed is a hash of these keys.
    released = "voltages edges temperature periodic settle_cycles cycles repeats observables draw"
    by_list = stimuli(DC(bias=0.1, controls=[0, 0, 0.02, 0, 0, 0]), Capabilities())
    by_name = stimuli(DC(bias=0.1, input="U0", controls={"U3": 0.02}), Capabilities())
    assert by_list == by_name
    assert list(by_list[0].to_dict()) == released.split()


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"input": "s"},
        {"input": "S", "output": "S"},
        {"input": "S", "controls": {"bg": 0.1}},
        {"input": "S", "controls": {"S": 0.0}},
        {"input": "S", "controls": {"D": 0.1}},
        {"input": "S", "controls": {"broken": 0.1}},
        {"input": "S", "controls": {"top": 0.1}, "floating": ["top"]},
        {"input": "S", "floating": ["top", "top"]},
        {"input": "S", "controls": [0.1, 0, 0, 0, 0, 0]},
    ],
    ids=str,
)
def test_an_unknown_or_doubly_used_name_is_refused_with_the_names_there_are(keys):
    with pytest.raises(InputError, match="S, D, BG, top, broken"):
        stimuli(DC(bias=0.01, **keys))


def test_the_command_exits_with_2_on_an_unknown_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "iv.toml").write_text('protocol = "dc"\nbias = "1 mV"\noutput = "u3"\n')
    assert main(["run", "iv.toml"]) == 2
    assert "did you mean 'U3'? the electrodes are U0, U1" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["iv.toml"]


@pytest.mark.parametrize(
    ("experiment", "words"),
    [
        (DC(input="S", output="BG", bias=0.01), "where D can read a current"),
        (DC(input="S", output="D", read="voltage", bias=0.01), "no electrode can read a voltage"),
        (DC(input="S", floating="BG", bias=0.01), "where top, broken can float"),
        (DC(input="broken", bias=0.01), "where S, BG, top can hold a level"),
        (DC(input="S", bias=0.3001), "its limit is 0.3 V"),
    ],
)
def test_a_role_that_the_device_cannot_play_is_refused_before_it_is_entered(experiment, words):
    device = Named()
    with pytest.raises(nanotwin.LimitError, match=words):
        nanotwin.run(experiment, device)
    assert device.entered == 0


def test_a_wave_needs_an_electrode_that_can_play_one():
    wave = Stimulus.by_name(CHIP.roles("S"), {"BG": nanotwin.Sinusoid(0.1, 10)}, (0, 0.1))
    with pytest.raises(nanotwin.LimitError, match="where S can play a wave"):
        Named().check(wave)


def test_an_excess_of_rounding_size_passes_the_limit():
    assert 0.1 + 0.2 > 0.3
    Named().check(*stimuli(DC(input="S", bias=0.1 + 0.2)))


def test_a_floating_electrode_takes_no_voltage():
    roles = Roles(("S", "D"), "S", "D", read=Observable.VOLTAGE)
    with pytest.raises(InputError, match="D floats"):
        Stimulus((Constant(0.1), Constant(0.1)), (0.0, 1.0), roles=roles)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({"start": "-60 mV", "stop": "0.06 V", "points": 5}, (-0.06, -0.03, 0.0, 0.03, 0.06)),
        ({"start": "0 V", "stop": "0.3 V", "step": "100 mV"}, (0.0, 0.1, 0.2, 0.3)),
        ({"start": "0.3 V", "stop": "0 V", "step": "0.2 V"}, (0.3, 0.1)),
        ({"start": 0, "stop": 0.7 - 0.4, "step": 0.1}, (0.0, 0.1, 0.2, 0.3)),
        ({"start": "1 mV", "stop": "1 V", "points": 4, "log": True}, (0.001, 0.01, 0.1, 1.0)),
        (
            {"start": "1 threshold", "stop": "2 thresholds", "points": 2},
            (Thresholds(1), Thresholds(2)),
        ),
    ],
)
def test_a_range_gives_exactly_the_values_that_one_would_write(table, expected):
    assert DC(bias=table).bias == expected


def test_a_range_stands_for_any_list():
    doubling = {"start": "1 K", "stop": "8 K", "points": 4, "log": True}
    assert np.array_equal(DC(bias=0.0, temperature=doubling).temperature, [1, 2, 4, 8])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"start": "0 V", "stop": "1 V"}, "either points or step"),
        ({"start": "0 V", "stop": "1 V", "points": 3, "step": "1 V"}, "either points or step"),
        ({"start": "0 V", "stop": "1 V", "point": 3}, "did you mean 'points'"),
        ({"start": "0 V", "stop": "1 V", "points": 1}, "2 or more"),
        ({"start": "0 V", "stop": "1 V", "step": "0 V"}, "zero"),
        ({"start": "0 V", "stop": "1 V", "step": "1 pV"}, "up to 100,000"),
        ({"start": "0 V", "stop": "1 V", "points": 3, "log": True}, "zero"),
        ({"start": "0 V", "stop": "1 K", "points": 3}, "cannot be converted"),
        ({"start": 0, "stop": "1 V", "points": 3}, "units of one kind"),
        ({"start": "0 K", "stop": "1 K", "points": 3}, "cannot be converted to V"),
    ],
)
def test_a_bad_range_names_its_fault(table, words):
    with pytest.raises(InputError, match=f"bias.*{words}"):
        DC(bias=table)


def test_a_range_in_a_file_needs_units(tmp_path):
    path = tmp_path / "iv.toml"
    path.write_text('protocol = "dc"\nbias = { start = 0, stop = 60, points = 3 }\n')
    with pytest.raises(InputError, match="has no unit"):
        nanotwin.load_experiment(path)


def test_an_absurd_precision_gets_a_message():
    with pytest.raises(InputError, match="precision: 1e-300 cannot be reached"):
        DC(bias=0.1, precision=1e-300)


def test_a_short_list_of_controls_is_refused_under_its_key(tmp_path):
    path = tmp_path / "iv.toml"
    path.write_text('protocol = "dc"\nbias = "1 mV"\ncontrols = ["0 V", "0 V"]\n')

    with pytest.raises(InputError, match=r"controls\[0\]: should have at least 6 items, not 2$"):
        nanotwin.load_experiment(path)
