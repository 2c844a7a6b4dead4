"""The rig file that describes a virtual lab."""

import json
import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from instruments.virtual.racks import Keys, Slot
from protocols.electrodes import PAPER_ELECTRODES, PAPER_OUTPUT, Roles
from protocols.errors import InputError

_HEADER = "# A virtual lab. Its addresses work only while that lab is running.\n"


def rig_values(
    slots: Sequence[Slot], resources: Mapping[str, str], roles: Roles, gates: Collection[str]
) -> dict[str, Any]:
    """Return the tables of a rig file for instruments at `resources`."""
    wiring = _wiring(slots, roles)
    # A gate couples weakly, so it takes volts to move the charge by a few electrons.
    wide = [name for name in roles.controls if name in gates and wiring[name] != "ground"]
    limits = {"voltage": "0.5 V", "slew_rate": "10 V/s"}
    values: dict[str, Any] = {
        "limits": limits | {name: {"voltage": "5 V"} for name in wide},
        "wiring": wiring,
    }
    for slot in slots:
        *parents, name = slot.table
        parent = values.setdefault(parents[0], {}) if parents else values
        parent[name] = {"model": slot.keys["model"], "resource": resources[slot.name], **slot.keys}
    return values


def _wiring(slots: Sequence[Slot], roles: Roles) -> dict[str, Keys | str]:
    wiring: dict[str, Keys | str] = {}
    for name in roles.electrodes:
        # Of two meters on one lead, the first is named.
        wires = [slot.wires.get(name, {}) for slot in reversed(slots)]
        keys = {key: value for wire in wires for key, value in wire.items()}
        if keys.keys() == {"meter"}:
            wiring[name] = str(keys["meter"])
        else:
            wiring[name] = keys or ("open" if name in roles.floating else "ground")
    if roles.electrodes == PAPER_ELECTRODES and wiring[PAPER_OUTPUT] == "amplifier":
        # A rig assumes this much.
        del wiring[PAPER_OUTPUT]
    return wiring


def _text(values: Mapping[str, Any]) -> str:
    """Return TOML with a line for each lead. tomli_w would sort the one-word leads to the front."""
    lines = [f"{_key(name)} = {_inline(wire)}\n" for name, wire in values["wiring"].items()]
    others = {key: table for key, table in values.items() if key != "wiring"}
    return tomli_w.dumps(others) + "\n[wiring]\n" + "".join(lines)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _inline(name)


def _inline(wire: Keys | str | float) -> str:
    if isinstance(wire, Mapping):
        return "{ " + ", ".join(f"{key} = {_inline(value)}" for key, value in wire.items()) + " }"
    return json.dumps(wire, ensure_ascii=False)


def write(path: Path, values: Mapping[str, Any]) -> None:
    """Create a rig file in one step, since scripts start as soon as they see it."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(_HEADER + _text(values), encoding="utf-8")
        if path.exists():
            raise InputError(f"{path} exists and is never overwritten; choose another name.")
        draft.rename(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}).") from None
    finally:
        with suppress(OSError):
            draft.unlink()
