"""`nanotwin describe`: a twin's electrostatics, or a rig's limits."""

from pathlib import Path

from nanotwin.cli import output
from protocols.errors import InputError


def command(
    device: Path | None = None,
    /,
    *,
    plot: Path | None = None,
    no_plot: bool = False,
    matrices: bool = False,
    json: bool = False,
) -> None:
    """Show a twin's electrostatics, or a rig's limits. No instrument is touched.

    Parameters
    ----------
    device
        A twin or rig file; by default the 9 x 9 twin.
    plot
        The PNG picture of the network to create; by default a fresh name under runs/.
    no_plot
        Save no picture. With --json, none is saved unless --plot names it.
    matrices
        Also give C, C_U, the coupling matrix and the conductances between electrodes.
    json
        Print one JSON object in SI units.
    """
    from nanotwin.describing import describe
    from nanotwin.report import fresh_path, require_new, write_new

    if plot is not None:
        require_new(plot)
    description = describe(device, matrices=matrices)
    wants_picture = plot is not None or not (json or no_plot)
    figure = description.figures().get("Network") if wants_picture else None
    if plot is not None and figure is None:
        raise InputError(f"{device} is a rig; --plot needs a twin file.")
    if json:
        output.print_json(description.to_dict())
    else:
        for table in description.tables():
            output.print_table(*table)
    output.print_warnings(description.warnings)
    if figure is not None:
        from protocols.plots.style import to_png

        path = plot or fresh_path(
            Path("runs", f"network-{device.stem if device else 'default'}.png")
        )
        output.print_note(f"Saved {write_new(path, to_png(figure))}")
