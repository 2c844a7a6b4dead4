"""Walk the tutorial's week on the virtual lab, command by command, and redraw its pictures.

python -m validation.tutorial FOLDER
"""

import re
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack, chdir
from pathlib import Path

import nanotwin
from nanotwin.cli import main
from protocols.plots.style import contact_sheet

PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"
PICTURES = {
    "leads": ("leads.h5", slice(1)),
    "map": ("map.h5", slice(2)),
    "predicted": ("predicted.h5", slice(2)),
    "gate": ("and-chip.h5", slice(1, 2)),
}


def walk(stack: ExitStack) -> None:
    blocks = re.findall(r"^```(\w*)\n(.*?)^```$", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    for language, text in blocks:
        if saved := re.match(r"# file: (\S+)\n", text):
            Path(saved[1]).write_text(text, encoding="utf-8")
        for written in text.splitlines() if language in ("sh", "console") else ():
            line = written.removeprefix("$ ")
            print(f"$ {line}", flush=True)
            arguments = shlex.split(line)[1:]
            if arguments[0] == "virtual-lab":
                lab = stack.enter_context(
                    subprocess.Popen([sys.executable, "-m", *shlex.split(line)])
                )
                stack.callback(lab.terminate)
                while lab.poll() is None and not Path("rig.toml").exists():
                    time.sleep(0.1)
            elif main(arguments):
                raise SystemExit("That command failed.")


def redraw() -> None:
    for name, (record, shown) in PICTURES.items():
        figures = dict(list(nanotwin.open_run(record).figures().items())[shown])
        (PAGE.with_name("figures") / f"tutorial_{name}.png").write_bytes(contact_sheet(figures))


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with chdir(sys.argv[1]), ExitStack() as started:
        walk(started)
        redraw()
