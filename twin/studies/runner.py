"""The networks of the paper, the sizes of the ensembles, and the runs that studies share."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from protocols.experiment import Experiment
from protocols.experiments.control_sweep import ControlSweep
from protocols.experiments.cutoff import Cutoff
from protocols.measurement import Mapper
from protocols.records import Record
from protocols.runner import run_experiment
from protocols.settings import Count, Integer, Number, Settings
from protocols.trace import Estimate
from protocols.units import Thresholds
from twin.device import Twin
from twin.studies.claims import estimate

LATTICES = (3, 5, 7, 9, 11, 13, 15)
ISOLATED, WEAKLY_SCREENED, SCREENED = SUBSTRATES = (0.0, 0.07, 0.28)
"""The paper's values of C_i, in aF."""

# The seconds that a control set takes however little it is averaged.
_FIRST_LOOK = 0.1


class Sizes(Settings):
    """How much to simulate. The defaults are the paper's ensembles."""

    configurations: Annotated[Integer, Field(ge=8, le=100_000)] = 1000
    """Control sets for each network."""
    realisations: Annotated[Integer, Field(ge=2, le=1000)] = 32
    """Disordered networks."""
    largest_lattice: Annotated[Integer, Field(ge=7, le=15)] = 15
    """Of the control sweeps."""
    control_range: Annotated[Number, Field(gt=0, le=50)] = 5.0
    """In thresholds, to either side of zero."""
    sweep_precision: Annotated[Number, Field(gt=0, lt=1)] = 0.01
    sweep_budget: Annotated[Number, Field(gt=0)] = 60.0
    precision: Annotated[Number, Field(gt=0, lt=1)] = 0.005
    budget: Annotated[Number, Field(gt=0)] = 60.0
    """The `precision` and `budget` in s of a point: in the control sweeps, and in all else."""
    field_resolution: Annotated[Count, Field(ge=6, le=16)] = 12


QUICK = Sizes(
    configurations=40,
    realisations=4,
    largest_lattice=11,
    # Wider controls drive so much shot noise that no quick average could see past it.
    control_range=2.0,
    sweep_precision=0.02,
    sweep_budget=0.35,
    precision=0.015,
    budget=1.0,
    field_resolution=8,
)


class Lattice(NamedTuple):
    """One of the paper's networks; `substrate` is C_i in aF."""

    size: int
    substrate: float = SCREENED
    realisation: int | None = None

    @property
    def name(self) -> str:
        """Words for a file name."""
        disorder = "" if self.realisation is None else f"-disorder{self.realisation}"
        return f"L{self.size}-Ci{self.substrate:g}aF{disorder}"

    def twin(self, workers: int | None = None) -> Twin:
        """Return its twin, with noise that is independent of every other network's."""
        network: dict[str, Any] = {"lattice": self.size}
        network["substrate_capacitance"] = f"{self.substrate} aF"
        if self.realisation is not None:
            network["disorder"] = {"contrast": 4, "fraction": 1 / 3, "seed": self.realisation}
        seed = int.from_bytes(self.name.encode()) % (2**61 - 1)
        return Twin(network=network, seed=seed, workers=workers)


class Effort(NamedTuple):
    """The rough number of points of a study, and their seconds on one core."""

    points: int
    seconds: float


def averaging_effort(sizes: Sizes, points: int, seconds_at_one_percent: float) -> Effort:
    """Return the effort of points that each average to the general precision."""
    each = min(seconds_at_one_percent * (0.01 / sizes.precision) ** 2, 2 * sizes.budget)
    return Effort(points, points * each)


def sweep_seconds(sizes: Sizes, lattice: int) -> float:
    """Return the rough seconds of one control sweep, from a power law through timed runs."""
    averaging = 1.3 * max(sizes.control_range / 2, 1) ** 2.8 * (0.01 / sizes.sweep_precision) ** 2
    each = (lattice / 9) ** 0.5 * (_FIRST_LOOK + min(averaging, sizes.sweep_budget))
    return sizes.configurations * each


@dataclass(frozen=True)
class StudyRunner:
    """Runs experiments into one folder, and takes up whatever is already there."""

    sizes: Sizes
    folder: Path
    mapper: Mapper
    workers: int | None
    count_points: Callable[[str, int], None]

    @property
    def averaging(self) -> dict[str, Any]:
        """The `precision` and `budget` of an experiment."""
        return {"precision": self.sizes.precision, "budget": self.sizes.budget}

    def run(self, name: str, experiment: Experiment, lattice: Lattice) -> Record:
        """Measure an experiment on a network, or finish or read its record."""
        path = self.folder / f"{name}-{lattice.name}.h5"
        record = run_experiment(
            experiment,
            lattice.twin(self.workers),
            path,
            resume=path.exists(),
            mapper=self.mapper,
            progress=lambda done, _: self.count_points(path.name, done),
        )
        self.count_points(path.name, len(record.points))
        return record

    def cutoff(self, lattice: Lattice) -> Estimate:
        """Return a network's cutoff frequency, in Hz."""
        record = self.run("cutoff", Cutoff(**self.averaging), lattice)
        return estimate(record.analysis.summary, "cutoff_frequency")

    def drive_frequency(self, lattice: Lattice) -> float:
        """Return a network's cutoff to the three digits with which it is driven, in Hz."""
        return float(f"{self.cutoff(lattice).value:.3g}")

    def sweep(
        self,
        lattice: Lattice,
        name: str = "sweep",
        *,
        frequency: float | None = None,
        control_range: float | None = None,
    ) -> Record:
        """Return a network's control sweep, by default at its cutoff.

        All sweeps draw the same control sets, in units of their range, and so compare in pairs.
        """
        experiment = ControlSweep(
            frequency=(frequency or self.drive_frequency(lattice),),
            configurations=self.sizes.configurations,
            control_range=(Thresholds(control_range or self.sizes.control_range),),
            precision=self.sizes.sweep_precision,
            budget=self.sizes.sweep_budget,
        )
        return self.run(name, experiment, lattice)
