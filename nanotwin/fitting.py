"""Compare data with a twin, and fit a twin to data."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from calibration import comparison, fit
from calibration.choices import build_space
from calibration.data import Data, gather
from calibration.parameters import SETUP, Named, Quantity, read_bounds, read_named, read_number
from nanotwin.calibrated import CalibrationResult
from nanotwin.cluster import open_mapper
from nanotwin.compared import ComparisonResult
from nanotwin.loading import load_device
from nanotwin.report import require_new
from nanotwin.result import Result
from protocols.errors import InputError
from protocols.importers import load_data
from protocols.measurement import Mapper
from protocols.records import Record
from protocols.runner import Progress
from twin.device import Twin
from twin.settings import TwinSettings

Source = Result | Record | Path | str


def compare(
    data: Source | Sequence[Source],
    device: Twin | Path | str | None = None,
    *,
    assume: Mapping[str, Quantity] | None = None,
    noise: Quantity = 0.0,
    tolerance: float = 0.0,
    budget: Quantity = 30.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> ComparisonResult:
    """Replay the stimuli of measured data on a twin, and judge whether the two agree.

    Parameters
    ----------
    data
        Results, run records or tables.
    device
        A twin or the path of its file; by default the 9 x 9 twin.
    assume
        Values of "offset", "stray_capacitance", "gain" (a factor) or "electron_temperature",
        in place of what the records state.
    noise, tolerance
        An error in A and a relative error, added in quadrature to those of the data.
    budget
        About the most to simulate, in seconds of one core.
    workers
        Threads to use; by default all cores.
    progress
        Called with the points done and the points expected.
    """
    setup = read_named(assume or {}, SETUP)
    if missing := [name for name, value in setup.items() if value is None]:
        raise InputError(f'assume: {missing[0]} has no value; write it like offset="2 pA".')
    seconds = _read_budget(budget)
    twin = Twin(_description(device, workers), workers=workers)
    gathered = _gather(data, comparison.MOST_POINTS, noise, tolerance)
    tick = _Counter(progress, len(gathered.observations))
    values = {name: value for name, value in setup.items() if value is not None}
    return ComparisonResult(comparison.compare_data(gathered, twin, values, seconds, tick))


def calibrate(
    data: Source | Sequence[Source],
    device: Twin | Path | str | None = None,
    out: Path | str | None = None,
    *,
    fix: Named = (),
    free: Named = (),
    bounds: Mapping[str, Sequence[Quantity]] | None = None,
    lattices: Iterable[int] = (),
    effective: bool = False,
    noise: Quantity = 0.0,
    tolerance: float = 0.0,
    budget: Quantity = 120.0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> CalibrationResult:
    """Fit C_ij, C_i and R of a twin to measured data.

    Parameters
    ----------
    data
        Results, run records or tables, of any mix of protocols.
    device
        The twin to start from, or the path of its file; by default the 9 x 9 twin.
    out
        The twin file to create.
    fix, free
        Names of parameters to hold or to fit, or a mapping from names to their (starting) values.
        "junction_capacitance", "substrate_capacitance" and "resistance" are free by default;
        "offset", "stray_capacitance", "gain" and "electron_temperature" are not.
    bounds
        The lowest and highest value of parameters, by name.
    lattices
        Lattice sizes to fit in turn, in place of the start twin's; the best one is returned.
    effective
        Also fit the mean of random networks, with errors that include their scatter.
    noise, tolerance
        An error in A and a relative error, added in quadrature to those of the data.
    budget
        About the most to simulate for each fit, in seconds of one core.
    workers
        Threads to use; by default all cores.
    scheduler
        The address of a dask scheduler to spread the trials over.
    progress
        Called with the trials done and the trials expected.
    """
    choices = read_named(fix), read_named(free), read_bounds(bounds or {})
    seconds = _read_budget(budget)
    starts = _starts(_description(device, workers), lattices)
    gathered = fit.without_clipped(_gather(data, fit.MOST_POINTS, noise, tolerance))
    plans = [(start, build_space(gathered, start, *choices)) for start in starts]
    if out is not None:
        require_new(Path(out))
    steps = sum(fit.fit_size(gathered, *plan) for plan in plans) * (1 + effective)
    with _mapper(scheduler, workers) as mapper:
        work = fit.FitResources(seconds, mapper, workers, _Counter(progress, steps))
        fits = [fit.fit(gathered, *plan, work) for plan in plans]
        best = min(range(len(fits)), key=lambda at: fits[at].comparison.verdict.reduced_chi_square)
        ensemble = (
            fit.fit_effective(gathered, *plans[best], fits[best], work) if effective else None
        )
    result = CalibrationResult(fits[best], fits, ensemble)
    if out is not None:
        result.save(out)
    return result


@dataclass
class _Counter:
    """Counts steps for a progress callback, and expects more if the search runs long."""

    progress: Progress | None
    expected: int
    done: int = 0

    def __call__(self) -> None:
        self.done += 1
        if self.done > self.expected:
            self.expected += self.expected // 8 + 1
        if self.progress is not None:
            self.progress(self.done, self.expected)


def _description(device: Twin | Path | str | None, workers: int | None) -> TwinSettings:
    if workers is not None and workers < 1:
        raise InputError(f"workers is 1 or more, not {workers}; leave it out to use all cores.")
    twin = load_device(device) if device is None or isinstance(device, Path | str) else device
    if not isinstance(twin, Twin):
        raise InputError(
            f'{str(device)[:200]} is not a twin; give a Twin, or a file with kind = "twin". '
            "A record already holds what is needed from its rig."
        )
    return twin.description


def _starts(start: TwinSettings, lattices: Iterable[int]) -> list[TwinSettings]:
    sizes = list(dict.fromkeys(lattices if isinstance(lattices, Iterable) else [lattices]))
    return [start.replace(network=start.network.replace(lattice=size)) for size in sizes] or [start]


def _read_budget(budget: Quantity) -> float:
    seconds = read_number("budget", budget, "s")
    if seconds <= 0:
        raise InputError(f'budget: {budget!r} is not above zero; write it like "120 s".')
    return seconds


def _gather(
    data: Source | Sequence[Source], most_points: int, noise: Quantity, tolerance: float
) -> Data:
    added, relative = read_number("noise", noise, "A"), read_number("tolerance", tolerance, "")
    if not 0 <= added <= 1:
        raise InputError(f'noise: {noise!r} is not between 0 and 1 A; write it like "0.2 pA".')
    if not 0 <= relative < 1:
        raise InputError(f"tolerance: {tolerance!r} is not between 0 and 1; write 0.02 for 2 %.")
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise InputError("No data were given; name at least one run record or table.")
    records: list[Record] = []
    seen: set[object] = set()
    for source in sources:
        if not isinstance(source, Result | Record | os.PathLike | str):
            raise InputError(
                f"Data are a Result, or a record's or table's path, not {source!r:.60}."
            )
        record = load_data(source.record if isinstance(source, Result) else source)
        # A copy of a record keeps its identity, while a table gets a new one each time.
        identities = {record.identity, record.path.resolve() if record.path else record.identity}
        if identities & seen:
            raise InputError(
                f"{record.path or 'A run'} is given twice, which would make the errors too small; "
                "give it once."
            )
        records.append(record)
        seen |= identities
    return gather(records, most_points, added, relative)


@contextmanager
def _mapper(scheduler: str | None, workers: int | None) -> Iterator[Mapper]:
    """Give a `map` over a cluster, or else over threads: the kernel runs without Python's lock."""
    if scheduler is not None:
        with open_mapper(scheduler) as mapper:
            yield mapper
        return
    # More threads than this only queue for the Python between the kernel's calls.
    pool = ThreadPoolExecutor(workers or min(os.cpu_count() or 1, 8))
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
