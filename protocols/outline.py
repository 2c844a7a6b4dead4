"""What merely looking at a device shows."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from protocols.device import Capabilities, Device


@dataclass(frozen=True)
class Outline:
    """A device's capabilities and settings, with a sentence on anything that they leave out."""

    capabilities: Capabilities
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()


@runtime_checkable
class Outlined(Protocol):
    """A device whose file may name code, which its full capabilities would have to run."""

    def outline(self) -> Outline:
        """Return what is known without running that code."""


def outline_of(device: Device) -> Outline:
    """Return what is known of a device without running any code that its file names."""
    if isinstance(device, Outlined):
        return device.outline()
    return Outline(device.capabilities, device.settings())
