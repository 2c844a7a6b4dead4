"""Cancel shot noise with control variates: take from the flow what the hops' surprises explain.

A junction's surprise has a mean of exactly zero, so any multiple of it may be taken from the flow
without bias, provided that the multiple was not learnt from the same hops. The best multiple is
the flow that follows one surprise. Surprises of different junctions and times are uncorrelated,
so that is a plain average and needs no matrix to be inverted.
"""

import math
from typing import NamedTuple

import numpy as np

from protocols.arrays import Floats
from protocols.stimulus import Observable, Stimulus
from twin.algebra import reproducible_algebra
from twin.kernel import DISPLACEMENT, LANES, TUNNEL, Singles, Tables, Tally
from twin.schedule import Schedule

# The batches are dealt into so many folds, and each learns from all the others.
_FOLDS = 4
_FEWEST_REPEATS = 8
_MOST_VALUES_IN_A_BATCH = 2**18
# Fewer kernel steps, in all or in one sample of a group, do not repay the bookkeeping.
_FEWEST_STEPS = 100_000
_FEWEST_STEPS_IN_A_GROUP = 40
# One observation is one sample of one group. These counts are for each watched junction.
_FEWEST_OBSERVATIONS = 8
_AMPLE_OBSERVATIONS = 200
# Hops that are imagined to have had no effect, which silences junctions that hardly ever hop.
_PRIOR_HOPS = 5
# A Fourier component is left alone if its variance would grow by this factor.
_HARMFUL = 2.0


class Watch(NamedTuple):
    """How the kernel counts surprises; see `Tally`. With a group of 0 cycles it counts none."""

    group: int
    junctions: int
    outputs: int
    lags: int


UNWATCHED = Watch(0, 0, 0, 0)


def plan_watch(stimulus: Stimulus, schedule: Schedule, tables: Tables) -> Watch:
    """Return how to count surprises; `UNWATCHED` where they would not pay, or noise is wanted."""
    samples, junctions = len(stimulus.edges) - 1, LANES * len(tables.watched)
    is_averaged_wave = stimulus.periodic and not (schedule.is_static or stimulus.real_time)
    counts_hops = (
        stimulus.roles.read is Observable.CURRENT and not schedule.averaging.probe_interval
    )
    fits = (
        0 < samples * junctions <= _MOST_VALUES_IN_A_BATCH and stimulus.repeats >= _FEWEST_REPEATS
    )
    if not (is_averaged_wave and counts_hops and fits):
        return UNWATCHED
    cycles, steps = stimulus.repeats * schedule.passes, schedule.guessed_steps
    observations = cycles * samples / junctions
    group = max(
        math.ceil(_FEWEST_STEPS_IN_A_GROUP * samples / steps),
        int(observations / _AMPLE_OBSERVATIONS),
    )
    if cycles * steps < _FEWEST_STEPS or observations < _FEWEST_OBSERVATIONS * group:
        return UNWATCHED
    # A hop is forgotten within about one relaxation time, and later lags would only add noise.
    memory = min(round(samples * schedule.relaxation_time / schedule.kept_time), samples // 2)
    parts = stimulus.observables & {Observable.TUNNEL_CURRENT, Observable.DISPLACEMENT_CURRENT}
    return Watch(group, junctions, outputs=2 if parts else 1, lags=memory.bit_length() + 1)


def without_surprises(tally: Tally, cycles: Floats, watch: Watch) -> Floats:
    """Return a flow with the tally's expectation and less noise; `cycles` counts each batch's."""
    flow = tally.flow.copy()
    with reproducible_algebra():
        flow[..., TUNNEL] -= _explained(tally, 0, tally.flow.sum(axis=2), cycles, watch)
        if watch.outputs > 1:
            displaced = _explained(tally, 1, tally.flow[..., DISPLACEMENT], cycles, watch)
            flow[..., DISPLACEMENT] -= displaced
            flow[..., TUNNEL] += displaced
    return flow


def _explained(tally: Tally, output: int, flow: Floats, cycles: Floats, watch: Watch) -> Floats:
    """Return the part of each batch's flow that its surprises explain, by what others taught."""
    batches, samples = flow.shape
    lag, sample = np.arange(watch.lags)[:, np.newaxis], np.arange(samples)
    starts, ends = 1 << lag >> 1, 1 << lag
    effects = np.empty((batches, watch.lags, samples))
    for fold in range(_FOLDS):
        own, others = slice(fold, None, _FOLDS), np.arange(batches) % _FOLDS != fold
        usual = _running_sum(flow[others].sum(axis=0) / cycles[others].sum())
        usually_later = (usual[sample + ends] - usual[sample + starts]).astype(np.float32)
        excess = tally.aftermath[:, output] - usually_later @ tally.surprise
        power = tally.surprise_power[others].sum(axis=0) + _PRIOR_HOPS / watch.group
        response = _significant_sum(excess[others]) / power
        effects[own] = response @ tally.surprise[own].transpose(0, 2, 1)
    # Each effect is spread evenly over the samples of its lag.
    running, after = _running_sum(effects), samples + sample + 1
    spread = running[:, lag, after - starts] - running[:, lag, after - ends]
    return _where_harmless((spread / (ends - starts)).sum(axis=1), flow, cycles)


def _significant_sum(terms: Singles) -> Singles:
    """Return the sum over batches, shrunk towards zero as far as their scatter casts doubt."""
    total, squares = terms.sum(axis=0), np.einsum("blj,blj->lj", terms, terms)
    variance = (len(terms) * squares - total**2) / (len(terms) - 1)
    return total - np.divide(variance, total, out=total.copy(), where=total**2 > abs(variance))


def _where_harmless(explained: Floats, flow: Floats, cycles: Floats) -> Floats:
    """Return `explained` without the Fourier components that it would make much noisier.

    A law can hold one exactly, such as the mean current through a capacitor or a charge pump.
    """
    parts = np.fft.rfft(np.stack([flow, flow - explained]) / cycles[:, np.newaxis])
    before, after = parts.var(axis=1)
    return np.fft.irfft(np.fft.rfft(explained) * (after < _HARMFUL * before), flow.shape[1])


def _running_sum(cycle: Floats) -> Floats:
    """Return the sums up to each edge of two cycles in a row, along the last axis."""
    return np.cumsum(np.concatenate([np.zeros_like(cycle[..., :1]), cycle, cycle], -1), axis=-1)
