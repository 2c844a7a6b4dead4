"""Tell what a rig's wiring lets each electrode do."""

from collections.abc import Container, Sequence

from instruments.drivers import Generator
from instruments.rig.readout import Readout
from instruments.rig.settings import RigSettings
from protocols.device import Capabilities
from protocols.electrodes import READING, Ability, Electrode


def capabilities_of(
    rig: RigSettings, readouts: Sequence[Readout], unread: Container[str] = ()
) -> Capabilities:
    """Return every lead with its limit and abilities; the drivers of `unread` are not consulted."""
    return Capabilities(
        frozenset(read for readout in readouts for read in readout.readings().values()),
        threshold=rig.threshold,
        first_time=max((readout.first_time for readout in readouts), default=0.0),
        electrodes=[_electrode(rig, readouts, unread, name) for name in rig.leads],
    )


def _electrode(
    rig: RigSettings, readouts: Sequence[Readout], unread: Container[str], name: str
) -> Electrode:
    wire = rig.leads[name]
    abilities = {READING[read] for one in readouts if (read := one.readings().get(name))}
    if Ability.READ_VOLTAGE in abilities or (wire and wire.tied == "open"):
        abilities.add(Ability.FLOAT)
    if wire is None or wire.source is None:
        return Electrode(name, 0.0, frozenset(abilities))
    abilities.add(Ability.HOLD)
    table, is_read = rig.source_of(name), wire.source not in unread
    plays = issubclass(table.driver_class if is_read else table.role, Generator)
    if plays and any(readout.records_waves for readout in readouts):
        abilities.add(Ability.WAVE)
    limit = rig.reach(name) if is_read else rig.limits.voltage_of(name)
    return Electrode(name, limit, frozenset(abilities))
