"""Play a stimulus on every member of a fitted twin, so that errors include their disagreement."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.stimulus import Observable, Stimulus
from protocols.trace import MEMBERS, Trace
from twin.fit_settings import FitSettings
from twin.network import Network


def member_networks(network: Network, fit: FitSettings | None) -> list[Network]:
    """Return the networks of all members, starting with the stated one."""
    if fit is None:
        return [network]
    if network.field_matrices is not None:
        raise InputError("fit: members cannot vary what the field solver computes; remove one.")
    junctions, capacitors = len(network.ends), len(network.capacitor_ends)
    counts = {
        "resistance_ratio": junctions,
        "capacitance_ratio": junctions + capacitors + network.particles,
        "offset_shift": network.particles,
    }
    networks = [network]
    for number, member in enumerate(fit.members):
        for key, count in counts.items():
            if len(getattr(member, key)) != count:
                raise InputError(
                    f"fit.members[{number}].{key} lists {len(getattr(member, key))} values, and "
                    f"this network needs {count}. The members belong to the network that was "
                    "fitted: to change its shape, remove [fit] and all below it."
                )
        ratios = np.split(np.array(member.capacitance_ratio), [junctions, junctions + capacitors])
        networks.append(
            replace(
                network,
                resistance=network.resistance * member.resistance_ratio,
                capacitance=network.capacitance * ratios[0],
                capacitor_capacitance=network.capacitor_capacitance * ratios[1],
                substrate_capacitance=network.substrate_capacitance * ratios[2],
                offset_charge=network.offset_charge + member.offset_shift,
            )
        )
    return networks


def share_of(stimulus: Stimulus, member: int, members: int) -> Stimulus:
    """Return what one member plays: its part of the repeats, in two equal halves."""
    repeats = 2 * math.ceil(stimulus.repeats / (2 * members))
    return stimulus.replace(repeats=repeats, draw=(*stimulus.draw, member))


def combined(traces: Sequence[Trace], error_scale: float) -> Trace:
    """Return the mean of the members' traces, with two batches for each member.

    The batches are spread out until their jackknife error, which would be that of a mean of
    independent repeats, is `error_scale` times the standard deviation of the members.
    """
    count = len(traces)
    widening = error_scale * math.sqrt(count * (2 * count - 1) / (count - 1))

    def widened(name: Observable) -> Floats:
        halves = np.vstack([_halves(trace.batches[name], trace.weights) for trace in traces])
        mean = halves.mean(axis=0)
        return mean + widening * (halves - mean)

    resolutions = [trace.resolution for trace in traces]
    details = {key: value for trace in traces for key, value in trace.details.items()}
    for key in {"steps", "unshortened_cost"} & details.keys():
        details[key] = sum(trace.details.get(key, trace.cost) for trace in traces)
    return replace(
        traces[0],
        batches={name: widened(name) for name in traces[0].batches},
        weights=np.full(2 * count, sum(trace.weights.sum() for trace in traces) / (2 * count)),
        cost=sum(trace.cost for trace in traces),
        resolution=float(np.mean(resolutions)) / count,
        warnings=tuple(dict.fromkeys(line for trace in traces for line in trace.warnings)),
        details=details | {MEMBERS: count, "noise_share": widening**-2},
    )


def _halves(batches: Floats, weights: Floats) -> Floats:
    if len(batches) == 1:
        return np.repeat(batches, 2, axis=0)
    return np.array([np.average(batches[at::2], axis=0, weights=weights[at::2]) for at in (0, 1)])
