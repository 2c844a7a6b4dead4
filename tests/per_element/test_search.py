"""The choices of the search: which junctions to keep, and how to weigh and share the misses."""

from dataclasses import replace

import numpy as np
import pytest

import nanotwin
from calibration.per_element.assessment import miss_of
from calibration.per_element.descent import Schedule, descend, loss_of
from calibration.per_element.journal import Journal
from calibration.per_element.model import Model
from calibration.per_element.points import Points
from calibration.per_element.search import Search
from calibration.per_element.teamwork import fit_mean
from twin.sensitivity import Conditions, Walk, respond


def model_of(side, **keys):
    corners = {"S": [0, 0], "D": [side - 1, side - 1], "side": [side - 1, 0]}
    layout = {"lattice": side, "electrodes": corners, "gate": "BG"}
    return Model.of(nanotwin.Twin(network=layout | keys).network)


def currents(model, elements, at, generator):
    return respond(model.circuit, elements, at, Walk(3000, 100), generator).current.mean(axis=1)


def survey(model, elements, count, generator, reach=0.08):
    voltages = generator.uniform(-reach, reach, (count, 4)) * [1, 0, 1, 2]
    at = Conditions(voltages, np.full(count, 4.2), np.full(count, 1), np.zeros((count, 4), bool))
    current = currents(model, elements, at, generator)
    return Points.of(at, current, np.full(count, 0.01 * current.std()))


def test_the_mean_of_a_team_predicts_better_than_that_of_members_fitted_alone():
    generator = np.random.default_rng(1)
    chip, small = model_of(3, spread={"offset_charge": 0.5, "seed": 2}), model_of(2)
    points, unseen = (survey(chip, chip.prior.centre, count, generator) for count in (500, 300))
    starts = np.tile(small.prior.centre, (4, 1))
    starts[:, small.circuit.offsets] = generator.random((4, 4))
    alone = [
        descend(small.circuit, small.prior, points, start, Schedule(80, 20), generator)
        for start in starts
    ]

    team = fit_mean(small, points, np.array(alone), 1.5, Journal(map, 0), generator)

    before, after = (
        np.mean([currents(small, one, unseen.conditions, generator) for one in members], axis=0)
        for members in (alone, team)
    )
    assert miss_of(after, unseen.current) < 0.9 * miss_of(before, unseen.current)


@pytest.mark.parametrize("has_diagonal", [False, True])
def test_an_added_junction_stays_only_if_the_chip_has_it(has_diagonal):
    generator, plain = np.random.default_rng(2), model_of(2)
    widened = plain.with_added_junctions()
    truth = widened.prior.centre + widened.prior.kinds[3:].T @ np.log([1 / 3, 3])
    chip, elements = (widened, truth) if has_diagonal else (plain, plain.prior.centre)
    points = survey(chip, elements, 400, generator)
    points = replace(points, current=generator.normal(points.current, 3 * points.error))
    search = Search(widened, points, widened.prior.centre, 3, Journal(map, 0), generator)
    search.begin([widened.prior.centre], budget=2.4)
    search.breed(until=0.8)

    search.test_added_junctions(plain)

    assert search.model.added == has_diagonal


def test_a_wild_reading_hardly_counts_and_the_few_open_points_of_a_blocked_chip_do():
    generator, chip = np.random.default_rng(3), model_of(2)
    truth, walk = chip.prior.centre, Walk(2000, 100)
    points = survey(chip, truth, 400, generator, reach=0.02)
    assert np.quantile(np.abs(points.current), 0.8) < 0.1 * points.current.std()
    wild = points.current.copy()
    wild[np.abs(wild).argmin()] = 100 * np.abs(wild).max()

    clean, with_wild, halved = (
        loss_of(chip.circuit, replace(points, current=each), truth, walk, np.random.default_rng(4))
        for each in (points.current, wild, points.current / 2)
    )

    assert with_wild - clean < 0.01**2
    assert halved > 0.5 * np.mean((points.current / 2 / points.scale) ** 2)
