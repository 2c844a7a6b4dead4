"""`nanotwin examples`: put the example files where a user can edit them."""

import os
from pathlib import Path

from nanotwin.cli import output


def command(folder: Path = Path("examples"), /) -> None:
    """Write example experiment and device files to a folder. Files already there are kept.

    Parameters
    ----------
    folder
        Where to write them.
    """
    from protocols.records.files import write_new

    source = _source_folder()
    for example in sorted(path for path in source.rglob("*") if path.is_file()):
        target = folder / example.relative_to(source)
        if "__pycache__" in example.parts:
            continue
        if os.path.lexists(target):
            output.print_text(f"Kept  {target}")
        else:
            output.print_text(f"Wrote {write_new(target, example.read_bytes())}")
    output.print_note(f'Try: nanotwin run "{folder / "sine.toml"}"')


def _source_folder() -> Path:
    package = Path(__file__).resolve().parent.parent
    shipped = package / "example_files"
    return shipped if shipped.is_dir() else package.parent / "examples"
