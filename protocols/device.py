"""The one interface that the twin and the rig both offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import TracebackType
from typing import Any, Self

from protocols.errors import InputError, LimitError
from protocols.stimulus import ELECTRODES, Observable, Stimulus
from protocols.trace import Trace
from protocols.units import Thresholds


@dataclass(frozen=True)
class Capabilities:
    """What a device can do; known without connecting to it.

    Attributes
    ----------
    observables
        What its traces can hold.
    voltage_limits
        The largest magnitude allowed on each of U0 to U7, in V at the chip.
    threshold
        Its Coulomb threshold in V, if it knows it.
    independent
        Whether each trace depends on its stimulus alone, so that copies of the device may work
        in other processes and in any order.
    first_repeats, first_time
        The repeats, and the seconds averaged in each, that are worth taking for a first look.
    """

    observables: frozenset[Observable] = frozenset({Observable.CURRENT})
    voltage_limits: tuple[float, ...] = (math.inf,) * len(ELECTRODES)
    threshold: float | None = None
    independent: bool = False
    first_repeats: int = 8
    first_time: float = 0.0

    def volts(self, voltage: float | Thresholds) -> float:
        """Return a voltage in V, whether it was given in volts or in thresholds."""
        if not isinstance(voltage, Thresholds):
            return voltage
        if self.threshold is None:
            raise InputError(
                f'This device does not know its threshold, so "{voltage}" has no meaning on it. '
                'Give the voltage in volts, or state a threshold such as "20 mV" in the rig file.'
            )
        return voltage.count * self.threshold


class Device(ABC):
    """Turns stimuli into traces, inside a ``with`` block that always ends in a safe state.

    Only entering the block and `acquire` may touch hardware. A device that accepts a stimulus
    also accepts it with more cycles or repeats, so averaging longer never fails a check.
    """

    @property
    @abstractmethod
    def capabilities(self) -> Capabilities:
        """Its limits and observables."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return the JSON values that define it, with a "kind"; resuming needs them unchanged."""

    @abstractmethod
    def duration(self, stimulus: Stimulus) -> float:
        """Estimate how long `acquire` takes, in s."""

    @abstractmethod
    def acquire(self, stimulus: Stimulus) -> Trace:
        """Check and play a stimulus, and return the response on its sample grid."""

    def check(self, stimulus: Stimulus) -> None:
        """Raise `LimitError` if the stimulus cannot be played; never play it."""
        capabilities = self.capabilities
        if missing := stimulus.observables - capabilities.observables:
            raise LimitError(
                f"This device cannot measure {' or '.join(sorted(missing))}; "
                f"it gives {', '.join(sorted(capabilities.observables))}. Nothing was sent."
            )
        for name, signal, limit in zip(
            ELECTRODES, stimulus.voltages, capabilities.voltage_limits, strict=True
        ):
            peak = max(signal.extremes(), key=abs)
            if not abs(peak) <= limit:
                raise LimitError(
                    f"Electrode {name} would reach {peak:g} V; its limit is {limit:g} V. "
                    "Lower the amplitude or the level. Nothing was sent."
                )

    def resolves(self, stimulus: Stimulus) -> bool:
        """Tell whether it can see the response at all; if not, averaging longer is no use."""
        return True

    def details(self) -> dict[str, Any]:
        """Return JSON values for the record that are known once entered.

        A rig gives its instruments' identities. "warnings" lists sentences about the device, and
        "positions" gives (x, y) of each particle where they are known.
        """
        return {}

    def save_state(self) -> dict[str, Any]:
        """Return, as JSON values, what a resumed run needs to go on as if it had never stopped."""
        return {}

    def restore_state(self, state: Mapping[str, Any]) -> None:  # noqa: B027
        """Take up what `save_state` returned."""

    def __enter__(self) -> Self:
        return self

    def __exit__(  # noqa: B027
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Leave the device safe."""
