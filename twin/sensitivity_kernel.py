"""Steady currents and their derivatives by every element, from one kinetic Monte Carlo run.

A walker hops from state to state and is credited with each state's mean waiting time. The current
is the sum over junctions of net rate times ohmic share, averaged over that time.

A rate matters in two ways: it carries current itself, and it changes which hop comes next. The
second part is a likelihood ratio: the surprise of each hop, times the excess charge that reaches
the output after it. That excess is known only afterwards, so the walk is recorded and read again.

Each lane of a vector is one walker, so a team of `LANES` walkers steps together. A channel is a
junction that hops in its likelier direction only, which suffices when cold, or one direction of a
junction. Rates are in units of kT / (e^2 R), for the R whose conductance is 1.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twin.kernel import Singles, _inlined, _jit, _private, _scramble
from twin.sensitivity_vectors import (
    LANES,
    TILE,
    add_from_rows,
    add_to_rows,
    common_bits,
    filled,
    flipped,
    load,
    magnitude,
    smaller,
    store,
    where_positive,
    where_zero,
)

# Further uphill than this many kT, hops are all equally rare.
_FROZEN = 40.0
_LINEAR, _QUADRATIC = 0.0317938, 0.00302928
# Float32 sums over this many steps are moved into float64 ones.
_SHORT_SUM = 256
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

Rows = NDArray[np.uint32]


class Channels(NamedTuple):
    """A network as the kernel reads it.

    Its nodes are the particles, padded to a multiple of `TILE`, and then the electrodes. Tables of
    responses have one row for each particle, and one of zeros for all electrodes. A link is
    anything with a capacitance; their axis is padded to a multiple of `LANES`.
    """

    ends: Rows  # (channels, 2): nodes
    barrier: Singles  # (channels,)
    conductance: Singles  # (channels,)
    response: Singles  # (particles + 1, padded particles): potential from one more charge
    link_response: Singles  # (particles + 1, links): the same, across the links
    reversible: np.float32  # -0.0 if a channel hops in its likelier direction, 0.0 if forward


class Walkers(NamedTuple):
    """Where the walkers start, team by team."""

    potential: Singles  # (teams, nodes, LANES)
    share: Singles  # (teams, channels, LANES): of a forward hop, what counts as output
    coldness: Singles  # (teams, LANES): e / kT


class Sums(NamedTuple):
    """What the walkers found. Without derivatives, the last four have no teams."""

    tally: NDArray[np.float64]  # (teams, 2, LANES): the charge to the output, and the time
    traffic: Singles  # (teams, channels, LANES): the hops
    by_conductance: Singles  # (teams, channels, LANES): d flow / d ln G
    by_gain: Singles  # (teams, channels, LANES): d flow / d (gain in kT)
    by_potential: Singles  # (teams, nodes, LANES): d flow / d (potential in kT / e)
    by_link: Singles  # (teams, LANES, links): see `_onto_links`


class _Diary(NamedTuple):
    """The steps of a team. Without derivatives, each step overwrites the last."""

    rate: Singles  # (steps, channels, LANES): negative for a hop backwards
    slope: Singles  # the same shape: the derivative of the rate by the gain in kT
    notes: Singles  # (steps, 4, LANES): wait, charge expected in it, channel taken, and its rate
    rows: Rows  # (steps, 2, LANES): where the hop's source and target start in `response`


@_private()
def _aligned(count: int) -> Singles:
    spare = np.empty(count + LANES, np.float32)
    first = np.int64(-np.int64(spare.ctypes.data) % 64 // 4)
    return spare[first : first + count]


@_inlined
def _sweep(
    channels: Channels,
    potential: Singles,
    share: Singles,
    half_coldness: Any,
    diary: _Diary,
    page: int,
    scratch: Singles,
    with_slopes: bool,
) -> tuple[Any, Any]:
    """Note every rate and their running sum; return the total, and the flow to the output.

    For a gain x in kT, the rate is max(x, 0) + a / (exp(a) - 1) with a = |x|. The second term is
    taken as the -16th power of a parabola: within 1 % up to 6 kT, and within 5 % up to 16 kT.
    Short loops let the CPU overlap more channels than one long loop would.
    """
    barrier, running, gains, roots = scratch[0], scratch[1], scratch[2], scratch[3]
    everything, flow, reversible = filled(0.0), filled(0.0), filled(channels.reversible)
    for channel in range(len(channels.ends)):
        here, ends = channel * LANES, channels.ends[np.uint64(channel)]
        across = load(potential, ends[0] * LANES) - load(potential, ends[1] * LANES)
        sign = common_bits(across, reversible)
        store(running, here, sign)
        store(gains, here, flipped(across, sign) * half_coldness - load(barrier, here))
    for here in range(0, len(channels.ends) * LANES, LANES):
        half = smaller(magnitude(load(gains, here)), _FROZEN / 2)
        store(roots, here, 1.0 / (1.0 + half * (2 * _LINEAR + half * (4 * _QUADRATIC))))
    for channel in range(len(channels.ends)):
        here, conductance = channel * LANES, channels.conductance[np.uint64(channel)]
        half_gain, root = load(gains, here), load(roots, here)
        power = root * root
        power *= power
        power *= power
        power *= power
        rate = (half_gain + magnitude(half_gain) + power) * conductance
        everything += rate
        rate = flipped(rate, load(running, here))
        store(running, here, everything)
        store(diary.rate, page + here, rate)
        flow += rate * load(share, here)
        if with_slopes:
            fall = power * (root * (16 * _LINEAR + magnitude(half_gain) * (64 * _QUADRATIC)))
            store(
                diary.slope, page + here, where_positive(half_gain, 1.0 - fall, fall) * conductance
            )
    return everything, flow


@_inlined
def _draw(counter: Any, randoms: Singles) -> Any:
    """Fill a vector with uniform numbers above 0 and below 1; return the next counter."""
    for lane in range(0, LANES, 2):
        counter += _GOLDEN
        bits = _scramble(counter)
        randoms[np.uint64(lane)] = np.int32(bits >> np.uint64(41))
        randoms[np.uint64(lane + 1)] = np.int32(bits & np.uint64(2**23 - 1))
    store(randoms, 0, (load(randoms, 0) + 0.5) * 2.0**-23)
    return counter


@_private(_nrt=False)
def _walk(
    channels: Channels,
    walkers: Walkers,
    team: int,
    steps: tuple[int, int],
    counter: Any,
    diary: _Diary,
    scratch: Singles,
    sums: Sums,
    stop: NDArray[np.int64],
) -> None:
    """Let one team hop, and tally what follows the settling."""
    count, kept = len(channels.ends), len(diary.rate)
    potential, share, traffic = walkers.potential[team], walkers.share[team], sums.traffic[team]
    barrier, running, spare = scratch[0], scratch[1], scratch[2]
    particles, width = len(channels.response) - 1, channels.response.shape[1]
    half_coldness = load(walkers.coldness, team * LANES) * 0.5
    for channel in range(count):
        store(barrier, channel * LANES, half_coldness * channels.barrier[channel])
    charge, time = filled(0.0), filled(0.0)
    for step in range(-steps[0], steps[1]):
        at = np.uint64(min(step + steps[0], kept - 1))
        page, rates, notes, rows = (
            np.int64(at) * count * LANES,
            diary.rate[at],
            diary.notes[at],
            diary.rows[at],
        )
        state = (channels, potential, share, half_coldness, diary, page, scratch)
        # Two calls, so that the compiler leaves the slopes out of one.
        everything, flow = _sweep(*state, True) if kept > 1 else _sweep(*state, False)
        counter = _draw(counter, spare)
        mark, chosen = load(spare, 0) * everything, filled(0.0)
        for channel in range(count - 1):
            chosen += where_positive(load(running, channel * LANES) - mark, 0.0, 1.0)
        wait = 1.0 / everything
        store(notes, 0, wait)
        store(notes, LANES, flow * wait)
        store(notes, 2 * LANES, chosen)
        for each in range(LANES):
            lane = np.uint64(each)
            taken = np.uint64(np.int32(notes[2, lane]))
            rate = notes[3, lane] = rates[taken, lane]
            backwards = np.uint64(rate < 0)
            rows[0, lane] = min(channels.ends[taken, backwards], particles) * width
            rows[1, lane] = min(channels.ends[taken, np.uint64(1) - backwards], particles) * width
            traffic[taken, lane] += np.float32(1)
        for particle in range(0, width, TILE):
            add_from_rows(potential, particle, channels.response, rows)
        if step >= 0:
            charge += flow * wait
            time += wait
        if step % _SHORT_SUM == 0 or step == steps[1] - 1:
            store(spare, 0, charge)
            store(spare, LANES, time)
            charge, time = filled(0.0), filled(0.0)
            for each in range(LANES):
                sums.tally[team, 0, each] += spare[each]
                sums.tally[team, 1, each] += spare[LANES + each]
            if stop[0]:
                return


@_private(_nrt=False)
def _differentiate(
    channels: Channels,
    share: Singles,
    team: int,
    settling: int,
    fading: float,
    diary: _Diary,
    spare: Singles,
    moments: Singles,
    sums: Sums,
) -> None:
    """Read a team's diary backwards, and sum what a change of each rate would do to the flow.

    `moments` (LANES, particles + 1, padded particles) gets the derivative by the potential of the
    last axis, with each step weighted by the charge that the middle axis has gained since the
    start. A hop adds all that comes after it to two rows, so this takes no product of matrices.
    """
    count, width = len(channels.ends), channels.response.shape[1]
    by_conductance, by_gain = sums.by_conductance[team], sums.by_gain[team]
    by_potential = sums.by_potential[team]
    for lane in range(LANES):
        spare[lane] = 1 / sums.tally[team, 1, lane]
        spare[LANES + lane] = sums.tally[team, 0, lane] / sums.tally[team, 1, lane]
    per_time, mean_flow, later = load(spare, 0), load(spare, LANES), filled(0.0)
    recent, older, oldest = filled(0.0), filled(0.0), filled(0.0)
    # The mean flow comes from this very walk, and so swallows a part of every excess.
    restored = np.float32(1 / max(1 - 3 / (fading * (len(diary.rate) - settling)), 0.5))
    for step in range(len(diary.rate) - 1, -1, -1):
        notes, page = diary.notes[np.uint64(step)], step * count * LANES
        for particle in range(0, width, TILE):
            add_to_rows(by_potential, particle, moments, diary.rows[np.uint64(step)])
        counted = np.float32(step >= settling)
        wait, taken = load(notes, 0), load(notes, 2 * LANES)
        excess = (load(notes, LANES) - mean_flow * wait) * counted
        # A higher rate carries its own share, shortens the wait, and takes hops from the others.
        own, common = wait * per_time * counted, wait * per_time * (excess + later)
        if_taken = common - later * per_time / (magnitude(load(notes, 3 * LANES)) + 1e-30)
        # Three stages of forgetting: what follows soon counts fully, which one stage would miss.
        oldest += (older - oldest) * fading
        older += (recent - older) * fading
        recent += excess - recent * fading
        later = (recent + older + oldest) * restored
        for channel in range(count):
            here, ends = channel * LANES, channels.ends[np.uint64(channel)]
            rate = load(diary.rate, page + here)
            sign = common_bits(rate, -0.0)
            weight = load(share, here) * own - flipped(where_zero(taken, if_taken, common), sign)
            taken -= 1.0
            store(by_conductance, here, load(by_conductance, here) + weight * rate)
            weight *= load(diary.slope, page + here)
            store(by_gain, here, load(by_gain, here) + flipped(weight, sign))
            first, second = ends[0] * LANES, ends[1] * LANES
            store(by_potential, first, load(by_potential, first) + weight)
            store(by_potential, second, load(by_potential, second) - weight)


@_private(_nrt=False)
def _onto_links(response: Singles, moments: Singles, by_link: Singles) -> None:
    """Sum, for each link, the effect of a charge put across it times the change of its voltage."""
    rows, links = response.shape
    for here in range(0, links, LANES):
        summed = filled(0.0)
        # Two at a time; the last row of `response` is zero, so an odd count may run into it.
        for row in range(0, rows - 1, 2):
            even, odd = filled(0.0), filled(0.0)
            for other in range(rows - 1):
                across = load(response, other * links + here)
                even += across * moments[np.uint64(row), np.uint64(other)]
                odd += across * moments[np.uint64(row + 1), np.uint64(other)]
            summed += even * load(response, row * links + here)
            summed += odd * load(response, (row + 1) * links + here)
        store(by_link, here, summed)


@_jit
def simulate(
    channels: Channels,
    walkers: Walkers,
    steps: tuple[int, int],
    fading: float,
    seed: Any,
    sums: Sums,
    stop: NDArray[np.int64],
) -> None:
    """Let every walker settle for `steps[0]` hops, and average over `steps[1]` more.

    A hop's effect is followed for about 3 / `fading` steps. `sums` must start at
    zero. Setting `stop[0]` from another thread ends the call early.
    """
    count, (rows, width) = len(channels.ends), channels.response.shape
    kept = steps[0] + steps[1] if len(sums.by_link) else 1
    diary = _Diary(
        _aligned(kept * count * LANES).reshape((kept, count, LANES)),
        _aligned(kept * count * LANES).reshape((kept, count, LANES)),
        _aligned(kept * 4 * LANES).reshape((kept, 4, LANES)),
        np.empty((kept, 2, LANES), np.uint32),
    )
    scratch = _aligned(4 * (count + 1) * LANES).reshape((4, (count + 1) * LANES))
    moments = _aligned(LANES * rows * width).reshape((LANES, rows, width))
    for team in range(len(walkers.share)):
        counter = _scramble(seed + np.uint64(team))
        _walk(channels, walkers, team, steps, counter, diary, scratch, sums, stop)
        if stop[0]:
            return
        if kept > 1:
            moments.fill(0)
            share, spare = walkers.share[team], scratch[2]
            _differentiate(channels, share, team, steps[0], fading, diary, spare, moments, sums)
            for lane in range(LANES):
                _onto_links(channels.link_response, moments[lane], sums.by_link[team, lane])


def simulate_nothing(channels: Channels, walkers: Walkers, sums: Sums) -> None:
    """Call the kernel with no team, which only compiles or loads it."""
    nobody = walkers._replace(share=walkers.share[:0])
    simulate(channels, nobody, (0, 1), 1.0, np.uint64(0), sums, np.zeros(1, np.int64))
