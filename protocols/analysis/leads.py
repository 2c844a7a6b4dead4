"""Judge a chip's leads from the conductances between them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import StrEnum
from statistics import median, median_low

from protocols.analysis.rows import grouped
from protocols.trace import Estimate

# e^2 / h, in S. No path through tunnel junctions that show blockade conducts as well.
_QUANTUM = 3.874e-5
# In S. A lesser short must conduct this well, and `_SHORT_RATIO` times as well as is usual.
_LEAST_SHORT = 1e-7
_SHORT_RATIO = 100.0
# Shares of the usual lead's conductance: a lead that shows nothing must be known to lie below the
# first to count as open, and one that does conduct must lie below the second.
_SILENT_SHARE = 0.05
_FEEBLE_SHARE = 1e-4
# Half the bias keeps this share of the conductance once it is four times the blockade's threshold.
_OHMIC_SHARE = 2 / 3


class Verdict(StrEnum):
    """What a lead looks like."""

    CONNECTED = "connected"
    OPEN = "open"
    SHORTED = "shorted"
    UNDECIDED = "undecided"
    INSULATING = "insulating"
    LEAKING = "leaking"


@dataclass(frozen=True)
class Pair:
    """The conductance from a driven electrode to the one that is read, in S.

    Attributes
    ----------
    full, half
        At the bias, and at half of it.
    margin
        What noise could account for in `full`.
    """

    between: tuple[str, str]
    full: Estimate
    half: Estimate
    margin: float

    @property
    def conducts(self) -> bool:
        """Whether a current stands clear of the noise."""
        return self.full.value > self.margin

    @property
    def may_be_blockaded(self) -> bool:
        """Whether the conductance may fall steeply towards zero bias."""
        doubt = math.hypot(self.half.error, _OHMIC_SHARE * self.full.error)
        return self.half.value - doubt < _OHMIC_SHARE * self.full.value


def shorted_pairs(pairs: Sequence[Pair]) -> list[Pair]:
    """Return the pairs that conduct far better than tunnel junctions would, one way round each."""
    conducting = {frozenset(pair.between): pair for pair in reversed(pairs) if pair.conducts}
    values = [pair.full.value for pair in conducting.values()]
    usual = median_low(values) if values else math.inf
    least = min(max(_LEAST_SHORT, _SHORT_RATIO * usual), _QUANTUM)
    return [pair for pair in reversed(conducting.values()) if pair.full.value > least]


def judge_leads(pairs: Sequence[Pair], gates: Collection[str]) -> dict[str, Verdict]:
    """Return a verdict on each electrode that takes part in a pair."""
    shorts = [set(pair.between) for pair in shorted_pairs(pairs)]
    own: dict[str, list[Pair]] = {}
    for pair in pairs:
        for name in pair.between:
            own.setdefault(name, []).append(pair)
    ordinary = {
        name: [one for one in each if one.conducts and set(one.between) not in shorts]
        for name, each in own.items()
        if name not in gates
    }
    best = [max(each, key=lambda pair: pair.full.value) for each in ordinary.values() if each]
    usual = median(pair.full.value for pair in best) if best else math.nan
    # Silence proves a fault only if the leads that do conduct are well out of blockade.
    is_lifted = bool(best) and not any(
        pair.may_be_blockaded and pair.full.value > 2 * pair.margin for pair in best
    )

    def judge(name: str) -> Verdict:
        seen = [pair.full.value for pair in own[name] if pair.conducts]
        if any(name in short for short in shorts):
            return Verdict.SHORTED
        if name in gates:
            return Verdict.LEAKING if seen else Verdict.INSULATING
        if seen and not max(seen) < _FEEBLE_SHARE * usual:
            return Verdict.CONNECTED
        # Of the two ways round, the one that reads a silent lead has far less noise.
        is_small = all(
            any(abs(pair.full.value) + pair.margin < _SILENT_SHARE * usual for pair in both_ways)
            for both_ways in grouped(own[name], lambda pair: frozenset(pair.between)).values()
        )
        return Verdict.OPEN if is_lifted and is_small else Verdict.UNDECIDED

    return {name: judge(name) for name in own}
