"""The search's decisions, on made-up networks that cost nothing to simulate."""

import pytest

from protocols.trace import Estimate
from twin.design.candidate_run import CandidateRun, Stage
from twin.design.needs import Needs
from twin.design.search import find_best


@pytest.fixture
def find(monkeypatch):
    def run(changes, **needs):
        def advance(trial, workers):
            trial.stage = Stage(trial.stage + 1)
            trial.cutoff_frequency = Estimate(trial.candidate.forecast_cutoff(25e6), 1.0)
            if trial.stage >= Stage.MEMORY:
                time = trial.candidate.forecast_memory_time(25e6)
                trial.memory, trial.memory_time = "fading", Estimate(time, time / 20)
                vars(trial).update(changes(trial))

        monkeypatch.setattr(CandidateRun, "advance", advance)
        return find_best(Needs(**{"frequency": 26e6, "memory": "fading"} | needs), None, None)[0]

    return run


@pytest.mark.parametrize("frequency", [9e6, 15e6, 26e6, 40e6])
@pytest.mark.parametrize("disordered", [False, True])
def test_disorder_is_proposed_only_on_request(find, frequency, disordered):
    best = find(lambda trial: {}, frequency=frequency, disordered=disordered)

    assert best.meets_needs and best.stage is Stage.CONFIRMED
    assert (best.candidate.contrast > 1) == disordered


@pytest.mark.parametrize("uniform", [False, True])
def test_disorder_is_the_last_resort_unless_it_is_ruled_out(find, uniform):
    def only_disorder_fades(trial):
        return {"memory": "persistent"} if trial.candidate.contrast == 1 else {}

    best = find(only_disorder_fades, uniform=uniform)

    assert best.meets_needs == (best.candidate.contrast > 1) == (not uniform)


def test_a_candidate_that_fails_its_confirmation_is_dropped(find):
    first_choice = find(lambda trial: {}).candidate

    def lucky_at_first(trial):
        fails = trial.candidate == first_choice and trial.stage is Stage.CONFIRMED
        return {"memory": "persistent"} if fails else {}

    best = find(lucky_at_first)

    assert best.meets_needs and best.candidate != first_choice


def test_a_wanted_memory_time_is_met(find):
    best = find(lambda trial: {}, memory_time=20e-9)

    assert best.meets_needs
    assert 1 / 1.5 < best.memory_time.value / 20e-9 < 1.5


def test_a_memory_time_with_a_wide_error_is_not_called_met(find):
    best = find(lambda trial: {"memory_time": Estimate(20e-9, 15e-9)}, memory_time=20e-9)

    assert not best.meets_needs


def test_an_unreachable_memory_time_leaves_the_frequency_met(find):
    best = find(lambda trial: {}, memory_time=1.0)

    assert not best.meets_needs
    assert 1 / 1.2 < best.cutoff_frequency.value / 26e6 < 1.2


@pytest.mark.parametrize(("plateau", "retained"), [(-0.07, -0.3), (-0.3, -0.02)])
def test_a_weak_or_short_persistent_memory_is_not_enough(find, plateau, retained):
    figures = {"plateau": Estimate(plateau, 0.01), "retained_ppr": Estimate(retained, 0.01)}

    best = find(lambda _: figures | {"memory": "persistent"}, memory="persistent", memory_time=1.0)

    assert not best.meets_needs


@pytest.mark.parametrize(("frequency", "lattice"), [(1e-300, 15), (1.0, 15), (1e300, 3)])
def test_a_frequency_out_of_reach_gives_the_nearest_size(find, frequency, lattice):
    best = find(lambda trial: {}, frequency=frequency)

    assert not best.meets_needs
    assert best.candidate.lattice == lattice
