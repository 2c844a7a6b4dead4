"""The keys of a twin file's [network] table."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, TypeAdapter, ValidationError, field_validator, model_validator

from protocols.electrodes import MAX_ELECTRODES, PAPER_ELECTRODES, ElectrodeName
from protocols.settings import Count, Farads, Metres, Number, Ohms, OneOrMany, Seed, Settings

MAX_PARTICLES = 4096
MAX_JUNCTIONS = 12288
DEFAULT_LATTICE = 9

_PARTICLE = re.compile(r"p(0|[1-9][0-9]{0,8})")

# Far below any junction, and yet a rate still fits into a float.
Resistance = Annotated[Ohms, Field(ge=1e-12)]

Site = tuple[int, ...]
"""(x, y) of a particle in a lattice; empty for an electrode that touches none."""


class _Element(Settings):
    between: tuple[str, str]

    @field_validator("between")
    @classmethod
    def _two_ends(cls, ends: tuple[str, str]) -> tuple[str, str]:
        if ends[0] == ends[1]:
            raise ValueError(f"both ends are {ends[0]!r}; join a particle to something else")
        return ends


class Junction(_Element):
    """A tunnel junction; what it leaves out is taken from the network."""

    capacitance: Farads | None = None
    resistance: Resistance | None = None
    added: bool | None = None
    """Marks a junction that a fit added to its starting network; it changes no physics."""


class Capacitor(_Element):
    """A capacitance through which nothing tunnels."""

    capacitance: Farads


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
    """A lattice, a scattered network or any graph. The defaults are the published network."""

    lattice: int | tuple[int, int] | None = None
    """The particles along each edge, or along x and along y."""
    scattered: Count | None = None
    """The particles of a random planar network."""
    seed: Seed | None = None
    """Fixes where the particles of a scattered network lie; None takes 0."""
    junctions: tuple[Junction, ...] | None = None
    electrodes: dict[str, Site] | tuple[str, ...] | None = None
    """On a lattice, the site of each; otherwise their names. None takes U0 to U7."""
    gate: ElectrodeName | None = None
    """Makes the substrate a terminal of this name; otherwise it is grounded."""
    capacitors: tuple[Capacitor, ...] | None = None
    positions: tuple[tuple[Number, Number], ...] | None = None
    """(x, y) of each particle of a graph, for pictures only."""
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
    resistance: Resistance = 25e6
    offset_charge: OneOrMany[Annotated[Number, Field(ge=-1000, le=1000)]] = (0.0,)
    disorder: Disorder | None = None
    spread: Spread | None = None

    @property
    def lattice_shape(self) -> tuple[int, int] | None:
        """The particles along x and along y; None if it is no lattice."""
        if self.junctions is not None or self.scattered is not None:
            return None
        size = self.lattice or DEFAULT_LATTICE
        return (size, size) if isinstance(size, int) else size

    @property
    def lattice_size(self) -> int | None:
        """The particles along one edge of a square lattice; None for any other network."""
        shape = self.lattice_shape
        return shape[0] if shape and shape[0] == shape[1] else None

    @property
    def particles(self) -> int:
        """The number of particles."""
        if shape := self.lattice_shape:
            return shape[0] * shape[1]
        if self.scattered is not None:
            return self.scattered
        ends = [end for element in self._elements() for end in element.between]
        named = max((int(end[1:]) + 1 for end in ends if _PARTICLE.fullmatch(end)), default=0)
        listed = len(self.substrate_capacitance or ())
        return listed if listed > 1 and listed >= named else named

    @property
    def leads(self) -> tuple[str, ...]:
        """The names of all electrodes but the back gate."""
        return PAPER_ELECTRODES if self.electrodes is None else tuple(self.electrodes)

    @property
    def electrode_names(self) -> tuple[str, ...]:
        """The names of all electrodes; a back gate comes last."""
        return self.leads if self.gate is None else (*self.leads, self.gate)

    def _elements(self) -> Iterator[Junction | Capacitor]:
        yield from self.junctions or ()
        yield from self.capacitors or ()

    # These two keys have several forms. Checking them by hand gives one message, not one per form.

    @field_validator("lattice", mode="before")
    @classmethod
    def _read_lattice(cls, value: object) -> object:
        if value is None:
            return None
        value = _plain(value)
        if not isinstance(value, list | tuple):
            return _as(Count, value)
        if len(value) != 2:
            raise ValueError("give one number, or two for x and y, such as [5, 3]")
        return tuple(_as(Count, edge) for edge in value)

    @field_validator("electrodes", mode="before")
    @classmethod
    def _read_electrodes(cls, value: object) -> object:
        if value is None:
            return None
        if isinstance(value, Mapping):
            return {_as(ElectrodeName, name): _read_site(name, value[name]) for name in value}
        if isinstance(value, list | tuple):
            return tuple(_as(ElectrodeName, name) for name in value)
        raise ValueError(
            'give their names, such as ["S", "D"], or on a lattice their sites, such as '
            "{ S = [0, 1], D = [4, 1] }"
        )

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = ("lattice", "scattered", "junctions")
        given = [key for key in kinds if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"give either {given[0]} or {given[1]}, not both")
        if self.seed is not None and self.scattered is None:
            raise ValueError(
                "seed places the particles of a scattered network. The seed of the Monte Carlo "
                "noise goes above [network], and disorder and spread each have their own"
            )
        if self.positions is not None and self.junctions is None:
            raise ValueError("positions are for a graph of junctions; this network has its own")
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        particles = self.particles
        if particles > MAX_PARTICLES:
            key = "scattered" if self.scattered else "junctions" if self.junctions else "lattice"
            raise ValueError(
                f"{key} gives {particles:,} particles, and the limit is {MAX_PARTICLES:,}; "
                "use a smaller network (a lattice of 64 at most)"
            )
        for key in ("junctions", "capacitors"):
            if len(getattr(self, key) or ()) > MAX_JUNCTIONS:
                raise ValueError(f"{key} lists more than {MAX_JUNCTIONS:,}; use fewer")
        if not 1e-4 <= self.gap / self.radius <= 1e4:
            raise ValueError("gap must be 0.0001 to 10,000 times radius; check both units")
        for key in ("substrate_capacitance", "offset_charge"):
            count = len(getattr(self, key) or (0,))
            if count not in (1, particles):
                raise ValueError(
                    f"{key} lists {count} values for {particles} particles "
                    f"(p0 to p{particles - 1}); give one value, or one for each particle"
                )
        if self.positions is not None and len(self.positions) != particles:
            raise ValueError(
                f"positions lists {len(self.positions)} places for {particles} particles; "
                "give one [x, y] for each"
            )
        return self

    @model_validator(mode="after")
    def _names_are_usable(self) -> Self:
        names = self.electrode_names
        if not self.leads:
            raise ValueError("electrodes is empty; name at least one")
        if len(names) > MAX_ELECTRODES:
            raise ValueError(
                f"there are {len(names)} electrodes, any gate included, and the limit is "
                f"{MAX_ELECTRODES}"
            )
        for name, uses in Counter(names).items():
            if uses > 1:
                raise ValueError(
                    f"the name {name!r} is used twice; the electrodes are {', '.join(self.leads)}"
                    + ("" if self.gate is None else f", and the gate is {self.gate}")
                )
            if _PARTICLE.fullmatch(name):
                raise ValueError(f"{name!r} is the name of a particle; rename that electrode")
        return self

    @model_validator(mode="after")
    def _electrodes_have_places(self) -> Self:
        shape, electrodes = self.lattice_shape, self.electrodes
        if isinstance(electrodes, dict):
            if shape is None:
                raise ValueError('electrodes: only a lattice has sites; list names: ["S", "D"]')
            _require_on_lattice(electrodes, shape)
        elif electrodes is not None and shape is not None:
            raise ValueError(
                "electrodes: on a lattice, give the site of each, such as "
                f"{{ {electrodes[0]} = [0, 0] }}"
            )
        if self.scattered is not None and self.scattered < len(self.leads):
            raise ValueError(
                f"{len(self.leads)} electrodes each need a particle of their own, and scattered "
                f"gives {self.scattered}; raise it, or list fewer electrodes"
            )
        return self

    @model_validator(mode="after")
    def _elements_have_known_ends(self) -> Self:
        names, particles = self.electrode_names, self.particles
        for key in ("junctions", "capacitors"):
            for number, element in enumerate(getattr(self, key) or ()):
                for end in element.between:
                    if end in names or (_PARTICLE.fullmatch(end) and int(end[1:]) < particles):
                        continue
                    known = "p0, p1, ..." if self.junctions else f"p0 to p{particles - 1}"
                    declare = self.junctions and self.electrodes is None
                    raise ValueError(
                        f"{key}[{number}]: {end!r} is no electrode ({', '.join(names)}) or "
                        f"particle ({known})"
                        + ('; declare your own names with electrodes = ["S", "D"]' * bool(declare))
                    )
        for number, junction in enumerate(self.junctions or ()):
            if self.gate in junction.between:
                raise ValueError(
                    f"junctions[{number}]: nothing tunnels to the gate {self.gate}, which couples "
                    "through substrate_capacitance; remove this junction"
                )
            if all(end in names for end in junction.between):
                raise ValueError(
                    f"junctions[{number}]: join a particle to another particle or to an electrode"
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
            if self.lattice_size is None or self.electrodes or self.capacitors:
                raise ValueError(
                    "field_solver takes a square lattice with the electrodes U0 to U7 and no "
                    "capacitors. Leave it out: oxide_thickness alone works on any network"
                )
        return self

    @model_validator(mode="after")
    def _graph_is_solvable(self) -> Self:
        if self.junctions is None:
            return self
        touched = {end for junction in self.junctions for end in junction.between}
        if self.electrodes is None and PAPER_ELECTRODES[-1] not in touched:
            raise ValueError(
                'junctions: the output U7 has no junction; add one, such as between = ["p0", '
                '"U7"], or list the electrodes that this chip has, such as electrodes = ["S", "D"]'
            )
        if touched.isdisjoint(self.leads):
            raise ValueError(
                "junctions: no electrode has a junction; add one, such as "
                f'between = ["p0", "{self.leads[0]}"]'
            )
        substrate = self.substrate_capacitance or (1.0,)
        names = [f"p{index}" for index in range(self.particles)]
        neighbours: dict[str, list[str]] = {name: [] for name in (*names, *self.electrode_names)}
        for element in self._elements():
            if element.capacitance != 0:
                first, second = element.between
                neighbours[first].append(second)
                neighbours[second].append(first)
        grounded = [name for i, name in enumerate(names) if substrate[i % len(substrate)] > 0]
        frontier = [*self.electrode_names, *grounded]
        while frontier:
            frontier.extend(neighbours.pop(frontier.pop(), ()))
        if neighbours:
            raise ValueError(
                f"particle {next(iter(neighbours))} has no capacitance to anything fixed, so its "
                "potential is undefined; give it a substrate_capacitance above zero, or junctions "
                "that lead to an electrode"
            )
        return self


def _plain(value: object) -> object:
    """Return NumPy arrays and numbers as Python's own."""
    return value.tolist() if hasattr(value, "tolist") else value


def _as(kind: Any, value: object) -> object:
    """Return a value validated as a field type, or raise that type's own complaint."""
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        fault = error.errors()[0]
        message = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        shown = "" if fault["type"] == "value_error" else f", not {repr(value)[:60]}"
        raise ValueError(message + shown) from None


def _read_site(name: str, value: object) -> Site:
    site = _plain(value)
    if isinstance(site, list | tuple) and len(site) in (0, 2):
        numbers = [_plain(each) for each in site]
        if all(type(number) is int for number in numbers):
            return tuple(map(int, site))
    raise ValueError(
        f"the site of {name} should be two whole numbers [x, y], or [] if it touches no particle, "
        f"not {repr(value)[:60]}"
    )


def _require_on_lattice(sites: Mapping[str, Site], shape: tuple[int, int]) -> None:
    for name, site in sites.items():
        if not all(0 <= place < edge for place, edge in zip(site, shape, strict=False)):
            raise ValueError(
                f"electrodes: {name} = {list(site)} is off the lattice, where x runs from 0 to "
                f"{shape[0] - 1} and y from 0 to {shape[1] - 1}"
            )
    if not any(sites.values()):
        raise ValueError("electrodes: none touches a particle; give one a site, such as [0, 0]")
