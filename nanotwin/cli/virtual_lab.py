"""The `virtual-lab` command."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from nanotwin.cli.check import parse_resistor
from nanotwin.cli.output import print_note, print_table
from protocols.errors import InputError
from protocols.units import format_quantity

if TYPE_CHECKING:
    from instruments.virtual import VirtualLab
    from protocols.device import Device


def command(
    *,
    write_rig: Path,
    twin: Path | None = None,
    resistor: str | None = None,
    controls: Literal["gs200", "qdac2"] = "gs200",
    thermometer: Literal["372", "336"] = "372",
    log: Path | None = None,
    fault: tuple[str, ...] = (),
) -> None:
    """Serve emulated instruments on free loopback ports, until interrupted.

    Parameters
    ----------
    write_rig
        The rig file to create once the instruments are ready.
    twin
        The twin file of the chip; by default the 9 x 9 network.
    resistor
        A resistance such as "100 MOhm", to take the chip's place.
    controls
        Six Yokogawa GS200, or one QDAC-II.
    thermometer
        The Lake Shore model.
    log
        A CSV file to create, which gets every voltage that reaches the chip.
    fault
        KIND[:AFTER[:INSTRUMENT]], such as drop:200 or timeout:5:scope: a fault that strikes once,
        after so many messages. Kinds: timeout, late_reply, drop, garble, reject, overload,
        no_trigger, dead. May be repeated.
    """
    from instruments.virtual import VirtualLab
    from nanotwin.report import require_new

    files = [path for path in (write_rig, log) if path is not None]
    if len({path.resolve() for path in files}) < len(files):
        raise InputError("--write-rig and --log name the same file; give each its own.")
    for path in files:
        require_new(path)
        path.parent.mkdir(parents=True, exist_ok=True)
    lab = VirtualLab(
        _chip(twin, resistor), controls=controls, thermometer=thermometer, log_file=log
    )
    for text in fault:
        _inject(lab, text)
    with _interruptible(), suppress(KeyboardInterrupt), lab:
        print_table(("instrument", "resource"), lab.resources.items())
        lab.write_rig(write_rig)
        print_note(f"Wrote {write_rig}. Serving until Ctrl-C.")
        while True:
            time.sleep(0.2)
    print_note(f"Stopped. The chip saw at most {format_quantity(lab.peak_voltage(), 'V')}.")


@contextmanager
def _interruptible() -> Iterator[None]:
    """Obey SIGINT even as a background job of a script, which starts with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _chip(twin: Path | None, resistor: str | None) -> "Device":
    from instruments.virtual import Resistor

    if resistor is not None:
        if twin is not None:
            raise InputError("The chip is either --twin or --resistor; give only one of them.")
        return Resistor(parse_resistor(resistor))

    from nanotwin.loading import load_device
    from twin.device import Twin

    device = load_device(twin)
    if not isinstance(device, Twin):
        raise InputError(f'{twin}: --twin takes a file with kind = "twin".')
    return Twin(device.description.replace(memory="carried"))


def _inject(lab: "VirtualLab", text: str) -> None:
    kind, _, rest = text.partition(":")
    after, _, instrument = rest.partition(":")
    if after and not after.isdecimal():
        raise InputError(f"--fault {text!r}: write a kind and a count of messages, like drop:200.")
    lab.inject(kind, after=int(after or 0), instrument=instrument or None)
