"""Tell what a run will cost, without running it."""

from collections.abc import Sequence
from pathlib import Path

from nanotwin.devices import DeviceLike, as_device, rehearsal
from nanotwin.loading import as_experiment
from protocols.device import Device
from protocols.errors import InputError
from protocols.estimating import Forecast, forecast, longest_duration
from protocols.experiment import Experiment
from protocols.runner import check_experiment

# In s, for all experiments together.
_PATIENCE = 4.0


def estimate(
    experiments: Experiment | Path | str | Sequence[Experiment | Path | str],
    device: DeviceLike = None,
    *,
    twin: DeviceLike = None,
    workers: int | None = None,
    patience: float = _PATIENCE,
) -> Forecast:
    """Return the points and the seconds of an experiment, or of a queue; connect to nothing.

    Parameters
    ----------
    twin
        For a rig: what stands in for the chip, to find how long each point must be averaged.
        By default the 9 x 9 twin, if it has the rig's electrodes.
    patience
        The seconds to spend on sampling points.
    """
    if isinstance(experiments, Experiment | Path | str):
        experiments = [experiments]
    queue = [as_experiment(each) for each in experiments]
    chosen, forecasts = as_device(device, workers), []
    for experiment in queue:
        check_experiment(experiment, chosen)
        stand_in = _stand_in(experiment, chosen, twin, workers)
        forecasts.append(forecast(experiment, chosen, stand_in, patience / len(queue)))
    return Forecast(
        sum(each.points for each in forecasts),
        sum(each.expected_duration for each in forecasts),
        tuple(dict.fromkeys(line for each in forecasts for line in each.assumptions)),
    )


def may_take_longer(experiments: Sequence[Experiment], device: Device, seconds: float) -> bool:
    """Return whether a queue could outlast so many seconds; quicker than `estimate`."""
    # A twin's own guess at its speed is only good to a factor of ten on a busy machine.
    return 10 * sum(longest_duration(each, device) for each in experiments) > seconds


def _stand_in(
    experiment: Experiment, device: Device, twin: DeviceLike, workers: int | None
) -> Device | None:
    if device.capabilities.simulated or (twin is None and experiment.repeats):
        return None
    try:
        stand_in = rehearsal(device, twin, workers)
        stand_in.check(next(experiment.envelope(stand_in.capabilities)))
    except InputError:
        if twin is not None:
            raise
        return None
    return stand_in
