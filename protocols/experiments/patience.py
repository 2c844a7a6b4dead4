"""A goal that gives up early where nothing shows, since zero has no relative precision."""

from collections.abc import Callable
from dataclasses import dataclass

from protocols.analysis.noise import upper_bound
from protocols.measurement import Goal
from protocols.trace import Estimate, Trace

# The share of the budget spent on looking for a signal.
_PATIENCE = 0.02
# In s. That share of a small budget would end at the first look, and miss a plain signal.
_LEAST_PATIENCE = 1.0


def _is_null(estimate: Estimate) -> bool:
    """Return whether a value cannot be told from zero."""
    return upper_bound(estimate) is not None


@dataclass(frozen=True)
class _PatientGoal(Goal):
    is_absent: Callable[[Estimate], bool] = _is_null

    def shortfall(self, trace: Trace) -> float:
        needed = super().shortfall(trace)
        if trace.cost > 0 and self.is_absent(self.statistic(trace)):
            seconds = max(_PATIENCE * self.budget, min(_LEAST_PATIENCE, self.budget / 2))
            patience = seconds / trace.cost
            # A last small round would cost more in settling than it adds.
            return min(needed, patience) if patience > 2 else 0.0
        return needed


def stop_if_no_signal(
    goal: Goal | None, is_absent: Callable[[Estimate], bool] = _is_null
) -> Goal | None:
    """Return a goal that spends only a little of its budget while its statistic is absent."""
    return None if goal is None else _PatientGoal(**vars(goal), is_absent=is_absent)
