"""Moving rows into and out of vectors a register at a time, in the language of ``vector``."""

from llvmlite import ir

from union_torch.kernels.cpu_common.vector import (
    Array,
    Buffer,
    Count,
    Index,
    Number,
    Vector,
    call,
    shuffle,
    target,
    vectors,
)

_INT32 = ir.IntType(32)


def _first_lanes(count: Count) -> ir.Value:
    builder, integers = target.builder, ir.VectorType(_INT32, target.lanes)
    limit = builder.insert_element(integers(ir.Undefined), builder.trunc(Index.of(count).value, _INT32), _INT32(0))
    return builder.icmp_signed("<", integers(list(range(target.lanes))), shuffle(limit, [0] * target.lanes))


def _masked(action: str, array: Array) -> tuple[str, ir.Value]:
    name = f"llvm.masked.{action}.v{target.lanes}{target.real.intrinsic_name}.p0"
    return name, target.builder.bitcast(array.pointer, Vector.type().as_pointer())


def load(array: Array, count: Count, beyond: Number = 0.0) -> Vector:
    """The next ``count`` floats, with ``beyond`` in the lanes that are left. No memory past those is touched."""
    name, address = _masked("load", array)
    return Vector(call(name, Vector.type(), address, _INT32(4), _first_lanes(count), Vector.of(beyond).value))


def store(array: Array, count: Count, vector: Vector) -> None:
    """The inverse of ``load``."""
    name, address = _masked("store", array)
    call(name, ir.VoidType(), vector.value, address, _INT32(4), _first_lanes(count))


def _zipped(a: Vector, b: Vector) -> list[Vector]:
    order = [at // 2 + at % 2 * target.lanes for at in range(2 * target.lanes)]
    return [Vector(shuffle(a.value, half, b.value)) for half in (order[: target.lanes], order[target.lanes :])]


def _transposed(square: list[Vector]) -> list[Vector]:
    """Zip the first half of the vectors with the second, once for each bit of a lane's number."""
    half = target.lanes // 2
    for _ in range(half.bit_length()):
        square = [own for pair in zip(square[:half], square[half:], strict=True) for own in _zipped(*pair)]
    return square


def _picked(sources: list[Vector], places: list[int]) -> Vector:
    """Lanes of some vectors that are counted on end. Each source in turn is blended in."""
    lanes, picked = target.lanes, sources[0].value
    for number in sorted({place // lanes for place in places}):
        order = [lanes + place % lanes if place // lanes == number else lane for lane, place in enumerate(places)]
        picked = shuffle(picked, order, sources[number].value)
    return Vector(picked)


def read_interleaved(matrix: Array, rows: Index, columns: int, beyond: float = 0.0) -> list[Vector]:
    """The few columns of up to a vector's worth of rows that lie end to end."""
    flat = [load(matrix + at, rows * columns - at, beyond) for at in range(0, columns * target.lanes, target.lanes)]
    return [_picked(flat, [row * columns + column for row in range(target.lanes)]) for column in range(columns)]


def write_interleaved(matrix: Array, rows: Index, columns: list[Vector]) -> None:
    """The inverse of ``read_interleaved``."""
    count, lanes = len(columns), target.lanes
    for at in range(0, count * lanes, lanes):
        places = [cell % count * lanes + cell // count for cell in range(at, at + lanes)]
        store(matrix + at, rows * count - at, _picked(columns, places))


def allocate_columns(columns: Count) -> Buffer:
    """A buffer for ``read_columns`` and ``write_columns``, which may touch a few columns more."""
    return Buffer.allocate(Index.of(columns) + target.lanes)


def read_columns(buffer: Buffer, matrix: Array, stride: Count, rows: Index, columns: Count) -> None:
    """Load each column of up to a vector's worth of rows as a vector, with zeros beyond the rows."""
    for first, count in vectors(0, columns):
        square = [load(matrix + (row * stride + first), _if_before(row, rows, count)) for row in range(target.lanes)]
        for column, vector in enumerate(_transposed(square)):
            buffer[first + column] = vector


def write_columns(buffer: Buffer, matrix: Array, stride: Count, rows: Index, columns: Count) -> None:
    """The inverse of ``read_columns``."""
    for first, count in vectors(0, columns):
        square = [buffer[first + column] for column in range(target.lanes)]
        for row, vector in enumerate(_transposed(square)):
            store(matrix + (row * stride + first), _if_before(row, rows, count), vector)


def _if_before(row: int, rows: Index, count: Index) -> Index:
    return Index.choose(Index.of(row) < rows, count, 0)
