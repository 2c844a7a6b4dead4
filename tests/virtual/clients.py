"""Raw PyVISA clients and a rig, both on a virtual lab that the test serves itself."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyvisa

from instruments.rig import Rig, RigSettings
from instruments.virtual import Resistor, VirtualLab
from twin.device import Twin

RESISTANCE = 1e8


class Desk:
    """Opens sessions as a physicist's script would, and closes them at the end."""

    def __init__(self, lab):
        self.lab = lab
        self.sessions = []

    def open(self, name, timeout=20_000):
        ending = "\r\n" if name in ("amplifier", "thermometer") else "\n"
        session = pyvisa.ResourceManager("@py").open_resource(
            self.lab.resources[name],
            read_termination=ending,
            write_termination=ending,
            timeout=timeout,
        )
        self.sessions.append(session)
        return session


@contextmanager
def open_desk(chip=None, **options):
    with VirtualLab(chip or Resistor(RESISTANCE), **options) as lab:
        desk = Desk(lab)
        try:
            yield desk
        finally:
            for session in desk.sessions:
                session.close()


def error_code(session):
    return int(session.query("SYST:ERR?").split(",")[0])


def read_words(scope, channel):
    """Return the times, volts and codes of a channel, decoded as the manual says."""
    scope.write(f":WAV:SOUR CHAN{channel};FORM WORD;BYT MSBF;UNS 1")
    _, _, points, _, dx, x0, x_ref, dy, y0, y_ref = scope.query_ascii_values(":WAV:PRE?")
    codes = scope.query_binary_values(":WAV:DATA?", "H", is_big_endian=True, container=np.array)
    assert len(codes) == points
    return (np.arange(points) - x_ref) * dx + x0, (codes - y_ref) * dy + y0, codes


def rig_on(lab):
    return Rig(RigSettings.from_file_values(lab.rig_values(), Path("virtual.toml")))


def small_twin(memory="fresh", **keys):
    return Twin(memory=memory, workers=1, network={"lattice": 3}, **{"temperature": 4.2, **keys})
