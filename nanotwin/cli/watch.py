"""`nanotwin watch`: the live page of a run that another process writes."""

from pathlib import Path

from nanotwin.cli import output


def command(run: Path, /, *, port: int = 0) -> None:
    """Serve a read-only page that shows a run as it goes, until Ctrl-C.

    Parameters
    ----------
    run
        A run record, or a folder whose newest run is followed.
    port
        The port on 127.0.0.1; by default a free one.
    """
    from nanotwin.live import watch

    with watch(run, port) as page:
        output.print_note(f"Live page: {page.address}")
        page.wait()
