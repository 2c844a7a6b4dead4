"""The kinetic Monte Carlo kernel.

The state is the voltage across each junction. One vector sweep adds the effect of the last hop and
sums an upper bound on every junction's rate. A candidate drawn from those bounds is accepted with
probability rate / bound at the voltages of that very moment (thinning), which is exact.

Each step waits for the one before, so two trajectories take turns and fill each other's pauses.

A junction's surprise is the number of its hops less the number that its rate promised. It has a
mean of zero, and `twin.surprises` uses it to cancel shot noise.

Rates are in volts: the true rate times e R_min. Times are in the inverse of that unit.
Everything jitted lives in this file, because numba's cache misses edits to a callee elsewhere.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy.typing import NDArray

from protocols.arrays import Floats

LANES = 16
TUNNEL, DISPLACEMENT = 0, 1

# Float32 rounding adds about 0.1 uV to a junction voltage over this many steps.
_REBUILD_INTERVAL = 4096
# Further uphill than this many kT, a rate is below 1e-300 of its prefactor.
_FROZEN = 700.0
_DRAWS = 128
_STEPS_BETWEEN_REPORTS = 256
# In V. It keeps the total above zero and all products clear of denormals.
_LEAST_BOUND = 2.0**-80
# In mean barriers. A hop with a larger gain was bound to come soon, so it counts as less of a
# surprise, in proportion to the wait that it saved.
_SURE_GAIN = 0.3
_LOG_2 = np.float32(math.log(2))
_ARTANH_SERIES = tuple(np.float32(2 / order) for order in (9, 7, 5, 3, 1))
# (exp(x) - 1) / x, as three cubics from the highest powers down.
_EXPM1_SERIES = tuple(
    tuple(1 / math.factorial(lowest + step) for step in range(4)) for lowest in (9, 5, 1)
)

Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
_Bound = tuple[bool, np.float32, np.float32]  # whether it is linear, and its two parameters
# Numba's own annotation counts the typing context among the arguments of a call.
intrinsic: Any = extending.intrinsic


class Tables(NamedTuple):
    """A network as the kernel reads it. Junction axes are padded to a multiple of `LANES`.

    Hop 2 j runs along junction j from its first end to its second, and hop 2 j + 1 runs back.
    All electrodes share the node after the last particle.
    """

    response: Singles  # (nodes, junctions): voltage added by one more charge on a node
    kick: Singles  # (junctions, junctions): voltage added by a forward hop
    barrier: Singles  # (junctions,): voltage at which a hop costs no energy
    conductance: Singles  # (junctions,): relative to the largest; 0 on the padding
    hop_nodes: NDArray[np.uint32]  # (hops, 2): source and target
    hop_charge: Floats  # (hops, 3): to the output by tunnelling, by displacement, and if ohmic
    watched: NDArray[np.uint32]  # the start of each block of `LANES` whose surprises are counted
    place: NDArray[np.uint32]  # (junctions,): the position among those, or just past them


class Slices(NamedTuple):
    """One cycle, cut so that each driven electrode follows a cubic within each slice."""

    rest_voltage: Floats  # (junctions,): from offset charges and static electrodes
    pull: Singles  # (driven, junctions): voltage added by one volt on a driven electrode
    level: Floats  # (slices, driven): the middle of the range in the slice
    slack: Floats  # (slices, driven): the furthest that the voltage strays from `level`
    course: Floats  # (slices, driven, 4): voltage minus `level`, in powers of the fraction elapsed
    duration: Floats  # (slices,): as simulated
    weight: Floats  # (slices,): real over simulated duration
    sample: Integers  # (slices,)
    lead_steps: Integers  # (slices,): above 0, the rest is extrapolated after this many steps
    follow_ratio: Floats  # (slices,): the part then extrapolated from, relative to that lead
    follow_steps: int  # above 0, that part is itself cut short after this many steps
    thermal_voltage: float
    probe_interval: int  # above 0, conduction comes from rates, probed once in so many candidates


class Tally(NamedTuple):
    """What each batch of repeats adds up."""

    charges: Integers  # (batches, nodes): the present state
    flow: Floats  # (batches, samples, 2): charge to the output in e, tunnelling and displaced
    occupancy: Floats  # (batches, samples or 0, nodes): charge integrated over real time
    steps: Integers  # (batches,)
    counted_time: Floats  # (batches,): simulated time in which the counted charge flowed
    demand: Floats  # (slices or 0,): the steps that real time would have taken; one thread only
    surprise: Singles  # (batches, samples or 0, watched junctions): forward hops are positive
    # The last two are summed over groups of cycles, each divided by its number of cycles.
    surprise_power: Singles  # (batches, watched): the square of the surprise
    # (batches, outputs, lags, watched): surprise times the flow 0, 1, 2-3, 4-7... samples later.
    # The outputs are the whole flow and, if there are two, the displaced one.
    aftermath: Singles


class _Job(NamedTuple):
    """The arguments of `simulate`, and what follows from them."""

    tables: Tables
    slices: Slices
    tally: Tally
    repeats: int
    dropped: tuple[int, int]
    kept: int
    carried: bool
    key: Any
    group: int
    last_batch: int
    walkers: int
    chore_interval: int
    bound: _Bound  # for every sweep
    tight_bound: _Bound  # taken instead where the total is below `loose_below`
    loose_below: float
    sure_gain: np.float32


_STATE = np.dtype(
    [
        *((name, np.int64) for name in ("batch", "repeat", "cycle")),  # Dropped cycles are below 0.
        *((name, np.uint64) for name in ("index", "previous", "sample")),  # Of the slice.
        *((name, np.int64) for name in ("steps", "next_rebuild", "until_chore", "lead_ends")),
        *((name, np.int64) for name in ("reported_steps", "steps_before_stretch")),
        ("grouped", np.int64),  # Cycles whose surprises the walker still holds.
        ("watching", np.bool_),  # Whether surprises are counted now.
        *((name, np.uint64) for name in ("counter", "drawn", "junction")),
        *((name, np.float32) for name in ("mark", "total")),
        *((name, np.float64) for name in ("hazard", "time", "end", "per_duration", "weight")),
        ("left", np.float64),  # Above 0, the time of a slice that is still to be extrapolated.
        ("follow_ratio", np.float64),
        *((name, np.float64) for name in ("tunnelled", "displaced", "ohmic", "expected")),
        ("counted_time", np.float64),
    ],
    align=True,
)


class _Walker(NamedTuple):
    """One trajectory under way. Its arrays are private, so threads share no cache line."""

    state: Any  # a record of `_STATE`
    charges: Integers
    voltage: Singles
    lowered: Singles  # the barriers, less the slack of all driven electrodes
    shared_barrier: Singles  # the same, for all but the first of them
    sums: Singles
    randoms: Singles
    exact: Floats  # (junctions,): scratch
    surprise: Singles  # (samples or 0, watched + LANES): of the present group, over conductance
    watched_conductance: Singles
    filed_flow: Floats  # (samples or 0, 2): the batch's flow before that group
    running_flow: Floats  # (2 samples + 1,): scratch


_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def _jit(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable, so compile anew in each process.
        return numba.njit(**_OPTIONS)(function)


def _private(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile for calls from jitted code alone, which needs no wrapper and no cache."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS, **options)


_inlined = _private(_nrt=False, forceinline=True)


class _Vectors:
    """Writes LLVM code on `LANES` floats at a time, which LLVM lowers for any CPU."""

    floats = ir.VectorType(ir.FloatType(), LANES)
    integers = ir.VectorType(ir.IntType(32), LANES)

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.build = builder
        # Arrays become pointers to their first element.
        self.arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def load(self, pointer: Any, offset: Any) -> Any:
        return self.build.load(self._address(pointer, offset), align=4)

    def store(self, vector: Any, pointer: Any, offset: Any) -> None:
        self.build.store(vector, self._address(pointer, offset), align=4)

    def constant(self, value: float) -> Any:
        return ir.Constant(self.floats, [value] * LANES)

    def shuffle(self, first: Any, second: Any, lanes: list[int]) -> Any:
        return self.build.shuffle_vector(first, second, ir.Constant(self.integers, lanes))

    def spread(self, scalar: Any) -> Any:
        vector = self.build.insert_element(self.constant(0), scalar, ir.IntType(32)(0))
        return self.shuffle(vector, vector, [0] * LANES)

    def call(self, name: str, *vectors: Any) -> Any:
        kind = ir.FunctionType(self.floats, [self.floats] * len(vectors))
        function = cgutils.get_or_insert_function(self.build.module, kind, f"llvm.{name}.v16f32")
        return self.build.call(function, vectors)

    def maximum(self, first: Any, second: Any) -> Any:
        """Return the larger of two floats, one of them not negative."""
        return self._pick(">", first, second)

    def minimum(self, first: Any, second: Any) -> Any:
        """Return the smaller of two floats, one of them not negative."""
        return self._pick("<", first, second)

    def flipped(self, vector: Any, signs: Any) -> Any:
        """Return a vector with its sign changed wherever that of `signs` is negative."""
        vector, signs = (self.build.bitcast(each, self.integers) for each in (vector, signs))
        signs = self.build.and_(signs, self.integers([-(2**31)] * LANES))
        return self.build.bitcast(self.build.xor(vector, signs), self.floats)

    def _pick(self, order: str, first: Any, second: Any) -> Any:
        # Comparing the bits as integers is quicker.
        first, second = (self.build.bitcast(vector, self.integers) for vector in (first, second))
        picked = self.build.select(self.build.icmp_signed(order, first, second), first, second)
        return self.build.bitcast(picked, self.floats)

    def _address(self, pointer: Any, offset: Any) -> Any:
        return self.build.bitcast(self.build.gep(pointer, [offset]), self.floats.as_pointer())


def _emit_sweep(code: _Vectors, update: Callable[[Any], tuple[Any, Any]], shared: list[Any]) -> Any:
    """Write the loop that sums rate bounds; `update` gives a block's voltages and barriers.

    `sums` gets what precedes each lane, keeps a block of zeros, and gets each lane's running sums.
    """
    build = code.build
    conductance, sums, width, shape = shared
    is_linear, *numbers = cgutils.unpack_tuple(build, shape)
    first, second = map(code.spread, numbers)

    def linear(gain: Any) -> Any:
        return code.maximum(build.fadd(gain, first), second)

    def tailed(gain: Any) -> Any:
        bits = code.call("fmuladd", code.call("fabs", gain), first, second)
        bits = code.maximum(bits, code.constant((127 + math.log2(_LEAST_BOUND)) * 2.0**23))
        tail = build.bitcast(build.fptosi(bits, code.integers), code.floats)
        return build.fadd(code.maximum(gain, code.constant(0)), tail)

    lanes = width.type(LANES)
    running = cgutils.alloca_once_value(build, code.constant(0))
    with build.if_else(is_linear) as branches:
        for branch, bound in zip(branches, (linear, tailed), strict=True):
            with branch, cgutils.for_range_slice(build, width.type(0), width, lanes) as (offset, _):
                voltage, barrier = update(offset)
                rate = bound(build.fsub(code.call("fabs", voltage), barrier))
                total = build.load(running)
                total = code.call("fmuladd", rate, code.load(conductance, offset), total)
                build.store(total, running)
                code.store(total, sums, build.add(offset, width.type(2 * LANES)))
    own = total = build.load(running)
    for reach in (1, 2, 4, 8):
        # Each lane of an upper half adds the last lane of its lower half; LANES picks a zero.
        below = [lane // reach * reach - 1 if lane & reach else LANES for lane in range(LANES)]
        total = build.fadd(total, code.shuffle(total, code.constant(0), below))
    code.store(build.fsub(total, own), sums, width.type(0))
    return build.extract_element(total, ir.IntType(32)(LANES - 1))


@intrinsic
def _sweep_hop(  # type: ignore[no-untyped-def]
    typing, voltage, barrier, kick, junction, sign, conductance, sums, width, shape
):
    """Move one charge along a junction (sign 1) or back (-1); return the total of the bounds."""

    def generate(*request: Any) -> Any:
        code = _Vectors(*request)
        voltage, barrier, kick, junction, sign, *shared = code.arguments
        row, signs = code.build.gep(kick, [code.build.mul(junction, shared[2])]), code.spread(sign)

        def update(offset: Any) -> tuple[Any, Any]:
            moved = code.call("fmuladd", code.load(row, offset), signs, code.load(voltage, offset))
            code.store(moved, voltage, offset)
            return moved, code.load(barrier, offset)

        return _emit_sweep(code, update, shared)

    kinds = (voltage, barrier, kick, types.intp, types.float32, conductance, sums, width, shape)
    return types.float32(*kinds), generate


@intrinsic
def _sweep_drive(  # type: ignore[no-untyped-def]
    typing, voltage, lowered, barrier, pull, step, slack, conductance, sums, width, shape
):
    """Step one electrode, lower the barriers by its slack, and return the total of the bounds."""

    def generate(*request: Any) -> Any:
        code = _Vectors(*request)
        voltage, lowered, barrier, pull, step, slack, *shared = code.arguments
        steps, allowance = code.spread(step), code.spread(code.build.fneg(slack))

        def update(offset: Any) -> tuple[Any, Any]:
            strength = code.load(pull, offset)
            moved = code.call("fmuladd", strength, steps, code.load(voltage, offset))
            size = code.call("fabs", strength)
            lowest = code.call("fmuladd", size, allowance, code.load(barrier, offset))
            code.store(moved, voltage, offset)
            code.store(lowest, lowered, offset)
            return moved, lowest

        return _emit_sweep(code, update, shared)

    pair = (types.float32,) * 2
    kinds = (voltage, lowered, barrier, pull, *pair, conductance, sums, width, shape)
    return types.float32(*kinds), generate


@intrinsic
def _sweep_promise(  # type: ignore[no-untyped-def]
    typing, surprise, start, voltage, barrier, watched, blocks, sure_gain, wait
):
    """Take each watched junction's capped gain, times a wait, from the row at `start`."""

    def generate(*request: Any) -> Any:
        code = _Vectors(*request)
        build = code.build
        surprise, start, voltage, barrier, watched, blocks, sure_gain, wait = code.arguments
        row, cap = build.gep(surprise, [start]), code.spread(sure_gain)
        waits = code.spread(build.fneg(wait))
        with cgutils.for_range(build, blocks) as block:
            place = build.mul(block.index, blocks.type(LANES))
            offset = build.zext(build.load(build.gep(watched, [block.index])), blocks.type)
            now = code.load(voltage, offset)
            gain = build.fsub(code.call("fabs", now), code.load(barrier, offset))
            gain = code.minimum(code.maximum(gain, code.constant(0)), cap)
            signed = code.flipped(waits, now)
            code.store(code.call("fmuladd", gain, signed, code.load(row, place)), row, place)

    pair = (types.float32,) * 2
    kinds = (surprise, types.intp, voltage, barrier, watched, types.intp, *pair)
    return types.none(*kinds), generate


@intrinsic
def _lane_of(typing, sums, mark):  # type: ignore[no-untyped-def]
    """Return the lane whose share of the total holds `mark`."""

    def generate(*request: Any) -> Any:
        code = _Vectors(*request)
        build, (sums, mark), index = code.build, code.arguments, ir.IntType(64)
        reached = build.fcmp_ordered(">=", code.spread(mark), code.load(sums, index(0)))
        bits = build.zext(build.bitcast(reached, ir.IntType(LANES)), index)
        return build.ctpop(build.lshr(bits, index(1)))

    return types.uint64(sums, types.float32), generate


@_inlined
def _select(sums: Singles, width: Any, mark: np.float32) -> tuple[Any, np.float32]:
    """Return the junction whose share of the total holds `mark`, and how far into that share."""
    lanes, two = np.uint64(LANES), np.uint64(2)
    lane = _lane_of(sums, mark)
    mark -= sums[lane]
    bits, place = np.float32(mark).view(np.int32), lane + lanes
    stride = (np.uint64(len(sums)) - two * lanes) >> two
    while stride >= lanes:
        # Floats are in the order of their bits, which are quicker to compare.
        passed = np.uint64(0)
        for quarter in (np.uint64(1), two, np.uint64(3)):
            passed += np.uint64(np.float32(sums[place + quarter * stride]).view(np.int32) <= bits)
        place += passed * stride
        stride >>= two
    # Rounding can put the mark past the end of its lane.
    place = min(place, width + lane)
    return place - lanes, mark - sums[place]


@_inlined
def _scramble(counter: Any) -> Any:
    """Return 64 random bits for a counter: the output function of SplitMix64."""
    counter = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    counter = (counter ^ (counter >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter ^ (counter >> np.uint64(31))


@_jit
def _draw(counter: Any, randoms: Singles) -> Any:
    """Fill row 0 with uniform numbers and row 1 with exponential ones; return the next counter."""
    for column in range(_DRAWS):
        counter += np.uint64(0x9E3779B97F4A7C15)
        bits = _scramble(counter)
        randoms[0, column] = np.int32(bits >> np.uint64(40)) | np.int32(1)
        randoms[1, column] = np.int64(bits & np.uint64(2**40 - 1)) + 1
    one = np.float32(1)
    for column in range(_DRAWS):
        randoms[0, column] *= np.float32(2.0**-24)
        # The logarithm to float32 precision, written out so that it is vectorised.
        word = np.float32(randoms[1, column]).view(np.int32)
        power = np.int32(np.int32(word - np.int32(0x3F3504F3)) >> np.int32(23))
        mantissa = np.int32(word - np.int32(power << np.int32(23))).view(np.float32)
        ratio = (mantissa - one) / (mantissa + one)
        series = np.float32(0)
        for coefficient in _ARTANH_SERIES:
            series = series * (ratio * ratio) + coefficient
        randoms[1, column] = np.float32(np.int32(40 - power)) * _LOG_2 - ratio * series
    return counter


@_inlined
def _cubic(terms: tuple[float, ...], x: float, square: float) -> float:
    return (terms[0] + terms[1] * x) + (terms[2] + terms[3] * x) * square


@_inlined
def _expm1(x: float) -> float:
    """Return exp(x) - 1 to 1e-12 for |x| up to `_FROZEN`, with no call, so it can be vectorised."""
    halvings = np.rint(x * (1 / math.log(2)))
    rest = x - halvings * math.log(2)
    square = rest * rest
    fourth = square * square
    # Four terms at a time, so that fewer wait for each other.
    high, middle, low = _EXPM1_SERIES
    series = _cubic(high, rest, square) * fourth + _cubic(middle, rest, square)
    series = series * fourth + _cubic(low, rest, square)
    power = np.int64(np.int64(np.int32(halvings) + 1023) << 52).view(np.float64)
    return power * series * rest + (power - 1)


@_inlined
def _rate(gain: float, thermal_voltage: float) -> float:
    is_frozen = abs(gain) >= _FROZEN * thermal_voltage
    rate = gain / -_expm1(1.0 if is_frozen else gain * (-1 / thermal_voltage))
    rate = thermal_voltage if gain == 0.0 else rate
    return max(gain, 0.0) if is_frozen else rate


@_jit
def orthodox_rate(gain: float, thermal_voltage: float) -> float:
    """Return the tunnelling rate times e R, in V, for an energy gain over e in V."""
    return _rate(gain, thermal_voltage)


@_private()
def _tailed_bound(thermal_voltage: float) -> _Bound:
    """Return the bound max(x, 0) + 2 kT exp(-|x| / 2 kT) on both rates together, for a gain x.

    Reading a linear function as the bits of a float gives a chord just above that exponential.
    The parameters are the slope and the start of that function.
    """
    height = max(2 * thermal_voltage, _LEAST_BOUND / 2)
    slope, start = -1 / (math.log(2) * height), 127.0001 + math.log2(height)
    return False, np.float32(2.0**23 * slope), np.float32(2.0**23 * start)


@_private()
def _linear_bound(thermal_voltage: float, junctions: int) -> _Bound:
    """Return the cheaper bound max(x + margin, floor), for barriers above that margin.

    A rate is convex in x and never rises faster than x, so it stays below this corner.
    """
    corner = math.log(10 * junctions) * thermal_voltage
    floor = max(2 * _rate(-corner, thermal_voltage), _LEAST_BOUND)
    return True, np.float32(corner + floor), np.float32(floor)


@_private(_nrt=False)
def _rebuild(tables: Tables, slices: Slices, walker: _Walker) -> None:
    """Recompute the junction voltages from the integer charges, so that rounding cannot drift."""
    state, exact, charges = walker.state[0], walker.exact, walker.charges
    state.next_rebuild = state.steps + _REBUILD_INTERVAL
    for junction in range(len(exact)):
        exact[junction] = slices.rest_voltage[junction]
    for electrode in range(len(slices.pull)):
        level, pull = slices.level[state.previous, electrode], slices.pull[electrode]
        for junction in range(len(exact)):
            exact[junction] += level * pull[junction]
    for particle in range(len(charges) - 1):
        if charges[particle]:
            charge, response = float(charges[particle]), tables.response[particle]
            for junction in range(len(exact)):
                exact[junction] += charge * response[junction]
    for junction in range(len(exact)):
        walker.voltage[junction] = exact[junction]


@_inlined
def _stray(slices: Slices, index: Any, electrode: Any, part: float) -> float:
    """Return how far an electrode is from its level when `part` of a slice has passed, in V."""
    course = slices.course[index, electrode]
    return course[0] + part * (course[1] + part * (course[2] + part * course[3]))


@_inlined
def _voltage_now(voltage: Singles, slices: Slices, index: Any, junction: Any, part: float) -> float:
    """Return a junction's voltage when `part` of a slice has passed."""
    now = voltage[junction] + _stray(slices, index, 0, part) * slices.pull[0, junction]
    for electrode in range(1, len(slices.pull)):
        now += _stray(slices, index, electrode, part) * slices.pull[electrode, junction]
    return now


@_private(_nrt=False)
def _ohmic_flow(tables: Tables, slices: Slices, walker: _Walker, part: float) -> float:
    """Return the expected rate at which hops send charge to the output, by its ohmic shares."""
    exact, thermal = walker.exact, slices.thermal_voltage
    for junction in range(len(exact)):
        exact[junction] = walker.voltage[junction]
    for electrode in range(len(slices.pull)):
        stray, pull = _stray(slices, walker.state[0].index, electrode, part), slices.pull[electrode]
        for junction in range(len(exact)):
            exact[junction] += stray * pull[junction]
    for junction in range(len(exact)):
        now, barrier = exact[junction], tables.barrier[junction]
        exact[junction] = _rate(now - barrier, thermal) - _rate(-now - barrier, thermal)
    flow = 0.0
    for junction in range(len(exact)):
        flow += exact[junction] * tables.conductance[junction] * tables.hop_charge[2 * junction, 2]
    return flow


@_inlined
def _report_steps(tally: Tally, state: Any) -> None:
    """Add a walker's latest steps to the tally, where all threads can see them."""
    tally.steps[state.batch] += state.steps - state.reported_steps
    state.reported_steps = state.steps


@_private(_nrt=False)
def _file_group(tally: Tally, walker: _Walker) -> None:
    """Move the surprises of a group of cycles to the tally, with the flow that followed them."""
    state, running = walker.state[0], walker.running_flow
    samples, watched = tally.surprise.shape[1:]
    per_cycle, power = np.float32(1 / state.grouped), tally.surprise_power[state.batch]
    for sample in range(samples):
        row, total = walker.surprise[sample], tally.surprise[state.batch, sample]
        for place in range(watched):
            row[place] *= walker.watched_conductance[place]
        for place in range(watched):
            total[place] += row[place]
            power[place] += per_cycle * row[place] * row[place]
    flow, filed = tally.flow[state.batch], walker.filed_flow
    for output in range(tally.aftermath.shape[1]):
        for sample in range(samples):
            flowed = flow[sample, DISPLACEMENT] - filed[sample, DISPLACEMENT]
            flowed += 0.0 if output else flow[sample, TUNNEL] - filed[sample, TUNNEL]
            running[sample + 1] = running[sample] + flowed
        # A second time round, since the end of a cycle is followed by its start.
        for sample in range(samples):
            running[samples + sample + 1] = running[samples] + running[sample + 1]
        for lag in range(tally.aftermath.shape[2]):
            aftermath = tally.aftermath[state.batch, output, lag]
            for sample in range(samples):
                later = running[sample + (1 << lag)] - running[sample + (1 << lag >> 1)]
                row, factor = walker.surprise[sample], per_cycle * np.float32(later)
                for place in range(watched):
                    aftermath[place] += factor * row[place]
    for sample in range(samples):
        filed[sample, 0], filed[sample, 1] = flow[sample, 0], flow[sample, 1]
        for place in range(walker.surprise.shape[1]):
            walker.surprise[sample, place] = 0
    state.grouped = 0


@_private(_nrt=False)
def _next_repeat(job: _Job, walker: _Walker) -> bool:
    """Store the repeat that a walker has played, and start its next; False if none is left."""
    state, tally = walker.state[0], job.tally
    while state.cycle == job.kept:
        if state.repeat >= 0:
            _report_steps(tally, state)
            tally.counted_time[state.batch] += state.counted_time
            for node in range(len(walker.charges)):
                tally.charges[0 if job.carried else state.batch, node] = walker.charges[node]
        state.repeat += len(tally.steps)
        if state.repeat >= job.repeats:
            if state.grouped:
                _file_group(tally, walker)
            for sample in range(len(walker.filed_flow)):
                walker.filed_flow[sample, 0] = walker.filed_flow[sample, 1] = 0.0
            state.batch += job.walkers
            state.repeat = state.batch
        if state.batch >= job.last_batch:
            return False
        origin = 0 if job.carried else state.batch
        first = state.repeat == origin
        for node in range(len(walker.charges)):
            walker.charges[node] = tally.charges[origin, node] if first or job.carried else 0
        counter = _scramble(job.key + _scramble(np.uint64(state.repeat)))
        state.counter, state.drawn = _draw(counter, walker.randoms), 1
        state.hazard = walker.randoms[1, 0]
        # A random start makes every candidate equally likely to be probed.
        state.until_chore = 1 + int(walker.randoms[0, 0] * job.chore_interval)
        state.cycle = -job.dropped[0 if first else 1]
        state.steps = state.reported_steps = state.next_rebuild = 0
        state.previous = state.counted_time = 0
    return True


@_inlined
def _begin_stretch(state: Any, duration: float, weight: float, lead_ends: int) -> None:
    """Start the clock of a slice, or of the short stretch that stands for the rest of it."""
    state.end, state.per_duration = duration, 1 / duration
    state.weight, state.lead_ends, state.steps_before_stretch = weight, lead_ends, state.steps
    state.time = state.left = 0.0
    state.tunnelled = state.displaced = state.ohmic = state.expected = 0.0


@_inlined
def _begin_slice(job: _Job, walker: _Walker) -> None:
    """Move the electrodes to the levels of the walker's slice."""
    state, slices, tables = walker.state[0], job.slices, job.tables
    index, previous = state.index, state.previous
    state.steps += 1
    if state.steps >= state.next_rebuild:
        _rebuild(tables, slices, walker)
    bounds = (tables.conductance, walker.sums, len(walker.voltage), job.bound)
    unlowered = tables.barrier
    for electrode in range(1, len(slices.pull)):
        step = slices.level[index, electrode] - slices.level[previous, electrode]
        pull, slack = slices.pull[electrode], slices.slack[index, electrode]
        _sweep_drive(walker.voltage, walker.shared_barrier, unlowered, pull, step, slack, *bounds)
        unlowered = walker.shared_barrier
    step, slack = slices.level[index, 0] - slices.level[previous, 0], slices.slack[index, 0]
    state.total = _sweep_drive(
        walker.voltage, walker.lowered, unlowered, slices.pull, step, slack, *bounds
    )
    state.previous, state.sample = index, slices.sample[index]
    lead_ends = state.steps + slices.lead_steps[index] if slices.lead_steps[index] else -1
    _begin_stretch(state, slices.duration[index], slices.weight[index], lead_ends)
    state.follow_ratio = slices.follow_ratio[index]
    state.watching = (job.group > 0) & (state.cycle >= 0)


@_inlined
def _end_stretch(job: _Job, walker: _Walker) -> bool:
    """Add what flowed to the tally, and return whether the walker moves on to another slice."""
    state, slices, tally = walker.state[0], job.slices, job.tally
    batch, probing = np.uint64(state.batch), slices.probe_interval > 0
    # The unused hazard carries over, so an idle slice draws nothing.
    state.hazard -= state.total * (state.end - state.time)
    if state.cycle >= 0:
        conducted = state.weight * state.tunnelled
        if probing:
            conducted = state.weight * state.expected + state.tunnelled - state.ohmic
        tally.flow[batch, state.sample, TUNNEL] += conducted
        tally.flow[batch, state.sample, DISPLACEMENT] += state.displaced
        state.counted_time += 0.0 if state.left else state.end
        if len(tally.demand):
            tally.demand[state.index] += state.weight * (state.steps - state.steps_before_stretch)
        if tally.occupancy.shape[1]:
            held, occupancy = state.weight * state.end, tally.occupancy[batch, state.sample]
            for node in range(len(occupancy)):
                occupancy[node] += held * walker.charges[node]
    if state.left:
        duration = min(state.left, state.end * state.follow_ratio)
        cut_at = state.steps + slices.follow_steps if slices.follow_steps else -1
        _begin_stretch(state, duration, state.weight * state.left / duration, cut_at)
        # If this stretch is cut short too, the next must be shorter, or none would ever end.
        state.follow_ratio = 0.25
        if probing:
            # The lead ended on a probe, and a full interval from there would miss some.
            bits = _scramble(state.counter + np.uint64(state.steps))
            state.until_chore = 1 + np.int64(bits % np.uint64(job.chore_interval))
        return False
    state.index += np.uint64(1)
    if state.index == len(slices.duration):
        state.index, state.cycle = 0, state.cycle + 1
        state.grouped += state.watching
        if state.watching and state.grouped == job.group:
            _file_group(tally, walker)
    return True


@_inlined
def _try_candidate(job: _Job, walker: _Walker) -> None:
    """Go to the moment of the chosen candidate, and let it hop with probability rate / bound."""
    state, slices, tables, voltage = walker.state[0], job.slices, job.tables, walker.voltage
    # What is left of the mark is uniform below the chosen junction's bound.
    junction, mark, thermal = state.junction, state.mark, slices.thermal_voltage
    time = state.time = state.time + state.hazard / state.total
    part = time * state.per_duration
    state.hazard = walker.randoms[1, state.drawn]
    state.drawn += np.uint64(1)
    if state.drawn == _DRAWS:
        state.counter, state.drawn = _draw(state.counter, walker.randoms), 0
    state.steps += 1
    state.until_chore -= 1
    if state.until_chore == 0 and slices.probe_interval and state.cycle >= 0:
        rate = _ohmic_flow(tables, slices, walker, part)
        state.expected += rate * job.chore_interval / state.total

    # Trying the likelier direction first lets the CPU start the sweep early.
    sign = np.float32(math.copysign(np.float32(1), voltage[junction]))
    now = sign * _voltage_now(voltage, slices, state.index, junction, part)
    gain, strength = now - tables.barrier[junction], tables.conductance[junction]
    # A rate is never below the gain, so most cold hops need no exponential.
    accepted = (mark >= 0) & (mark < strength * gain)
    if state.watching:
        _count_surprise(job, walker, sign, np.float32(gain), accepted)
    if not accepted and mark > 0:
        # Nor is it below its tangents, here at 0 and at 2 kT to either side.
        tangents = max(thermal + gain / 2, 0.7239 * thermal + gain / 2 + 0.2944 * abs(gain))
        accepted = mark < strength * tangents
        if not accepted:
            likelier = strength * _rate(gain, thermal)
            reverse = strength * _rate(-now - tables.barrier[junction], thermal)
            accepted, sign = mark < likelier + reverse, sign if mark < likelier else -sign
    bounds = (tables.conductance, walker.sums, len(voltage), job.bound)
    if accepted:
        state.total = _sweep_hop(voltage, walker.lowered, tables.kick, junction, sign, *bounds)
        _count_hop(job, walker, np.uint64(2) * junction + np.uint64(sign < 0))

    if state.until_chore == 0:
        state.until_chore = job.chore_interval
        if state.steps >= state.next_rebuild:
            _rebuild(tables, slices, walker)
            state.total = _sweep_hop(voltage, walker.lowered, tables.kick, 0, 0.0, *bounds)
        if 0 <= state.lead_ends <= state.steps and 0 < time < state.end:
            state.left, state.end = state.end - time, time


@_inlined
def _count_surprise(job: _Job, walker: _Walker, sign: Any, gain: Any, hopped: bool) -> None:
    """Add to a candidate's surprise what `_count_promise` takes away, on average."""
    state, tables, zero = walker.state[0], job.tables, np.float32(0)
    junction, lanes = state.junction, np.uint64(LANES)
    bound = walker.sums[junction + lanes + lanes] - walker.sums[junction + lanes]
    if bound > 0:
        capped = min(max(gain, zero), job.sure_gain)
        made = capped / (tables.conductance[junction] * gain) if hopped else zero
        # The promise was made at the slice's level. Candidates come at the rate of their bound,
        # so they can sample how far the true gain is from that.
        at_level = abs(walker.voltage[junction]) - tables.barrier[junction]
        made += (min(max(at_level, zero), job.sure_gain) - capped) / bound
        walker.surprise[state.sample, tables.place[junction]] += sign * made


@_inlined
def _count_hop(job: _Job, walker: _Walker, hop: Any) -> None:
    """Move the charge of a hop, and add what it sends to the output."""
    state, tables, occupancy = walker.state[0], job.tables, job.tally.occupancy
    source, target = tables.hop_nodes[hop, 0], tables.hop_nodes[hop, 1]
    walker.charges[source] -= 1
    walker.charges[target] += 1
    state.tunnelled += tables.hop_charge[hop, 0]
    state.displaced += tables.hop_charge[hop, 1]
    state.ohmic += tables.hop_charge[hop, 2]
    if occupancy.shape[1] and state.cycle >= 0:
        occupancy[state.batch, state.sample, source] += state.weight * state.time
        occupancy[state.batch, state.sample, target] -= state.weight * state.time


@_inlined
def _step(job: _Job, walker: _Walker) -> bool:
    """Take one candidate or slice, and return whether the walker has more to do."""
    state = walker.state[0]
    if state.hazard < state.total * (state.end - state.time):
        _try_candidate(job, walker)
    elif _end_stretch(job, walker):
        if state.cycle == job.kept and not _next_repeat(job, walker):
            return False
        _begin_slice(job, walker)
    if state.total < job.loose_below and state.total * (state.end - state.time) > 1:
        # Near blockade, the linear bound would fill the wait with candidates that all fail.
        state.total = _sweep_hop(
            walker.voltage, walker.lowered, job.tables.kick, 0, 0.0,
            job.tables.conductance, walker.sums, len(walker.voltage), job.tight_bound,
        )  # fmt: skip
    return True


@_inlined
def _choose(walker: _Walker) -> None:
    """Draw the junction of the next candidate."""
    state = walker.state[0]
    mark = walker.randoms[0, state.drawn] * state.total
    state.junction, state.mark = _select(walker.sums, np.uint64(len(walker.voltage)), mark)


@_inlined
def _count_promise(job: _Job, walker: _Walker) -> None:
    """Take from the surprises the hops that the rates promise until the next step."""
    state = walker.state[0]
    if state.watching:
        tables, row = job.tables, np.int64(state.sample) * walker.surprise.shape[1]
        gains = (walker.voltage, tables.barrier, tables.watched, len(tables.watched))
        wait = min(state.hazard / state.total, state.end - state.time)
        _sweep_promise(walker.surprise, row, *gains, job.sure_gain, wait)


@_private(_nrt=False)
def _walk(job: _Job, first: _Walker, second: _Walker, most_steps: int, stop: Integers) -> None:
    """Let two walkers take steps in turn, until both have played their batches."""
    first_busy = first.state[0].batch < job.last_batch
    second_busy = second.state[0].batch < job.last_batch
    while (first_busy or second_busy) and not stop[0]:
        for _ in range(_STEPS_BETWEEN_REPORTS):
            first_busy = first_busy and _step(job, first)
            second_busy = second_busy and _step(job, second)
            # In this order, nothing has to wait for what comes just before it.
            if first_busy:
                _choose(first)
            if second_busy:
                _choose(second)
            if first_busy:
                _count_promise(job, first)
            if second_busy:
                _count_promise(job, second)
        if first_busy:
            _report_steps(job.tally, first.state[0])
        if second_busy:
            _report_steps(job.tally, second.state[0])
        steps = 0
        for batch in range(len(job.tally.steps)):
            steps += job.tally.steps[batch]
        if steps > most_steps:
            return


@_private()
def _aligned(count: int) -> Singles:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(count + LANES, np.float32)
    first = np.int64(-np.int64(spare.ctypes.data) % 64 // 4)
    return spare[first : first + count]


@_private()
def _new_walker(job: _Job, batch: int) -> _Walker:
    """Return a walker that stands just before the first repeat of a batch."""
    width, state = len(job.tables.barrier), np.zeros(1, _STATE)
    # `_select` quarters the blocks until one is left, so their number is a power of four.
    searched = LANES
    while searched < width:
        searched *= 4
    sums = _aligned(searched + 2 * LANES)
    for place in range(2 * LANES, len(sums)):
        sums[place] = math.inf
    samples, watched = job.tally.surprise.shape[1:]
    conductance = np.zeros(watched + 1, np.float32)
    for junction in range(width if samples else 0):
        conductance[job.tables.place[junction]] = job.tables.conductance[junction]
    state[0].batch, state[0].repeat = batch, batch - len(job.tally.steps)
    state[0].cycle, state[0].index = job.kept - 1, len(job.slices.duration) - 1
    return _Walker(
        state,
        np.zeros(job.tally.charges.shape[1], np.int64),
        _aligned(width),
        _aligned(width),
        _aligned(width),
        sums,
        np.zeros((2, _DRAWS), np.float32),
        np.zeros(width),
        _aligned(samples * (watched + LANES)).reshape(samples, watched + LANES),
        conductance,
        np.zeros((samples, 2)),
        np.zeros(2 * samples + 1),
    )


@_jit
def simulate(
    tables: Tables,
    slices: Slices,
    tally: Tally,
    repeats: int,
    dropped: tuple[int, int],
    kept: int,
    carried: bool,
    key: Any,
    group: int,
    batches: tuple[int, int],
    most_steps: int,
    stop: Integers,
) -> None:
    """Play the repeats of a range of batches; repeat r belongs to batch r mod batches.

    A batch's first repeat goes on from its charges in the tally and drops `dropped[0]` cycles.
    Its others start neutral and drop `dropped[1]`. If `carried`, all repeats form one trajectory
    on the first batch's charges. A repeat's random numbers depend only on `key` and its number.
    If `group` is above 0, surprises are counted, and filed after so many kept cycles.

    The call ends early, leaving the tally unfinished, once the steps of all batches pass
    `most_steps`, or when another thread sets `stop[0]`.
    """
    tight, linear = (
        _tailed_bound(slices.thermal_voltage),
        _linear_bound(slices.thermal_voltage, len(tables.barrier)),
    )
    margin = linear[1]
    cold = np.all((tables.barrier > 60 * margin) | (tables.conductance == 0))
    job = _Job(
        tables, slices, tally, repeats, dropped, kept, carried, key, group,
        last_batch=batches[1],
        walkers=1 if carried else 2,
        chore_interval=slices.probe_interval or 64,
        bound=linear if cold else tight,
        tight_bound=tight,
        loose_below=4.0 * margin if cold else 0.0,
        sure_gain=np.float32(_SURE_GAIN * tables.barrier.sum() / np.count_nonzero(tables.barrier)),
    )  # fmt: skip
    first = _new_walker(job, batches[0])
    second = _new_walker(job, batches[1] if carried else batches[0] + 1)
    _walk(job, first, second, most_steps, stop)
