"""The design rules of Mensing, van der Wiel and Heuer, as far as they hold on the twin.

1. The lattice size sets the cutoff, which should be the operating frequency.
2. Memory fades in a lattice within the screening length, and persists in one far beyond it.
3. Disorder should widen what the controls can do. At a given frequency it does not, and it makes
   the cutoff differ from chip to chip, so here it is a last resort.

The forecasts here only order the search. Every result comes from a simulation.
"""

from dataclasses import dataclass
from itertools import product

from twin.design.needs import Needs
from twin.settings import Disorder, NetworkSettings, TwinSettings
from twin.spheres import mutual_capacitance

SIZES = range(3, 16)
PARTICLES = NetworkSettings()
"""The radius, gap and permittivity of every design."""
JUNCTION_CAPACITANCE = float(
    mutual_capacitance(PARTICLES.radius, PARTICLES.radius, PARTICLES.gap, PARTICLES.permittivity)
)

FINDINGS = (
    "The cutoff is put at your frequency, where the paper's 9 x 9 network has the most nonlinear "
    "memory. Its V_eff is as large or larger at half the cutoff, and falls steeply above the "
    "cutoff: if you must deviate, go slower (`nanotwin reproduce frequency`).",
    "Disorder is proposed only on request, or if no uniform network is found. Against the paper's "
    "rule, it showed no gain in V_eff when the frequency was kept the same "
    "(`nanotwin reproduce disorder`).",
)
"""What the studies of the same names found; docs/reproduction.md has their figures."""

# Lattice size over screening length, the first choice first; 0 means no substrate.
_SCREENINGS = {"fading": (1.0, 0.6, 1.5, 2.0, 0.0), "persistent": (3.0, 4.0, 2.4, 5.0, 6.0)}
_CONTRASTS = (4.0, 2.0)
# More would take under 5 nm of oxide, through which charge leaks to the substrate.
_MAX_SUBSTRATE_CAPACITANCE = 1.5e-18


@dataclass(frozen=True)
class Candidate:
    """A network to try. `rank` counts its steps away from the rules' first choice."""

    lattice: int
    substrate_capacitance: float
    contrast: float
    rank: int

    def twin_settings(self, needs: Needs) -> TwinSettings:
        """Return the contents of its twin file."""
        network = NetworkSettings(
            lattice=self.lattice,
            substrate_capacitance=(self.substrate_capacitance,),
            resistance=needs.resistance,
        )
        if self.contrast != 1:
            disorder = Disorder(contrast=self.contrast, fraction=0.3333, seed=needs.seed)
            network = network.replace(disorder=disorder)
        return TwinSettings(seed=needs.seed, temperature=needs.temperature, network=network)

    def forecast_cutoff(self, resistance: float) -> float:
        """Return a rough cutoff in Hz: charge must diffuse across the lattice within a period."""
        return 1 / (self._junction_time(resistance) * (19 + 7.8 * self.lattice**2))

    def forecast_memory_time(self, resistance: float) -> float:
        """Return a rough memory time in s, from a power law through the published times."""
        return 5.6 * self._junction_time(resistance) * (self.lattice / 3) ** 3.8

    def _junction_time(self, resistance: float) -> float:
        # A third of the junctions are slow, and the lattice responds to their geometric mean.
        return resistance * self.contrast ** (1 / 3) * JUNCTION_CAPACITANCE


def candidate_groups(needs: Needs) -> list[list[Candidate]]:
    """Return the networks that the rules allow, in groups; a later one is a last resort."""
    uniform = [] if needs.disordered else [_candidates(needs, (1.0,))]
    return uniform + ([] if needs.uniform else [_candidates(needs, _CONTRASTS)])


def _candidates(needs: Needs, contrasts: tuple[float, ...]) -> list[Candidate]:
    screenings = enumerate(_SCREENINGS[needs.memory])
    found = []
    for size, (oxide_rank, screening), (disorder_rank, contrast) in product(
        SIZES, screenings, enumerate(contrasts)
    ):
        substrate = float(f"{JUNCTION_CAPACITANCE * (screening / size) ** 2:.2g}")
        if substrate <= _MAX_SUBSTRATE_CAPACITANCE:
            found.append(Candidate(size, substrate, contrast, oxide_rank + 2 * disorder_rank))
    return found
