"""The kinetic Monte Carlo kernel.

The state is the voltage across each junction. One vector sweep adds the effect of the last hop and
sums an upper bound on every junction's rate. A candidate drawn from those bounds is accepted with
probability rate / bound at the voltages of that very moment (thinning), which is exact.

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
_LOG_2 = np.float32(math.log(2))
_ARTANH_SERIES = tuple(np.float32(2 / order) for order in (9, 7, 5, 3, 1))

Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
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
    lead_steps: Integers  # (slices,): above 0, a hold is extrapolated after this many steps
    follow_ratio: Floats  # (slices,): the part then extrapolated from, relative to that lead
    thermal_voltage: float
    probe_interval: int  # above 0, conduction comes from rates, probed once in so many candidates


class Tally(NamedTuple):
    """What each batch of repeats adds up."""

    charges: Integers  # (batches, nodes): the present state
    flow: Floats  # (batches, samples, 2): charge to the output in e, tunnelling and displaced
    occupancy: Floats  # (batches, samples or 0, nodes): charge integrated over real time
    steps: Integers  # (batches,)
    counted_time: Floats  # (batches,): simulated time in which the counted charge flowed


def _jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        shared = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, **options}
        try:
            return numba.njit(cache=True, **shared)(function)
        except RuntimeError:  # No folder is writable, so compile anew in each process.
            return numba.njit(**shared)(function)

    return decorate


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
        """Return the larger of two floats, one of them not negative, by comparing their bits."""
        first, second = (self.build.bitcast(vector, self.integers) for vector in (first, second))
        larger = self.build.select(self.build.icmp_signed(">", first, second), first, second)
        return self.build.bitcast(larger, self.floats)

    def _address(self, pointer: Any, offset: Any) -> Any:
        return self.build.bitcast(self.build.gep(pointer, [offset]), self.floats.as_pointer())


def _emit_sweep(code: _Vectors, update: Callable[[Any], tuple[Any, Any]], shared: list[Any]) -> Any:
    """Write the loop that sums rate bounds; `update` gives a block's voltages and barriers.

    With x the energy gain, both directions together stay below max(x, 0) + 2 kT exp(-|x| / 2 kT).
    Reading a linear function as the bits of a float gives a chord just above that exponential.
    `sums` gets each lane's running sum from its second block on, then what precedes each lane.
    """
    build = code.build
    conductance, sums, width, tail_slope, tail_start = shared
    slope, start = code.spread(tail_slope), code.spread(tail_start)
    lanes = width.type(LANES)
    running = cgutils.alloca_once_value(build, code.constant(0))
    with cgutils.for_range_slice(build, width.type(0), width, lanes) as (offset, _):
        voltage, barrier = update(offset)
        gain = build.fsub(code.call("fabs", voltage), barrier)
        bits = code.call("fmuladd", code.call("fabs", gain), slope, start)
        # The floor of 2^-80 V keeps the total above zero and all products clear of denormals.
        bits = code.maximum(bits, code.constant((127 - 80) * 2.0**23))
        tail = build.bitcast(build.fptosi(bits, code.integers), code.floats)
        bound = build.fadd(code.maximum(gain, code.constant(0)), tail)
        total = code.call("fmuladd", bound, code.load(conductance, offset), build.load(running))
        build.store(total, running)
        code.store(total, sums, build.add(offset, lanes))
    own = total = build.load(running)
    for reach in (1, 2, 4, 8):
        # Each lane of an upper half adds the last lane of its lower half; LANES picks a zero.
        below = [lane // reach * reach - 1 if lane & reach else LANES for lane in range(LANES)]
        total = build.fadd(total, code.shuffle(total, code.constant(-0.0), below))
    code.store(build.fsub(total, own), sums, build.add(width, lanes))
    return build.extract_element(total, ir.IntType(32)(LANES - 1))


@intrinsic
def _sweep_hop(  # type: ignore[no-untyped-def]
    typing, voltage, barrier, kick, junction, sign, conductance, sums, width, slope, start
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

    hop, tail = (types.intp, types.float32), (types.float32,) * 2
    kinds = (voltage, barrier, kick, *hop, conductance, sums, types.intp, *tail)
    return types.float32(*kinds), generate


@intrinsic
def _sweep_drive(  # type: ignore[no-untyped-def]
    typing, voltage, lowered, barrier, pull, step, slack, conductance, sums, width, slope, start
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
    kinds = (voltage, lowered, barrier, pull, *pair, conductance, sums, types.intp, *pair)
    return types.float32(*kinds), generate


@intrinsic
def _select(typing, sums, width, mark):  # type: ignore[no-untyped-def]
    """Return the junction whose share of the total holds `mark`, and how far into that share."""

    def generate(*request: Any) -> Any:
        code = _Vectors(*request)
        build = code.build
        sums, width, mark = code.arguments
        index, lanes = width.type, width.type(LANES)
        lanes_before = build.add(width, lanes)
        marks = build.fsub(code.spread(mark), code.load(sums, lanes_before))
        # Searching all lanes at once is quicker than waiting to know which one matters.
        passed = cgutils.alloca_once_value(build, ir.Constant(code.integers, list(range(LANES))))
        with cgutils.for_range_slice(build, lanes, width, lanes) as (offset, _):
            below = build.fcmp_ordered("<=", code.load(sums, offset), marks)
            stride = build.shl(build.sext(below, code.integers), code.integers([4] * LANES))
            build.store(build.sub(build.load(passed), stride), passed)
        reached = build.fcmp_ordered(">=", marks, code.constant(0))
        bits = build.zext(build.bitcast(reached, ir.IntType(LANES)), index)
        lane = build.ctpop(build.lshr(bits, index(1)))
        junction = build.zext(build.extract_element(build.load(passed), lane), index)
        left = build.fsub(
            build.extract_element(marks, lane), build.load(build.gep(sums, [junction]))
        )
        return cgutils.make_anonymous_struct(build, [junction, left])

    return types.Tuple((types.uint64, types.float32))(sums, types.intp, types.float32), generate


@_jit(inline="always")
def _scramble(counter: Any) -> Any:
    """Return 64 random bits for a counter: the output function of SplitMix64."""
    counter = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    counter = (counter ^ (counter >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter ^ (counter >> np.uint64(31))


@_jit(_nrt=False)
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


@_jit()
def orthodox_rate(gain: float, thermal_voltage: float) -> float:
    """Return the tunnelling rate times e R, in V, for an energy gain over e in V."""
    if abs(gain) >= _FROZEN * thermal_voltage:
        return max(gain, 0.0)
    if gain == 0.0:
        return thermal_voltage
    return gain / -math.expm1(-gain / thermal_voltage)


@_jit(_nrt=False)
def _rebuild(
    voltage: Singles, exact: Floats, tables: Tables, slices: Slices, charges: Integers, index: int
) -> None:
    """Recompute the junction voltages from the integer charges, so that rounding cannot drift."""
    for junction in range(len(exact)):
        exact[junction] = slices.rest_voltage[junction]
    for electrode in range(len(slices.pull)):
        level, pull = slices.level[index, electrode], slices.pull[electrode]
        for junction in range(len(exact)):
            exact[junction] += level * pull[junction]
    for particle in range(len(charges) - 1):
        if charges[particle]:
            charge, response = float(charges[particle]), tables.response[particle]
            for junction in range(len(exact)):
                exact[junction] += charge * response[junction]
    for junction in range(len(exact)):
        voltage[junction] = exact[junction]


@_jit(_nrt=False, inline="always")
def _stray(slices: Slices, index: Any, electrode: Any, part: float) -> float:
    """Return how far an electrode is from its level when `part` of a slice has passed, in V."""
    course = slices.course[index, electrode]
    return course[0] + part * (course[1] + part * (course[2] + part * course[3]))


@_jit(_nrt=False, inline="always")
def _voltage_now(voltage: Singles, slices: Slices, index: Any, junction: Any, part: float) -> float:
    """Return a junction's voltage when `part` of a slice has passed."""
    now = voltage[junction] + _stray(slices, index, 0, part) * slices.pull[0, junction]
    for electrode in range(1, len(slices.pull)):
        now += _stray(slices, index, electrode, part) * slices.pull[electrode, junction]
    return now


@_jit(_nrt=False)
def _ohmic_flow(voltage: Singles, tables: Tables, slices: Slices, index: int, part: float) -> float:
    """Return the expected rate at which hops send charge to the output, by its ohmic shares."""
    flow = 0.0
    for junction in range(len(voltage)):
        now = _voltage_now(voltage, slices, index, junction, part)
        net = orthodox_rate(now - tables.barrier[junction], slices.thermal_voltage)
        net -= orthodox_rate(-now - tables.barrier[junction], slices.thermal_voltage)
        flow += net * tables.conductance[junction] * tables.hop_charge[2 * junction, 2]
    return flow


@_jit(_nrt=False)
def _trajectory(
    tables: Tables,
    slices: Slices,
    tally: Tally,
    batch: int,
    charges: Integers,
    counter: Any,
    dropped: int,
    kept: int,
    scratch: tuple[Singles, Singles, Singles, Singles, Singles, Floats],
    stop: Integers,
) -> None:
    """Play `dropped` cycles and then `kept` cycles, adding the latter to a batch's tally."""
    voltage, lowered, shared_barrier, sums, randoms, exact = scratch
    _, kick, barrier, conductance, hop_nodes, hop_charge = tables
    flow, occupancy = tally.flow[batch], tally.occupancy[batch]
    width, thermal, probing = len(voltage), slices.thermal_voltage, slices.probe_interval > 0
    tail_voltage = max(thermal, 2.0**-82)
    slope = np.float32(-(2.0**23) / (2 * math.log(2) * tail_voltage))
    start = np.float32(2.0**23 * (127.0001 + math.log2(2 * tail_voltage)))
    chore_interval = slices.probe_interval if probing else 64

    counter = _draw(counter, randoms)
    # A random start makes every candidate equally likely to be probed.
    until_chore: Any = 1 + int(randoms[0, 0] * chore_interval)
    drawn, hazard = np.uint64(1), np.float64(randoms[1, 0])
    steps, next_rebuild, previous, counted_time = 0, 0, np.int64(0), 0.0
    for cycle in range(dropped + kept):
        keeping = cycle >= dropped
        tracking = keeping and len(occupancy) > 0
        for index in range(np.uint64(len(slices.duration))):
            steps += 1
            if steps >= next_rebuild:
                if stop[0]:
                    return
                _rebuild(voltage, exact, tables, slices, charges, previous)
                next_rebuild = steps + _REBUILD_INTERVAL
            unlowered = barrier
            for electrode in range(1, len(slices.pull)):
                step = slices.level[index, electrode] - slices.level[previous, electrode]
                _sweep_drive(
                    voltage, shared_barrier, unlowered, slices.pull[electrode], step,
                    slices.slack[index, electrode], conductance, sums, width, slope, start,
                )  # fmt: skip
                unlowered = shared_barrier
            step = slices.level[index, 0] - slices.level[previous, 0]
            total = _sweep_drive(
                voltage, lowered, unlowered, slices.pull, step, slices.slack[index, 0],
                conductance, sums, width, slope, start,
            )  # fmt: skip
            previous = np.int64(index)

            sample = np.uint64(slices.sample[index])
            end, weight = slices.duration[index], slices.weight[index]
            lead_ends = steps + slices.lead_steps[index] if slices.lead_steps[index] else -1
            while True:  # Twice for a hold that is extrapolated: its lead, then what follows.
                time, per_duration, cut_short = 0.0, 1 / end, False
                tunnelled = displaced = ohmic = expected = 0.0
                while hazard < total * (end - time):
                    time += hazard / total
                    # What is left of the mark is uniform below the chosen junction's bound.
                    junction, mark = _select(sums, width, randoms[0, drawn] * total)
                    hazard = np.float64(randoms[1, drawn])
                    drawn += np.uint64(1)
                    if drawn == _DRAWS:
                        counter, drawn = _draw(counter, randoms), np.uint64(0)
                    steps += 1

                    until_chore -= 1
                    if until_chore == 0 and probing and keeping:
                        rate = _ohmic_flow(voltage, tables, slices, previous, time * per_duration)
                        expected += rate * chore_interval / total

                    # Trying the likelier direction first lets the CPU start the sweep early.
                    sign = np.float32(math.copysign(np.float32(1), voltage[junction]))
                    now = sign * _voltage_now(voltage, slices, index, junction, time * per_duration)
                    gain, strength = now - barrier[junction], conductance[junction]
                    # A rate is never below the gain, so most cold hops need no exponential.
                    accepted = (mark >= 0) & (mark < strength * gain)
                    if not accepted and mark > 0:
                        likelier = strength * orthodox_rate(gain, thermal)
                        accepted = mark < likelier
                        if not accepted:
                            reverse = orthodox_rate(-now - barrier[junction], thermal)
                            accepted, sign = mark < likelier + strength * reverse, -sign
                    if accepted:
                        total = _sweep_hop(
                            voltage, lowered, kick, junction, sign,
                            conductance, sums, width, slope, start,
                        )  # fmt: skip
                        hop = np.uint64(2) * junction + np.uint64(sign < 0)
                        source, target = hop_nodes[hop, 0], hop_nodes[hop, 1]
                        charges[source] -= 1
                        charges[target] += 1
                        tunnelled += hop_charge[hop, 0]
                        displaced += hop_charge[hop, 1]
                        ohmic += hop_charge[hop, 2]
                        if tracking:
                            occupancy[sample, source] += weight * time
                            occupancy[sample, target] -= weight * time

                    if until_chore == 0:
                        until_chore = chore_interval
                        if steps >= next_rebuild:
                            if stop[0]:
                                return
                            _rebuild(voltage, exact, tables, slices, charges, previous)
                            next_rebuild = steps + _REBUILD_INTERVAL
                            total = _sweep_hop(
                                voltage, lowered, kick, 0, 0.0,
                                conductance, sums, width, slope, start,
                            )  # fmt: skip
                        if 0 <= lead_ends <= steps and 0 < time < end:
                            cut_short = True
                            break
                if not cut_short:
                    # The unused hazard carries over, so an idle slice draws nothing.
                    hazard -= total * (end - time)
                    time = end

                if keeping:
                    conducted = weight * tunnelled
                    if probing:
                        conducted = weight * expected + tunnelled - ohmic
                    flow[sample, TUNNEL] += conducted
                    flow[sample, DISPLACEMENT] += displaced
                    counted_time += 0.0 if cut_short else time
                if tracking:
                    for node in range(len(charges)):
                        occupancy[sample, node] += weight * time * charges[node]
                if not cut_short:
                    break
                left = end - time
                end = min(left, time * slices.follow_ratio[index])
                weight, lead_ends = left / end, -1
                if probing:
                    # The lead ended on a probe, and a full interval from there would miss some.
                    phase = _scramble(counter + np.uint64(steps)) % np.uint64(chore_interval)
                    until_chore = 1 + np.int64(phase)
    tally.steps[batch] += steps
    tally.counted_time[batch] += counted_time


@_jit()
def _aligned(count: int) -> Singles:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(count + LANES, np.float32)
    first = np.int64(-np.int64(spare.ctypes.data) % 64 // 4)
    return spare[first : first + count]


@_jit()
def simulate(
    tables: Tables,
    slices: Slices,
    tally: Tally,
    repeats: int,
    dropped: tuple[int, int],
    kept: int,
    carried: bool,
    key: Any,
    batches: tuple[int, int],
    stop: Integers,
) -> None:
    """Play the repeats of a range of batches; repeat r belongs to batch r mod batches.

    A batch's first repeat goes on from its charges in the tally and drops `dropped[0]` cycles.
    Its others start neutral and drop `dropped[1]`. If `carried`, all repeats form one trajectory
    on the first batch's charges. A repeat's random numbers depend only on `key` and its number.
    Setting `stop[0]` from another thread ends the call early.
    """
    width = len(tables.barrier)
    sums, randoms = _aligned(width + 2 * LANES), np.zeros((2, _DRAWS), np.float32)
    scratch = (_aligned(width), _aligned(width), _aligned(width), sums, randoms, np.zeros(width))
    # A private copy keeps threads from sharing a cache line.
    charges = np.zeros(tally.charges.shape[1], np.int64)
    for batch in range(batches[0], batches[1]):
        stored = tally.charges[0 if carried else batch]
        for repeat in range(batch, repeats, len(tally.steps)):
            if stop[0]:
                return
            first = repeat == (0 if carried else batch)
            for node in range(len(charges)):
                charges[node] = stored[node] if first or carried else 0
            counter = _scramble(key + _scramble(np.uint64(repeat)))
            settle = dropped[0] if first else dropped[1]
            _trajectory(tables, slices, tally, batch, charges, counter, settle, kept, scratch, stop)
            for node in range(len(charges)):
                stored[node] = charges[node]
