"""A twin as the chip of a virtual lab, whose threads Ctrl-C does not reach."""

import threading
from types import TracebackType
from typing import Self

from protocols.errors import DeviceError
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from twin.device import Twin
from twin.settings import TwinSettings
from twin.stopping import Stop, Stopped


class ServedTwin(Twin):
    """Keeps its charges from reading to reading, and ends all its simulations when it is left."""

    def __init__(self, description: TwinSettings) -> None:
        super().__init__(description.replace(memory="carried"))
        self._stop = Stop()

    def acquire_within(self, stimulus: Stimulus, budget: float) -> Trace:
        """Simulate as a twin does, but raise `DeviceError` once the `with` block has ended."""
        if threading.current_thread() is not threading.main_thread():
            self._stop.watch()
        try:
            return super().acquire_within(stimulus, budget)
        except Stopped:
            raise DeviceError("The twin was stopped in the middle of a simulation.") from None

    def __enter__(self) -> Self:
        self._stop = Stop()
        return super().__enter__()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._stop.set()
        super().__exit__(kind, error, traceback)
