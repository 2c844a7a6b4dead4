"""Turn the kernel's tally into a trace."""

import numpy as np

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
    "so the result is approximate and misses traps that are slower still."
)
UNSETTLED = "The twin was still drifting when averaging began; drop more periods to settle it."


def read_out(
    model: CompiledNetwork,
    stimulus: Stimulus,
    schedule: Schedule,
    ensemble: Ensemble,
    tally: Tally,
    temperature: float,
    cost: float,
) -> Trace:
    """Return the trace of an ensemble that has been played."""
    edges, batches = stimulus.grid, len(tally.steps)
    repeats = (stimulus.repeats - np.arange(batches) + batches - 1) // batches
    real_time = np.outer(repeats * float(schedule.passes), np.diff(edges))
    tunnel = ELEMENTARY_CHARGE * tally.flow[..., TUNNEL] / real_time
    displacement = ELEMENTARY_CHARGE * tally.flow[..., DISPLACEMENT] / real_time
    for electrode, signal in enumerate(stimulus.voltages):
        if not isinstance(signal, Constant):
            displacement += model.feedthrough[electrode] * stimulus.slope(electrode)
    measured = {
        Observable.CURRENT: tunnel + displacement,
        Observable.TUNNEL_CURRENT: tunnel,
        Observable.DISPLACEMENT_CURRENT: displacement,
    }
    if tally.occupancy.size:
        charges = tally.occupancy[..., :-1] * model.time_unit / real_time[..., np.newaxis]
        voltages = np.column_stack([signal.mean(edges) for signal in stimulus.voltages])
        measured[Observable.CHARGES] = charges
        measured[Observable.POTENTIALS] = model.electrostatics.potentials(charges, voltages)

    counted_time = float(tally.counted_time.sum()) * model.time_unit
    compression = float(real_time.sum()) / counted_time
    compressed = compression > 1 + 1e-6
    # A static stimulus has no time scale to distort: it is only averaged for less long.
    warnings = [COMPRESSED] if compressed and not schedule.is_static else []
    wanted = stimulus.observables | {Observable.CURRENT}
    return Trace(
        edges=edges,
        drive=stimulus.drive.mean(edges),
        batches={name: values for name, values in measured.items() if name in wanted},
        weights=repeats.astype(np.float64) * stimulus.cycles,
        temperature=temperature,
        cost=cost,
        resolution=ELEMENTARY_CHARGE / counted_time,
        warnings=tuple(warnings if ensemble.settled else [*warnings, UNSETTLED]),
        details={
            "settle_cycles": ensemble.dropped,
            "steps": ensemble.steps,
            "compression": compression if compressed else None,
        },
    )
