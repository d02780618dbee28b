"""How samples reach the engines: one channel at a time, in blocks, with breaks marked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .constants import WRAP_MEMORY

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Marks = NDArray[np.bool_]

Advance = Callable[[int], None]
"""Is told how many more samples, or other units of work, are done."""

BLOCK_SAMPLES = 1 << 18


@dataclass(frozen=True)
class Block:
    """Consecutive samples in ADC counts. `breaks` is true where a sample does not continue the one before."""

    samples: Ints
    breaks: Marks
    skipped: int = 0
    """Samples lost just before the first, which must then be a break. They count towards later events' times."""


class Recording(Protocol):
    """One channel's samples. A *position* counts the samples that `blocks` yields, from 0."""

    @property
    def name(self) -> str:
        """Where the samples are from, for messages."""
        ...

    @property
    def channel(self) -> int: ...

    @property
    def sample_period(self) -> float: ...

    def __len__(self) -> int: ...

    def blocks(self) -> Iterator[Block]: ...

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return the stored sample number and the time in seconds of each position."""
        ...


@dataclass(frozen=True)
class ArrayRecording:
    """Samples held in memory, with a break at the start and, if `record_length` is given, at each record."""

    samples: Ints
    sample_period: float
    channel: int = 0
    record_length: int | None = None
    name: str = "array"

    def __len__(self) -> int:
        return len(self.samples)

    def blocks(self) -> Iterator[Block]:
        for start in range(0, len(self), BLOCK_SAMPLES):
            samples, every = self.samples[start : start + BLOCK_SAMPLES], self.record_length or len(self)
            breaks = np.zeros(len(samples), bool)
            breaks[-start % every :: every] = True
            yield Block(np.asarray(samples, np.int32 if samples.itemsize <= 2 else np.int64), breaks)

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        return positions, positions * self.sample_period


def place(vector: Floats, offset: int, length: int) -> Floats:
    """Return `length` samples along the last axis, which are zero except for `vector`, starting at `offset`."""
    placed = np.zeros((*vector.shape[:-1], length), vector.dtype)
    first, last = max(offset, 0), min(offset + vector.shape[-1], length)
    if first < last:
        placed[..., first:last] = vector[..., first - offset : last - offset]
    return placed


def nearest(ordered: Floats | Ints, values: Floats | Ints) -> Ints:
    """Return, for each of the `values`, the index of the nearest of the `ordered` numbers, which must be ascending."""
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


def as_signed(block: Block) -> Block:
    """Return the block with each 16-bit word read as two's complement."""
    return Block(block.samples.astype(np.int16).astype(np.int64), block.breaks, block.skipped)


def unwrapped(block: Block, polarity: int = 1) -> Block:
    """Return the block with its samples unwrapped as the engines do it, for pulses of that `polarity`.

    `model.fixed.frontend.unwrap` has the rule. The ADC is taken to be signed if any sample is negative.
    """
    lowest = -0x8000 if block.samples.min(initial=0) < 0 else 0
    codes = (block.samples - lowest).astype(np.uint16) ^ np.uint16(0xFFFF * (polarity < 0))
    side, rail = (codes >= 0xC000).astype(np.int8) - (codes < 0x4000), (codes == 0) | (codes == 0xFFFF)
    leaps = np.append(np.int8(0), -np.diff(side)) * ~block.breaks
    leaps = np.sign(leaps) * (np.abs(leaps) == 2)
    if not leaps.any():
        return block
    sure, values = (leaps != 0) & (rail == np.roll(rail, 1)), codes.astype(np.int32)
    starts, origin, seen_until = [0, *(np.flatnonzero(block.breaks[1:]) + 1).tolist()], 0, -1
    for n, stop in zip(starts, [*starts[1:], len(codes)], strict=True):
        first, turn = int(codes[n]), 0
        lap = (n <= seen_until) * (int(first < 0x4000 and origin >= 0xC000) - int(first >= 0xC000 and origin < 0x4000))
        origin = first + (lap << 16)
        while n < stop:
            part = slice(n, min(n + 4096, stop))
            turns = turn + np.cumsum(leaps[part])
            above, below = codes[part] < first, (side[part] == 1) & (first < 0xC000)
            held = (turns == 0) | (turns == 1) & above | (turns == -1) & below
            count = len(turns) if held.all() else int(held.argmin())
            turns[count:] = 0
            seen_until = max([seen_until, *(n + WRAP_MEMORY + np.flatnonzero(sure[n : n + count])[-1:]).tolist()])
            if count < len(turns):
                count, seen_until = count + 1, -1
            values[n : n + count] += (turns[:count] + lap) << 16
            n, turn = n + count, int(turns[count - 1])
    return Block((values if polarity > 0 else 0xFFFF - values) + lowest, block.breaks, block.skipped)


def closing_block() -> Block:
    """Return one sample with a break. Sent after the last real sample, it closes the window that is still open."""
    return Block(np.zeros(1, np.int64), np.ones(1, bool))


def positions_of(recording: Recording, samples: Floats) -> Floats:
    """Return the positions of these stored sample numbers. This inverts `recording.locate`, by bisection."""
    low, high = np.full(len(samples), -256.0), np.full(len(samples), len(recording) + 256.0)
    for _ in range(50):
        middle = (low + high) / 2
        early = recording.locate(middle)[0] < samples
        low, high = np.where(early, middle, low), np.where(early, high, middle)
    return low


def excerpt(recording: Recording, start: int, stop: int) -> Block:
    """Return the samples from position `start` up to `stop`, reading no further than needed."""
    samples: list[Ints] = [np.zeros(0, np.int64)]
    breaks, position = [np.zeros(0, bool)], 0
    for block in recording.blocks():
        part = slice(max(start - position, 0), stop - position)
        samples.append(block.samples[part].copy())
        breaks.append(block.breaks[part].copy())
        position += len(block.samples)
        if position >= stop:
            break
    return Block(np.concatenate(samples), np.concatenate(breaks))
