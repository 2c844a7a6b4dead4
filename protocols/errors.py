"""The errors that users are meant to read."""


class NanotwinError(Exception):
    """A failure whose message is complete without a traceback."""


class InputError(NanotwinError, ValueError):
    """A file, option or argument is wrong; the command line exits with 2."""


class LimitError(InputError):
    """A device refuses a stimulus, and nothing was sent."""


class DeviceError(NanotwinError):
    """A device failed while it was in use; the command line exits with 1."""
