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
    input: str | None = None,
    output: str | None = None,
    floating: tuple[str, ...] = (),
    read: Literal["current", "voltage"] = "current",
    rack: Literal["scope", "source-meter", "lock-in"] = "scope",
    model: str | None = None,
    add: tuple[str, ...] = (),
    controls: Literal["gs200", "qdac2", "none"] | None = None,
    thermometer: Literal["372", "336", "none"] | None = None,
    stray_capacitance: str | None = None,
    amplifier_bandwidth: str | None = None,
    input_resistance: bool = False,
    drift: str | None = None,
    jump: tuple[str, ...] = (),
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
    input
        The electrode that is driven; by default U0, S, or the first lead.
    output
        The electrode that is read; by default U7, D, or the last lead.
    floating
        An electrode to leave unconnected. May be repeated.
    read
        What is read at the output, which floats for a voltage.
    rack
        Generator, amplifier, scope and multimeter; one source meter; or a lock-in.
    model
        2450 (the default) or 2400 for a source meter; SR860 (the default) or SR830 for a lock-in.
    add
        For a lock-in: an amplifier with a multimeter, or a generator that drives the chip.
        May be repeated.
    controls
        A Yokogawa GS200 for each other electrode, QDAC-II channels, or none, which grounds them.
        By default GS200, but none beside a source meter.
    thermometer
        The Lake Shore model. By default 372, but none beside a source meter.
    stray_capacitance
        From the input line to the output line, such as "1 pF".
    amplifier_bandwidth
        In place of the amplifier's own, such as "1.1 kHz".
    input_resistance
        Let a static current lift the output through the amplifier's input resistance.
    drift
        How the chip changes from each point to the next: a current, a share, or a shift of an
        electrode's voltage, such as "0.1 pA", "0.5 %" or "U1=0.1 mV".
    jump
        AFTER:SIZE, such as "40:5 pA": a lasting change after so many points. May be repeated.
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
        _chip(twin, resistor),
        input=input,
        output=output,
        floating=floating,
        read=read,
        rack=rack,
        model=model,
        extras=add,
        controls=controls,
        thermometer=thermometer,
        stray_capacitance=stray_capacitance,
        amplifier_bandwidth=amplifier_bandwidth,
        input_resistance=input_resistance,
        drift=drift,
        jumps=_jumps(jump),
        log_file=log,
        # Nobody can ask a command for its history, and --log keeps every voltage.
        history=1,
    )
    for text in fault:
        _inject(lab, text)
    with _interruptible(), suppress(KeyboardInterrupt), lab:
        print_table(("instrument", "resource"), lab.resources.items())
        lab.write_rig(write_rig)
        print_note(f"{lab.roles.input} is the input, and the {read} of {lab.roles.output} is read.")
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
    from nanotwin.served_twin import ServedTwin
    from twin.device import Twin

    device = load_device(twin)
    if not isinstance(device, Twin):
        raise InputError(f'{twin}: --twin takes a file with kind = "twin".')
    return ServedTwin(device.description)


def _jumps(texts: tuple[str, ...]) -> dict[int, str]:
    jumps = {}
    for text in texts:
        point, _, size = text.partition(":")
        if not point.strip().isdecimal() or int(point) in jumps:
            raise InputError(
                f'--jump {text!r}: write a count of points and a size, like "40:5 pA", '
                "and give each count once."
            )
        jumps[int(point)] = size
    return jumps


def _inject(lab: "VirtualLab", text: str) -> None:
    kind, _, rest = text.partition(":")
    after, _, instrument = rest.partition(":")
    if after and not after.isdecimal():
        raise InputError(f"--fault {text!r}: write a kind and a count of messages, like drop:200.")
    lab.inject(kind, after=int(after or 0), instrument=instrument or None)
