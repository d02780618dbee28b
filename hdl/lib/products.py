"""Wide products, pipelined in pieces that each fit one hard multiplier."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

from amaranth.hdl import Cat, Const, Value

from .pipeline import Stage

_Stage = TypeVar("_Stage", bound=Stage)

PIECE_BITS = 18
"""The width of a hard multiplier's inputs, in every family that `build` knows."""


class Product(NamedTuple):
    """`a` × `b` × 2^`shift`."""

    a: Value
    b: Value
    shift: int = 0


class _Row(NamedTuple):
    shift: int
    value: Value


def _pieces(value: Value) -> list[_Row]:
    edges = [*range(0, len(value), PIECE_BITS), len(value)]
    pieces = [_Row(low, value[low:high]) for low, high in pairwise(edges)]
    top = pieces[-1]
    return [*pieces[:-1], _Row(top.shift, top.value.as_signed() if value.shape().signed else top.value)]


def _joined(low: _Row, high: Value, gap: int) -> _Row:
    """The low `gap` bits of a row, with `high` above them."""
    bits = Cat(low.value.bit_select(Const(0), gap) if gap > len(low.value) else low.value[:gap], high)
    return _Row(low.shift, bits.as_signed() if high.shape().signed else bits)


def _side_by_side(rows: list[_Row]) -> list[_Row]:
    """Join rows that share no bit, which takes no adder."""
    joined: list[_Row] = []
    for row in sorted(rows, key=lambda row: row.shift):
        for n, low in enumerate(joined):
            if not low.value.shape().signed and low.shift + len(low.value) == row.shift:
                joined[n] = _joined(low, row.value, len(low.value))
                break
        else:
            joined.append(row)
    return joined


def _added_in_pairs(rows: list[_Row]) -> list[_Row]:
    """Add neighbours, from the top. The adders leave out the bits that only one of the two has."""
    alone, sums = len(rows) % 2, []
    for low, high in zip(rows[alone::2], rows[alone + 1 :: 2], strict=True):
        gap = high.shift - low.shift
        sums.append(_joined(low, low.value.shift_right(gap) + high.value, gap))
    return [*rows[:alone], *sums]


def multiply(
    stage: _Stage, carry: Sequence[str], shallow: bool, bits: int | None = None, /, **sums: Sequence[Product]
) -> _Stage:
    """Add stages that form each of the `sums` of products, and return the last, which has them by name.

    The first stage has the hard multipliers, and each further one has adders of two operands. The operands must come
    straight from registers. If it is `shallow`, only the last stage has registers. With `bits`, the sums are cut to
    that many bits.
    """
    rows = {
        name: [
            _Row(product.shift + a.shift + b.shift, a.value * b.value)
            for product in products
            for a in _pieces(product.a)
            for b in _pieces(product.b)
        ]
        for name, products in sums.items()
    }
    while True:
        last = all(len(_side_by_side(found)) == 1 for found in rows.values())
        kept = {
            f"{name}_{n}": row.value if bits is None or row.shift + len(row.value) <= bits else _cut(row, bits)
            for name in rows
            for n, row in enumerate(rows[name])
        }
        stage = stage.then_unless(shallow and not last, carry, **kept)
        rows = {
            name: _side_by_side([_Row(row.shift, stage[f"{name}_{n}"]) for n, row in enumerate(rows[name])])
            for name in rows
        }
        if all(len(found) == 1 for found in rows.values()):
            stage.has(**{name: row.value.shift_left(row.shift) for name, (row,) in rows.items()})
            return stage
        rows = {name: _added_in_pairs(found) for name, found in rows.items()}


def _cut(row: _Row, bits: int) -> Value:
    return row.value[: max(bits - row.shift, 1)].as_signed()
