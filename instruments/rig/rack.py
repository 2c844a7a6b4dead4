"""The instruments of a rig while they are locked and connected."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from instruments.rig.amplifier import ConnectedAmplifier
from instruments.rig.electrodes import DrivenElectrode
from instruments.rig.link import Link, LinkError, Pause
from instruments.rig.lock import Locks, RigInUseError
from instruments.rig.settings import RigSettings
from instruments.rig.wiring import AMPLIFIER
from protocols.errors import DeviceError

WAY_TO_ZERO = "run `nanotwin check RIG --zero`, or call `nanotwin.check(rig, zero=True)`"
"""Completes a sentence of advice on electrodes that may be live."""


class Rack:
    """Links and electrodes. Connecting changes no output.

    Attributes
    ----------
    links
        The link to each instrument, by the name of its table.
    pause
        Waits for so many seconds, and lets Ctrl-C through.
    electrodes
        All that have a source, but those whose state could not be read on connecting.
    live, faults
        A sentence on each electrode that was not at zero, and on each instrument that failed.
    """

    def __init__(self, rig: RigSettings, pause: Pause) -> None:
        rig.load_drivers()
        self._rig = rig
        self._locks = Locks()
        self.pause = pause
        self.links: dict[str, Link[Any]] = {
            name: Link(name, rig, pause, self._locks) for name in rig.instruments()
        }
        # Complete from the start, so that an interrupt while connecting leaves none of them out.
        self.electrodes = {
            name: DrivenElectrode(name, rig, self.links[str(wire.source)])
            for name, wire in rig.driven.items()
        }
        self._amplifier: ConnectedAmplifier | None = None
        if rig.amplifier is not None:
            link = self.links.get(AMPLIFIER)
            self._amplifier = ConnectedAmplifier(rig, rig.amplifier, link, pause)
        self.live: list[str] = []
        self.faults: dict[str, str] = {}

    @property
    def amplifier(self) -> ConnectedAmplifier:
        """The current amplifier, for a read-out that uses one."""
        if self._amplifier is None:
            raise DeviceError("The rig file has no [amplifier].")
        return self._amplifier

    @property
    def unread(self) -> list[str]:
        """The electrodes whose voltage is unknown, since their source has failed."""
        return [name for name in self._rig.driven if name not in self.electrodes]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out, and close every link afterwards."""
        try:
            for name, table in self._rig.instruments().items():
                if table.address is not None:
                    self._locks.take(table.address, str(self.links[name]))
            yield
        finally:
            for link in self.links.values():
                link.close()
            self._locks.release()

    def connect(self, names: Iterable[str] | None = None, *, may_halt: bool = False) -> None:
        """Identify instruments, by default all, and read their electrodes; go on past a fault.

        With `may_halt`, a source that is found ramping by itself is stopped where it is.
        """
        for name in self.links if names is None else names:
            link = self.links[name]
            wired = [key for key, electrode in self.electrodes.items() if electrode.link is link]
            try:
                link.connect()
            except RigInUseError:
                # Ramping anything down would upset the run that holds it.
                self.electrodes.clear()
                self.live.clear()
                raise
            except DeviceError as error:
                self._give_up(name, wired, error)
                continue
            for electrode in wired:
                try:
                    self._first_reading(self.electrodes[electrode], may_halt)
                except DeviceError as error:
                    self._give_up(name, [electrode], error)

    def configure_amplifier(self) -> None:
        """Set the amplifier, if there is one, which takes any bias off the output electrode."""
        if self._amplifier is not None:
            self._amplifier.configure()

    def _first_reading(self, electrode: DrivenElectrode, may_halt: bool) -> None:
        try:
            warning = electrode.live_warning()
        except LinkError:
            # No two readings of a moving output agree.
            if not may_halt:
                raise
            electrode.halt()
            warning = electrode.live_warning()
        self.live += [warning] if warning else []

    def _give_up(self, instrument: str, electrodes: list[str], error: DeviceError) -> None:
        unknown = f" {', '.join(electrodes)} may still be live." if electrodes else ""
        self.faults[instrument] = self.faults.get(instrument, str(error)) + unknown
        for name in electrodes:
            del self.electrodes[name]
