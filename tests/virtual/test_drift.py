"""Drift and jumps of a known size, at a known point."""

import numpy as np
import pytest
from pytest import approx

from instruments.chain import ChainSettings, SignalChain
from instruments.virtual import Change, DriftingChip, Resistor, VirtualLab
from protocols.experiments.dc import DC
from protocols.experiments.sine import Sine
from protocols.runner import run_experiment
from tests.virtual.clients import RESISTANCE, rig_on
from twin.device import Twin

BIAS = np.array([0.01, 0.02, 0.03, 0.04, 0.05])
OHMIC, POINTS = BIAS / RESISTANCE, np.arange(5)
CASES = [
    ({"jumps": {2: "5 pA", 4: "-20 pA"}}, OHMIC + 5e-12 * (POINTS >= 2) - 2e-11 * (POINTS >= 4)),
    ({"jumps": {3: "100 %"}}, OHMIC * (1 + (POINTS >= 3))),
    ({"drift": "U0=1 mV"}, OHMIC + 1e-3 * POINTS / RESISTANCE),
    ({"drift": Change(2e-12, 0.1)}, OHMIC * (1 + 0.1 * POINTS) + 2e-12 * POINTS),
]


def currents(device, experiment=None, **options):
    experiment = experiment or DC(bias=tuple(BIAS), hold=1.0, repeats=8)
    rows = run_experiment(experiment, device, None, **options).analysis.points
    return np.array([row["current"] for row in rows])


@pytest.mark.parametrize(("changes", "expected"), CASES)
def test_a_drifting_chip_changes_as_told(changes, expected):
    chip = DriftingChip(Resistor(RESISTANCE), **changes)
    assert currents(chip) == approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(("changes", "expected"), CASES[::3])
def test_the_lab_counts_the_same_points(changes, expected):
    with VirtualLab(Resistor(RESISTANCE), **changes) as lab:
        # The error of each point is 25 fA.
        assert currents(rig_on(lab)) == approx(expected, abs=2e-13)


def test_a_drifting_chip_behind_a_slow_amplifier_is_known_to_be_hidden():
    chip = DriftingChip(SignalChain(Resistor(RESISTANCE), ChainSettings(bandwidth=100.0)))
    (requests,) = Sine(amplitude=0.01, frequency=(10.0, 1e6)).plan(chip.capabilities)
    assert [chip.resolves(request.stimulus) for request in requests] == [True, False]


def test_a_jump_can_be_made_at_any_moment():
    def progress(done, total):
        if done == 2:
            lab.jump("5 pA")

    with VirtualLab(Resistor(RESISTANCE)) as lab:
        found = currents(rig_on(lab), progress=progress)
    assert found == approx(OHMIC + 5e-12 * (POINTS >= 2), abs=2e-13)


def test_half_an_electron_on_the_gate_lifts_the_blockade_of_a_transistor():
    network = {
        "electrodes": ["S", "D", "G"],
        "substrate_capacitance": 0,
        "junctions": [{"between": [lead, "p0"], "capacitance": 2e-18} for lead in "SD"],
        "capacitors": [{"between": ["p0", "G"], "capacitance": 1e-18}],
    }
    chip = DriftingChip(Twin(network=network, temperature=1.0), jumps={1: "G=80.1 mV"})
    experiment = DC(bias=(0.005, 0.005001), input="S", output="D", hold=1e-5, repeats=8)
    blocked, open_ = currents(chip, experiment)
    # At the degeneracy, two junctions of 25 MOhm conduct like 100 MOhm.
    assert (blocked, open_) == approx((0, 0.005 / 1e8), abs=5e-12)
