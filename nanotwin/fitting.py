"""Compare data with a twin, and fit a twin to data."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from calibration.budget import Account
from calibration.choices import build_space
from calibration.comparison import compare_data
from calibration.fit import FitResources
from calibration.fits import plan_fits, run_fits
from calibration.loading import gather_within, load_distinct, read_added_errors, read_budget
from calibration.networks import with_lattice
from calibration.parameters import SETUP, Named, Quantity, read_bounds, read_named
from calibration.per_element.fit import DEFAULT_BUDGET, DEFAULT_MEMBERS, Options
from calibration.threads import thread_mapper
from nanotwin.calibrated import CalibrationResult
from nanotwin.cluster import open_mapper
from nanotwin.compared import ComparisonResult
from nanotwin.loading import load_device
from nanotwin.per_element import fit_every_element
from nanotwin.per_element_result import PerElementResult
from nanotwin.report import require_new
from nanotwin.result import Result
from protocols.errors import InputError
from protocols.records import Record
from protocols.runner import Progress
from twin.device import Twin
from twin.settings import TwinSettings

Source = Result | Record | Path | str

_UNIFORM_BUDGET = 120.0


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
        An error in A and a relative error, added in quadrature to those of the data. For data
        that read a voltage, give the noise with its unit, such as "10 uV".
    budget
        For all the work, in seconds of one core. If it cannot pay for every point, an even part
        of them is replayed, with a warning.
    workers
        Threads to use; by default all cores.
    progress
        Called with the points done and the points expected.
    """
    setup = read_named(assume or {}, SETUP)
    if missing := [name for name, value in setup.items() if value is None]:
        raise InputError(f'assume: {missing[0]} has no value; write it like offset="2 pA".')
    account, added = Account(read_budget(budget)), read_added_errors(noise, tolerance)
    twin = Twin(_description(device, workers), workers=workers)
    gathered = gather_within(load_records(data, twin), added, account)
    tick = _Counter(progress, len(gathered.observations))
    values = {name: value for name, value in setup.items() if value is not None}
    compared = compare_data(gathered, twin, values, account, tick)
    return ComparisonResult(replace(compared, cost=account.spent))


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
    per_element: bool = False,
    members: int | None = None,
    add_junctions: bool | None = None,
    resume: bool = False,
    noise: Quantity = 0.0,
    tolerance: float = 0.0,
    budget: Quantity | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> CalibrationResult | PerElementResult:
    """Fit C_ij, C_i and R of a twin to measured data, or with `per_element` each of its elements.

    Parameters
    ----------
    data
        Results, run records or tables, of any mix of protocols.
    device
        The twin to start from, or the path of its file; by default the 9 x 9 twin, or the 5 x 5
        one for `per_element`.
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
    per_element
        Fit every resistance, offset charge and capacitance to the steady currents of one chip.
    members
        How many networks such a fit keeps, whose disagreement gives its errors; by default 8.
    add_junctions
        Whether it adds diagonal junctions; by default only if the data need them.
    resume
        Go on with such a fit that was interrupted while it made `out`.
    noise, tolerance
        An error in A and a relative error, added in quadrature to those of the data. For data
        that read a voltage, give the noise with its unit, such as "10 uV".
    budget
        For all the work, in seconds of one core: by default 120, or 360 for `per_element`. If it
        is below the least that gives a result, the log says beforehand what the fit will cost.
    workers
        Threads to use; by default all cores.
    scheduler
        The address of a dask scheduler to spread the trials over.
    progress
        Called with the trials done and the trials expected.
    """
    choices = read_named(fix), read_named(free), read_bounds(bounds or {})
    usual_budget = DEFAULT_BUDGET if per_element else _UNIFORM_BUDGET
    account = Account(read_budget(usual_budget if budget is None else budget))
    added = read_added_errors(noise, tolerance)
    device = Twin(network={"lattice": 5}) if per_element and device is None else device
    starts = _starts(_description(device, workers), lattices)
    if per_element and (any(choices) or effective or len(starts) > 1):
        raise InputError(
            "A fit of every element frees them all, on one network. Leave out fix, free, bounds "
            "and effective, and give one lattice at most."
        )
    if not per_element and (members is not None or add_junctions is not None or resume):
        raise InputError(
            "members, add_junctions and resume belong to a per-element fit; ask for one."
        )
    start = Twin(starts[0])
    records = load_records(data, start)
    if per_element:
        count = DEFAULT_MEMBERS if members is None else members
        return fit_every_element(
            records,
            start,
            None if out is None else Path(out),
            added,
            Options(account.budget, count, add_junctions, start.description.seed),
            resume=resume,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    gathered = gather_within(records, added, account).without_clipped()
    networks = [(each, build_space(gathered, each, *choices)) for each in starts]
    if out is not None:
        require_new(Path(out))
    with thread_mapper(workers) if scheduler is None else open_mapper(scheduler) as mapper:
        plans = plan_fits(gathered, networks, account, effective=effective)
        tick = _Counter(progress, sum(plan.trials for plan in plans) * (1 + effective))
        work = FitResources(mapper, workers, tick)
        result = CalibrationResult(run_fits(gathered, plans, account, work, effective=effective))
    if out is not None:
        result.save(out)
    return result


def load_records(data: Source | Sequence[Source], twin: Twin) -> list[Record]:
    """Return the records of results, files and tables, whose headings name a twin's electrodes."""
    sources: list[Record | os.PathLike[str] | str] = []
    for source in data if isinstance(data, list | tuple) else [data]:
        if not isinstance(source, Result | Record | os.PathLike | str):
            raise InputError(
                f"Data are a Result, or a record's or table's path, not {source!r:.60}."
            )
        sources.append(source.record if isinstance(source, Result) else source)
    return load_distinct(sources, twin)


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
    if start.fit is not None:
        # The members of a per-element fit would not follow the factors that this fit applies.
        start = start.replace(fit=None)
    sizes = list(dict.fromkeys(lattices if isinstance(lattices, Iterable) else [lattices]))
    return [start.replace(network=with_lattice(start.network, size)) for size in sizes] or [start]
