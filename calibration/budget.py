"""Keep all the work of a comparison or a fit within its budget.

Work is counted in nominal seconds of one core: the twin's count of its steps, plus fixed charges
for the Python around them. The clock is never read, so a busy machine gives the same result.
"""

import logging
import math
from dataclasses import dataclass

from protocols.errors import InputError
from protocols.trace import Trace
from protocols.units import format_quantity
from twin.settings import NetworkSettings

logger = logging.getLogger(__name__)

OVERDRAFT = 1.15
"""The factor by which work may pass its budget without notice."""

KERNEL_FACTOR = 1.15
"""CPU time over the twin's count of its work, as measured on a virtual core of an AMD EPYC."""

# In s. An excess that is shorter than the program's start needs no warning.
_UNNOTICED = 1.0
# Work is refused only if it passes both its budget by this factor and this many seconds.
_REFUSED_FACTOR, _REFUSED_SECONDS = 10.0, 600.0


@dataclass
class Account:
    """What may be spent and what has been, in s. All of it is also charged to the `whole`."""

    budget: float = math.inf
    spent: float = 0.0
    whole: "Account | None" = None

    def __post_init__(self) -> None:
        self._given = self.budget

    def part(self, budget: float) -> "Account":
        """Return an account for one stage of the work."""
        return Account(budget, whole=self)

    @property
    def left(self) -> float:
        """What remains of the budget; negative once it is overdrawn."""
        return self.budget - self.spent

    @property
    def most_left(self) -> float:
        """What remains with the overdraft, which is for work that is worth finishing."""
        return OVERDRAFT * self.budget - self.spent

    def charge(self, seconds: float) -> None:
        """Count work that was done."""
        self.spent += float(seconds)
        if self.whole is not None:
            self.whole.charge(seconds)

    def require(self, seconds: float) -> None:
        """Make room for work without which there is no result, saying so if it is dear.

        Raises
        ------
        InputError
            If that work would take far longer than the user can have meant.
        """
        if seconds <= self.most_left:
            return
        total = self.budget = self.spent + seconds
        if self.whole is not None:
            self.whole.require(seconds)
            return
        if total < OVERDRAFT * self._given + _UNNOTICED:
            return
        needed, given = (format_quantity(float(f"{x:.2g}"), "s") for x in (total, self._given))
        if total > max(_REFUSED_FACTOR * self._given, _REFUSED_SECONDS):
            raise InputError(
                f"With these data and this network, the least work that gives a result costs about "
                f"{needed} of one core, and the budget is {given}. Give a budget of that size, or "
                "take a smaller network or DC data, which are the cheapest to simulate."
            )
        logger.warning(
            "This will cost about %s of one core, more than the budget of %s: less work gives no "
            "result for these data and this network.",
            needed,
            given,
        )


def work_of(trace: Trace) -> float:
    """Return the seconds of one core that a twin's trace took."""
    return KERNEL_FACTOR * float(trace.details.get("work", trace.cost))


def network_cost(network: NetworkSettings) -> float:
    """Return the cost of building a network and inverting its capacitance matrix, in s."""
    particles, listed = network.particles, len(network.junctions or ())
    return 1.5e-3 + 1e-4 * listed + 1.5e-7 * particles**2 + 2e-10 * particles**3
