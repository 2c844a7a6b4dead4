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
        Those whose state could be read.
    live, faults
        A sentence on each electrode that was not at zero, and on each instrument that failed.
    """

    def __init__(self, rig: RigSettings, pause: Callable[[float], None]) -> None:
        self._rig = rig
        self._pause = pause
        self.links: dict[str, Link[Any]] = {
            name: Link(name, rig, pause) for name in rig.instruments()
        }
        self.electrodes: dict[str, Electrode] = {}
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
            wired = sorted(key for key, wire in self._rig.wiring.items() if wire.source == name)
            try:
                link.connect()
            except DeviceError as error:
                unknown = f" {', '.join(wired)} may still be live." if wired else ""
                self.faults[name] = f"{error}{unknown}"
                continue
            for electrode in wired:
                self._survey(Electrode(electrode, self._rig, link))

    def _survey(self, electrode: Electrode) -> None:
        try:
            warning = electrode.live_warning()
        except DeviceError as error:
            earlier = self.faults.get(electrode.link.name, str(error))
            self.faults[electrode.link.name] = f"{earlier} {electrode.name} may still be live."
            return
        self.electrodes[electrode.name] = electrode
        if warning is not None:
            self.live.append(warning)
