"""Inject each fault at each message of a run on the virtual lab, and follow the advice given.

python -m validation.rig_faults [--stride N] [--odd-stride N] [--first N] [--start TEXT] [FAULT ...]

Every message of the last ramp is struck, whatever the stride.
"""

import argparse
import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.rig.faults import FAULTS, STARTS, run_with_fault


def main() -> int:
    """Print the outcomes, and return 1 if any run harmed the chip or the data."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", help=f"some of {', '.join(FAULTS)}")
    parser.add_argument("--stride", type=int, default=1, help="try every so many messages")
    parser.add_argument("--odd-stride", type=int, default=10, help="the same for the odd starts")
    parser.add_argument("--first", type=int, default=0, help="the first message to try")
    parser.add_argument("--start", default="", help="only the starts whose name holds this")
    options = parser.parse_args()
    if unknown := set(options.faults) - set(FAULTS):
        parser.error(f"no fault is named {unknown.pop()}")
    faults = [fault for fault in FAULTS if fault in options.faults or not options.faults]
    logging.disable(logging.WARNING)
    total: Counter[str] = Counter()
    for start in [name for name in STARTS if options.start in name]:
        with tempfile.TemporaryDirectory() as folder:
            clean = run_with_fault(None, 0, Path(folder) / "clean.h5", start)
            count, is_usual = len(clean.messages), not STARTS[start].is_odd
            stride = options.stride if is_usual else options.odd_stride
            last_ramp = range(clean.last_ramp, count) if is_usual else ()
            print(f"Start: {start}. The run has {count} messages. {clean.violations or ''}")
            total["violations"] += bool(clean.violations)
            for number, fault in enumerate(faults):
                # With a stride, each fault gets other messages.
                first = options.first + number * stride // len(faults)
                tally: Counter[str] = Counter()
                for step in sorted({*range(first, count, stride), *last_ramp}):
                    outcome = run_with_fault(fault, step, Path(folder) / f"{fault}{step}.h5", start)
                    tally.update(runs=1, finished=outcome.complete, advised=outcome.advised)
                    tally.update(violations=bool(outcome.violations))
                    if outcome.violations:
                        print(f"    at {step}, {clean.messages[step]}: {outcome.violations}")
                print(f"  {fault}: {_words(tally)}", flush=True)
                total.update(tally)
    print(f"In all: {_words(total)}")
    return int(total["violations"] > 0)


def _words(tally: Counter[str]) -> str:
    return ", ".join(
        f"{tally[key]:d} {key}" for key in ("runs", "finished", "advised", "violations")
    )


if __name__ == "__main__":
    sys.exit(main())
