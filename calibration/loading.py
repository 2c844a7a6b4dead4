"""Read what a comparison or a fit is given: its data, their added errors, and its budget."""

from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple

from calibration import comparison
from calibration.budget import Account
from calibration.data import Data, gather
from calibration.parameters import Quantity, read_number
from protocols.errors import InputError
from protocols.importers import load_data
from protocols.records import Record
from twin.device import Twin

# Nominal seconds to gather one point.
_GATHERING_COST = 4e-4
# However small the budget, so many points of each record are there to choose from.
_FEWEST_GATHERED = 200


class StatedErrors(NamedTuple):
    """What the user adds to every error: to currents in A, to voltages in V, and relative."""

    noise: float
    voltage_noise: float
    tolerance: float


def read_budget(budget: Quantity) -> float:
    """Return a budget in s."""
    seconds = read_number("budget", budget, "s")
    if seconds <= 0:
        raise InputError(f'budget: {budget!r} is not above zero; write it like "120 s".')
    return seconds


def read_added_errors(noise: Quantity, tolerance: float) -> StatedErrors:
    """Return the errors to add; `noise` is a current, unless its unit makes it a voltage."""
    unit = "V" if isinstance(noise, str) and noise.strip().endswith("V") else "A"
    added, relative = read_number("noise", noise, unit), read_number("tolerance", tolerance, "")
    if not 0 <= added <= 1:
        raise InputError(f'noise: {noise!r} is not between 0 and 1 {unit}; write it like "0.2 pA".')
    if not 0 <= relative < 1:
        raise InputError(f"tolerance: {tolerance!r} is not between 0 and 1; write 0.02 for 2 %.")
    return StatedErrors(added * (unit == "A"), added * (unit == "V"), relative)


def load_distinct(sources: Sequence[Record | PathLike[str] | str], twin: Twin) -> list[Record]:
    """Return the records of run files and tables, refusing any that is given twice."""
    if not sources:
        raise InputError("No data were given; name at least one run record or table.")
    records: list[Record] = []
    seen: set[object] = set()
    for source in sources:
        record = load_data(source, twin.capabilities)
        # A copy of a record keeps its identity, while a table gets a new one each time.
        identities = {record.identity, record.path.resolve() if record.path else record.identity}
        if identities & seen:
            raise InputError(
                f"{record.path or 'A run'} is given twice, which would make the errors too small; "
                "give it once."
            )
        records.append(record)
        seen |= identities
    return records


def gather_within(records: Sequence[Record], added: StatedErrors, account: Account) -> Data:
    """Return the observations of records, but no more than the budget could possibly replay."""
    most = account.budget / comparison.POINT_COST
    count = int(min(max(most, _FEWEST_GATHERED), comparison.MOST_POINTS))
    data = gather(records, count, added.noise, added.tolerance, added.voltage_noise)
    account.charge(_GATHERING_COST * len(data.observations))
    if added.noise and not data.is_current.any():
        raise InputError('noise: these data hold only voltages; give a voltage, such as "10 uV".')
    if added.voltage_noise and data.is_current.all():
        raise InputError('noise: these data hold only currents; give a current, such as "0.2 pA".')
    return data
