"""Find the class of a protocol by its name."""

from protocols.errors import InputError
from protocols.experiment import PROTOCOLS, Experiment


def experiment_class(name: object) -> type[Experiment]:
    """Return the class that a file's `protocol` key names.

    Raises
    ------
    InputError
        If no protocol has that name.
    """
    try:
        return PROTOCOLS.get(name)
    except InputError as error:
        raise InputError(f"protocol: {error}") from None
