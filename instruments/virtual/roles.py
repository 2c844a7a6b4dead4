"""Choose which electrodes of a chip the virtual lab drives and reads."""

from collections.abc import Sequence

from protocols.device import Device
from protocols.electrodes import PAPER_INPUT, PAPER_OUTPUT, READING, Ability, Roles
from protocols.errors import InputError
from protocols.observables import Observable
from protocols.stimulus import Stimulus

_USUAL_INPUTS = (PAPER_INPUT.lower(), "s", "source", "in", "input")
_USUAL_OUTPUTS = (PAPER_OUTPUT.lower(), "d", "drain", "out", "output")


def choose_roles(
    chip: Device, input: str | None, output: str | None, floating: Sequence[str], read: str
) -> Roles:
    """Return the roles, or raise `InputError` if the chip cannot play them.

    An input or output that is not named is one with a usual name, or else the first or last lead.
    """
    if read not in READING:
        raise InputError(f'read: should be "current" or "voltage", not {read!r}')
    capabilities, quantity = chip.capabilities, Observable(read)
    floating = [floating] if isinstance(floating, str) else floating
    # Gates come last, since no current flows through them.
    gates = gates_of(chip)
    names = [name for name in capabilities.names if name not in floating]
    if input is None:
        free = [name for name in names if name != output]
        input = _usual(free, _USUAL_INPUTS, [name for name in free if name not in gates])
    if output is None:
        free = [name for name in reversed(names) if name != input]
        readers = capabilities.able_to(READING[quantity])
        leads = [name for name in free if name in readers and name not in gates]
        output = _usual(free, _USUAL_OUTPUTS, leads)
    roles = capabilities.roles(input, output, floating, quantity)
    chip.check(Stimulus.by_name(roles, {}, (0.0, 1e-3), repeats=1))
    return roles


def gates_of(chip: Device) -> set[str]:
    """Return the electrodes that cannot probe a voltage on a chip where others can."""
    probes = chip.capabilities.able_to(Ability.READ_VOLTAGE)
    return set(chip.capabilities.names) - set(probes) if probes else set()


def _usual(free: Sequence[str], usual: Sequence[str], leads: Sequence[str]) -> str | None:
    named = [name for word in usual for name in free if name.lower() == word]
    return next(iter([*named, *leads, *free]), None)
