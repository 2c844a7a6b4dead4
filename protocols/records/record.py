"""Everything that is known about one run."""

import platform
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from protocols.analysis.rows import MOMENT_COLUMNS, moment_of
from protocols.analysis.stated_chain import with_statement
from protocols.catalog import experiment_class
from protocols.errors import InputError
from protocols.experiment import Analysis, Experiment
from protocols.measurement import Point
from protocols.records.unknown import UnknownProtocol

_PACKAGES = ("nanotwin", "numpy", "scipy", "numba", "cma", "h5py", "pyvisa", "pymeasure")


class RawArray(NamedTuple):
    """Numbers kept as they arrived, such as a column of an imported file."""

    values: Any
    unit: str


@dataclass(frozen=True, eq=False)
class Record:
    """The settings and the points of a run. Metrics are never stored: see `analysis`.

    Attributes
    ----------
    path
        Where it is stored; None if it lives in memory.
    experiment, device
        Their settings as JSON values, in SI units.
    details
        What the device told about itself once it was connected.
    complete
        Whether every point was measured.
    warnings
        What is wrong with the record itself, such as a lost journal.
    sessions
        For the start and each resumption: when it began, its first point, the points expected in
        all, and the software.
    finished
        When the last point was stored, in ISO 8601; None until then.
    state
        What the device needs to go on after the last point.
    identity
        Ties a journal to its record.
    zero_confirmed
        Whether the device was left with every electrode confirmed at 0 V. None for a simulation,
        and in records of format 1, which do not say.
    simulated
        Whether its points come from a simulation.
    protocol_class
        The class that ran it in this program, if known; it is not stored.
    """

    path: Path | None
    experiment: dict[str, Any] = field(repr=False)
    device: dict[str, Any] = field(repr=False)
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    points: Sequence[Point] = field(default=(), repr=False)
    complete: bool = False
    warnings: tuple[str, ...] = ()
    raw: Mapping[str, RawArray] = field(default_factory=dict, repr=False)
    sessions: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    finished: str | None = None
    state: dict[str, Any] = field(default_factory=dict, repr=False)
    identity: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False)
    zero_confirmed: bool | None = None
    simulated: bool = False
    protocol_class: type[Experiment] | None = field(default=None, repr=False)

    @property
    def protocol(self) -> str:
        """The name of the protocol."""
        return self.experiment["protocol"]

    def rebuild_experiment(self) -> Experiment:
        """Return the experiment that was run or, if its class is absent, a stand-in."""
        try:
            return (self.protocol_class or experiment_class(self.protocol))(**self.experiment)
        except InputError as error:
            return UnknownProtocol(protocol=self.protocol, reason=str(error))

    @cached_property
    def analysis(self) -> Analysis:
        """The metrics of the stored points, by today's analysis."""
        experiment = self.rebuild_experiment()
        analysis = experiment.analyse(with_statement(self.points, self.device))
        rows = analysis.points
        if len(rows) == len(self.points):
            pairs = zip(rows, self.points, strict=True)
            rows = [row if "timestamp" in row else row | moment_of(point) for row, point in pairs]
        columns = {
            one.name: one for one in (*experiment.columns, *analysis.columns, *MOMENT_COLUMNS)
        }
        return replace(
            analysis,
            points=rows,
            columns=tuple(columns.values()),
            summary_columns=analysis.summary_columns or experiment.summary_columns,
        )


def timestamp() -> str:
    """Return the local time in ISO 8601, with its offset from UTC."""
    return datetime.now().astimezone().isoformat(timespec="seconds")


@cache
def software_versions() -> dict[str, str]:
    """Return the versions of Python and of the packages that shape a result."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions


def new_session(first_point: int, expected_points: int | None = None) -> dict[str, Any]:
    """Return the entry of `Record.sessions` for work that begins now."""
    counts = {"first_point": first_point, "expected_points": expected_points}
    return {"started": timestamp(), **counts, "software": software_versions()}
