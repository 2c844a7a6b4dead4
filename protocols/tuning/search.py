"""A search for the best of a noisy score: screen, refine with CMA-ES, and distrust luck.

Every comparison uses the score less its standard error, and no set of controls leads on the
strength of the measurement that singled it out: it is measured again, for longer.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from protocols.arrays import Floats
from protocols.measurement import Point, Request
from protocols.trace import Estimate
from protocols.tuning.box import Box
from protocols.tuning.task import clears

T = TypeVar("T")
Measuring = Generator[Sequence[Request], Sequence[Point], T]

RECHECK_STRETCH = 3
"""A promising set is measured again with its noise divided by this."""

_NOISY_STRETCH = 2
_SCREEN_GROUP = 50
_SHORTLIST = 24
_FINALISTS = 12
_FEWEST_RIVALS = 4
_EVALUATIONS_PER_RIVAL = 100
_POPULATION = 12
_LOCAL_POPULATION = 8
# The largest share of the budget that a round of second measurements may take.
_RESERVE = 0.1


class Candidate(NamedTuple):
    """The tuned voltages in V, and what they scored."""

    voltages: Floats
    score: Estimate

    @property
    def merit(self) -> float:
        """The score charged for its noise."""
        return merit(self.score)


def merit(score: Estimate) -> float:
    """Return a score less its standard error; minus infinity if it is undefined."""
    charged = score.value - (0.0 if math.isnan(score.error) else score.error)
    return float(charged) if math.isfinite(charged) else -math.inf


@dataclass
class Budget:
    """Evaluations and seconds of `Trace.cost`, allowed and spent; either limit may be infinite."""

    evaluations: float
    time: float
    evaluations_spent: int = 0
    time_spent: float = 0.0
    effort_spent: int = 0

    def spend(self, evaluations: int, stretch: int, time: float) -> None:
        """Book evaluations that were each measured `stretch` squared times as long as usual."""
        self.evaluations_spent += evaluations
        self.effort_spent += evaluations * stretch**2
        self.time_spent += time

    @property
    def unit_time(self) -> float:
        """The mean cost of a usual evaluation so far, in s."""
        return self.time_spent / max(self.effort_spent, 1)

    @property
    def share_spent(self) -> float:
        """The used fraction of whichever limit is nearer."""
        return max(self.evaluations_spent / self.evaluations, self.time_spent / self.time)

    def share_of(self, evaluations: int, stretch: int) -> float:
        """Return the fraction of the budget that some further evaluations would take."""
        time = evaluations * stretch**2 * self.unit_time
        return max(evaluations / self.evaluations, time / self.time)

    def affordable(self, wanted: int, share: float = 1.0, stretch: int = 1) -> int:
        """Return how many of the wanted evaluations fit into the first `share` of the budget."""
        count = min(wanted, share * self.evaluations - self.evaluations_spent)
        if math.isfinite(self.time):
            # Until something has been measured, nobody knows what it costs.
            left = share * self.time - self.time_spent
            count = min(count, left / (stretch**2 * self.unit_time) if self.unit_time else 1)
        return max(math.floor(count + 1e-9), 0)


class _Strategy:
    """One run of CMA-ES, in units of its first step, with a random generator of its own."""

    def __init__(self, start: Floats, search: "Search", population: int) -> None:
        import cma

        normal = search.random.spawn(1)[0].standard_normal
        self._step = search.box.step
        options: dict[str, Any] = {
            "bounds": [search.box.lower / self._step, search.box.upper / self._step],
            "popsize": population,
            "randn": lambda *shape: normal(shape),
            "seed": math.nan,
            "verbose": -10,
            "verb_log": 0,
            "signals_filename": "",
        }
        inside = np.clip(start / self._step, *options["bounds"])
        self._state = cma.CMAEvolutionStrategy(inside, 1.0, options)
        self._asked: list[Floats] = []

    @property
    def centre(self) -> Floats:
        """The mean of its distribution, which averages the noise of many evaluations; in V."""
        return self._state.to_phenotype(self._state.mean) * self._step

    def ask(self) -> list[Floats]:
        self._asked = self._state.ask()
        return [steps * self._step for steps in self._asked]

    def tell(self, generation: Sequence[Candidate]) -> None:
        # Only the order matters to CMA-ES, and ranks are finite where merits may not be.
        self._state.tell(self._asked, np.argsort(_ranking(generation)).astype(float).tolist())


@dataclass
class Search:
    """Finds the voltages with the best score.

    Attributes
    ----------
    evaluate
        Measures (stage, sets of voltages, stretch), books them in the budget, and returns scores.
    screening
        The share of the budget that goes to random sets.
    target
        A score that ends the search once a second measurement confirms it.
    """

    evaluate: Callable[[str, Sequence[Floats], int], Measuring[list[Estimate]]]
    budget: Budget
    box: Box
    screening: float
    target: float | None
    random: np.random.Generator

    def __post_init__(self) -> None:
        self._sampled: list[Candidate] = []
        self._rechecked: list[Candidate] = []
        self._stretch = 1
        self._winner: Candidate | None = None

    def run(self) -> Measuring[Floats]:
        """Return the best voltages found, from all over the box or from near a start."""
        starts = [] if self.box.start is None else [self.box.start]
        yield from self._recheck(starts)
        yield from self._screen()
        finalists = []
        if self.screening < 1:
            starts = (yield from self._shortlist()) or starts or [self.box.middle]
            finalists = yield from self._refine(starts)
        # A short search may not beat grounded controls, which are the middle of a whole box.
        finalists += _leaders(self._rechecked, 1) + [self.box.middle] * (self.box.start is None)
        finalists += _leaders(self._sampled, _FINALISTS)
        ranked = yield from self._recheck(finalists)
        if self._winner is not None:
            return self._winner.voltages
        return (_leaders(ranked, 1) or finalists or starts)[0]

    @property
    def _end(self) -> float:
        """The share of the budget after which only the finalists are measured."""
        return 1 - min(self.budget.share_of(_FINALISTS + 3, RECHECK_STRETCH), _RESERVE)

    def _screen(self) -> Measuring[None]:
        lower, upper = self.box.lower, self.box.upper
        while count := self._allowed(_SCREEN_GROUP, min(self.screening, self._end)):
            sets = self.random.uniform(lower, upper, (count, lower.size))
            yield from self._sample("screen", list(sets))

    def _shortlist(self) -> Measuring[list[Floats]]:
        """Measure the best screened sets again, and return those worth refining."""
        screened, self._sampled = self._sampled, []
        yield from self._recheck(_leaders(screened, _SHORTLIST), self.screening + _RESERVE)
        rivals = max(len(screened) // _EVALUATIONS_PER_RIVAL, _FEWEST_RIVALS)
        return _leaders(self._rechecked or screened, rivals)

    def _refine(self, starts: list[Floats]) -> Measuring[list[Floats]]:
        """Run one strategy from each start, dropping the worse half in turn; return the centre."""
        if self._winner is not None:
            return []
        population = _POPULATION if self.box.start is None else _LOCAL_POPULATION
        strategies = [_Strategy(start, self, population) for start in starts]
        while len(strategies) > 1:
            spent, rounds_left = self.budget.share_spent, len(strategies).bit_length()
            share = spent + (self._end - spent) / rounds_left
            yield from self._evolve(strategies, population, share)
            checked = yield from self._recheck([strategy.centre for strategy in strategies])
            order = _ranking(checked) or [0]
            strategies = [strategies[place] for place in order[: len(strategies) // 2]]
        yield from self._evolve(strategies, population, self._end)
        # What is too little for a generation can still turn up a finalist.
        if rest := self._allowed(population, self._end, self._stretch):
            yield from self._sample("refine", strategies[0].ask()[:rest])
        return [strategies[0].centre]

    def _evolve(
        self, strategies: list[_Strategy], population: int, share: float
    ) -> Measuring[None]:
        size = population * len(strategies)
        while self._allowed(size, share, self._stretch) == size:
            sets = [voltages for strategy in strategies for voltages in strategy.ask()]
            generation = yield from self._sample("refine", sets)
            for index, strategy in enumerate(strategies):
                strategy.tell(generation[index * population : (index + 1) * population])
            if len(strategies) == 1 and _is_mostly_noise(generation):
                self._stretch = _NOISY_STRETCH

    def _sample(self, stage: str, sets: list[Floats]) -> Measuring[list[Candidate]]:
        scores = yield from self.evaluate(stage, sets, self._stretch)
        candidates = list(map(Candidate, sets, scores))
        self._sampled += candidates
        best = max(candidates, key=lambda candidate: candidate.merit)
        if self.target is not None and best.merit >= self.target:
            yield from self._recheck([best.voltages])
        return candidates

    def _recheck(self, sets: list[Floats], share: float = 1.0) -> Measuring[list[Candidate]]:
        sets = sets[: self._allowed(len(sets), min(share, 1.0), RECHECK_STRETCH)]
        if not sets:
            return []
        scores = yield from self.evaluate("recheck", sets, RECHECK_STRETCH)
        candidates = list(map(Candidate, sets, scores))
        self._rechecked += candidates
        best = max(candidates, key=lambda candidate: candidate.merit)
        if self.target is not None and clears(best.score, self.target):
            self._winner = best
        return candidates

    def _allowed(self, wanted: int, share: float, stretch: int = 1) -> int:
        return 0 if self._winner is not None else self.budget.affordable(wanted, share, stretch)


def _is_mostly_noise(generation: Sequence[Candidate]) -> bool:
    values, errors = np.array([candidate.score for candidate in generation]).T
    return bool(np.isfinite(values).all() and values.var() < 2 * np.mean(errors**2))


def _ranking(candidates: Sequence[Candidate]) -> list[int]:
    return sorted(range(len(candidates)), key=lambda place: -candidates[place].merit)


def _leaders(candidates: Sequence[Candidate], count: int) -> list[Floats]:
    return [candidates[place].voltages for place in _ranking(candidates)[:count]]
