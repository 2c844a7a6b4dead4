"""The process that `live_page` starts: it serves until its standard input is closed."""

import os
import sys
from pathlib import Path

from nanotwin.live.server import LivePage

if hasattr(os, "nice"):
    os.nice(15)
with LivePage(Path(sys.argv[1])) as page:
    print(page.address, flush=True)
    sys.stdin.read()
    page.deliver_last_state()
