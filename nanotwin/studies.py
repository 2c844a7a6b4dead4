"""Repeat the studies of the paper, and report on them."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from types import ModuleType
from typing import Any

from nanotwin.cluster import open_mapper
from nanotwin.report import fresh_path
from nanotwin.reproduction import Reproduction
from protocols.errors import InputError
from protocols.runner import Progress
from twin.studies import (
    cutoff,
    disorder,
    electrostatics,
    expressivity,
    frequency,
    memory,
    response,
    temperature,
)
from twin.studies.runner import QUICK, Effort, Sizes, StudyRunner

STUDIES: dict[str, ModuleType] = {
    study.__name__.rpartition(".")[2]: study
    for study in (
        electrostatics,
        response,
        cutoff,
        memory,
        expressivity,
        disorder,
        temperature,
        frequency,
    )
}


def reproduce(
    studies: Sequence[str] | str = (),
    *,
    quick: bool = False,
    out: Path | str | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **sizes: Any,
) -> Reproduction:
    """Run studies of the paper, and write their records and one HTML report to a folder.

    Parameters
    ----------
    studies
        Names or numbers from `STUDIES`; by default all.
    quick
        Use small ensembles, which take minutes instead of days.
    out
        The folder to create; by default a fresh one under ``runs/``.
    resume
        Take up the records that are in `out`.
    sizes
        Changes to single sizes, such as ``configurations=100``.
    """
    chosen, ensemble = _chosen(studies), _sizes(quick, sizes)
    expected, done = total_effort(studies, quick, **sizes).points, {}

    def count_points(record: str, points: int) -> None:
        done[record] = points
        if progress:
            progress(sum(done.values()), max(expected, sum(done.values())))

    if resume and out is None:
        raise InputError(
            "Resuming needs the folder to continue; name it with --out, or `out` in Python."
        )
    folder = fresh_folder() if out is None else Path(out)
    if folder.is_file() or (not resume and folder.is_dir() and any(folder.iterdir())):
        raise InputError(
            f"{folder} already exists, and nothing is overwritten. "
            "Name a new folder, or add --resume to go on with the records in it."
        )
    with open_mapper(scheduler) as mapper:
        folder.mkdir(parents=True, exist_ok=True)
        threads = 1 if scheduler and workers is None else workers
        runner = StudyRunner(ensemble, folder, mapper, threads, count_points)
        findings = {study.TITLE: study.study(runner) for study in chosen}
    reproduction = Reproduction(findings, ensemble, fresh_path(folder / "report.html"))
    reproduction.page().save(reproduction.report)
    return reproduction


def total_effort(studies: Sequence[str] | str = (), quick: bool = False, **sizes: Any) -> Effort:
    """Return the rough cost of `reproduce` with these arguments."""
    efforts = [study.effort(_sizes(quick, sizes)) for study in _chosen(studies)]
    return Effort(sum(each.points for each in efforts), sum(each.seconds for each in efforts))


def fresh_folder() -> Path:
    """Return an unused folder name under runs/."""
    return fresh_path(Path("runs", f"reproduction-{datetime.now():%Y%m%d-%H%M%S}"))


def _sizes(quick: bool, changes: dict[str, Any]) -> Sizes:
    return (QUICK if quick else Sizes()).replace(**changes)


def _chosen(names: Sequence[str] | str) -> list[ModuleType]:
    known = STUDIES | {str(number): each for number, each in enumerate(STUDIES.values(), start=1)}
    wanted = [str(name).lower() for name in ([names] if isinstance(names, str) else names)]
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(
            f"There is no study {unknown[0]!r}. Choose from {', '.join(STUDIES)}, "
            f"by name or as 1 to {len(STUDIES)}."
        )
    selected = [known[name] for name in wanted]
    return [study for study in STUDIES.values() if study in selected or not selected]
