"""Steady currents of all members of a twin, and the prediction that they make together."""

import math
from typing import NamedTuple

import numpy as np

from protocols.arrays import Floats
from protocols.trace import Estimate
from twin.algebra import reproducible_algebra
from twin.sensitivity import Circuit, Conditions, Walk, quiet_shares, respond

# Of all members together, for one point; and the hops of each for one junction.
_WALKERS = 32
_FEWEST_HOPS, _MOST_HOPS = 20, 160


class MemberCurrents(NamedTuple):
    """What the members say, in A and A^2; shape (members, points)."""

    current: Floats
    noise_variance: Floats

    def prediction(self, error_scale: float) -> Estimate:
        """Return their mean, with an error from their disagreement and the simulation's noise."""
        count = len(self.current)
        variance = self.noise_variance.mean(axis=0) / count + error_scale**2 * self.disagreement
        return Estimate(self.current.mean(axis=0), np.sqrt(variance))

    @property
    def disagreement(self) -> Floats:
        """The variance among the members, in A^2; zero for a single one."""
        return self.current.var(axis=0, ddof=min(len(self.current) - 1, 1))


def prediction_walk(circuit: Circuit, conditions: Conditions, members: int, budget: float) -> Walk:
    """Return each member's walk: as long as is useful, if `budget` nominal seconds allow."""
    size = circuit.junctions + 2
    longest = Walk(_MOST_HOPS * size, 4 * size, walkers=max(_WALKERS // members, 2))
    share = budget / (members * len(conditions) * longest.cost(circuit, conditions))
    # Short walks miss slow traps, so walkers are given up first.
    walkers = int(np.clip(share * longest.walkers, 2, longest.walkers))
    hops = np.clip(share * longest.walkers / walkers * _MOST_HOPS, _FEWEST_HOPS, _MOST_HOPS)
    return longest._replace(hops=math.ceil(hops * size), walkers=walkers)


def simulate_member(
    circuit: Circuit,
    walk: Walk,
    task: tuple[Floats, Conditions],
    generator: np.random.Generator,
) -> Floats:
    """Return the currents of some elements under some conditions, above their noise variances."""
    elements, conditions = task
    with reproducible_algebra():
        shares = quiet_shares(circuit, elements, conditions, generator)
        currents = respond(circuit, elements, conditions, walk, generator, shares=shares).current
    return np.array([currents.mean(axis=1), currents.var(axis=1, ddof=1) / walk.walkers])
