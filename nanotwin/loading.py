"""Read experiment and device files."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from protocols.device import Device
from protocols.errors import InputError
from protocols.experiment import Experiment

_MAX_BYTES = 16 * 2**20
_TOML_HINTS = (
    'Put text and quantities in straight quotes, like amplitude = "39 mV"; '
    "write a Windows path in 'single quotes'; give each key once."
)


def read_toml(path: Path | str) -> dict[str, Any]:
    """Return the values in a TOML file, saved as UTF-8, UTF-16 or Windows-1252."""
    from protocols.formats import decode_text

    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(
            f"{path} does not exist; check the name and the folder. "
            "`nanotwin examples` writes files to start from."
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); give a TOML file.") from None
    if content.startswith(b"\x89HDF"):
        raise InputError(f"{path} is a run record, not a TOML file; `nanotwin show` reads it.")
    if len(content) > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES >> 20} MB; give a TOML file of settings.")
    text = decode_text(content, str(path))
    try:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        # Text pasted from a web page or a mail often has no-break spaces, which nobody can see.
        return tomllib.loads(text.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_TOML_HINTS}") from None


def load_experiment(path: Path | str) -> Experiment:
    """Return the experiment that a TOML file describes."""
    from protocols.catalog import experiment_class

    values = read_toml(path)
    protocol = values.get("protocol")
    if protocol is None and "kind" in values:
        raise InputError(
            f"{path}: protocol: is missing. This looks like a device file; give it with --device."
        )
    if not isinstance(protocol, str):
        raise InputError(f'{path}: protocol: is missing or not text; add protocol = "sine".')
    try:
        chosen = experiment_class(protocol)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return chosen.from_file_values(values, Path(path))


def as_experiment(experiment: Experiment | Path | str) -> Experiment:
    """Return an experiment as it is, or the one in a TOML file."""
    if isinstance(experiment, Path | str):
        return load_experiment(experiment)
    if not isinstance(experiment, Experiment):
        raise InputError(f"The experiment is a protocol or a file's path, not {experiment!r:.60}.")
    return experiment


def load_device(path: Path | str | None = None, workers: int | None = None) -> Device:
    """Return the twin or rig that a TOML file describes, unconnected; by default the 9 x 9 twin.

    `workers` is the number of threads of a twin; None uses all cores.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers is 1 or more, not {workers}; leave it out to use all cores.")
    values = {"kind": "twin"} if path is None else read_toml(path)
    source, kind = Path(path or "the default twin"), values.get("kind")
    if kind == "rig":
        from instruments.rig import Rig, RigSettings

        return Rig(RigSettings.from_file_values(values, source))
    if kind == "twin":
        return _build_twin(values, source, workers)
    if kind is None and "protocol" in values:
        raise InputError(f"{path}: kind: is missing. This is an experiment; give a device file.")
    fault = "is missing" if kind is None else f"{kind!r} is not known"
    raise InputError(f'{path}: kind: {fault}; start the file with kind = "twin" or kind = "rig".')


def _build_twin(values: dict[str, Any], source: Path, workers: int | None) -> Device:
    from twin.device import Twin
    from twin.settings import TwinSettings

    description = TwinSettings.from_file_values(values, source)
    try:
        return Twin(description, workers=workers)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
