"""Serve the page from a process of its own, which reads the record as any other program could.

The run never waits for that process and shares no lock, memory or signal with it. So a slow
browser, a costly analysis or a crash there cannot reach the chip.
"""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

logger = logging.getLogger(__name__)

# In s.
_START_PATIENCE = 20.0


@contextmanager
def live_page(run: Path | str) -> Iterator[str | None]:
    """Serve the page of a record or folder, which need not exist yet, and give its address.

    If the page cannot be started, the address is None and a warning is logged.
    """
    try:
        server = subprocess.Popen(
            [sys.executable, "-P", "-m", "nanotwin.live", os.fspath(Path(run).absolute())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,
        )
    except OSError as error:
        logger.warning("The live page could not be started (%s); the run goes on.", error)
        yield None
        return
    try:
        if not (address := _first_line(server)):
            logger.warning(
                "The live page did not start; `nanotwin watch` tells why. The run goes on."
            )
        yield address or None
    finally:
        # This closes its input, which also happens by itself if this process is killed.
        threading.Thread(target=server.communicate, daemon=True).start()


def _first_line(server: "subprocess.Popen[str]") -> str:
    lines: list[str] = []
    reader = threading.Thread(
        target=lambda: lines.extend(islice(server.stdout or (), 1)), daemon=True
    )
    reader.start()
    reader.join(_START_PATIENCE)
    return "".join(lines).strip()
