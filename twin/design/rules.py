"""The three design rules of Mensing, van der Wiel and Heuer, as a list of networks to try.

1. The lattice size sets the cutoff, which should be the operating frequency.
2. Memory fades in a lattice within the screening length, and persists in one far beyond it.
3. Disorder in the junction resistances widens what the controls can do.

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

# Lattice size over screening length, the first choice first; 0 means no substrate.
_SCREENINGS = {"fading": (1.0, 0.6, 1.5, 2.0, 0.0), "persistent": (3.0, 4.0, 2.4, 5.0, 6.0)}
_CONTRASTS = (4.0, 2.0, 1.0)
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


def candidates(needs: Needs) -> list[Candidate]:
    """Return every network that the rules allow for a kind of memory."""
    contrasts = enumerate((1.0,) if needs.uniform else _CONTRASTS)
    screenings = enumerate(_SCREENINGS[needs.memory])
    found = []
    for size, (oxide_rank, screening), (disorder_rank, contrast) in product(
        SIZES, screenings, contrasts
    ):
        substrate = float(f"{JUNCTION_CAPACITANCE * (screening / size) ** 2:.2g}")
        if substrate <= _MAX_SUBSTRATE_CAPACITANCE:
            found.append(Candidate(size, substrate, contrast, oxide_rank + 2 * disorder_rank))
    return found
