"""The rig file that describes a virtual lab."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from protocols.errors import InputError
from protocols.stimulus import CONTROLS, ELECTRODES

_HEADER = "# A virtual lab. Its addresses work only while that lab is running.\n"
# The chip is simulated while the reply of the scope or the multimeter is awaited.
_PATIENCE = "20 s"


def rig_values(
    resources: Mapping[str, str], thermometer: str, threshold: float | None
) -> dict[str, Any]:
    """Return the values of a rig file for the instruments at `resources`."""

    def table(name: str, model: str, **keys: Any) -> dict[str, Any]:
        return {"model": model, "resource": resources[name], **keys}

    controls = {ELECTRODES[number]: number for number in CONTROLS}
    if "controls" in resources:
        sources = {"controls": table("controls", "QDAC-II")}
        wiring = {name: {"source": "controls", "channel": n} for name, n in controls.items()}
    else:
        sources = {name: table(name, "GS200") for name in controls}
        wiring = {name: {"source": name} for name in controls}
    return {
        "kind": "rig",
        **({"threshold": f"{threshold!r} V"} if threshold else {}),
        "limits": {"voltage": "0.5 V", "slew_rate": "10 V/s"},
        "wiring": {"U0": {"source": "generator", "channel": 1}, **wiring},
        "sources": sources,
        "generator": table("generator", "33522B"),
        # 20 kHz passes the harmonics of 1 kHz, and its noise lets averages see below a scope step.
        "amplifier": table(
            "amplifier",
            "SR570",
            sensitivity="100 nA/V",
            mode="high_bandwidth",
            noise="100 fA/sqrt(Hz)",
        ),
        "scope": table(
            "scope", "DSO-X 3024T", drive_channel=1, response_channel=2, timeout=_PATIENCE
        ),
        "multimeter": table("voltmeter", "34465A", line_cycles=10, timeout=_PATIENCE),
        "thermometer": table(
            "thermometer", f"Lake Shore {thermometer}", stable_time="0.1 s", message_gap="0 s"
        ),
    }


def write(path: Path, values: Mapping[str, Any]) -> None:
    """Create a rig file in one step, since scripts start as soon as they see it."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(_HEADER + tomli_w.dumps(values), encoding="utf-8")
        if path.exists():
            raise InputError(f"{path} exists and is never overwritten; choose another name.")
        draft.rename(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}).") from None
    finally:
        with suppress(OSError):
            draft.unlink()
