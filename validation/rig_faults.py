"""Inject each fault at each message of a run on the virtual lab.

python -m validation.rig_faults [--stride N] [--first N] [FAULT ...]
"""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

from instruments.virtual import Fault
from tests.rig.faults import run_with_fault


def main() -> int:
    """Print the outcomes for each fault, and return 1 if any run harmed the chip or the data."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", type=Fault, default=list(Fault))
    parser.add_argument("--stride", type=int, default=1, help="try every so many messages")
    parser.add_argument("--first", type=int, default=0, help="the first message to try")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    harmed = 0
    with tempfile.TemporaryDirectory() as folder:
        messages = run_with_fault(None, 0, Path(folder) / "clean.h5").messages
        print(f"The run has {len(messages)} messages.")
        for fault in options.faults:
            steps, finished, before = range(options.first, len(messages), options.stride), 0, harmed
            for step in steps:
                outcome = run_with_fault(fault, step, Path(folder) / f"{fault}-{step}.h5")
                finished += outcome.complete
                if outcome.violations:
                    harmed += 1
                    print(f"  {fault} at {step}, {messages[step]}: {outcome.violations}")
            print(f"{fault}: {len(steps)} runs, {finished} finished, {harmed - before} violations")
    return int(harmed > 0)


if __name__ == "__main__":
    sys.exit(main())
