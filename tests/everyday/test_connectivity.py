import numpy as np
import pytest
from pytest import approx

from nanotwin import Ability, Connectivity, Electrode, InputError, Twin, run
from protocols.plots.style import to_png
from tests.everyday.chips import Law

LEADS = ("A", "B", "C", "D", "E")


class Star(Law):
    """Leads that meet in one node through resistors, behind an amplifier with an offset."""

    def __init__(self, conductances, bridges=(), **keys):
        super().__init__(None, noise=1e-13, **{"electrodes": [*map(Electrode, LEADS)]} | keys)
        self.arms, self.bridges = dict(zip(LEADS, conductances, strict=True)), dict(bridges)

    def truth(self, stimulus):
        levels, roles = stimulus.levels, stimulus.roles
        node = sum(self.arms[name] * levels[name] for name in levels) / sum(self.arms.values())
        bridge = self.bridges.get("".join(sorted(roles.input + roles.output)), 0.0)
        return 5e-12 + node * self.arms[roles.output] + bridge * levels[roles.input]


def check(device, **keys):
    return run(Connectivity(**{"bias": 0.1, "repeats": 8} | keys), device)


def test_the_matrix_of_a_star_of_resistors_is_free_of_the_amplifiers_offset():
    star = Star([1e-9, 2e-9, 3e-9, 4e-9, 10e-9])

    result = check(star)

    assert len({tuple(row.between) for row in result.points}) == 20
    for row in result.points:
        driven, read = (star.arms[name] for name in row.between)
        assert row.conductance == approx(driven * read / 20e-9, abs=5 * row.conductance_error)
        assert row.conductance_error < 1e-12
    assert set(result.summary.leads.values()) == {"connected"}
    assert result.warnings == []


def test_an_open_lead_a_short_and_a_gate_are_told_apart():
    result = check(Star([1e-9, 1e-9, 2e-9, 0, 0], {"AB": 1e-4}), gates="E")

    verdicts = ["shorted", "shorted", "connected", "open", "insulating"]
    assert result.summary.leads == dict(zip(LEADS, verdicts, strict=True))
    assert (result.summary.open, sorted(result.summary.shorted)) == (["D"], ["A", "B"])
    assert "look shorted: only 10 kOhm" in result.warnings[0]
    assert "through D," in result.warnings[1]
    assert to_png(result.figures()["Conductances"])


def test_a_gate_that_conducts_is_named():
    result = check(Star([1e-9, 1e-9, 2e-9, 1e-9, 0], {"AE": 1e-11}), gates="E")
    assert result.summary.leads["E"] == "leaking"


def test_only_pairs_that_the_device_can_measure_are_taken():
    electrodes = [Electrode(name, 1.0, {Ability.HOLD}) for name in "ABC"]
    electrodes += [Electrode("D", 0.0, set()), Electrode("E", 0.0, {Ability.READ_CURRENT})]

    result = check(Star([1e-9] * 5, electrodes=electrodes), controls={"B": 0.3})

    assert [row.between for row in result.points] == [["A", "E"], ["C", "E"]]
    assert [row.conductance for row in result.points] == approx([2e-10] * 2, rel=0.01, abs=0)


def test_an_unfinished_check_names_the_pair_at_which_it_stopped_and_blames_no_lead():
    result = check(Star([1e-9, 1e-9, 0, 1e-9, 1e-9]))

    for count, pair in [(4, "C to A"), (5, "C to A"), (8, "D to A")]:
        analysis = result.record.rebuild_experiment().analyse(result.record.points[:count])
        assert f"{pair} is next" in analysis.warnings[0]
        assert analysis.summary.open == []


def chain_with_a_broken_lead():
    ends = [("S", "p0"), ("p0", "p1"), ("p1", "p2"), ("p2", "p3"), ("p3", "D"), ("T", "p0")]
    junctions = [{"between": pair} for pair in ends]
    junctions.append({"between": ("X", "p1"), "resistance": 1e15})
    network = {"electrodes": ["S", "D", "T", "X"], "junctions": junctions}
    return Twin(temperature=0.1, network=network, workers=1)


def test_a_cold_chip_in_blockade_is_not_a_broken_lead():
    twin, seen = chain_with_a_broken_lead(), []

    for bias in np.geomspace(0.01, 2.0, 9):
        seen.append(check(twin, bias=bias).summary.leads)
        assert all(seen[-1][name] != "open" for name in "SDT"), bias

    assert set(seen[0].values()) == {"undecided"}
    assert any((leads["S"], leads["D"]) == ("connected", "undecided") for leads in seen)
    assert seen[-1] == {"S": "connected", "D": "connected", "T": "connected", "X": "open"}


def test_a_twin_knows_its_gates_from_a_lead_that_goes_nowhere():
    network = {
        "electrodes": ["S", "D", "G", "X"],
        "gate": "BG",
        "junctions": [{"between": ("S", "p0")}, {"between": ("p0", "D")}],
        "capacitors": [{"between": ("p0", "G"), "capacitance": 1e-18}],
    }

    leads = check(Twin(network=network, workers=1), bias=0.5, output="D").summary.leads

    assert [leads[name] for name in ("G", "BG", "X")] == ["insulating", "insulating", "open"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"bias": 0.0}, "should not be zero"),
        ({"gates": "Z"}, "no electrode 'Z'"),
        ({"read": "voltage"}, "should be 'current'"),
        ({"floating": ["A", "B", "C", "D"]}, "No pair is left"),
    ],
)
def test_faulty_keys_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        check(Star([1e-9] * 5), **keys)
