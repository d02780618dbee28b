"""Rounding, saturation and shifts, as hardware."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

from amaranth.hdl import Cat, Const, Module, Mux, ShapeLike, Signal, Value, signed

EXPONENT = signed(8)
"""The shape of a power of two by which a value is scaled."""


def round_off(value: Value, bits: Value | int) -> Value:
    """Drop the low `bits` of a signed value, rounding to the nearest, with halves going up."""
    kept = (value << 1).shift_right(bits) if isinstance(bits, int) else (value << 1) >> bits
    return (kept + 1).shift_right(1)


def add_rounded(base: Value, value: Value, bits: int) -> Value:
    """`base + round_off(value, bits)` in one adder, with the rounding as its carry."""
    return (Cat(1, base).as_signed() + value.shift_right(bits - 1)).shift_right(1)


def subtract_rounded(base: Value, value: Value, bits: int) -> Value:
    """`base - round_off(value, bits)` in one adder."""
    return (base.shift_left(1) - value.shift_right(bits - 1)).shift_right(1)


def extended(value: Value, bits: int) -> Value:
    """A value as a signed word of `bits`, which must hold it."""
    sign = value[-1] if value.shape().signed else Const(0)
    return Cat(value, sign.replicate(max(bits - len(value), 0)))[:bits].as_signed()


def plus_or_minus(base: Value, value: Value, subtracts: Value, bits: int) -> Value:
    """The low `bits` of `base + value`, or while `subtracts` is high of `base - value`, in one adder."""
    flipped = extended(value, bits).as_unsigned() ^ subtracts.replicate(bits)
    return (Cat(1, extended(base, bits)) + Cat(subtracts, flipped))[1 : bits + 1].as_signed()


def negated_if(value: Value, negates: Value) -> Value:
    """A value, or its negative, with no multiplexer after the adder."""
    return plus_or_minus(Const(0), value, negates, len(value) + 1)


def absolute(value: Value) -> Value:
    return negated_if(value, value[-1])[:-1]


def one_of(choices: Iterable[tuple[Value, Value]]) -> Value:
    """The value whose condition holds, or 0. At most one may. This takes fewer LUTs than choosing by a number."""
    return reduce(or_, (Mux(chosen, value, 0) for chosen, value in choices))


def divisor_of(places: Value) -> Value:
    """The factor with which `divided` shifts a value down by so many `places`."""
    return Cat(places == n for n in reversed(range(1 << len(places))))


def divided(value: Value, factor: Value) -> Value:
    """Shift a value down in one hard multiplier, in place of a shifter's LUTs. Both must come from registers."""
    return (value * factor).shift_right(len(factor) - 1)


def below(value: Value, limit: int) -> Value:
    """Whether an unsigned value is less than a constant. Gates do this in fewer LUTs than a subtractor."""
    less: Value = Const(0)
    for place, bit in enumerate(value):
        less = (~bit | less) if limit >> place & 1 else (~bit & less)
    return Const(1) if limit >> len(value) else less


def round_column(value: Value, bits: int, to_even: Value) -> Value:
    """The same, but halves go to the even neighbour while `to_even` is high."""
    return value.shift_right(bits) + (value[bits - 1] & (value[: bits - 1].any() | value[bits] | ~to_even))


def overflows(value: Value, bits: int) -> Value:
    """Whether a signed value needs more than `bits`."""
    top = value[bits - 1 :]
    return top.any() & ~top.all()


def saturate(value: Value, bits: int, lost: Value | int = 0) -> Value:
    """Limit a signed value to the range that `bits` can hold. If high bits were `lost` before, only its sign counts."""
    limit = Mux(value[-1], 1 << bits - 1, (1 << bits - 1) - 1)
    return Mux(overflows(value, bits) | lost, limit, value[:bits]).as_signed()


def count_up(counter: Value) -> Value:
    """The counter plus one, saturating at all ones."""
    return counter + ~counter.all()


def data_reg(shape: ShapeLike, name: str) -> Signal:
    """A register with no reset, for data that is written before it is used. This keeps the reset net small."""
    return Signal(shape, name=name, reset_less=True)


def delayed(m: Module, value: Value, name: str) -> Signal:
    """The value that an expression had in the last cycle."""
    held = data_reg(Value.cast(value).shape(), name)
    m.d.sync += held.eq(value)
    return held


def wire(m: Module, value: Value, name: str) -> Signal:
    """Give an expression a name, so that it is built once however often it is used."""
    signal = Signal(value.shape(), name=name)
    m.d.comb += signal.eq(value)
    return signal


def magnitude(value: Value) -> Value:
    """The absolute value of a signed value, less 1 if it is negative, which takes no adder."""
    return value[:-1] ^ value[-1].replicate(len(value) - 1)


def magnitude_bits(m: Module, value: Value) -> Value:
    """The number of bits that a signed value needs beside its sign, found by a tree that halves it at each level."""
    bits = wire(m, Cat(1, magnitude(value)), "magnitude")
    # Each part has a bit that says whether it holds a 1, and the place of its highest 1.
    parts: list[tuple[Value, Value]] = [(bit, Cat()) for bit in bits]
    while len(parts) > 1:
        parts += [(Const(0), Const(0, len(parts[0][1])))] * (len(parts) % 2)
        parts = [
            (wire(m, in_low | in_high, "has_one"), wire(m, Cat(Mux(in_high, high, low), in_high), "highest"))
            for (in_low, low), (in_high, high) in zip(parts[::2], parts[1::2], strict=True)
        ]
    return parts[0][1]


def shift_down(value: Value, amount: Value, lowest: int, bits: int) -> tuple[Value, Value]:
    """Do the large steps of a right shift: those of the bits of `amount` from number `lowest` up.

    Returns what the smaller steps need for a result of `bits`, and whether the result is now known to need more.
    Taking the largest steps first, and dropping what no later step can reach, halves the size of a shifter.
    """
    lost: Value = Const(0)
    for step in reversed(range(lowest, len(amount))):
        value, reach = Mux(amount[step], value.shift_right(1 << step), value), bits + (1 << step) - 1
        if len(value) > reach:
            lost, value = lost | overflows(value, reach), Cat(value[: reach - 1], value[-1]).as_signed()
    return value, lost
