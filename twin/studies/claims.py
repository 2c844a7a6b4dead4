"""A claim of the paper beside our measurement, and how it gets its verdict."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from protocols.trace import Estimate
from protocols.units import format_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Verdict = Literal["agrees", "differs", "depends", "undecided"]

HOW_JUDGED = (
    "Each claim is read as a range. It agrees if our value plus or minus two standard errors lies "
    "inside that range, differs if it lies outside, and is undecided otherwise. Where the paper "
    "leaves open how a claim is meant, it is judged in a second reading too: it then agrees or "
    "differs only if both do, and depends on what is unstated if they split."
)


@dataclass(frozen=True)
class Claim:
    """One statement of the paper.

    Attributes
    ----------
    quantity
        What we measure to test it.
    paper
        The paper's value of that, as text.
    low, high
        The range that counts as agreement, in the SI `unit`.
    doubt
        Why the measurement cannot decide, whatever its value; empty if it can.
    rule
        The number of the design rule that rests on it, if any.
    unstated, other_reading
        What the paper leaves open, and the claim with that settled another way.
    """

    quantity: str
    paper: str
    ours: Estimate
    low: float = -math.inf
    high: float = math.inf
    unit: str = ""
    doubt: str = ""
    rule: int | None = None
    unstated: str = ""
    other_reading: "Claim | None" = None

    def or_read_as(self, quantity: str, *, unstated: str, **changes: Any) -> Self:
        """Return the claim with this as its second reading, which `changes` sets apart."""
        other = replace(self, quantity=quantity, unstated="", other_reading=None, **changes)
        return replace(self, unstated=unstated, other_reading=other)

    @property
    def verdict(self) -> Verdict:
        """See `HOW_JUDGED`."""
        other = self.other_reading or self
        sides = {self._side, other._side}
        if None in sides:
            return "undecided"
        if sides == {"inside"}:
            return "agrees"
        # Between a reading that is too low and one that is too high lies one that fits.
        straddles = len(sides) == 2 and (self.low, self.high) == (other.low, other.high)
        return "depends" if "inside" in sides or straddles else "differs"

    @property
    def _side(self) -> Literal["below", "inside", "above"] | None:
        """Where this reading surely lies against its range."""
        value, margin = self.ours.value, 2 * self.ours.error
        if self.doubt:
            return None
        if self.low <= value - margin and value + margin <= self.high:
            return "inside"
        if value + margin < self.low:
            return "below"
        return "above" if value - margin > self.high else None

    def cells(self) -> tuple[str, str, str, str, str]:
        """Return quantity, the paper's value, the range, our value and the verdict, as text."""
        low, high = (format_quantity(bound, self.unit) for bound in (self.low, self.high))
        accepted = f"{low} to {high}"
        if math.isinf(self.low) or math.isinf(self.high):
            accepted = f"below {high}" if math.isinf(self.low) else f"above {low}"
        ours = format_quantity(self.ours.value, self.unit, self.ours.error)
        verdict: str = self.verdict
        if doubt := self.doubt or (self.other_reading or self).doubt:
            verdict += f": {doubt}"
        elif verdict == "depends":
            verdict += f" on {self.unstated}"
        return self.quantity, self.paper, accepted, ours, verdict

    def lines(self) -> list[tuple[str, str, str, str, str]]:
        """Return its `cells`, and below them those of its other reading."""
        if self.other_reading is None:
            return [self.cells()]
        quantity, _, accepted, ours, _ = self.other_reading.cells()
        return [self.cells(), (f"  or {quantity}", "", accepted, ours, "")]

    def to_dict(self) -> dict[str, Any]:
        """Return the claim as JSON values."""
        stated = {key: value for key, value in vars(self).items() if key != "ours"}
        other = self.other_reading and self.other_reading.to_dict()
        measured = {"value": self.ours.value, "error": self.ours.error, "verdict": self.verdict}
        return stated | {"other_reading": other} | measured


Table = Sequence[Mapping[str, str | float | Estimate]]
"""Rows of values under their headings, which name any unit."""


@dataclass(frozen=True)
class Findings:
    """What one study adds to the report; figures and tables are keyed by their captions."""

    claims: list[Claim]
    figures: Mapping[str, "Figure"]
    notes: Sequence[str] = field(default_factory=list)
    tables: Mapping[str, Table] = field(default_factory=dict)


def exact(value: float) -> Estimate:
    """Return a value that was calculated, not sampled."""
    return Estimate(float(value), 0.0)


def estimate(row: Mapping[str, Any], key: str) -> Estimate:
    """Return a metric of a result with its error; None becomes NaN."""
    return Estimate(*np.array([row[key], row[f"{key}_error"]], dtype=float).tolist())


def ratio(top: Estimate, bottom: Estimate) -> Estimate:
    """Return the ratio of two independent estimates."""
    if not bottom.value:
        return Estimate(math.nan, math.nan)
    value = top.value / bottom.value
    return Estimate(value, math.hypot(top.error, value * bottom.error) / abs(bottom.value))


def largest(estimates: Iterable[Estimate]) -> Estimate:
    """Return the estimate of the greatest value; unknown if any is.

    The greatest of several near-equal values is partly luck. Its error is widened until two errors
    are as rarely exceeded by any of them as by a single one (Bonferroni).
    """
    values, errors = np.array(list(estimates), dtype=float).T
    value, error = (float(part[np.argmax(values)]) for part in (values, errors))
    rivals = max(int(np.sum(value - values <= 2 * np.hypot(errors, error))), 1)
    normal = NormalDist()
    return Estimate(value, -error * normal.inv_cdf(normal.cdf(-2) / rivals) / 2)


def smallest(estimates: Iterable[Estimate]) -> Estimate:
    """Return the estimate of the least value, as `largest` does for the greatest."""
    value, error = largest(Estimate(-each.value, each.error) for each in estimates)
    return Estimate(-value, error)


def power_law(by_size: Mapping[int, Estimate]) -> tuple[Estimate, Estimate]:
    """Return the exponent and the value at L = 1 of a straight line on logarithmic axes.

    All sizes weigh the same, as in a fit by eye. The errors carry the points' own, not the misfit.
    """
    usable = {size: each for size, each in by_size.items() if each.value > 0 and each.error >= 0}
    if len(usable) < 3:
        return Estimate(math.nan, math.nan), Estimate(math.nan, math.nan)
    values, errors = np.transpose(list(usable.values()))
    solver = np.linalg.pinv(np.vander(np.log(list(usable)), 2))
    slope, intercept = solver @ np.log(values)
    slope_error, intercept_error = np.sqrt(solver**2 @ (errors / values) ** 2)
    at_one = math.exp(intercept)
    return Estimate(slope, slope_error), Estimate(at_one, at_one * intercept_error)
