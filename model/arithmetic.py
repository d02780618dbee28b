"""Rounding and saturation, as the bit-accurate model does them."""

from typing import Any

import numpy as np

from .stream import Ints


def round_off(value: Any, bits: Any) -> Any:
    """Drop low bits, rounding to nearest and halves upwards."""
    return (value + ((1 << bits) >> 1)) >> bits


def saturate(value: Any, bits: int) -> tuple[Any, bool]:
    """Limit to a signed word, and say whether anything was changed."""
    limited = np.clip(value, -(1 << (bits - 1)), (1 << (bits - 1)) - 1)
    return limited, bool(np.any(limited != value))


def rescale(value: int, exponent: int, bits: int) -> tuple[int, bool]:
    """`value` × 2^`exponent`, rounded and saturated to a signed word, and whether it saturated."""
    exact = value << exponent if exponent >= 0 else round_off(value, -exponent)
    limited = max(-(1 << (bits - 1)), min(exact, (1 << (bits - 1)) - 1))
    return limited, limited != exact


def multiply(a: Any, b: Any, fraction: int) -> Ints:
    """`round_off(a × b, fraction)` for words of up to 36 bits, whose product would not fit an int64."""
    whole, part = np.divmod(b, 1 << 20)
    return (a * whole + ((a * part + (1 << (fraction - 1))) >> 20)) >> (fraction - 20)


def magnitude_bits(value: int) -> int:
    """The width of a two's-complement value, without its sign."""
    return (value if value >= 0 else ~value).bit_length()
