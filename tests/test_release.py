"""What the package says about itself matches the code."""

import pkgutil
import re
import tomllib
from pathlib import Path

import pytest

from instruments.drivers.scpi import DRIVERS
from instruments.rig.readout import READOUTS
from protocols.experiment import PROTOCOLS
from protocols.formats.format import FORMATS

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
REGISTRIES = {"protocols": PROTOCOLS, "formats": FORMATS, "drivers": DRIVERS, "readouts": READOUTS}


@pytest.mark.parametrize(("group", "registry"), REGISTRIES.items(), ids=REGISTRIES)
def test_the_built_in_classes_are_listed_as_entry_points(group, registry):
    listed = PROJECT["entry-points"][f"nanotwin.{group}"]
    built_in = {
        name: entry
        for name, entry in registry.entries().items()
        if entry.__module__.startswith(("protocols.", "instruments."))
    }
    assert {name: pkgutil.resolve_name(path) for name, path in listed.items()} == built_in


@pytest.mark.parametrize(
    ("file", "pattern"),
    [
        ("CITATION.cff", r"^version: (.*)"),
        ("CHANGELOG.md", r"^## (.*)"),
        ("README.md", r"nanotwin-([\d.]+)-py3"),
    ],
)
def test_the_version_is_the_same_everywhere(file, pattern):
    text = (ROOT / file).read_text(encoding="utf-8")
    assert re.search(pattern, text, re.MULTILINE)[1] == PROJECT["version"]
