"""The base of a device that shows another one in a changed way."""

from collections.abc import Mapping
from types import TracebackType
from typing import Any, Self

from protocols.device import Device
from protocols.stimulus import Stimulus


class DeviceWrapper(Device):
    """Leaves to the inner `device` all that a subclass does not change, such as the safe ending."""

    def __init__(self, device: Device) -> None:
        self.device = device

    def check(self, stimulus: Stimulus) -> None:
        """Raise `LimitError` if this device or the inner one refuses the stimulus."""
        super().check(stimulus)
        self.device.check(stimulus)

    def duration(self, stimulus: Stimulus) -> float:
        """Return the inner device's estimate, in s."""
        return self.device.duration(stimulus)

    def resolves(self, stimulus: Stimulus) -> bool:
        """Tell whether the inner device can see the response."""
        return self.device.resolves(stimulus)

    def details(self) -> dict[str, Any]:
        """Return the inner device's details."""
        return self.device.details()

    def save_state(self) -> dict[str, Any]:
        """Return the inner device's state."""
        return self.device.save_state()

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Restore the inner device's state."""
        self.device.restore_state(state)

    def __enter__(self) -> Self:
        self.device.__enter__()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.device.__exit__(kind, error, traceback)
