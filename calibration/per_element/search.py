"""Leave local minima by breeding: short descents start from what the best members agree on.

One descent finds about half of the offset charges, and each finds another half. So their consensus
is better than any of them. Most offspring keep it where it is firm, and draw the rest anew; others
keep one member's offset charges, except on a patch of neighbouring particles.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from calibration.per_element.descent import Schedule, descend, loss_of
from calibration.per_element.journal import Journal
from calibration.per_element.model import Model, Prior
from calibration.per_element.points import Points
from protocols.arrays import Floats
from twin.sensitivity import Circuit, Walk

logger = logging.getLogger(__name__)

_USUAL = Schedule(rounds=130, hops=24)
SHORTEST = Schedule(rounds=25, hops=5)
# A budget that pays for fewer generations gets shorter descents.
_FEWEST_GENERATIONS = 4
# Below this loss the walkers' noise would hide the miss, so walks grow, up to this many times.
_NOISY_LOSS, _MOST_GROWTH = 0.08**2, 2.5
_JUDGED_POINTS = 1000
# Added junctions are put to the test at this share of the budget. They stay if the loss is this
# many times higher without them.
_TEST_AT, _WORTH_ADDING = 0.45, 1.15


class Candidate(NamedTuple):
    """A set of elements and its loss."""

    loss: float
    elements: Floats


@dataclass
class Search:
    """The members of a fit as they improve.

    Attributes
    ----------
    centre
        The elements that the prior pulls towards, but for their common factors.
    members
        The best candidates so far, the best first.
    """

    model: Model
    points: Points
    centre: Floats
    size: int
    journal: Journal
    generator: np.random.Generator
    members: Sequence[Candidate] = ()

    def run(self, start: Floats, budget: float, plain: Model | None) -> None:
        """Breed from `start` for `budget` nominal seconds.

        With `plain`, that model takes over half way, unless the added junctions are needed.
        """
        began = self.journal.spent
        usual = self._affordable(_USUAL, budget / _FEWEST_GENERATIONS)
        self.members = self._best(
            self._descents([self._fresh(start) for _ in range(self.size)], usual)
        )
        while True:
            growth = np.clip(_NOISY_LOSS / self.members[0].loss, 1, _MOST_GROWTH)
            schedule, spent = usual._replace(hops=usual.hops * growth), self.journal.spent - began
            if spent + 0.6 * self.size * self._cost(schedule) > budget:
                return
            if plain is not None and spent > _TEST_AT * budget - self.size * self._cost(schedule):
                self._test_added_junctions(plain, schedule)
                plain = None
            else:
                offspring = self._descents(
                    [self._offspring(at) for at in range(self.size)], schedule
                )
                self.members = self._best([*self.members, *offspring])
            losses = np.sqrt([member.loss for member in self.members]).round(3)
            logger.debug("After %.0f s the members miss by %s.", self.journal.spent, losses)

    def polish(self, points: Points, budget: float, rate: float) -> None:
        """Let every member settle on some points, with long walks and small steps."""
        self.points = points
        wanted = Schedule(rounds=170, hops=70, rate=(rate, 0.03), stiffness=3.0)
        starts = [member.elements for member in self.members]
        self.members = self._best(self._descents(starts, self._affordable(wanted, budget)))

    @property
    def prior(self) -> Prior:
        """The model's, about `centre`."""
        return replace(self.model.prior, centre=self.centre)

    def _best(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        return sorted(candidates, key=lambda candidate: candidate.loss)[: self.size]

    def _cost(self, schedule: Schedule) -> float:
        return descent_cost(self.model.circuit, self.points, schedule)

    def _affordable(self, schedule: Schedule, budget: float) -> Schedule:
        """Shorten a schedule until one descent for each member fits into a budget."""
        while self.size * self._cost(schedule) > budget and schedule[:2] != SHORTEST[:2]:
            rounds = max(int(0.97 * schedule.rounds), SHORTEST.rounds)
            schedule = schedule._replace(
                rounds=rounds, hops=max(0.95 * schedule.hops, SHORTEST.hops)
            )
        return schedule

    def _descents(self, starts: Sequence[Floats], schedule: Schedule) -> list[Candidate]:
        work = partial(_descend_and_judge, self.model.circuit, self.prior, self.points, schedule)
        ends = self.journal.map(work, starts, self._cost(schedule))
        return [Candidate(float(end[0]), end[1:]) for end in ends]

    def _fresh(self, start: Floats) -> Floats:
        elements, circuit = start.copy(), self.model.circuit
        elements[circuit.offsets] = self.generator.random(circuit.particles)
        return elements

    def _offspring(self, number: int) -> Floats:
        circuit, parent = self.model.circuit, self.members[number // 3].elements
        everyone = np.array([member.elements for member in self.members])
        weights = np.array([self.members[0].loss / member.loss for member in self.members]) ** 2
        elements = np.average(everyone, axis=0, weights=weights)
        draws = self.generator.random((2, circuit.particles))
        if number % 3 != 2:
            turns = np.exp(2j * np.pi * everyone[:, circuit.offsets])
            consensus = np.average(turns, axis=0, weights=weights)
            offsets, is_redrawn = (
                np.angle(consensus) / (2 * np.pi),
                draws[0] > abs(consensus) ** 1.5,
            )
        else:
            elements, offsets = (elements + parent) / 2, parent[circuit.offsets]
            distance = _distances(circuit, int(self.generator.integers(circuit.particles)))
            is_redrawn = np.argsort(np.argsort(distance + draws[0])) < self.generator.integers(3, 8)
        elements[circuit.offsets] = np.where(is_redrawn, draws[1], offsets)
        return elements

    def _test_added_junctions(self, plain: Model, schedule: Schedule) -> None:
        """Let the best members descend with and without them; keep the simpler if it will do."""
        tried = [member.elements for member in self.members[: max(self.size // 2, 1)]]
        kept = ~self.model.is_added
        without = replace(self, model=plain, centre=self.centre[kept])
        stripped = without._descents([elements[kept] for elements in tried], schedule)
        whole = self._descents(tried, schedule)
        ratio = np.mean([one.loss for one in stripped]) / np.mean([one.loss for one in whole])
        logger.debug("Without the added junctions the loss is %.2f times as high.", ratio)
        if ratio > _WORTH_ADDING:
            self.members = self._best([*self.members, *whole])
            return
        # The others are ranked last until they have descended on this network.
        rest = [Candidate(1e3, member.elements[kept]) for member in self.members[len(tried) :]]
        self.model, self.centre, self.members = plain, without.centre, self._best(stripped + rest)


def descent_cost(circuit: Circuit, points: Points, schedule: Schedule) -> float:
    """Return the nominal seconds of a descent, and of finding its loss."""
    judging = _judging_walk(circuit, schedule).cost(circuit, points.conditions)
    return schedule.cost(circuit, points) + min(len(points), _JUDGED_POINTS) * judging


def _judging_walk(circuit: Circuit, schedule: Schedule) -> Walk:
    walk = schedule.walk(circuit)
    return Walk(int(walk.hops * max(schedule.rounds / 80, 0.5)), walk.settling)


def _descend_and_judge(
    circuit: Circuit,
    prior: Prior,
    points: Points,
    schedule: Schedule,
    start: Floats,
    generator: np.random.Generator,
) -> Floats:
    """Return the loss of a descent's end, followed by its elements."""
    elements = descend(circuit, prior, points, start, schedule, generator)
    judged = points.sample(_JUDGED_POINTS, np.random.default_rng(0))
    loss = loss_of(circuit, judged, elements, _judging_walk(circuit, schedule), generator)
    return np.append(loss, elements)


def _distances(circuit: Circuit, particle: int) -> Floats:
    """Return how many junctions lie between one particle and each."""
    ends = circuit.links[: circuit.junctions]
    ends = ends[ends.max(axis=1) < circuit.particles]
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(circuit.particles,) * 2)
    return csgraph.shortest_path(graph.tocsr(), directed=False, unweighted=True, indices=particle)
