"""`nanotwin design`: propose a network and write its twin file."""

from pathlib import Path
from textwrap import fill
from typing import Literal

from nanotwin.cli import FAILURE, output


def command(
    *,
    frequency: str,
    memory: Literal["fading", "persistent"],
    memory_time: str | None = None,
    resistance: str = "25 MOhm",
    temperature: str = "0.1 K",
    uniform: bool = False,
    disordered: bool = False,
    seed: int = 0,
    out: Path | None = None,
    workers: int | None = None,
    json: bool = False,
) -> int:
    """Propose a network for a frequency and a kind of memory, and confirm it by simulation.

    If no design meets the needs, the nearest is shown, no file is written and the exit code is 1.

    Parameters
    ----------
    frequency
        The operating frequency, such as "26 MHz"; it becomes the network's cutoff.
    memory
        Whether the network should forget a pulse or keep it.
    memory_time
        The time in which a fading memory fades, or the least time that a persistent one lasts.
    resistance
        The junction resistance of your molecules.
    temperature
        The operating temperature.
    uniform
        Propose no disorder, not even as a last resort.
    disordered
        Propose only networks with disorder, as the paper advises.
    seed
        Fixes the layout of the disorder and the noise.
    out
        The twin file to create; by default design.toml, or a fresh name like it.
    workers
        Threads of the twin; by default all cores.
    json
        Print one JSON object in SI units.
    """
    from nanotwin.designing import design
    from nanotwin.report import fresh_path

    out = out or fresh_path(Path("design.toml"))
    with output.progress_bar("Search budget spent, in %") as progress:
        proposal = design(
            frequency,
            memory,
            memory_time,
            resistance=resistance,
            temperature=temperature,
            uniform=uniform,
            disordered=disordered,
            seed=seed,
            out=out,
            workers=workers,
            progress=progress,
        )
    if json:
        output.print_json(proposal.to_dict() | {"file": out if proposal.meets_needs else None})
    else:
        output.print_text(f"{proposal.verdict}\n")
        output.print_facts(proposal.facts(), "" if proposal.meets_needs else "The nearest design")
        output.print_text("\n".join(fill(note, 100) for note in proposal.notes))
    output.print_warnings(proposal.warnings)
    if not proposal.meets_needs:
        output.print_note("No design meets the needs, so no twin file was written.")
        return FAILURE
    output.print_note(f"Saved {out}")
    return 0
