"""Turn the kernel's tally into a trace."""

import numpy as np

from protocols.arrays import Floats
from protocols.constants import ELEMENTARY_CHARGE
from protocols.signals import Constant
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Trace
from twin.ensemble import Ensemble
from twin.kernel import DISPLACEMENT, TUNNEL, Tally
from twin.model import CompiledNetwork
from twin.schedule import Schedule

COMPRESSED = (
    "Time compression was used: the twin followed this slow stimulus in less than its real time, "
    "so the result is approximate and misses traps that are slower still. The errors include an "
    "estimate of that bias."
)
NOISIER = (
    "The twin followed only part of each sample, so their scatter is larger than the true shot "
    "noise. The noise protocol gives that."
)
UNSETTLED = "The twin was still drifting when averaging began; drop more periods to settle it."


def read_out(
    model: CompiledNetwork,
    stimulus: Stimulus,
    schedule: Schedule,
    ensemble: Ensemble,
    tally: Tally,
    temperature: float,
    probed: int | None,
) -> Trace:
    """Return the trace of an ensemble that has been played, with no cost yet.

    `probed` is the particle whose potential the output reads; None if it reads a current.
    """
    edges = stimulus.grid
    real_time = np.outer(ensemble.kept_cycles, np.diff(edges))
    measured = _currents(model, stimulus, tally, real_time)
    if tally.occupancy.size:
        charges = tally.occupancy[..., :-1] * model.time_unit / real_time[..., np.newaxis]
        voltages = np.column_stack([signal.mean(edges) for signal in schedule.signals])
        potentials = model.electrostatics.potentials(charges, voltages)
        measured |= {Observable.CHARGES: charges, Observable.POTENTIALS: potentials}
        if probed is not None:
            measured[Observable.VOLTAGE] = potentials[..., probed].copy()

    counted_time = float(tally.counted_time.sum()) * model.time_unit
    compression = float(real_time.sum()) / counted_time
    compressed = compression > 1 + 1e-6
    warnings = [COMPRESSED] if compressed else []
    if compressed and schedule.is_static:
        # It has no time scale to distort, and is only averaged for less long.
        warnings = [NOISIER] if len(edges) > 2 else []
    wanted = stimulus.observables | {stimulus.roles.read}
    return Trace(
        edges=edges,
        drive=stimulus.drive.mean(edges),
        batches={name: values for name, values in measured.items() if name in wanted},
        weights=ensemble.kept_cycles / schedule.passes * stimulus.cycles,
        temperature=temperature,
        resolution=ELEMENTARY_CHARGE / counted_time if probed is None else 0.0,
        warnings=tuple(warnings if ensemble.settled else [*warnings, UNSETTLED]),
        details={
            "settle_cycles": ensemble.dropped,
            "steps": ensemble.steps,
            "compression": compression if compressed else None,
        },
    )


def _currents(
    model: CompiledNetwork, stimulus: Stimulus, tally: Tally, real_time: Floats
) -> dict[Observable, Floats]:
    tunnel = ELEMENTARY_CHARGE * tally.flow[..., TUNNEL] / real_time
    displacement = ELEMENTARY_CHARGE * tally.flow[..., DISPLACEMENT] / real_time
    names = model.electrostatics.network.electrodes
    for electrode, name in enumerate(names):
        if not isinstance(stimulus.signal(name), Constant):
            feedthrough = model.feedthrough(names.index(stimulus.roles.output))
            displacement += feedthrough[electrode] * stimulus.slope(name)
    return {
        Observable.CURRENT: tunnel + displacement,
        Observable.TUNNEL_CURRENT: tunnel,
        Observable.DISPLACEMENT_CURRENT: displacement,
    }
