"""The keys of a twin file."""

from typing import Any, Literal

import tomli_w
from pydantic import Field

from protocols.settings import Kelvin, Seed, Settings
from twin.fit_settings import FitSettings
from twin.network_settings import Capacitor, Disorder, Junction, NetworkSettings, Spread

__all__ = ["Capacitor", "Disorder", "Junction", "NetworkSettings", "Spread", "TwinSettings"]

_FILE_UNITS = {
    "temperature": (1.0, "K"),
    "coldest": (1.0, "K"),
    "warmest": (1.0, "K"),
    "lowest": (1e-3, "mV"),
    "highest": (1e-3, "mV"),
    "capacitance": (1e-18, "aF"),
    "junction_capacitance": (1e-18, "aF"),
    "substrate_capacitance": (1e-18, "aF"),
    "resistance": (1e6, "MOhm"),
    "radius": (1e-9, "nm"),
    "gap": (1e-9, "nm"),
    "oxide_thickness": (1e-9, "nm"),
}
_ONE_OR_MANY = ("substrate_capacitance", "offset_charge")
# Their keys look like quantities, but are ratios or the user's own names.
_WITHOUT_UNITS = ("spread", "electrodes")


class TwinSettings(Settings):
    """A network, its temperature, and how it is simulated."""

    kind: Literal["twin"] = "twin"
    seed: Seed = 0
    temperature: Kelvin = 0.1
    memory: Literal["fresh", "carried"] = "fresh"
    """Whether each repeat starts neutral, or with the charges that the last one left."""
    compression: bool = True
    """Whether slow stimuli are shortened; without it, a second takes minutes."""
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    fit: FitSettings | None = None
    """What a fit of every element found besides the network."""

    def to_toml(self) -> str:
        """Return the text of a twin file that gives these settings."""
        values = self.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        return tomli_w.dumps({"kind": "twin"} | _with_units(values))


def _with_units(value: Any, key: str = "") -> Any:
    if key in _WITHOUT_UNITS:
        return value
    if isinstance(value, dict):
        return {name: _with_units(entry, name) for name, entry in value.items()}
    if isinstance(value, list):
        entries = [_with_units(entry, key) for entry in value]
        return entries[0] if len(entries) == 1 and key in _ONE_OR_MANY else entries
    if key in _FILE_UNITS:
        scale, unit = _FILE_UNITS[key]
        return f"{value / scale:.15g} {unit}"
    return value
