"""The rounding and saturation of `model.fixed.lib.arithmetic`, compiled, and arranged never to exceed 64 bits."""

from typing import TypeVar

from ...spec.stream import Ints
from .compiled import compiled

_Value = TypeVar("_Value", int, Ints)


@compiled
def round_off(value: _Value, bits: int) -> _Value:
    """Drop low bits, rounding to nearest and halves upwards."""
    return (value + ((1 << bits) >> 1)) >> bits


@compiled
def round_column(value: int, bits: int, to_even: int) -> int:
    """Drop low bits, rounding to nearest. Halves go upwards, or `to_even`, so that many tails add no bias."""
    return (value + (1 << bits - 1) - (to_even & ~(value >> bits))) >> bits


@compiled
def saturate(value: int, bits: int) -> tuple[int, bool]:
    """Limit to a signed word, and say whether that changed it."""
    limited = max(-(1 << (bits - 1)), min(value, (1 << (bits - 1)) - 1))
    return limited, limited != value


@compiled
def rescale(value: int, exponent: int, bits: int) -> tuple[int, bool]:
    """Return `value` × 2^`exponent`, rounded and saturated to a signed word, and whether it saturated."""
    if exponent < 0:
        return saturate(round_off(value, min(-exponent, 62)), bits)
    return saturate(value << min(exponent, 62 - magnitude_bits(value)), bits)


@compiled
def multiply(a: int, b: int, fraction: int) -> int:
    """Return `round_off(a × b, fraction)` for words of up to 36 bits, whose product would not fit 64."""
    whole, part = b >> 20, b & 0xFFFFF
    return (a * whole + ((a * part + (1 << (fraction - 1))) >> 20)) >> (fraction - 20)


@compiled
def magnitude_bits(value: int) -> int:
    """Return the width of a two's-complement value, without its sign."""
    rest, bits = max(value, ~value), 0
    for step in (32, 16, 8, 4, 2, 1):
        move = step * (rest >> step != 0)
        rest, bits = rest >> move, bits + move
    return bits + rest
