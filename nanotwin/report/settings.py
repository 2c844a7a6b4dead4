"""Find the units of stored settings. Records hold SI numbers; the models know their units."""

from collections.abc import Iterator
from functools import partial
from typing import Any, get_args

from protocols.settings import Settings
from protocols.units import Thresholds


def units_of(model: type[Settings], prefix: str = "") -> dict[str, str]:
    """Return the unit of every quantity in a model, by dotted key."""
    units = {}
    for name, field in model.model_fields.items():
        for part in _parts([field.annotation, *field.metadata]):
            if part is Thresholds:
                units[prefix + name] = "V"
            elif isinstance(reader := getattr(part, "func", None), partial):
                units[prefix + name] = reader.args[0]
            elif isinstance(part, type) and issubclass(part, Settings):
                units |= units_of(part, f"{prefix}{name}.")
    return units


def device_units(kind: object) -> dict[str, str]:
    """Return the units in the settings of a kind of device."""
    from twin.settings import TwinSettings

    if kind not in ("rig", "dry_run"):
        return units_of(TwinSettings) if kind == "twin" else {}
    from instruments.chain import ChainSettings
    from instruments.rig import RigSettings
    from instruments.rig.readout import READOUTS

    rig = units_of(RigSettings) | units_of(ChainSettings, "signal_chain.")
    for name, readout in READOUTS.entries().items():
        rig |= units_of(readout.Table, f"{name}.")
    return rig | {f"rig.{key}": unit for key, unit in rig.items()} | units_of(TwinSettings, "twin.")


def _parts(annotations: Any) -> Iterator[Any]:
    for annotation in annotations:
        yield annotation
        yield from _parts(get_args(annotation))
