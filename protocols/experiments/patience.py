"""Stop averaging early where there is no signal.

`precision` is relative, and a value of zero never reaches it. Without this, every point in Coulomb
blockade would spend its whole budget.
"""

from collections.abc import Callable
from dataclasses import dataclass

from protocols.analysis.noise import upper_bound
from protocols.measurement import Goal
from protocols.trace import Estimate, Trace

# While no signal shows, a point may spend this share of its budget on looking for one.
_SEARCH_SHARE = 0.02
# But it gets at least this many seconds, or half of its budget if that is less. Otherwise a small
# budget would allow only the first look, and a weak current would be reported as absent.
_LEAST_SEARCH = 1.0


def _is_null(estimate: Estimate) -> bool:
    """Return whether a value cannot be told from zero."""
    return upper_bound(estimate) is not None


@dataclass(frozen=True)
class _GoalThatGivesUp(Goal):
    is_absent: Callable[[Estimate], bool] = _is_null

    def shortfall(self, trace: Trace) -> float:
        needed = super().shortfall(trace)
        if needed > 1 and trace.cost > 0 and self.is_absent(self.statistic(trace)):
            seconds = max(_SEARCH_SHARE * self.budget, min(_LEAST_SEARCH, self.budget / 2))
            affordable = seconds / trace.cost
            # Every round has to settle first, so one that cannot double the data is not worth it.
            return min(needed, affordable) if affordable > 2 else 0.0
        return needed


def stop_if_no_signal(
    goal: Goal | None, is_absent: Callable[[Estimate], bool] = _is_null
) -> Goal | None:
    """Return a goal that spends only a little of its budget while its statistic is absent."""
    return None if goal is None else _GoalThatGivesUp(**vars(goal), is_absent=is_absent)


patient = stop_if_no_signal
"""The released name."""
