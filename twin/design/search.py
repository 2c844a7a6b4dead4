"""Find a network that meets the needs, always simulating the most promising one a step further.

Single charges make cutoff and memory jump from one network to the next, so a fit through the
results would mislead.
"""

from collections.abc import Callable, Sequence
from statistics import median

from twin.design.candidate_run import CandidateRun, Stage
from twin.design.needs import Needs
from twin.design.rules import candidate_groups

# For each group of candidates. It is in the twin's reproducible count of effort, in s, so that a
# seed fixes the design on any machine.
_BUDGET = 12.0
_MAX_STEPS = 70
_OTHER_LAYOUTS = 5
# Forecasts may be off by this many tolerances, so a near miss is still worth simulating.
_CUTOFF_DOUBT, _MEMORY_TIME_DOUBT = 1.0, 2.0
# A memory time that is far out of reach must not drag the cutoff away from the frequency.
_LARGEST_MISSES = (5e3, 6.0)
# Weights of the priority. The wrong kind of memory outweighs any miss, and a miss all the rest.
_WRONG_MEMORY, _MISS = 1e5, 10.0
_CLOSENESS, _RANK, _PROGRESS, _FAILED_SIBLING = 0.05, 0.02, 0.1, 0.03


def find_best(
    needs: Needs, workers: int | None, progress: Callable[[int, int], None] | None
) -> tuple[CandidateRun, int]:
    """Return the best confirmed trial, which may miss the needs, and how many were simulated."""
    groups = candidate_groups(needs)
    finalists: list[CandidateRun] = []
    tried: list[CandidateRun] = []

    def report(spent: float) -> None:
        if progress:
            progress(int(100 * (len(finalists) + spent) / len(groups)), 100)

    for group in groups:
        best, own = _search(
            [CandidateRun(candidate, needs) for candidate in group], workers, report
        )
        finalists.append(best)
        tried += own
        if best.meets_needs:
            return best, len(tried)
    return _best(finalists, tried), len(tried)


def _search(
    trials: Sequence[CandidateRun], workers: int | None, report: Callable[[float], None]
) -> tuple[CandidateRun, list[CandidateRun]]:
    """Return the best of some trials, confirmed, and all that were simulated."""
    tried: list[CandidateRun] = []
    for step in range(_MAX_STEPS):
        spent = max(sum(trial.cost for trial in tried) / _BUDGET, step / _MAX_STEPS)
        leader = _best(trials, tried)
        if _excess(leader, tried):
            # Nothing can meet the needs any more: settle for the nearest that is known.
            leader = _best([trial for trial in tried if trial.has_wanted_memory] or [leader], tried)
        if leader.stage is Stage.CONFIRMED or spent >= 1:
            break
        report(spent)
        if leader.stage is Stage.FORECAST:
            tried.append(leader)
        leader.advance(workers)
    best = _best([trial for trial in tried if trial.stage >= Stage.MEMORY] or tried, tried)
    best.advance_to(Stage.CONFIRMED, workers)
    return best, tried


def other_layouts(trial: CandidateRun, workers: int | None) -> list[CandidateRun]:
    """Simulate a disordered design with its slow junctions elsewhere, as on other chips."""
    if trial.candidate.contrast == 1:
        return []
    seeds = [trial.needs.seed ^ (2 * number) for number in range(1, _OTHER_LAYOUTS + 1)]
    layouts = [CandidateRun(trial.candidate, trial.needs.replace(seed=seed)) for seed in seeds]
    for layout in layouts:
        layout.advance_to(Stage.MEMORY, workers)
    return layouts


def _best(trials: Sequence[CandidateRun], tried: Sequence[CandidateRun]) -> CandidateRun:
    return min(trials, key=lambda trial: _priority(trial, tried))


def _priority(trial: CandidateRun, tried: Sequence[CandidateRun]) -> float:
    """Return a number that is lowest for the trial most worth a further step."""
    if trial.stage >= Stage.MEMORY:
        risk = 0.0 if trial.has_wanted_memory else _WRONG_MEMORY
    else:
        probed = [other for other in _siblings(trial, tried) if other.stage >= Stage.MEMORY]
        risk = _FAILED_SIBLING * sum(not other.has_wanted_memory for other in probed)
    excess = _excess(trial, tried)
    return (
        risk
        + _MISS * (excess + (excess > 0))
        + _CLOSENESS * sum(_expected_misses(trial, tried))
        + _RANK * trial.candidate.rank
        - _PROGRESS * trial.stage
    )


def _excess(trial: CandidateRun, tried: Sequence[CandidateRun]) -> float:
    """Return by how many tolerances a trial must miss the needs; 0 if it may still meet them."""
    doubts = (
        _CUTOFF_DOUBT * (trial.stage < Stage.CUTOFF),
        _MEMORY_TIME_DOUBT * (trial.stage < Stage.MEMORY),
    )
    misses = _expected_misses(trial, tried)
    return sum(max(miss - 1 - doubt, 0.0) for miss, doubt in zip(misses, doubts, strict=True))


def _expected_misses(trial: CandidateRun, tried: Sequence[CandidateRun]) -> list[float]:
    """Return the misses of cutoff and memory time: as simulated, or else as forecast."""
    needs, resistance = trial.needs, trial.needs.resistance
    siblings = _siblings(trial, tried)
    misses = list(trial.misses)
    if trial.stage < Stage.CUTOFF:
        scale = _correction(
            [s.cutoff_frequency.value / s.candidate.forecast_cutoff(resistance) for s in siblings]
        )
        misses[0] = needs.cutoff_miss(scale * trial.candidate.forecast_cutoff(resistance))
    if trial.stage < Stage.MEMORY:
        scale = _correction(
            [s.memory_time.value / s.candidate.forecast_memory_time(resistance) for s in siblings]
        )
        misses[1] = needs.memory_time_miss(scale * trial.candidate.forecast_memory_time(resistance))
    return list(map(min, misses, _LARGEST_MISSES))


def _siblings(trial: CandidateRun, tried: Sequence[CandidateRun]) -> list[CandidateRun]:
    return [other for other in tried if other.candidate.lattice == trial.candidate.lattice]


def _correction(ratios: Sequence[float]) -> float:
    """Return the typical ratio of result to forecast; 1 while there is none."""
    return median([ratio for ratio in ratios if ratio > 0] or [1.0])
