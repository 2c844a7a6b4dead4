"""Match the electrodes of imported data to those of a device."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from protocols.device import Capabilities
from protocols.electrodes import PAPER_INPUT, PAPER_OUTPUT, READING, Roles
from protocols.errors import InputError, did_you_mean
from protocols.formats.headings import normalise_heading
from protocols.formats.wording import listed, option
from protocols.importers.names import DRIVES, electrode_meant
from protocols.measurement import Point
from protocols.records import Record
from protocols.stimulus import Stimulus

# The voltage between source and drain is applied to the first, with the second grounded.
_BETWEEN = {"vsd": ("s", "d"), "usd": ("s", "d"), "vds": ("d", "s"), "uds": ("d", "s")}
_LONG_NAMES = {"s": "source", "d": "drain"}


@dataclass(frozen=True)
class Match:
    """The roles on the device, and its name for each electrode of the data that it has."""

    roles: Roles
    names: Mapping[str, str]

    def unnamed(self, device: Capabilities) -> list[str]:
        """Return the device's controls that the data do not name, though they could be set."""
        silent = (name for name in self.roles.controls if name not in self.names.values())
        return [name for name in silent if device.electrode(name).is_movable]


def match_electrodes(
    source: str,
    roles: Roles,
    device: Capabilities,
    *,
    headings: Mapping[str, str],
    unstated: Collection[str],
    grounded: Collection[str],
) -> Match:
    """Return how the electrodes of some data lie on a device.

    Parameters
    ----------
    headings
        For an input or output that got its name by default, the heading of its column.
    unstated, grounded
        Controls that the data say nothing about, and those that are always at 0 V. The device
        need not have either.
    """
    known, names = device.names, dict[str, str]()
    for name in roles.electrodes:
        is_default = name in headings or name in unstated or (name in grounded and name[0] == "U")
        exact = name if name in known else None
        meant = exact if is_default else electrode_meant(name, known)
        if meant is None and name in headings:
            meant = electrode_meant(headings[name], known)
        if meant is not None and name not in unstated:
            names[name] = meant
    _match_input_and_output(roles, device, headings, names)
    for name in roles.electrodes:
        if name not in names and name not in unstated and name not in grounded:
            raise _no_match(source, name, roles, headings, known)
    for meant in names.values():
        if len(rivals := [name for name in names if names[name] == meant]) > 1:
            raise InputError(
                f"{source}: {' and '.join(repr(headings.get(one, one)) for one in rivals)} both "
                f"stand for electrode {meant!r}, which has one role; the electrodes are "
                f"{', '.join(known)}."
            )
    claimed = set(names.values())
    floating = [names[name] for name in roles.floating]
    floating += [one.name for one in device.electrodes if one.is_open and one.name not in claimed]
    driven = None if roles.input is None else names[roles.input]
    return Match(Roles(known, driven, names[roles.output], tuple(floating), roles.read), names)


def _match_input_and_output(
    roles: Roles, device: Capabilities, headings: Mapping[str, str], names: dict[str, str]
) -> None:
    """Add an input and an output that the data do not name, where the device leaves one choice."""

    def free(*wanted: str) -> list[str]:
        found = (electrode_meant(name, device.names) for name in wanted)
        return [name for name in found if name is not None and name not in names.values()]

    heading = normalise_heading(headings.get(roles.input or "", roles.input or ""))
    ends = [free(end, _LONG_NAMES[end]) for end in _BETWEEN.get(heading, ())]
    outputs = ends[1] if ends and all(ends) else []
    if roles.input is not None and roles.input not in names:
        is_generic = heading in map(normalise_heading, DRIVES) and PAPER_INPUT in device.names
        if inputs := (ends[0] if outputs else []) or (free(PAPER_INPUT) if is_generic else []):
            names[roles.input] = inputs[0]
    if roles.output not in names and roles.output in headings:
        readers = [device.electrode(name) for name in device.able_to(READING[roles.read])]
        rest = [one.name for one in readers if one.name not in names.values()]
        outputs = outputs or ([PAPER_OUTPUT] if PAPER_OUTPUT in rest else rest)
        if len(outputs) == 1:
            names[roles.output] = outputs[0]


def _no_match(
    source: str, name: str, roles: Roles, headings: Mapping[str, str], known: tuple[str, ...]
) -> InputError:
    electrodes = f"the device's electrodes are {', '.join(known)}"
    if name == roles.output and name in headings:
        return InputError(
            f"{source} does not say which electrode was read; {electrodes}. Name it in the "
            f"heading, as in 'I_{known[-1]} (pA)', in a title line 'Output electrode: {known[-1]}'"
            f", or import with {option('output', f'{known[-1]}={headings[name]}')}."
        )
    heading = headings.get(name, name)
    key = "drive" if name == roles.input else "output" if name == roles.output else "controls"
    ignore = f", or with {option('ignore', heading)} if it is none" * (key == "controls")
    return InputError(
        f"{source}: {heading!r} is no electrode of the device; {did_you_mean(heading, known)}"
        f"{electrodes}. Rename it, or import with {option(key, f'NAME={heading}')}{ignore}."
    )


def grounded_note(source: str, names: list[str]) -> list[str]:
    """Return the warning, if any, that electrodes which the data do not name count as grounded."""
    return [
        f"{source} does not name {listed(names, 12)}, taken to be at 0 V. A column or a title "
        f"line such as '{names[0]}: 0 V' or 'Floating: {names[0]}' says so, or otherwise."
        for _ in names[:1]
    ]


def on_device(record: Record, device: Capabilities) -> Record:
    """Return an imported record with its stimuli on a device's own electrodes."""
    if not record.points:
        return record
    roles, told = record.points[0].stimulus.roles, record.details.get("electrodes", {})
    if roles.electrodes == device.names and not any(one.is_open for one in device.electrodes):
        return record
    source = str(record.path or "The import")
    moved = {
        name
        for point in record.points
        for name, signal in point.stimulus.signals.items()
        if any(signal.extremes())
    }
    # Records of version 0.1 do not tell their headings.
    headings = told.get("headings", {PAPER_INPUT: PAPER_INPUT, PAPER_OUTPUT: "I"})
    grounded = [name for name in roles.controls if name not in moved]
    unstated = told.get("unstated", ())
    match = match_electrodes(
        source, roles, device, headings=headings, unstated=unstated, grounded=grounded
    )
    unnamed = [] if told.get("others_grounded") else match.unnamed(device)
    details = dict(record.details)
    if unstated and not set(unstated) & set(unnamed):
        details["unknown"] = [name for name in details["unknown"] if name != "controls"]
        details["warnings"] = [one for one in details["warnings"] if "control voltages" not in one]
    details["warnings"] = [*details.get("warnings", ()), *grounded_note(source, unnamed)]
    details["electrodes"] = {"headings": {}, "unstated": unstated, "others_grounded": True}
    experiment = {
        key: _renamed(value, match.names) if isinstance(value, dict | list) else value
        for key, value in record.experiment.items()
    } | {"input": match.roles.input, "output": match.roles.output}
    points = tuple(_moved(point, match) for point in record.points)
    return replace(record, experiment=experiment, details=details, points=points)


def _moved(point: Point, match: Match) -> Point:
    old = point.stimulus
    signals = {match.names[name]: one for name, one in old.signals.items() if name in match.names}
    voltages = Stimulus.by_name(match.roles, signals, (0.0, 1.0)).voltages
    return replace(point, stimulus=old.replace(voltages=voltages, roles=match.roles))


def _renamed(value: object, names: Mapping[str, str]) -> object:
    """Return the JSON values of an experiment's key with the device's names of electrodes."""
    if isinstance(value, dict):
        return {names.get(key, key): _renamed(entry, names) for key, entry in value.items()}
    if isinstance(value, list):
        return [_renamed(entry, names) for entry in value]
    return names.get(value, value) if isinstance(value, str) else value
