"""Sixteen float32 numbers as one value in jitted code, which LLVM lowers for any CPU.

Numba would not vectorise the kernel across its walkers, so the kernel states its vectors. They do
arithmetic with each other and with numbers. Offsets count floats from the start of a contiguous
array, and nothing checks them.

Numba's cache misses edits here: touch `sensitivity_kernel.py` after one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types

LANES = 16
TILE = 8
"""The columns of a table that are turned into vectors at once."""

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_TILE_ROW = ir.VectorType(ir.FloatType(), TILE)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)

# Numba and llvmlite have no annotations, so their values are `Any` throughout.
_Writer = Callable[..., Any]


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="SensitivityVector")


_VECTOR = _VectorType()


@extending.register_model(_VectorType)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _shuffle(build: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return build.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _lowering(write: _Writer, kinds: str) -> _Writer:
    """Convert each argument by its letter in `kinds`: array, integer, or vector."""

    def convert(context: Any, build: Any, letter: str, kind: Any, value: Any) -> Any:
        if letter == "a":
            return context.make_array(kind)(context, build, value)
        if letter == "i":
            return context.cast(build, value, kind, types.int64)
        if kind == _VECTOR:
            return value
        single = context.cast(build, value, kind, types.float32)
        first = build.insert_element(_FLOATS(None), single, ir.IntType(32)(0))
        return _shuffle(build, first, first, [0] * LANES)

    def generate(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        given = zip(kinds, signature.args, arguments, strict=True)
        result = write(build, *(convert(context, build, *each) for each in given))
        return context.get_dummy_value() if result is None else result

    return generate


def _operation(kinds: str, result: Any = _VECTOR) -> Callable[[_Writer], Any]:
    """Turn a function that writes LLVM code into one that jitted code can call."""

    def define(write: _Writer) -> Any:
        typers: dict[int, _Writer] = {
            1: lambda first: result,
            2: lambda first, second: result,
            3: lambda first, second, third: result,
            4: lambda first, second, third, fourth: result,
        }
        extending.type_callable(write)(lambda context: typers[len(kinds)])
        extending.lower_builtin(write, *[types.Any] * len(kinds))(_lowering(write, kinds))
        return write

    return define


def _define_operator(function: Any, instruction: str) -> None:
    def write(build: Any, first: Any, second: Any) -> Any:
        return getattr(build, instruction)(first, second, flags=("contract",))

    def typer(first: Any, second: Any) -> Any:
        return _VECTOR if _VECTOR in (first, second) else None

    extending.type_callable(function)(lambda context: typer)
    for pair in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
        extending.lower_builtin(function, *pair)(_lowering(write, "vv"))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _address(build: Any, array: Any, offset: Any, kind: Any = _FLOATS) -> Any:
    return build.bitcast(build.gep(array.data, [offset]), kind.as_pointer())


def _on_bits(build: Any, instruction: str, first: Any, second: Any) -> Any:
    bits = (build.bitcast(vector, _INTEGERS) for vector in (first, second))
    return build.bitcast(getattr(build, instruction)(*bits), _FLOATS)


@_operation("v")
def filled(build: Any, number: Any) -> Any:
    """Return a number in every lane."""
    return number


@_operation("ai")
def load(build: Any, array: Any, offset: Any) -> Any:
    """Return the vector that starts at an offset."""
    return build.load(_address(build, array, offset), align=4)


@_operation("aiv", types.none)
def store(build: Any, array: Any, offset: Any, vector: Any) -> None:
    """Write a vector at an offset."""
    build.store(vector, _address(build, array, offset), align=4)


@_operation("vv")
def smaller(build: Any, first: Any, second: Any) -> Any:
    """Return the smaller of each pair."""
    return build.select(build.fcmp_ordered("<", first, second), first, second)


@_operation("vv")
def common_bits(build: Any, first: Any, second: Any) -> Any:
    """Return the bits that both have; with -0.0, that is the sign alone."""
    return _on_bits(build, "and_", first, second)


@_operation("vv")
def flipped(build: Any, vector: Any, sign: Any) -> Any:
    """Return a vector, negated where `sign` is -0.0 and not where it is 0.0."""
    return _on_bits(build, "xor", vector, sign)


@_operation("v")
def magnitude(build: Any, vector: Any) -> Any:
    """Return the absolute values."""
    return _on_bits(build, "and_", vector, _INTEGERS([2**31 - 1] * LANES))


@_operation("vvv")
def where_positive(build: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` where `test` has no minus sign, and else `otherwise`."""
    positive = build.icmp_signed(">=", build.bitcast(test, _INTEGERS), _INTEGERS(None))
    return build.select(positive, then, otherwise)


@_operation("vvv")
def where_zero(build: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` where `test` is zero, and else `otherwise`."""
    return build.select(build.fcmp_ordered("==", test, _FLOATS(None)), then, otherwise)


def _transposed(build: Any, vectors: list[Any]) -> list[Any]:
    """Transpose the two 8 x 8 squares that eight vectors form, with the shuffles of AVX."""

    def mixed(first: Any, second: Any, pattern: tuple[int, ...], period: int) -> Any:
        starts = range(0, LANES, period)
        return _shuffle(build, first, second, [start + at for start in starts for at in pattern])

    stages = (
        (1, 4, (0, 16, 1, 17), (2, 18, 3, 19)),
        (2, 4, (0, 1, 16, 17), (2, 3, 18, 19)),
        (4, 8, (0, 1, 2, 3, 16, 17, 18, 19), (4, 5, 6, 7, 20, 21, 22, 23)),
    )
    for reach, period, lower, upper in stages:
        vectors = [
            mixed(vectors[at & ~reach], vectors[at | reach], upper if at & reach else lower, period)
            for at in range(TILE)
        ]
    return [vectors[at] for at in (0, 2, 1, 3, 4, 6, 5, 7)]


def _row_pair(build: Any, table: Any, start: Any, rows: Any, lane: int) -> list[Any]:
    """Return the addresses of a lane's source and target row, from `start` on."""
    places = (build.load(build.gep(rows.data, [start.type(at)])) for at in (lane, LANES + lane))
    offsets = (build.add(start, build.zext(place, start.type)) for place in places)
    return [_address(build, table, offset, _TILE_ROW) for offset in offsets]


def _vector_addresses(build: Any, vectors: Any, first: Any) -> list[Any]:
    numbers = (build.add(first, first.type(at)) for at in range(TILE))
    return [_address(build, vectors, build.mul(number, first.type(LANES))) for number in numbers]


@_operation("aiaa", types.none)
def add_from_rows(build: Any, vectors: Any, column: Any, table: Any, rows: Any) -> None:
    """Do vectors[c, lane] += table[target, c] - table[source, c] for `TILE` columns c.

    `rows` (2, LANES) holds the offsets of each lane's source and target row.
    """

    def change(lane: int) -> Any:
        source, target = _row_pair(build, table, column, rows, lane)
        return build.fsub(build.load(target, align=4), build.load(source, align=4))

    lanes = list(range(LANES))
    joined = [_shuffle(build, change(lane), change(lane + TILE), lanes) for lane in range(TILE)]
    addresses = _vector_addresses(build, vectors, column)
    for address, vector in zip(addresses, _transposed(build, joined), strict=True):
        build.store(build.fadd(build.load(address, align=4), vector), address, align=4)


@_operation("aiaa", types.none)
def add_to_rows(build: Any, vectors: Any, column: Any, tables: Any, rows: Any) -> None:
    """Add vectors[c, lane] to tables[lane, target, c], and take it from tables[lane, source, c]."""
    addresses = _vector_addresses(build, vectors, column)
    joined = _transposed(build, [build.load(address, align=4) for address in addresses])
    size = build.udiv(tables.nitems, column.type(LANES))
    for lane in range(LANES):
        vector, first = joined[lane % TILE], lane // TILE * TILE
        part = _shuffle(build, vector, vector, list(range(first, first + TILE)))
        start = build.add(column, build.mul(size, column.type(lane)))
        pair = _row_pair(build, tables, start, rows, lane)
        for address, combine in zip(pair, (build.fsub, build.fadd), strict=True):
            build.store(combine(build.load(address, align=4), part), address, align=4)
