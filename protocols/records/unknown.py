"""What a record shows when the class of its protocol is absent."""

from collections.abc import Sequence

from protocols.analysis.rows import (
    RESPONSE_COLUMNS,
    TEMPERATURE_COLUMN,
    VOLTAGES_COLUMN,
    entries,
    mean_response,
    temperature_of,
    voltages_of,
)
from protocols.device import Capabilities
from protocols.errors import InputError
from protocols.experiment import Experiment, Plan
from protocols.measurement import Point
from protocols.results import Analysis, Chart, Curve


class UnknownProtocol(Experiment):
    """Gives the mean of each trace, and a warning in place of the protocol's own metrics."""

    columns = (VOLTAGES_COLUMN, TEMPERATURE_COLUMN, *RESPONSE_COLUMNS)

    reason: str

    def plan(self, capabilities: Capabilities) -> Plan:
        raise InputError(self._warning())

    def analyse(self, points: Sequence[Point]) -> Analysis:
        rows = [
            {"voltages": voltages_of(point), "temperature": temperature_of(point)}
            | entries(str(point.trace.quantity), mean_response(point.trace))
            for point in points
        ]
        return self.tabulate(rows, warnings=[self._warning()])

    def charts(self) -> Sequence[Chart]:
        return [Curve(f"Mean {one.name}", "#", one.name, joined=False) for one in RESPONSE_COLUMNS]

    def _warning(self) -> str:
        return (
            f"This {self.protocol!r} run cannot be analysed here, so only its traces and their "
            "means are shown. Import or install the code that defines the protocol or, if a newer "
            f"version wrote it, upgrade nanotwin. The cause: {self.reason}"
        )
