"""The keys of a twin file."""

import re
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import Field, field_validator, model_validator

from protocols.settings import (
    Count,
    Farads,
    Kelvin,
    Metres,
    Number,
    Ohms,
    OneOrMany,
    Seed,
    Settings,
)
from protocols.stimulus import ELECTRODES

MAX_PARTICLES = 4096
MAX_JUNCTIONS = 12288
DEFAULT_LATTICE = 9

_PARTICLE = re.compile(r"p(0|[1-9][0-9]{0,8})")
_FILE_UNITS = {
    "temperature": (1.0, "K"),
    "capacitance": (1e-18, "aF"),
    "junction_capacitance": (1e-18, "aF"),
    "substrate_capacitance": (1e-18, "aF"),
    "resistance": (1e6, "MOhm"),
    "radius": (1e-9, "nm"),
    "gap": (1e-9, "nm"),
    "oxide_thickness": (1e-9, "nm"),
}


class Junction(Settings):
    """A tunnel junction; what it leaves out is taken from the network."""

    between: tuple[str, str]
    capacitance: Farads | None = None
    resistance: Ohms | None = None

    @field_validator("between")
    @classmethod
    def _known_ends(cls, ends: tuple[str, str]) -> tuple[str, str]:
        for end in ends:
            if end not in ELECTRODES and not _PARTICLE.fullmatch(end):
                raise ValueError(f"{end!r} is no electrode (U0 to U7) or particle (p0, p1, ...)")
        if ends[0] == ends[1] or all(end in ELECTRODES for end in ends):
            raise ValueError("join a particle to another particle or to an electrode")
        return ends


class Disorder(Settings):
    """Each junction between particles has `contrast` times R with probability `fraction`."""

    contrast: Annotated[Number, Field(ge=1e-6, le=1e6)] = 4.0
    fraction: Annotated[Number, Field(ge=0, le=1)] = 1 / 3
    seed: Seed = 0


class Spread(Settings):
    """Random scatter from particle to particle and from junction to junction."""

    radius: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """Relative standard deviation; log-normal, with the mean kept."""
    resistance: Annotated[Number, Field(ge=0, le=10)] = 0.0
    """Relative standard deviation; log-normal, with the mean kept."""
    offset_charge: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """Half-width of a uniform draw, in e."""
    seed: Seed = 0


class NetworkSettings(Settings):
    """A square lattice, or any graph of junctions. The defaults are the published network."""

    lattice: Count | None = None
    junctions: tuple[Junction, ...] | None = None
    junction_capacitance: Annotated[Farads, Field(gt=0)] | None = None
    """None takes the two-sphere value of `radius`, `gap` and `permittivity`."""
    radius: Metres = 10e-9
    gap: Metres = 1e-9
    permittivity: Annotated[Number, Field(ge=1)] = 2.6
    substrate_capacitance: OneOrMany[Farads] | None = None
    """One value, or one for each particle. None takes 0.28 aF, or that of `oxide_thickness`."""
    oxide_thickness: Metres | None = None
    field_solver: bool = False
    """Take all capacitances of a lattice from the field solver."""
    resistance: Ohms = 25e6
    offset_charge: OneOrMany[Annotated[Number, Field(ge=-1000, le=1000)]] = (0.0,)
    disorder: Disorder | None = None
    spread: Spread | None = None

    @property
    def lattice_size(self) -> int | None:
        """The particles along one edge; None for a graph."""
        return None if self.junctions is not None else self.lattice or DEFAULT_LATTICE

    @property
    def particles(self) -> int:
        """The number of particles."""
        if self.lattice_size is not None:
            return self.lattice_size**2
        ends = [end for junction in self.junctions or () for end in junction.between]
        named = max((int(end[1:]) + 1 for end in ends if end not in ELECTRODES), default=0)
        listed = len(self.substrate_capacitance or ())
        return listed if listed > 1 and listed >= named else named

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if self.lattice is not None and self.junctions is not None:
            raise ValueError("give either lattice or junctions, not both")
        if self.particles > MAX_PARTICLES:
            key = "lattice" if self.junctions is None else "junctions"
            raise ValueError(
                f"{key} gives {self.particles:,} particles, and the limit is {MAX_PARTICLES:,}; "
                "use a smaller network (a lattice of 64 at most)"
            )
        if len(self.junctions or ()) > MAX_JUNCTIONS:
            raise ValueError(f"junctions lists more than {MAX_JUNCTIONS:,}; use fewer")
        if not 1e-4 <= self.gap / self.radius <= 1e4:
            raise ValueError("gap must be 0.0001 to 10,000 times radius; check both units")
        for key in ("substrate_capacitance", "offset_charge"):
            count = len(getattr(self, key) or (0,))
            if count not in (1, self.particles):
                raise ValueError(
                    f"{key} lists {count} values for {self.particles} particles "
                    f"(p0 to p{self.particles - 1}); give one value, or one for each particle"
                )
        return self

    @model_validator(mode="after")
    def _one_source_for_each_capacitance(self) -> Self:
        if self.substrate_capacitance is not None and self.oxide_thickness is not None:
            raise ValueError("give either substrate_capacitance or oxide_thickness, not both")
        if self.field_solver:
            given = (self.junctions, self.junction_capacitance, self.substrate_capacitance)
            if any(value is not None for value in given) or (self.spread and self.spread.radius):
                raise ValueError(
                    "field_solver computes all capacitances of a lattice of equal spheres; remove "
                    "junctions, junction_capacitance, substrate_capacitance and spread.radius"
                )
        return self

    @model_validator(mode="after")
    def _graph_is_solvable(self) -> Self:
        if self.junctions is None:
            return self
        if not any("U7" in junction.between for junction in self.junctions):
            raise ValueError(
                'junctions: the output U7 has no junction; add one, such as between = ["p0", "U7"]'
            )
        substrate = self.substrate_capacitance or (1.0,)
        names = [f"p{index}" for index in range(self.particles)]
        neighbours: dict[str, list[str]] = {name: [] for name in (*names, *ELECTRODES)}
        for junction in self.junctions:
            if junction.capacitance != 0:
                first, second = junction.between
                neighbours[first].append(second)
                neighbours[second].append(first)
        grounded = [name for i, name in enumerate(names) if substrate[i % len(substrate)] > 0]
        frontier = [*ELECTRODES, *grounded]
        while frontier:
            frontier.extend(neighbours.pop(frontier.pop(), ()))
        if neighbours:
            raise ValueError(
                f"particle {next(iter(neighbours))} has no capacitance to anything fixed, so its "
                "potential is undefined; give it a substrate_capacitance above zero, or junctions "
                "that lead to an electrode"
            )
        return self


class TwinSettings(Settings):
    """A network, its temperature, and how it is simulated."""

    kind: Literal["twin"] = "twin"
    seed: Seed = 0
    temperature: Kelvin = 0.1
    memory: Literal["fresh", "carried"] = "fresh"
    """Whether each repeat starts neutral, or with the charges that the last one left."""
    compression: bool = True
    """Whether slow stimuli are shortened; without it, a second takes minutes."""
    network: NetworkSettings = Field(default_factory=NetworkSettings)

    def to_toml(self) -> str:
        """Return the text of a twin file that gives these settings."""
        values = self.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        return tomli_w.dumps({"kind": "twin"} | _with_units(values))


def _with_units(value: Any, key: str = "") -> Any:
    if isinstance(value, dict) and key != "spread":
        return {name: _with_units(entry, name) for name, entry in value.items()}
    if isinstance(value, list):
        entries = [_with_units(entry, key) for entry in value]
        return entries[0] if len(entries) == 1 and key != "junctions" else entries
    if key in _FILE_UNITS:
        scale, unit = _FILE_UNITS[key]
        return f"{value / scale:.15g} {unit}"
    return value
