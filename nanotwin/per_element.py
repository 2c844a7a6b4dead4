"""Fit every element of a chip: the front door of `calibrate(..., per_element=True)`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from calibration.data import gather
from calibration.loading import StatedErrors
from calibration.per_element.fit import Options, fit_chip
from calibration.per_element.outcome import fit_warnings, fitted_twin
from calibration.per_element.points import static_points
from calibration.threads import thread_mapper
from nanotwin.cluster import open_mapper
from nanotwin.per_element_result import PerElementResult
from nanotwin.report import require_new
from protocols.errors import InputError
from protocols.records import Record
from protocols.runner import Progress
from twin.device import Twin


def fit_every_element(
    records: Sequence[Record],
    start: Twin,
    out: Path | None,
    added: StatedErrors,
    options: Options,
    *,
    resume: bool,
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
) -> PerElementResult:
    """Fit a twin to the steady currents of some records, and write it to `out`."""
    journal = _journal_for(out, resume)
    data = gather(records, sys.maxsize, added.noise, added.tolerance).without_clipped()
    temperature = start.description.temperature if data.temperature is None else data.temperature
    points, warnings = static_points(data, start.network.electrodes, temperature)
    try:
        with thread_mapper(workers) if scheduler is None else open_mapper(scheduler) as mapper:
            fit = fit_chip(start.network, points, options, mapper, progress, journal)
    except BaseException as error:
        if journal is not None and journal.exists() and not isinstance(error, InputError):
            error.add_note(f"The work is kept in {journal}. Resume it (--resume) to make {out}.")
        raise
    twin = fitted_twin(fit, start.description, temperature)
    result = PerElementResult(
        fit, twin, data.names, [*fit_warnings(fit), *warnings, *data.warnings]
    )
    if out is not None and journal is not None:
        result.save(out)
        journal.unlink(missing_ok=True)
    return result


def _journal_for(out: Path | None, resume: bool) -> Path | None:
    """Return where the unfinished fit is kept, refusing to take up an old one unasked."""
    if out is None:
        if resume:
            raise InputError("resume: name the twin file that the unfinished fit was to write.")
        return None
    require_new(out)
    journal = out.with_name(f"{out.name}.unfinished")
    if journal.exists() and not resume:
        raise InputError(f"{journal} holds an unfinished fit. Resume it (--resume), or delete it.")
    return journal
