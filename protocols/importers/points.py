"""Tell which protocol a file follows, and make its points."""

from collections.abc import Sequence
from dataclasses import dataclass

from protocols.catalog import experiment_class
from protocols.experiment import Experiment
from protocols.importers.channels import Channels
from protocols.importers.dc import dc_points
from protocols.importers.options import ImportOptions
from protocols.measurement import Point


@dataclass(frozen=True)
class Imported:
    """A point, with the file and the protocol that it came from."""

    source: str
    protocol: str
    point: Point
    warnings: tuple[str, ...] = ()


def points_of(channels: Channels) -> list[Imported]:
    """Return the points of one file."""
    return [Imported(channels.source, "dc", point) for point in dc_points(channels)]


def experiment_of(
    parts: Sequence[Imported], options: ImportOptions
) -> tuple[Experiment, list[Point]]:
    """Return the experiment that asks for these points."""
    stimuli = [part.point.stimulus for part in parts]
    bias = list(dict.fromkeys(float(one.drive.at(0.0)) for one in stimuli))
    return experiment_class("dc")(bias=bias), [part.point for part in parts]
