"""The instruments of a rig while they are locked and connected."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from instruments.rig.electrodes import Electrode
from instruments.rig.link import Link
from instruments.rig.lock import sole_user
from instruments.rig.settings import RigSettings
from protocols.errors import DeviceError


class Rack:
    """Links and electrodes. Connecting changes no output.

    Attributes
    ----------
    electrodes
        All but those whose state could not be read on connecting.
    live, faults
        A sentence on each electrode that was not at zero, and on each instrument that failed.
    """

    def __init__(self, rig: RigSettings, pause: Callable[[float], None]) -> None:
        self._rig = rig
        self.links: dict[str, Link[Any]] = {
            name: Link(name, rig, pause) for name in rig.instruments()
        }
        # Complete from the start, so that an interrupt while connecting leaves none of them out.
        self.electrodes = {
            name: Electrode(name, rig, self.links[wire.source])
            for name, wire in sorted(rig.wiring.items())
        }
        self.live: list[str] = []
        self.faults: dict[str, str] = {}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out, and close every link afterwards."""
        with sole_user(self._rig.instruments()):
            try:
                yield
            finally:
                for link in self.links.values():
                    link.close()

    def connect(self) -> None:
        """Identify every instrument and read every electrode, going on past those that fail."""
        for name, link in self.links.items():
            wired = [key for key, electrode in self.electrodes.items() if electrode.link is link]
            try:
                link.connect()
            except DeviceError as error:
                self._give_up(name, wired, error)
                continue
            for electrode in wired:
                try:
                    warning = self.electrodes[electrode].live_warning()
                except DeviceError as error:
                    self._give_up(name, [electrode], error)
                else:
                    self.live += [warning] if warning else []

    def _give_up(self, instrument: str, electrodes: list[str], error: DeviceError) -> None:
        unknown = f" {', '.join(electrodes)} may still be live." if electrodes else ""
        self.faults[instrument] = self.faults.get(instrument, str(error)) + unknown
        for name in electrodes:
            del self.electrodes[name]
