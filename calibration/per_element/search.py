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
_FEWEST_GENERATIONS = 6
# Below this loss the walkers' noise would hide the miss, so walks grow, up to this many times.
_NOISY_LOSS, _MOST_GROWTH = 0.07**2, 2.5
_JUDGED_POINTS = 1000
# Of the loss, what the noise of the data does not explain.
_CLOSE_LOSS, _PROMISING_LOSS = 0.04**2, 0.065**2
# Added junctions stay if the loss is this many times higher without them.
_WORTH_ADDING = 1.4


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
    _founders: Sequence[Candidate] = ()
    _usual: Schedule = _USUAL

    def begin(self, starts: Sequence[Floats], budget: float) -> None:
        """Descend from random offset charges, in descents that suit a search of this budget."""
        self._usual = self._affordable(_USUAL, budget / _FEWEST_GENERATIONS)
        fresh = [self._fresh(starts[at % len(starts)]) for at in range(self.size)]
        self.members = self._founders = self._best(self._descents(fresh, self._usual))

    def breed(self, until: float, *, or_close: bool = False) -> None:
        """Add generations until the journal has spent about `until` nominal seconds."""
        while self.journal.spent + 0.6 * self.size * self._cost(self._schedule) <= until:
            if or_close and self.is_close:
                return
            starts = [self._offspring(at) for at in range(self.size)]
            self.members = self._best([*self.members, *self._descents(starts, self._schedule)])
            losses = np.sqrt([member.loss for member in self.members]).round(3)
            logger.debug("After %.0f s the members miss by %s.", self.journal.spent, losses)

    def test_added_junctions(self, plain: Model) -> None:
        """Let the members descend without them, and keep that simpler network if it will do."""
        kept = ~self.model.is_added
        without = replace(self, model=plain, centre=self.centre[kept])
        starts = [member.elements[kept] for member in self.members]
        stripped = self._best(without._descents(starts, self._schedule))
        ratio = np.median([one.loss for one in stripped]) / np.median(
            [one.loss for one in self.members]
        )
        logger.debug("Without the added junctions the loss is %.2f times as high.", ratio)
        if ratio <= _WORTH_ADDING:
            self.model, self.centre, self.members = plain, without.centre, stripped

    def polished(self, starts: Floats, points: Points, budget: float, rate: float) -> Floats:
        """Return elements that settled on some points in long walks, the best first."""
        search = replace(self, points=points)
        wanted = Schedule(rounds=170, hops=70, rate=(rate, 0.03), stiffness=(3.0, 2.0))
        ends = search._descents(list(starts), search._affordable(wanted, budget))
        return np.array([end.elements for end in self._best(ends)])

    def varied(self) -> Floats:
        """Return the better half of the members, and the best of the first generation.

        Bred members share their faults, and independent ones average theirs out.
        """
        bred = [member.elements for member in self.members[: (self.size + 1) // 2]]
        others = [
            one.elements for one in self._founders if not any(one.elements is b for b in bred)
        ]
        return np.array([*bred, *others][: self.size])

    @property
    def is_close(self) -> bool:
        """Whether the best member misses by so little that its layout may be the chip's own."""
        return self._unexplained < _CLOSE_LOSS

    @property
    def is_promising(self) -> bool:
        """Whether a few more offset charges could bring the best member close."""
        return self._unexplained < _PROMISING_LOSS

    @property
    def _unexplained(self) -> float:
        return self.members[0].loss - float(np.mean((self.points.error / self.points.scale) ** 2))

    @property
    def _schedule(self) -> Schedule:
        growth = np.clip(_NOISY_LOSS / self.members[0].loss, 1, _MOST_GROWTH)
        return self._usual._replace(hops=self._usual.hops * growth)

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
