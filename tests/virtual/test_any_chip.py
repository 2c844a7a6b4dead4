"""Chips with electrodes of their own, through the sockets, against the twin played directly."""

import math
import tomllib

import numpy as np
import pytest
from pytest import approx

from instruments.virtual import Resistor, VirtualLab
from protocols.errors import InputError, LimitError
from protocols.experiments.dc import DC
from protocols.experiments.sine import Sine
from protocols.runner import run_experiment
from protocols.signals import Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from tests.virtual.clients import RESISTANCE, rig_on, small_twin
from tests.virtual.test_agreement import REPEATS, assert_agree
from twin.device import Twin

LEADS = ["north", "n 2", "µ3", "east", "scope", "6", "south", "open", "G-9", "west", "k+", "last"]
SCATTERED = {"scattered": 30, "seed": 1, "electrodes": LEADS, "gate": "BG"}
CHAIN = {"lattice": [3, 1], "electrodes": {"S": [0, 0], "probe": [1, 0], "D": [2, 0]}, "gate": "BG"}


def twin(network, **keys):
    return Twin(memory="carried", workers=1, temperature=4.2, network=network, **keys)


def both(network, experiment, **options):
    roles = {key: getattr(experiment, key) for key in ("input", "output", "floating", "read")}
    with VirtualLab(twin(network), **roles, **options) as lab:
        measured = run_experiment(experiment, rig_on(lab), None)
        assert not any(lab.levels().values())
    direct = run_experiment(experiment.replace(repeats=4 * REPEATS), twin(network, seed=2), None)
    return measured.analysis.points, direct.analysis.points


def test_a_scattered_chip_of_twelve_leads_and_a_back_gate_agrees_with_its_twin():
    controls = [{"µ3": 0.05, "scope": -0.04}, {"µ3": 0.05, "scope": -0.04, "BG": 0.2}]
    roles = {"input": "north", "output": "south", "floating": ("east", "k+")}
    experiment = DC(bias=(-0.1, 0.3), controls=controls, hold=0.2, repeats=REPEATS, **roles)
    rows = both(SCATTERED, experiment)
    assert_agree(rows, "current", within=0.02)
    # The gate does something that these errors can see.
    low, high = rows[0][0], rows[0][2]
    assert abs(low["current"] - high["current"]) > 10 * low["current_error"]


def test_a_sine_between_other_leads_agrees_with_its_twin():
    keys = {"input": "D", "output": "S", "floating": ("probe",), "controls": {"BG": 0.1}}
    experiment = Sine(amplitude=0.15, frequency=37, periods=2, repeats=REPEATS, **keys)
    rows = both(CHAIN, experiment, controls="qdac2")
    assert_agree(rows, "amplitudes", within=0.02, error_key="amplitude_errors", entries=slice(3))


def test_the_voltage_of_a_floating_output_agrees_with_its_twin():
    keys = {"input": "S", "output": "probe", "read": "voltage"}
    rows = both(CHAIN, DC(bias=(-0.2, 0.3), hold=0.2, repeats=REPEATS, **keys))
    assert_agree(rows, "voltage", within=0.02)
    assert rows[0][1]["voltage"] == approx(0.15, rel=0.3)


def test_the_written_rig_file_keeps_the_chips_names_and_their_order(tmp_path):
    with VirtualLab(twin(SCATTERED), output="south", floating=["k+"]) as lab:
        lab.write_rig(tmp_path / "rig.toml")
        written = tomllib.loads((tmp_path / "rig.toml").read_text(encoding="utf-8"))
        assert written == lab.rig_values()
    assert list(written["wiring"]) == [*LEADS, "BG"]


def test_64_electrodes_fill_three_dacs():
    names = {f"e{number}": [number, 0] for number in range(63)}
    chip = twin({"lattice": [63, 1], "electrodes": names, "gate": "BG"})
    with VirtualLab(chip, controls="qdac2") as lab:
        assert (lab.roles.input, lab.roles.output) == ("e0", "e62")
        assert lab.rig_values()["wiring"]["BG"] == {"source": "controls3", "channel": 14}
        assert len(rig_on(lab).capabilities.names) == 64
        lab.send("controls3", "SOUR14:VOLT 2.5")
        assert {name: volts for name, volts in lab.levels().items() if volts} == {"BG": 2.5}


def test_the_rig_file_refuses_roles_that_the_lab_is_not_wired_for():
    with VirtualLab(twin(CHAIN), floating=["probe"]) as lab:
        assert (lab.roles.input, lab.roles.output) == ("S", "D")
        for keys in ({"output": "S", "input": "D"}, {"input": "S", "controls": {"probe": 0.1}}):
            with pytest.raises(InputError):
                run_experiment(DC(bias=0.1, **keys), rig_on(lab), None)
        assert lab.messages == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input": "U0"}, "S, probe, D, BG"),
        ({"input": "S", "output": "S"}, "one role"),
        ({"floating": ["BG"]}, "cannot be left floating"),
        ({"read": "charge"}, "voltage"),
        ({"read": "voltage", "rack": "source-meter"}, "reads a current"),
        ({"rack": "lock-in", "model": "2400"}, "SR860, SR830"),
        ({"extras": ["amplifier"]}, "no such choice"),
        ({"rack": "lock-in", "amplifier_bandwidth": 1e3}, "no amplifier"),
        ({"stray_capacitance": "1 pA"}, "converted to F"),
        ({"amplifier_bandwidth": 0}, "above 0 Hz"),
        ({"jumps": {3: "G=1 mV"}}, "S, probe, D, BG"),
        ({"drift": "3 mV"}, "5 pA"),
    ],
)
def test_a_lab_that_cannot_be_wired_is_refused(options, message):
    with pytest.raises((InputError, LimitError), match=message):
        VirtualLab(twin(CHAIN), **options)


def test_the_papers_chip_is_wired_as_ever():
    with VirtualLab(small_twin("carried")) as lab:
        values = lab.rig_values()
    controls = {f"U{number}": {"source": f"U{number}"} for number in range(1, 7)}
    assert values["wiring"] == {"U0": {"source": "generator", "channel": 1}, **controls}
    assert values["limits"] == {"voltage": "0.5 V", "slew_rate": "10 V/s"}


@pytest.fixture
def blurred():
    options = {"stray_capacitance": "1 pF", "amplifier_bandwidth": "1.1 kHz"}
    with VirtualLab(Resistor(RESISTANCE), **options) as lab, rig_on(lab) as rig:
        yield rig


def test_stray_capacitance_and_bandwidth_shape_a_sine_and_are_stated(blurred):
    chain = blurred.description.signal_chain()
    assert (chain.stray_capacitance, chain.bandwidth) == (1e-12, 1100)
    edges = np.linspace(0, 1 / 800, 41)
    trace = blurred.acquire(Stimulus.on_input(Sinusoid(0.4, 800), edges, cycles=20, repeats=2))
    admittance = np.fft.rfft(trace.current)[1] / np.fft.rfft(trace.drive)[1]
    expected = (1 / RESISTANCE + 2j * math.pi * 800e-12) / (1 + 800j / 1100)
    assert admittance == approx(expected, rel=5e-3, abs=0)


def test_a_step_sends_its_charge_through_the_stray_capacitance(blurred):
    drive, edges = Piecewise([0, 2e-3, 4e-3], [0, 0.2, 0]), np.arange(4) * 2e-3
    trace = blurred.acquire(Stimulus.on_input(drive, edges, periodic=False, repeats=4))
    ohmic, stray, lag = 0.2 / RESISTANCE, 0.2e-12, 1 / (2 * math.pi * 1100)
    expected = [0, ohmic * (2e-3 - lag) + stray, ohmic * lag - stray]
    assert 2e-3 * trace.current == approx(expected, abs=0.1 * stray)
