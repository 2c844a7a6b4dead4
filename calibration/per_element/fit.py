"""The stages of a fit of every element, and how they share its budget."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from calibration.per_element.assessment import ElementEstimates, HoldOut, information, sensing_walk
from calibration.per_element.journal import Journal
from calibration.per_element.model import Model
from calibration.per_element.points import Points
from calibration.per_element.search import SHORTEST, Search, descent_cost
from calibration.per_element.start import first_fit, first_fit_cost
from calibration.per_element.teamwork import fit_mean
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.measurement import Mapper
from twin.algebra import reproducible_algebra
from twin.fit_settings import MAX_MEMBERS
from twin.network import Network
from twin.sensitivity import Conditions
from twin.sensitivity_prediction import MemberCurrents, prediction_walk, simulate_member

logger = logging.getLogger(__name__)

DEFAULT_BUDGET = 360.0
"""In nominal seconds of one core."""
DEFAULT_MEMBERS = 8

# The shares of the budget that are spent when these stages end.
_SHORT_SEARCH, _PROMISING_SEARCH, _LONG_SEARCH = 0.5, 0.65, 0.7
# Shares of the budget. The members settle for what these and the search leave.
_BLIND_FITS, _FINISH, _TESTING, _SENSING = 0.05, 0.08, 0.02, 0.015
# The members' currents at the fitted points are only drawn, so a few of them are enough.
_SHOWN_POINTS = 300
# Residuals of a network that is not quite the chip's are not independent, and so tell less.
_DEPENDENCE = 3.0


@dataclass(frozen=True)
class Options:
    """The choices of a fit.

    Attributes
    ----------
    budget
        For all the work, in nominal seconds of one core.
    add_junctions
        Whether to add diagonal junctions; None keeps them only if the data need them.
    """

    budget: float = DEFAULT_BUDGET
    members: int = DEFAULT_MEMBERS
    add_junctions: bool | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.members, int | np.integer) or not 3 <= self.members <= MAX_MEMBERS:
            raise InputError(f"members: should be 3 to {MAX_MEMBERS}, not {self.members!r}.")


@dataclass(frozen=True, eq=False)
class ChipFit:
    """The members of a fit, and how well they do.

    Attributes
    ----------
    members
        The elements of each, the best first.
    hold_out
        The test of the members, before their last and short descent on all points.
    shown, shown_current
        Some of the fitted points, and the members' mean current there, in A.
    cost
        In nominal seconds.
    """

    model: Model
    points: Points
    members: Floats
    hold_out: HoldOut
    estimates: ElementEstimates
    shown: Points
    shown_current: Floats
    cost: float


def fit_chip(
    network: Network,
    points: Points,
    options: Options,
    mapper: Mapper,
    progress: Callable[[int, int], None] | None = None,
    journal_path: Path | None = None,
) -> ChipFit:
    """Fit every element of a network.

    `progress` is called with the nominal seconds spent and expected. The fit keeps its state in
    `journal_path`, and goes on from it if it exists.
    """
    plain = Model.of(network)
    model = plain if options.add_junctions is False else plain.with_added_junctions()
    budget = _at_least_enough(model, points, options)

    def report(spent: float) -> None:
        if progress is not None:
            progress(round(spent), round(max(budget, spent)))

    journal = Journal(mapper, options.seed, journal_path, _identity(model, points, options), report)
    with reproducible_algebra():
        return _run(plain, model, points, options, budget, journal)


def _run(
    plain: Model, model: Model, points: Points, options: Options, budget: float, journal: Journal
) -> ChipFit:
    generator = np.random.default_rng([options.seed, 0])
    is_held_out = points.held_out(generator)
    training, held_out = points[~is_held_out], points[is_held_out]
    blind_fits = round(_BLIND_FITS * budget / first_fit_cost(model, training))
    tasks = [(plain, False)] + [(model, True)] * int(np.clip(blind_fits, 1, options.members))
    uniform, *starts = journal.map(
        partial(_first_fit, training), tasks, first_fit_cost(model, training)
    )

    # Of the blind fits, the prior keeps the common factors alone.
    centre = model.prior.centre
    centre = centre + (model.prior.means @ (np.mean(starts, axis=0) - centre)) @ model.prior.kinds
    search = Search(model, training, centre, options.members, journal, generator)
    is_close = _search(search, starts, plain if options.add_junctions is None else None, budget)
    model = search.model

    def settled(members: Floats, on: Points, seconds: float, rate: float) -> Floats:
        if is_close:
            return search.polished(members, on, seconds, rate)
        return fit_mean(model, on, members, seconds, journal, generator)

    members = np.array([one.elements for one in search.members]) if is_close else search.varied()
    left = budget * (1 - _FINISH - 2 * _TESTING - _SENSING) - journal.spent
    members = settled(members, training, left, rate=0.35)

    def currents(of: Model, members: Floats, at: Conditions, share: float) -> MemberCurrents:
        walk = prediction_walk(of.circuit, at, len(members), budget * share)
        work, cost = partial(simulate_member, of.circuit, walk), len(at) * walk.cost(of.circuit, at)
        return MemberCurrents(
            *np.swapaxes(journal.map(work, [(one, at) for one in members], cost), 0, 1)
        )

    hold_out = HoldOut(
        held_out,
        currents(model, members, held_out.conditions, _TESTING),
        currents(plain, uniform[np.newaxis], held_out.conditions, _TESTING / 8).current[0],
    )
    members = settled(members, points, budget * _FINISH, rate=0.15)
    walk, cost = sensing_walk(model.circuit, points, budget * _SENSING)
    [curvature] = journal.map(partial(information, model.circuit, points, walk), members[:1], cost)
    curvature = curvature / (_DEPENDENCE * max(hold_out.level, 1e-6))
    trusted = (
        hold_out.is_close and not model.added and points.setting_count >= model.fewest_settings
    )
    estimates = ElementEstimates.of(model, members, curvature, trusted)
    shown = training.sample(_SHOWN_POINTS, generator)
    there = currents(model, members, shown.conditions, _TESTING / 2).current.mean(axis=0)
    return ChipFit(model, points, members, hold_out, estimates, shown, there, journal.spent)


def _search(search: Search, starts: list[Floats], plain: Model | None, budget: float) -> bool:
    """Breed the members, and return whether single networks came close to the data.

    If they did, `plain` takes over unless the added junctions are needed. That test would mean
    nothing earlier: while offset charges are wrong, any freedom helps.
    """
    search.begin(starts, _LONG_SEARCH * budget - search.journal.spent)
    # A layout that is not the chip's gains more from fitting the mean than from searching on.
    search.breed(_SHORT_SEARCH * budget, or_close=True)
    if search.is_promising:
        search.breed(_PROMISING_SEARCH * budget, or_close=True)
    if not search.is_close:
        return False
    if plain is not None and search.model.added:
        search.test_added_junctions(plain)
    search.breed(_LONG_SEARCH * budget)
    return True


def _first_fit(points: Points, task: tuple[Model, bool], generator: np.random.Generator) -> Floats:
    model, blind = task
    return first_fit(model, points, blind, generator)


def _at_least_enough(model: Model, points: Points, options: Options) -> float:
    """Return the budget, raised with a warning if it cannot pay for the shortest fit."""
    descents = 3 * options.members * descent_cost(model.circuit, points, SHORTEST)
    least = 1.1 * (2 * first_fit_cost(model, points) + descents)
    if options.budget < least:
        logger.warning(
            "The budget of %.3g s is below the least that this fit costs, about %.2g s of one "
            "core, which it will spend. A smaller network or fewer members cost less.",
            options.budget,
            least,
        )
    return max(options.budget, least)


def _identity(model: Model, points: Points, options: Options) -> str:
    digest = hashlib.sha256(repr((options, version("nanotwin"))).encode())
    arrays = (model.circuit.links, model.prior.centre, points.current, points.error)
    for array in (*arrays, *vars(points.conditions).values()):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
