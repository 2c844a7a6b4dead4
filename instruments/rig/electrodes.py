"""Move the electrodes' voltages, never faster than their slew rates."""

import heapq
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from operator import methodcaller
from typing import Any

from instruments.drivers import Generator, Output, Pace, ReplyError, SineWave
from instruments.drivers.bridge import BridgedSource
from instruments.rig.link import Link, LinkError, Pause, warn
from instruments.rig.outputs import ChannelOutput, same_shape
from instruments.rig.settings import RigSettings
from protocols.errors import DeviceError
from protocols.units import format_quantity

Ramp = Iterator[float]
"""Does its work as it is iterated, and yields the seconds to wait before each step."""

# A ramp takes at least one step in this time, in s.
_STEP_TIME = 0.02
_NEGLIGIBLE = 1e-12
# One step of a 20-bit converter over +-10 V.
_AS_GOOD_AS_ZERO = 2e-5
# After so many time constants, a source's filter has settled to 6 parts in a million.
_SETTLING_LAGS = 12


def steps_between(
    start: Output, level: float, swing: float, largest: float
) -> Iterator[tuple[Output, float]]:
    """Yield the states on the way, each one setting away from the last, with the step's size.

    Level and swing move in proportion, and the swing is the smaller one whenever the level moves,
    so that no state reaches further than the start or the end does.
    """
    count = math.ceil(max(abs(level - start.level), abs(swing - start.swing)) / largest - 1e-9)
    order = ("swing", "level") if swing < start.swing else ("level", "swing")
    end, state = {"level": level, "swing": swing}, start
    for remaining in reversed(range(max(count, 1))):
        for name in order:
            value = end[name] + (getattr(start, name) - end[name]) * remaining / max(count, 1)
            if (size := abs(value - getattr(state, name))) > _NEGLIGIBLE:
                state = replace(state, **{name: value})
                yield state, size


class DrivenElectrode:
    """One electrode with a source. Voltages are in V at the instrument, before the divider.

    Attributes
    ----------
    target
        What it was last sent to.
    settled_at
        When its source's filter will have followed the last step, on `time.perf_counter`.
    """

    def __init__(self, name: str, rig: RigSettings, link: Link[Any]) -> None:
        wire, table = rig.driven[name], rig.source_of(name)
        self.name = name
        self.link = link
        self.target = ChannelOutput()
        self.settled_at = -math.inf
        self._channel = wire.channel
        self._divider = wire.divider
        self._driver_class = table.driver_class
        self._keep_on = getattr(table, "keep_on", False)
        self._reach = rig.reach(name) * wire.divider
        self._allowed_slew_rate = rig.limits.slew_rate_of(name) * wire.divider
        self._allowed_step = rig.limits.step * wire.divider
        self._pace: Pace | None = None
        self._playing: ChannelOutput | None = None
        self._last_reading: Output | None = None

    def read(self) -> Output:
        """Return the state that the instrument reports now."""
        return self.link.call(self._read)

    def held(self) -> Output:
        """Return the last state read, or a new one if it has been changed since."""
        return self._last_reading or self.read()

    def at_chip(self) -> Output:
        """Return the last state read, in V at the chip."""
        found = self.held()
        return Output(found.enabled, found.level / self._divider, found.swing / self._divider)

    def live_warning(self) -> str | None:
        """Return a sentence if the electrode is not at zero."""
        if not _is_live(self.read()):
            return None
        found = self.at_chip()
        wave = f" with a wave of +-{format_quantity(found.swing, 'V')}" if found.swing else ""
        beyond = (abs(found.level) + found.swing) * self._divider > self._reach
        return (
            f"{self.name} was found live at {format_quantity(found.level, 'V')}{wave}"
            f"{', beyond its limit' if beyond else ''}, on {self.link}."
        )

    def halt(self) -> None:
        """Stop any ramp that the source is running by itself."""
        self._change(lambda source: source.halt(self._channel))

    def prepare(self) -> None:
        """Set the range and switch on; only after `to_zero`."""
        # Dividing by the divider and multiplying again must not lift it over the source's range.
        reach = min(self._reach, self._driver_class.max_voltage)
        self._change(lambda source: source.prepare(self._channel, reach))

    def pace_warning(self) -> str | None:
        """Return a sentence if the source's own slew rate, and not the limit, sets the pace."""
        if self._slew_rate >= self._allowed_slew_rate:
            return None
        return (
            f"{self.link} is set to a slew rate of {format_quantity(self._slew_rate, 'V/s')}, so "
            f"{self.name} ramps more slowly than [limits] allows, and than any estimate says."
        )

    def to_zero(self) -> Ramp:
        """Ramp to 0 V from whatever is found, and confirm it."""
        self.target = ChannelOutput()
        self.halt()
        found = self.read()
        if found.enabled:
            yield from self._stop_wave()
            yield from self._glide(0.0, 0.0)
        elif found.level:
            # So that whoever switches it on next does not get the old level.
            self._change(lambda source: source.set_level(self._channel, 0.0))
        found = self.read()
        if _is_live(found):
            raise DeviceError(f"{self.link} still gives {found.level:g} V.")

    def shut_down(self) -> Ramp:
        """Ramp to 0 V and leave the channel."""
        yield from self.to_zero()
        if not self._keep_on:
            self._change(lambda source: source.release(self._channel))

    def shut_down_at_any_cost(self) -> Ramp:
        """Like `shut_down`; but a lab's own code is ramped down even if half of it fails."""
        try:
            yield from self.shut_down()
            return
        except DeviceError:
            if not issubclass(self._driver_class, BridgedSource):
                raise
        start = Output(True, self.link.call(lambda source: source.presumed_level))
        for following, size in steps_between(start, 0.0, 0.0, self._step):
            yield size / self._slew_rate
            self._require_safe(start, following)
            self._change(methodcaller("step_back", following.level))
        try:
            yield from self.shut_down()
        except DeviceError as error:
            if not start.level:
                raise
            raise DeviceError(f"it was ramped to 0 V, but does not confirm it. {error}") from error

    def go_to(self, setting: ChannelOutput) -> Ramp:
        """Ramp to a setting from whatever is found."""
        if not abs(setting.level) + setting.swing <= self._reach * (1 + 1e-12):
            raise DeviceError(f"{self.name} was about to exceed its limit; the step was not sent.")
        playing, wave, self.target = self._playing, setting.wave, setting
        if playing is not None and same_shape(playing.wave, wave):
            if _is_faster(setting, playing):
                # The old amplitude at the new frequency could be steeper than either sine.
                yield from self._glide(setting.level, setting.swing)
            # Always, since a failed point or a hand on the panel may have changed the timing.
            self._change(lambda generator: generator.retime(self._channel, wave))
        else:
            yield from self._stop_wave()
            if wave is not None:
                yield from self._glide(self._seed_level(setting), 0.0)
                self._change(lambda generator: generator.start(self._channel, wave))
        self._playing = setting if wave is not None else None
        yield from self._glide(setting.level, setting.swing)

    @property
    def _own_pace(self) -> Pace:
        if self._pace is None:
            self._pace = self.link.call(lambda source: source.pace(self._channel))
        return self._pace

    @property
    def _slew_rate(self) -> float:
        return min(self._allowed_slew_rate, self._own_pace.slew_rate)

    @property
    def _step(self) -> float:
        return min(self._slew_rate * _STEP_TIME, self._allowed_step)

    def _change(self, operation: Callable[[Any], None]) -> None:
        self._last_reading = None
        self.link.call(operation)

    def _read(self, source: Any) -> Output:
        # A garbled digit still looks like a number, so a reading counts once it is repeated.
        found = source.output(self._channel)
        if found != self._last_reading and found != (again := source.output(self._channel)):
            raise ReplyError(f"two readings differ: {found} and {again}")
        if not math.isfinite(found.level + found.swing):
            raise ReplyError(f"it reads {found}")
        self._last_reading = found
        return found

    def _seed_level(self, setting: ChannelOutput) -> float:
        """Return the level at which the smallest copy of a wave has the same resting level."""
        share = min(self._driver_class.min_swing / setting.swing, 1.0)
        return setting.rest + share * (setting.level - setting.rest)

    def _stop_wave(self) -> Ramp:
        if not issubclass(self._driver_class, Generator) or not (found := self.read()).swing:
            self._playing = None
            return
        level = found.level if self._playing is None else self._seed_level(self._playing)
        yield from self._glide(level, self._driver_class.min_swing)
        self._playing = None
        self._change(lambda generator: generator.stop(self._channel))

    def _glide(self, level: float, swing: float) -> Ramp:
        # A failed step is never just sent again: the ramp restarts from a fresh reading.
        failures, stalls, nearest = 0, 0, math.inf
        while True:
            state = self.read()
            if not state.enabled or bool(state.swing) != bool(swing):
                raise DeviceError(
                    f"The output of {self.link} was switched off or changed by something else."
                )
            # Only a reading shows progress: a small step that is ignored still reads back as done.
            distance = max(abs(level - state.level), abs(swing - state.swing))
            stalls = 0 if distance < nearest - self._step / 2 else stalls + 1
            nearest = min(nearest, distance)
            if stalls > self.link.retries:
                raise DeviceError(f"{self.link} does not follow its ramp.")
            try:
                for following, size in steps_between(state, level, swing, self._step):
                    yield size / self._slew_rate
                    self._take_step(state, following)
                    state, failures = following, 0
                return
            except LinkError as error:
                failures += 1
                if failures > self.link.retries:
                    raise
                warn(f"{error} Trying again.")

    def _require_safe(self, state: Output, following: Output) -> None:
        # If a lab's `get` has the wrong unit, the way down from its reading is a jump up to it.
        is_beyond = abs(following.level) > self._reach * (1 + 1e-9)
        if is_beyond and issubclass(self._driver_class, BridgedSource):
            raise DeviceError(
                f"{self.link} reads {state.level:g} V, beyond the limit of {self.name}. A wrong "
                "unit would look the same, so nothing was sent. Check the unit, or bring it "
                "within the limit by hand."
            )

    def _take_step(self, state: Output, following: Output) -> None:
        self._require_safe(state, following)
        self._last_reading = None
        if following.swing != state.swing:
            self.link.once(lambda generator: generator.set_swing(self._channel, following.swing))
        else:
            self.link.once(lambda source: source.set_level(self._channel, following.level))
        self.settled_at = time.perf_counter() + _SETTLING_LAGS * self._own_pace.lag


def _is_faster(new: ChannelOutput, old: ChannelOutput) -> bool:
    if isinstance(new.wave, SineWave) and isinstance(old.wave, SineWave):
        return new.wave.frequency > old.wave.frequency and new.swing < old.swing
    return False


def _is_live(output: Output) -> bool:
    return output.enabled and (output.swing > 0 or abs(output.level) > _AS_GOOD_AS_ZERO)


def run_together(ramps: list[Ramp], pause: Pause) -> None:
    """Interleave ramps, each at its own pace; they start in the order given."""
    waiting = [(-math.inf, index) for index in range(len(ramps))]
    while waiting:
        due, index = heapq.heappop(waiting)
        pause(max(due - time.perf_counter(), 0.0))
        if (wait := next(ramps[index], None)) is not None:
            heapq.heappush(waiting, (time.perf_counter() + wait, index))


def move(
    electrodes: Mapping[str, DrivenElectrode],
    settings: Mapping[str, ChannelOutput],
    pause: Pause,
    *,
    inwards_first: bool,
) -> None:
    """Ramp all electrodes to their settings.

    With `inwards_first`, none moves away from 0 V until all that move towards it are there. Then
    no two differ by more on the way than they may before or after it, whichever is the faster.
    """
    if inwards_first:
        inward = [
            electrodes[name].go_to(new if new.lies_within(old) else ChannelOutput())
            for name, new in settings.items()
            if not (old := electrodes[name].target).lies_within(new)
        ]
        run_together(inward, pause)
    run_together([electrodes[name].go_to(setting) for name, setting in settings.items()], pause)


def shut_down(electrodes: Mapping[str, DrivenElectrode], pause: Pause) -> dict[str, str]:
    """Ramp every electrode to zero, whatever fails; return the reason for each that did."""
    failures = dict.fromkeys(electrodes, "its source has not answered.")
    silent: dict[Link[Any], str] = {}
    tried: set[Link[Any]] = set()

    def guarded(name: str, *, is_hurried: bool) -> Ramp:
        link = electrodes[name].link
        if is_hurried and link.failures:
            return
        try:
            # One silent instrument must not cost all its retries again for each of its channels.
            if link in tried and link.failures and link not in silent:
                try:
                    link.once(lambda source: None)
                except LinkError as error:
                    silent[link] = str(error)
            if link in silent:
                raise DeviceError(silent[link])
            electrode = electrodes[name]
            yield from electrode.shut_down() if is_hurried else electrode.shut_down_at_any_cost()
            del failures[name]
        except Exception as error:
            failures[name] = str(error)
            tried.update([] if is_hurried else [link])

    # Those that answer promptly go first, so that no other's timeouts can delay them.
    with ExitStack() as hurry:
        for link in {electrode.link for electrode in electrodes.values()}:
            hurry.enter_context(link.hurried())
        run_together([guarded(name, is_hurried=True) for name in failures], pause)
    # An instrument that has never answered is not worth a wait that nothing can interrupt.
    known = [name for name in failures if electrodes[name].link.identity]
    run_together([guarded(name, is_hurried=False) for name in known], pause)
    return failures
