"""Controller and digital twin for nanoparticle networks.

Start with `run`, which measures an experiment on a twin or a rig, and `open_run`, which reads a
stored one. The public names are listed in __init__.pyi, where editors and mypy see them too. Each
loads on first use, so importing this package is quick.
"""

import ast
from importlib import import_module
from pathlib import Path

from nanotwin.shadowing import refuse_shadowed_packages

refuse_shadowed_packages()

_HOMES = {
    name.name: statement.module
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(statement, ast.ImportFrom)
    for name in statement.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("nanotwin")
    if name not in _HOMES:
        raise AttributeError(f"module 'nanotwin' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
