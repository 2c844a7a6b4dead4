"""Notice when another `instruments` or `protocols` would be imported in place of ours."""

import sys
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("protocols", "instruments", "twin", "calibration")


def refuse_shadowed_packages() -> None:
    """Raise `ImportError`, naming the file, if one of our packages is hidden by another."""
    root = Path(__file__).resolve().parent.parent
    for name in _PACKAGES:
        if intruder := _intruder(name, root):
            message = (
                f"nanotwin needs its own package {name!r}, but it is shadowed by {intruder}. "
                "Rename or move that, or install nanotwin in an environment of its own."
            )
            if Path("".join(sys.argv[:1])).stem != "nanotwin":
                raise ImportError(message, name=name, path=intruder)
            # The command imports this package before it can catch anything.
            sys.stderr.write(f"Error: {message}\n")
            raise SystemExit(2)


def _intruder(name: str, root: Path) -> str | None:
    ours = root / name / "__init__.py"
    if name in sys.modules:
        found = getattr(sys.modules[name], "__file__", None) or repr(sys.modules[name])
    else:
        found = getattr(find_spec(name), "origin", None)
    if found and Path(found).resolve() != ours.resolve():
        return found
    # InstrumentKit installs its files into the very same folder, over ours.
    if name == "instruments" and any(root.glob("[Ii]nstrument[Kk]it-*-info")):
        return f"InstrumentKit, which also owns {ours}"
    return None
