"""The errors that users are meant to read."""

from collections.abc import Iterable


class NanotwinError(Exception):
    """A failure whose message is complete without a traceback."""


class InputError(NanotwinError, ValueError):
    """A file, option or argument is wrong; the command line exits with 2."""


class LimitError(InputError):
    """A device refuses a stimulus, and nothing was sent."""


class DeviceError(NanotwinError):
    """A device failed while it was in use; the command line exits with 1."""


class InterruptedAtZero(KeyboardInterrupt):
    """A Ctrl-C that a device held back until it had confirmed every electrode at 0 V."""


def did_you_mean(word: object, known: Iterable[str]) -> str:
    """Return words such as "did you mean 'sine'? " for a misspelt name; none if nothing is near."""
    from difflib import get_close_matches

    spellings = {name.lower(): name for name in known}
    close = get_close_matches(str(word).lower(), spellings, n=1)
    return f"did you mean {spellings[close[0]]!r}? " if close else ""
