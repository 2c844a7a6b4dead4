import numpy as np
import pytest
from scipy.stats import qmc

from nanotwin import Ability, Electrode, InputError, Survey, open_run, run
from tests.everyday.chips import Law, column, levels


def chip(**keys):
    return Law(lambda voltages, *_: 1e-9 * sum(voltages.values()), **keys)


def survey(**keys):
    return Survey(**{"output": "D", "points": 200, "range": "50 mV", "repeats": 4} | keys)


def planned(experiment, device):
    requests = next(experiment.plan(device.capabilities))
    return np.array([list(request.stimulus.levels.values()) for request in requests])


def test_points_fill_the_box_more_evenly_than_random_ones_and_with_shorter_ramps():
    cube = planned(survey(), chip())[:, [0, 2, 3]] / 0.1 + 0.5
    random = np.random.default_rng(0).random((20, *cube.shape))

    def ramps(points):
        return np.abs(np.diff(points, axis=0)).max(axis=1).sum()

    assert len(np.unique(cube, axis=0)) == 200
    assert qmc.discrepancy(cube) < min(map(qmc.discrepancy, random)) / 3
    assert ramps(cube) < min(map(ramps, random)) / 3


def test_the_seed_fixes_the_points():
    first, again, other = (planned(survey(seed=seed), chip()) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.isin(first[:, 0], other[:, 0]).any()


def test_only_electrodes_that_can_be_driven_and_have_no_other_use_move():
    electrodes = [Electrode(name, 1.0) for name in ("S", "D", "G", "BG", "top")]
    electrodes += [Electrode("grounded", 0.0), Electrode("open", 1.0, {Ability.FLOAT})]

    result = run(survey(points=8, controls={"BG": 0.3}, floating="G"), chip(electrodes=electrodes))

    assert result.points[0].voltages.keys() == {"S", "BG", "top", "grounded"}
    assert [len(set(levels(result, name))) for name in result.points[0].voltages] == [8, 1, 8, 1]


def test_each_temperature_and_output_gets_its_own_points_within_a_table_of_ranges(tmp_path):
    box = {"S": "10 mV", "D": "20 mV", "BG": ["0 V", "0.5 V"]}
    experiment = survey(points=16, range=box, output=None, outputs=["D", "S"], temperature=[4, 9])
    run(experiment, chip(), tmp_path / "survey.h5")

    result = open_run(tmp_path / "survey.h5")

    assert column(result, "output").tolist() == (["D"] * 16 + ["S"] * 16) * 2
    assert all(row.output not in row.voltages for row in result.points)
    assert len(set(levels(result, "BG"))) == 64
    assert 0 <= levels(result, "BG").min() < 0.05 < 0.45 < levels(result, "BG").max() <= 0.5
    assert not levels(result, "G").any()
    assert result.figures()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"points": 10**9}, "split it"),
        ({"range": "-5 mV"}, "lower one first"),
        ({"range": {"D": "5 mV"}}, "in output and in range"),
        ({"range": {"X": "5 mV"}}, "no electrode 'X'"),
        ({"range": "2 V"}, "its limit is 1 V"),
        ({"outputs": ["S"]}, "either output or outputs"),
        ({"controls": {"S": 0, "G": 0, "BG": 0}}, "no electrode is left"),
    ],
)
def test_a_faulty_survey_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        run(survey(**keys), chip())
