"""Propose a network for an operating frequency and a kind of memory."""

from collections.abc import Callable
from pathlib import Path

from nanotwin.proposal import Design
from nanotwin.report import require_new
from twin.design.needs import Needs
from twin.design.search import find_best, other_layouts

__all__ = ["design"]


def design(
    frequency: str | float,
    memory: str,
    memory_time: str | float | None = None,
    *,
    resistance: str | float = "25 MOhm",
    temperature: str | float = "0.1 K",
    uniform: bool = False,
    disordered: bool = False,
    seed: int = 0,
    out: Path | str | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Design:
    """Propose a lattice size and an oxide, and confirm them by simulation.

    Quantities are text with a unit, or floats in SI units. If no network meets the needs, the
    result holds the nearest one and its `meets_needs` is false.

    Parameters
    ----------
    frequency
        The operating frequency, which should be the network's cutoff.
    memory
        "fading" or "persistent".
    memory_time
        The time in which a fading memory fades, or the least time that a persistent one lasts.
    resistance, temperature
        Of the junctions; taken as given.
    uniform, disordered
        Propose only networks without disorder, or only with. By default disorder is a last resort.
    seed
        Fixes the layout of the disorder and the noise, and so the design.
    out
        The twin file to create if the needs are met.
    workers
        Threads to use; the design does not depend on it.
    progress
        Is called with the share of the search's budget that is spent, and 100.
    """
    needs = Needs(
        frequency=frequency,
        memory=memory,
        memory_time=memory_time,
        resistance=resistance,
        temperature=temperature,
        uniform=uniform,
        disordered=disordered,
        seed=seed,
    )
    if out is not None:
        require_new(Path(out))
    best, networks_tried = find_best(needs, workers, progress)
    layouts = other_layouts(best, workers) if best.meets_needs else []
    proposal = Design(best, networks_tried, layouts, workers)
    if out is not None and proposal.meets_needs:
        proposal.save(out)
    return proposal
