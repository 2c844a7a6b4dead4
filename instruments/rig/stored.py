"""A rig's settings as records hold them, and which of them may change before a run is resumed."""

from collections.abc import Mapping
from typing import Any

from instruments.rig.settings import RigSettings
from protocols.electrodes import PAPER_CONTROLS, PAPER_ELECTRODES, PAPER_INPUT

# These change no result, and raising one is often what lets a stopped run be resumed.
_PATIENCE = {"timeout", "retries"}
_THERMOMETER_PATIENCE = {"timeout", "max_wait", "message_gap"}


def stored_values(rig: RigSettings) -> dict[str, Any]:
    """Return the rig file's values in SI units, less its timeouts. No driver is needed."""
    left_out: dict[str, Any] = dict.fromkeys(_PATIENCE, True)
    left_out |= {name: {"timeout"} for name in rig.tables if name not in rig.sources}
    left_out |= {"sources": {"__all__": {"timeout"}}, "thermometer": _THERMOMETER_PATIENCE}
    values = rig.model_dump(mode="json", exclude=left_out)
    # On the paper's chip, scripts count on a key for each of its inputs, wired or not.
    is_paper = rig.wiring.keys() <= set(PAPER_ELECTRODES)
    for name in (*(PAPER_INPUT, *PAPER_CONTROLS) * is_paper, *rig.driven):
        values["limits"].setdefault(name, None)
    for name in rig.wiring.keys() - rig.driven.keys():
        del values["wiring"][name]["channel"], values["wiring"][name]["divider"]
    for name in ("scope", "multimeter"):
        values.setdefault(name, None)
    for name, table in rig.readouts.items():
        if table.readout == name:
            del values[name]["readout"]
    return values


def restated(
    rig: RigSettings, stored: Mapping[str, Any], present: Mapping[str, Any]
) -> dict[str, Any]:
    """Return stored settings with the present ones wherever a resumed run may differ."""
    # The signal chain follows from the other settings, which are compared.
    values = {**stored, "signal_chain": present["signal_chain"]}
    for name, table in rig.tables.items():
        if table.adjustable and isinstance(values.get(name), dict):
            values[name] = values[name] | {key: present[name][key] for key in table.adjustable}
    return values
