"""The one interface that the twin and the rig both offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from types import TracebackType
from typing import Any, Self

from protocols.electrodes import (
    PAPER_ELECTRODES,
    PAPER_INPUT,
    PAPER_OUTPUT,
    READING,
    Ability,
    Electrode,
    Roles,
    require_known,
)
from protocols.errors import InputError, LimitError
from protocols.observables import Observable
from protocols.signals import Signal
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import Thresholds

ROUNDING = 1e-12
"""A voltage may pass its limit by this share, as 0.1 + 0.2 passes 0.3; a rig sends the limit."""

_MOST_DAYS = 30
_DRIVEN = frozenset({Ability.HOLD, Ability.WAVE})
_PAPER_CHIP = tuple(
    Electrode(name, math.inf, _DRIVEN | {Ability.READ_CURRENT} if name == PAPER_OUTPUT else _DRIVEN)
    for name in PAPER_ELECTRODES
)
# The points of a run share their roles, and checking the names anew for each would be slow.
_shared_roles = lru_cache(maxsize=256)(Roles)


@dataclass(frozen=True, init=False)
class Capabilities:
    """What a device can do; known without connecting to it.

    Attributes
    ----------
    electrodes
        Its leads; by default U0 to U7, of which U7 reads a current.
    observables
        What its traces can hold, besides what an electrode can read.
    voltage_limits
        The limit of each electrode in turn, in V; as an argument, it replaces theirs.
    threshold
        Its Coulomb threshold in V, if it knows it.
    simulated
        Whether no chip is involved. Other runs are always saved, and their points are timed.
    independent
        Whether each trace depends on its stimulus alone, so that copies of the device may work
        in other processes and in any order. Only a simulation can be so.
    first_repeats, first_time
        The repeats, and the seconds averaged in each, that are worth taking for a first look.
    """

    electrodes: tuple[Electrode, ...]
    observables: frozenset[Observable]
    threshold: float | None
    simulated: bool
    independent: bool
    first_repeats: int
    first_time: float

    def __init__(
        self,
        observables: frozenset[Observable] = frozenset({Observable.CURRENT}),
        voltage_limits: Sequence[float] | None = None,
        threshold: float | None = None,
        independent: bool = False,
        first_repeats: int = 8,
        first_time: float = 0.0,
        *,
        electrodes: Sequence[Electrode] = _PAPER_CHIP,
        simulated: bool = False,
    ) -> None:
        if voltage_limits is not None:
            pairs = zip(electrodes, voltage_limits, strict=True)
            electrodes = [replace(electrode, limit=limit) for electrode, limit in pairs]
        vars(self).update(
            electrodes=tuple(electrodes),
            observables=observables,
            threshold=threshold,
            simulated=simulated or independent,
            independent=independent,
            first_repeats=first_repeats,
            first_time=first_time,
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of its electrodes."""
        return tuple(electrode.name for electrode in self.electrodes)

    @property
    def voltage_limits(self) -> tuple[float, ...]:
        """The largest magnitude allowed on each electrode in turn, in V at the chip."""
        return tuple(electrode.limit for electrode in self.electrodes)

    def electrode(self, name: str) -> Electrode:
        """Return the electrode of that name, or raise `InputError` with the names there are."""
        require_known([name], self.names, "electrode")
        return self.electrodes[self.names.index(name)]

    def able_to(self, ability: Ability) -> tuple[str, ...]:
        """Return the names of the electrodes that have an ability."""
        return tuple(each.name for each in self.electrodes if ability in each.abilities)

    def roles(
        self,
        input: str | None = None,
        output: str | None = None,
        floating: Sequence[str] = (),
        read: Observable = Observable.CURRENT,
        needs_input: bool = True,
    ) -> Roles:
        """Return the roles of its electrodes, with the usual input and output where none is named.

        Open leads float without being named.
        """
        readers = self.able_to(READING[read])
        if output is None and (PAPER_OUTPUT in self.names or len(readers) == 1):
            output = PAPER_OUTPUT if PAPER_OUTPUT in self.names else readers[0]
        if input is None and PAPER_INPUT in self.names and PAPER_INPUT not in (output, *floating):
            input = PAPER_INPUT
        if output is None or (input is None and needs_input):
            key = "output" if output is None else "input"
            raise InputError(
                f"{key}: is missing; name one of the electrodes {', '.join(self.names)}"
            )
        named = (input, output, *floating)
        left_open = [one.name for one in self.electrodes if one.is_open and one.name not in named]
        return _shared_roles(self.names, input, output, (*floating, *left_open), read)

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
        """Its electrodes, limits and observables."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return the JSON values that define it, with a "kind"; resuming needs them unchanged."""

    @abstractmethod
    def duration(self, stimulus: Stimulus) -> float:
        """Estimate how long `acquire` takes, in s."""

    @abstractmethod
    def acquire(self, stimulus: Stimulus) -> Trace:
        """Check and play a stimulus, and return the response on its sample grid."""

    def duration_after(self, stimulus: Stimulus, previous: Stimulus | None) -> float:
        """Like `duration`, for a device whose ramps start where the `previous` stimulus ended."""
        return self.duration(stimulus)

    def acquire_within(self, stimulus: Stimulus, budget: float) -> Trace:
        """Like `acquire`, but free to cut the averaging short at a `Trace.cost` of `budget` s."""
        return self.acquire(stimulus)

    def check(self, stimulus: Stimulus) -> None:
        """Raise `LimitError` if the stimulus cannot be played; never play it."""
        capabilities, roles = self.capabilities, stimulus.roles
        require_known(roles.electrodes, capabilities.names, "stimulus")
        _require_ability(capabilities, roles.output, READING[roles.read], "be the output")
        observables = (capabilities.observables - READING.keys()) | {roles.read}
        if missing := stimulus.observables - observables:
            raise LimitError(
                f"This device cannot measure {' or '.join(sorted(missing))}; "
                f"it gives {', '.join(sorted(observables))}. Nothing was sent."
            )
        for name in roles.floating:
            _require_ability(capabilities, name, Ability.FLOAT, "be left floating")
        for name, signal in stimulus.signals.items():
            _check_signal(capabilities, name, signal)

    def restate(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return the `settings` of an older record as this version would write them.

        A device that gains a key fills in its default here, so that unfinished runs still resume.
        """
        return dict(stored)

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
        """Leave the device safe, or raise `DeviceError` if that cannot be confirmed."""


def require_bearable_duration(seconds: float) -> None:
    """Raise `LimitError` if one point on hardware would take so long that it must be a slip."""
    if (days := seconds / 86_400) > _MOST_DAYS:
        raise LimitError(
            f"One point would take {days:.3g} days, and the limit is {_MOST_DAYS}. "
            "Take fewer repeats or periods, and check the units. Nothing was sent."
        )


def _check_signal(capabilities: Capabilities, name: str, signal: Signal) -> None:
    lowest, highest = signal.extremes()
    if lowest == highest == 0:
        return
    _require_ability(capabilities, name, Ability.HOLD, "be given a voltage")
    peak, limit = max(lowest, highest, key=abs), capabilities.electrode(name).limit
    if not abs(peak) <= limit * (1 + ROUNDING):
        raise LimitError(
            f"Electrode {name} would reach {peak:.10g} V; its limit is {limit:g} V. "
            "Lower the amplitude or the level. Nothing was sent."
        )
    if lowest != highest:
        _require_ability(capabilities, name, Ability.WAVE, "carry a changing voltage")


def _require_ability(capabilities: Capabilities, name: str, ability: Ability, role: str) -> None:
    if ability not in capabilities.electrode(name).abilities:
        able = ", ".join(capabilities.able_to(ability)) or "no electrode"
        raise LimitError(
            f"Electrode {name} cannot {role} on this device, where {able} can {ability}. "
            "Nothing was sent."
        )
