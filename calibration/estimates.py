"""Fitted values with their errors, in SI units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from calibration.parameters import OFFSET, STRAY, UNITS, Space
from calibration.solution import Solution
from protocols.arrays import Floats

# With an error above this in its logarithm, a value says more about the start than the data.
_UNKNOWN = 1.0
# With an error above this share of its value, a parameter counts as not constrained.
_LOOSE = 0.5


@dataclass(frozen=True)
class Fitted:
    """One parameter. The standard error is 0 if it was fixed, and infinite if nothing is known."""

    value: float
    error: float
    unit: str
    free: bool
    constrained: bool = True
    at_bound: bool = False


@dataclass(frozen=True, eq=False)
class Estimates:
    """All parameters by name; `correlation` is between the free ones, in the same order."""

    parameters: dict[str, Fitted]
    correlation: Floats

    @classmethod
    def of(cls, space: Space, solution: Solution, widening: float, drift: float = 0.0) -> Self:
        """Return the estimates of a solution.

        All errors are multiplied by `widening`, and the relative error `drift` is added to them.
        """
        spreads = np.sqrt(np.diag(solution.covariance))
        found = {name: Fitted(value, 0.0, UNITS[name], False) for name, value in space.held.items()}
        rows = zip(space.free, solution.position, spreads, *space.limits, strict=True)
        for each, at, spread, lowest, highest in rows:
            # The upper side, which is the longer one on a logarithmic scale.
            value, error = each.value(at), widening * (each.value(at + spread) - each.value(at))
            error = math.hypot(error, drift * value)
            loose = error > _LOOSE * (each.step or value)
            found[each.name] = Fitted(
                float(value),
                math.inf if spread > _UNKNOWN else float(error),
                UNITS[each.name],
                free=True,
                constrained=not loose,
                at_bound=bool(min(at - lowest, highest - at) < 0.05 * min(spread, _LOOSE)),
            )
        correlation = solution.covariance / np.outer(spreads, spreads)
        return cls({name: found[name] for name in UNITS if name in found}, correlation)

    def spanning(self, rivals: Sequence[Mapping[str, float]]) -> Self:
        """Return the same values, with errors so wide that one of them reaches every rival."""
        parameters = dict(self.parameters)
        for name in self.free_names:
            own = parameters[name]
            distance = max((abs(rival[name] - own.value) for rival in rivals), default=0.0)
            error = math.hypot(own.error, distance)
            # Offset and stray capacitance may be zero, so their size is no yardstick.
            loose = name not in (OFFSET, STRAY) and error > _LOOSE * own.value
            parameters[name] = replace(own, error=error, constrained=own.constrained and not loose)
        return replace(self, parameters=parameters)

    def covers(self, other: Mapping[str, float]) -> bool:
        """Tell whether another solution is this one, to two errors in every parameter.

        An open parameter would cover everything, so it covers only half its value either way.
        """
        return all(
            abs(other[name] - own.value)
            <= (2 * own.error if own.constrained else _LOOSE * own.value)
            for name, own in self.parameters.items()
            if own.constrained or name not in (OFFSET, STRAY)
        )

    @property
    def free_names(self) -> list[str]:
        """The parameters that were fitted."""
        return [name for name, fitted in self.parameters.items() if fitted.free]

    @property
    def values(self) -> dict[str, float]:
        """The value of each parameter."""
        return {name: fitted.value for name, fitted in self.parameters.items()}
