"""A chip that changes while it is measured: steady drift, and sudden jumps."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from instruments.wrapper import DeviceWrapper
from protocols.device import Capabilities, Device
from protocols.electrodes import require_known
from protocols.errors import InputError
from protocols.observables import Observable
from protocols.signals import Constant, Piecewise, Signal
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import parse_quantity, split_quantity


@dataclass(frozen=True)
class Change:
    """How a chip differs from before.

    Attributes
    ----------
    current
        Added to the output current, in A.
    share
        By which the response grows: 1 doubles it.
    gates
        Volts that the chip feels on named electrodes, on top of what they are given. A trapped
        charge that moves acts in this way on a gate.
    """

    current: float = 0.0
    share: float = 0.0
    gates: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, (self.current, self.share, *self.gates.values()))):
            raise InputError("A drift or a jump needs a finite size.")

    @classmethod
    def of(cls, size: "Change | str") -> "Change":
        """Return the change that a text such as "5 pA", "10 %" or "BG=3 mV" stands for."""
        if isinstance(size, Change):
            return size
        gate, _, amount = str(size).rpartition("=")
        try:
            if gate:
                return cls(gates={gate.strip(): parse_quantity(amount, "V")})
            number, unit = split_quantity(amount, "A")
            return cls(share=number / 100) if unit == "%" else cls(parse_quantity(amount, "A"))
        except InputError:
            raise InputError(
                f"{size!r} is not the size of a drift or a jump; write a current, a share or a "
                'shift of an electrode\'s voltage, like "5 pA", "10 %" or "U1=3 mV".'
            ) from None


class Drift:
    """Counts the points of a run from 0, and plays each on the chip as it is by then."""

    def __init__(
        self,
        electrodes: Sequence[str],
        drift: Change | str | None = None,
        jumps: Mapping[int, Change | str] | None = None,
    ) -> None:
        self._electrodes = electrodes
        self.point = -1
        self.step = self._checked(Change() if drift is None else drift)
        self.jumps: list[tuple[int, Change]] = []
        self._setting: Hashable = None
        for point, size in (jumps or {}).items():
            if not isinstance(point, int) or point < 0:
                raise InputError(f"A jump comes after 0 or more points, not {point!r}.")
            self.jumps.append((point, self._checked(size)))

    def jump(self, size: Change | str) -> None:
        """Change the chip from the next reading on."""
        self.jumps.append((self.point, self._checked(size)))

    def visit(self, setting: Hashable) -> None:
        """Count a new point, unless this is the setting of the last reading."""
        if setting != self._setting:
            self._setting, self.point = setting, self.point + 1

    def play(self, acquire: Callable[[Stimulus], Trace], stimulus: Stimulus) -> Trace:
        """Return the trace of the changed chip."""
        total = _sum(
            [(max(self.point, 0), self.step)]
            + [(1, size) for point, size in self.jumps if point <= self.point]
        )
        if total == Change():
            return acquire(stimulus)
        felt = {
            name: _shifted(signal, total.gates[name]) if name in total.gates else signal
            for name, signal in stimulus.signals.items()
        }
        voltages = tuple(felt.get(name, Constant()) for name in stimulus.roles.electrodes)
        trace = acquire(stimulus.replace(voltages=voltages))
        offset = total.current if trace.quantity is Observable.CURRENT else 0.0
        response = (1 + total.share) * trace.batches[trace.quantity] + offset
        batches = {**trace.batches, trace.quantity: response}
        return replace(trace, drive=stimulus.drive.mean(trace.edges), batches=batches)

    def _checked(self, size: Change | str) -> Change:
        change = Change.of(size)
        require_known(change.gates, self._electrodes, "a drift or jump")
        return change


class DriftingChip(DeviceWrapper):
    """Any simulated chip with drift and jumps, for use without a virtual lab.

    Parameters
    ----------
    drift
        The change from each point to the next: a `Change`, or a text such as "0.1 pA".
    jumps
        A count of points, and the lasting change that comes after so many.
    """

    def __init__(
        self,
        chip: Device,
        drift: Change | str | None = None,
        jumps: Mapping[int, Change | str] | None = None,
    ) -> None:
        if not chip.capabilities.simulated:
            raise InputError("Only a simulated chip can be given drift or jumps.")
        super().__init__(chip)
        self._drift = Drift(chip.capabilities.names, drift, jumps)

    @property
    def capabilities(self) -> Capabilities:
        """The chip's, except that the order of the points now matters."""
        return replace(self.device.capabilities, independent=False)

    def settings(self) -> dict[str, Any]:
        """Return the chip's settings, and its changes in SI units."""
        return {
            "kind": "drifting_chip",
            "chip": self.device.settings(),
            "drift": asdict(self._drift.step),
            "jumps": [{"point": point, **asdict(size)} for point, size in self._drift.jumps],
        }

    def acquire(self, stimulus: Stimulus) -> Trace:
        """Return the response of the chip as it is at this point."""
        return self._play(self.device.acquire, stimulus)

    def acquire_within(self, stimulus: Stimulus, budget: float) -> Trace:
        """Like `acquire`, within the chip's budget in s."""
        return self._play(lambda felt: self.device.acquire_within(felt, budget), stimulus)

    def save_state(self) -> dict[str, Any]:
        """Return how far it has come."""
        return {"point": self._drift.point, "chip": self.device.save_state()}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Take up what `save_state` returned."""
        self._drift.point = state["point"]
        self.device.restore_state(state["chip"])

    def _play(self, acquire: Callable[[Stimulus], Trace], stimulus: Stimulus) -> Trace:
        # Further rounds of averaging on one point add a negative number to its draw.
        draw = tuple(number for number in stimulus.draw if number >= 0)
        self._drift.visit((stimulus.voltages, stimulus.edges, stimulus.temperature, draw))
        return self._drift.play(acquire, stimulus)


def _sum(changes: Iterable[tuple[int, Change]]) -> Change:
    """Return the effect of some changes, each taken a number of times."""
    current, factor = 0.0, 1.0
    gates: dict[str, float] = {}
    for times, change in changes:
        current += times * change.current
        factor *= 1 + times * change.share
        for name, shift in change.gates.items():
            gates[name] = gates.get(name, 0.0) + times * shift
    return Change(current, factor - 1, gates)


def _shifted(signal: Signal, volts: float) -> Signal:
    if isinstance(signal, Constant):
        return Constant(signal.level + volts)
    if isinstance(signal, Piecewise):
        return Piecewise(signal.times, signal.levels + volts, signal.interpolation)
    return replace(signal, offset=signal.offset + volts)
