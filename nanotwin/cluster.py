"""Spread independent work over a dask.distributed cluster.

Results come back to this process in order, so it stays the only writer. A lost task is simply
computed again: it depends on its input alone.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from protocols.errors import InputError
from protocols.measurement import Mapper


@contextmanager
def open_mapper(address: str | None) -> Iterator[Mapper]:
    """Give a `map` that works on the scheduler at an address; the built-in one for None.

    Its function and items must be picklable. The function is sent to each worker once.
    """
    if address is None:
        yield map
        return
    if find_spec("distributed") is None:
        raise InputError("--scheduler needs dask; install it with: pip install distributed")
    from nanotwin.dask_mapper import connect

    with connect(address) as mapper:
        yield mapper
