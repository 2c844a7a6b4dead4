"""A rig's settings as records hold them, and which of them may change before a run is resumed."""

from collections.abc import Mapping
from typing import Any

from instruments.rig.settings import RigSettings
from instruments.rig.wiring import AMPLIFIER

# These change no result, and raising one is often what lets a stopped run be resumed.
_PATIENCE = {"timeout", "retries"}
_THERMOMETER_PATIENCE = {"timeout", "max_wait", "message_gap"}
# Each point holds the gain that it was taken at, so these may change after an overload. The
# corrections are among them because each belongs to one gain.
_RANGE_KEYS = (
    *("gain", "sensitivity", "mode", "auto_range", "calibration", "offset", "settle_time"),
    *("bandwidth", "bandwidth_error", "noise", "input_resistance"),
)


def stored_values(rig: RigSettings) -> dict[str, Any]:
    """Return the rig file's values in SI units, less its timeouts. No driver is needed."""
    left_out: dict[str, Any] = dict.fromkeys(_PATIENCE, True)
    left_out |= {name: {"timeout"} for name in rig.tables if name not in rig.sources}
    left_out |= {"sources": {"__all__": {"timeout"}}, "thermometer": _THERMOMETER_PATIENCE}
    values = rig.model_dump(mode="json", exclude=left_out)
    for name in rig.driven:
        values["limits"].setdefault(name, None)
    for name in ("scope", "multimeter"):
        values.setdefault(name, None)
    for name, table in rig.readouts.items():
        if table.readout == name:
            del values[name]["readout"]
    return values


def restated(stored: Mapping[str, Any], present: Mapping[str, Any]) -> dict[str, Any]:
    """Return stored settings with the present ones wherever a resumed run may differ."""
    values = dict(stored)
    if values.get(AMPLIFIER) and present[AMPLIFIER]:
        values[AMPLIFIER] = values[AMPLIFIER] | {
            key: present[AMPLIFIER][key] for key in _RANGE_KEYS
        }
        # It follows from the other settings, which are compared.
        values["signal_chain"] = present["signal_chain"]
    if values.get("thermometer") and present["thermometer"]:
        # The way out when the heater was off.
        heating = {"heater_range": present["thermometer"]["heater_range"]}
        values["thermometer"] = values["thermometer"] | heating
    return values
