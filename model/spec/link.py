"""The serial link's protocol, shared by the board tops and the host.

A command is 8 bytes, high byte first: its code, a 3-byte `target` and a 4-byte `value`. Each gets a 7-byte reply:
`DONE` or `REFUSED`, a 4-byte value, and the CRC of the command as it was received. Telemetry packets travel between
replies; no packet starts with those two bytes. A host leaves at most `BUFFER_BYTES` unanswered.
"""

from enum import IntEnum
from math import ceil

import numpy as np

from .stream import Ints


class Command(IntEnum):
    """The command codes. A zero byte in place of a code is skipped, so enough zeros end any half-sent command."""

    RESET = 1
    """Resets the processor, and replies with `value`."""
    WRITE = 2
    """Writes `value` at the byte address `target`."""
    READ = 3
    SAMPLES = 4
    """Gives channel `target` the 2-byte samples that follow. The low 8 bits of `value` count them, and bit 8 marks a
    break before the first."""
    PULSES = 5
    """Starts the built-in source: `value` frames and a closing break, with `target` cycles between samples."""
    INPUT = 6
    """Starts the `Input` `target`, and replies with the clock in hertz. For the converter, the top byte of `value` is
    the last of its inputs to use, and the rest is the cycles between conversions."""
    RECORD = 7
    """If `value` is 1, starts to record channel `target`. Replies with the number of samples that were recorded."""
    FETCH = 8
    """Replies with the recorded samples 2 × `target` and 2 × `target` + 1."""


class Input(IntEnum):
    """What feeds the processor's ADC port and the recorder."""

    BUILT_IN = 0
    PINS = 1
    SPI = 2


DONE, REFUSED = 0xE0, 0xE1
COMMAND_BYTES, REPLY_BYTES = 8, 7
MOST_SAMPLES = 255
BUFFER_BYTES = 2048
BAUD = 921_600
SOURCE_SEED = 0x2545F491
RECORD_SAMPLES = 8192
CONVERTER_INPUTS = 8
CONVERTER_HALVES = 36
"""The half periods of the SPI clock that a conversion takes, with the pause after it."""


def converter_half(clock: float) -> int:
    """Return the cycles in half a period of the SPI clock, which may run at 16 MHz."""
    return max(ceil(clock / 32e6), 2)


def source_samples(frames: int) -> Ints:
    """Predict the samples that the built-in source gives channel 0. Channel n gets the same plus n.

    Pulses of two heights come on average once in 512 samples, over white noise. Their rise and decay times are 4 and 64
    samples.
    """
    samples, random, slow, fast = np.zeros(frames, np.int64), SOURCE_SEED, 0, 0
    for frame in range(frames):
        samples[frame] = 4000 + (slow - fast) // 256 + sum(random >> bit & 15 for bit in (12, 18, 24))
        kick = (2 + (random >> 9 & 1)) * 2**19 if random % 512 == 0 else 0
        slow, fast = slow - slow // 64 + kick, fast - fast // 4 + kick
        random ^= random << 13 & 0xFFFFFFFF
        random ^= random >> 17
        random ^= random << 5 & 0xFFFFFFFF
    return samples
