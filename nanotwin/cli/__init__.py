"""The `nanotwin` command. Each subcommand is a module that is imported only when it is used."""

import atexit
import gc
import glob
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import nanotwin
from nanotwin.cli.output import discard, print_note
from protocols.errors import InputError, NanotwinError
from protocols.stopping import ending_signals

FAILURE, BAD_INPUT, INTERRUPTED = 1, 2, 130

_COMMANDS = {
    "examples": "Write example experiment and device files to a folder.",
    "run": "Measure an experiment on the twin or a rig.",
    "watch": "Serve the live page of a run.",
    "list": "List the runs in a folder.",
    "show": "Analyse stored runs; write a report or a CSV file.",
    "describe": "Show a twin's electrostatics, or a rig's limits.",
    "check": "Test a rig's instruments and wiring.",
    "virtual-lab": "Serve emulated instruments wired to a twin.",
    "import": "Turn files from other lab software into a run record.",
    "compare": "Compare measured data with the twin.",
    "calibrate": "Fit the twin to measured data.",
    "predict": "Predict the currents of a table of voltages with a fitted twin.",
    "tune": "Search for the control voltages that solve a task.",
    "reproduce": "Repeat the studies of the paper.",
    "design": "Propose a network for a frequency and a kind of memory.",
}
_PACKAGES = ("nanotwin", "calibration", "twin", "instruments", "protocols")


def _dispatch(arguments: Sequence[str] | None) -> object:
    from cyclopts import App, CycloptsError, Parameter

    app = App(
        name="nanotwin",
        help="Controller and digital twin for nanoparticle networks.",
        version=lambda: nanotwin.__version__,
        default_parameter=Parameter(negative=()),
        help_format="plaintext",
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    for position, (name, summary) in enumerate(_COMMANDS.items()):
        module = "import_" if name == "import" else name.replace("-", "_")
        app.command(f"nanotwin.cli.{module}:command", name=name, help=summary, sort_key=position)
    try:
        return app(arguments, print_error=False, exit_on_error=False)
    except CycloptsError as error:
        raise InputError(f"{error}\nAdd --help to see what is accepted.") from None


def expand_wildcards(arguments: Sequence[str]) -> list[str]:
    """Replace patterns such as *.csv by the files they match, which Windows shells leave undone."""
    expanded: list[str] = []
    for argument in arguments:
        is_pattern = "*" in argument or "?" in argument
        matches = glob.glob(argument.replace("[", "[[]")) if is_pattern else []  # noqa: PTH207
        expanded += sorted(matches) or [argument]
    return expanded


class _WarningPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_note(f"Warning: {record.getMessage()}")


@contextmanager
def _warnings_printed() -> Iterator[None]:
    printer = _WarningPrinter(logging.WARNING)
    for package in _PACKAGES:
        logging.getLogger(package).addHandler(printer)
    try:
        yield
    finally:
        for package in _PACKAGES:
            logging.getLogger(package).removeHandler(printer)


@contextmanager
def _stops_like_ctrl_c() -> Iterator[None]:
    """Let every signal that would end the process ramp down and save, as Ctrl-C does."""
    known = ending_signals() if threading.current_thread() is threading.main_thread() else []
    # A signal that nohup has set to be ignored stays ignored.
    taken = [each for each in known if signal.getsignal(each) == signal.SIG_DFL]
    for each in taken:
        signal.signal(each, signal.default_int_handler)
    try:
        yield
    finally:
        for each in taken:
            signal.signal(each, signal.SIG_DFL)


def _fail(code: int, message: str, error: BaseException) -> int:
    if os.environ.get("NANOTWIN_DEBUG"):
        raise error
    print_note("\n".join([message, *getattr(error, "__notes__", ())]))
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit code."""
    if arguments is None:
        # Searching the imported libraries for garbage, now and at exit, costs most of a second.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
        arguments = expand_wildcards(sys.argv[1:]) if os.name == "nt" else sys.argv[1:]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _warnings_printed(), _stops_like_ctrl_c():
            code = _dispatch(arguments)
            sys.stdout.flush()
    except NanotwinError as error:
        return _fail(
            BAD_INPUT if isinstance(error, InputError) else FAILURE, f"Error: {error}", error
        )
    except KeyboardInterrupt as error:
        return _fail(INTERRUPTED, "Interrupted.", error)
    except BrokenPipeError:
        # The reader, such as `head`, has left.
        discard(sys.stdout)
        return FAILURE
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(FAILURE, f"Error: {place}{error.strerror or error}.", error)
    except MemoryError as error:
        return _fail(FAILURE, "Error: out of memory; ask for fewer points or samples.", error)
    except Exception as error:
        message = f"Error: nanotwin failed unexpectedly ({type(error).__name__}: {error})."
        return _fail(FAILURE, f"{message} Set NANOTWIN_DEBUG=1 to see where.", error)
    return code if isinstance(code, int) else 0
