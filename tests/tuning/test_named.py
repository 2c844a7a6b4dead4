"""Tuning a chip with electrodes of its own."""

import numpy as np
import pytest

import nanotwin
from tests.tuning.landscape import Landscape, quick_score

NAMES = ["in", "second", "out", "broken", *(f"G{number}" for number in range(60))]


def chip(response, names=NAMES):
    device = Landscape(response)
    electrodes = [nanotwin.Electrode(name, 1.0) for name in names]
    device._capabilities = nanotwin.Capabilities(
        electrodes=electrodes, threshold=0.02, simulated=True
    )
    return device


def xor_near_its_gates(stimulus):
    levels = stimulus.levels
    first, second = levels["in"] / 0.04, levels["second"] / 0.04
    distance = np.hypot(levels["G7"] - 0.02, levels["G59"] + 0.03)
    return 5e-12 * (first * distance / 0.02 - first * second)


def xor(**keys):
    roles = {"input": "in", "output": "out", "floating": "broken", "electrodes": ["G7", "G59"]}
    task = {"kind": "xor", "second_input": "second"}
    return nanotwin.Tune(**{"task": task, "evaluations": 100, **roles} | keys)


def test_a_gate_is_found_among_64_electrodes_and_refined_from_there():
    device = chip(xor_near_its_gates)
    found = nanotwin.tune(xor(controls={"G0": "5 mV"}), device)

    voltages = found.summary["control_voltages"]
    assert found.summary["reached"]
    assert (voltages["G7"], voltages["G59"]) == pytest.approx((0.02, -0.03), abs=0.005)
    assert {(one.levels["G0"], one.roles.floating) for one in device.played} == {
        (0.005, ("broken",))
    }
    assert {row["electrode"] for row in found.summary["drift_table"]} == {"G7", "G59"}
    refined = nanotwin.tune(xor(evaluations=10), chip(xor_near_its_gates), start=found)
    assert refined.summary["start_score"] == pytest.approx(found.summary["score"], abs=0.05)


def test_sixty_controls_are_checked_at_the_corners_that_matter():
    search, capabilities = xor(electrodes=None), chip(None).capabilities
    levels = np.array([each.controls[1:] for each in search.envelope(capabilities)])
    assert np.abs(levels).max(axis=0) == pytest.approx(0.06)
    assert (levels[:, 3] - levels[:, 40]).max() == pytest.approx(0.12)


@pytest.mark.parametrize(
    "keys", [{"task": "xor"}, {"electrodes": ["G7", "out"]}, {"start": {"G60": 0.01}}], ids=str
)
def test_a_wrong_name_is_refused_with_the_names_there_are(keys):
    with pytest.raises(nanotwin.InputError, match="in, second, out, broken, G0"):
        nanotwin.tune(xor(**keys), chip(xor_near_its_gates))


def test_your_own_score_takes_its_roles_from_its_stimuli():
    device = chip(lambda one: -1e-9 * abs(one.levels["A"] - 0.02), ["S", "D", "A", "B"])
    probe = nanotwin.DC(input="S", output="D", bias=0.01, repeats=8)
    found = nanotwin.tune(nanotwin.Tune(evaluations=80), device, score=quick_score, stimuli=probe)
    assert found.summary["control_voltages"]["A"] == pytest.approx(0.02, abs=0.002)


def test_a_gate_can_be_read_as_a_voltage():
    twin = nanotwin.Twin(network={"lattice": 3})
    found = nanotwin.tune(nanotwin.Tune(task="or", read="voltage", evaluations=4), twin)
    table = {tuple(row["inputs"]): row["voltage"] for row in found.summary["truth_table"]}
    # A floating output follows its inputs, and stays between the voltages on the chip.
    assert -0.04 < table[0, 0] < table[1, 1] < 0.04
    assert "Truth table" in found.figures()
