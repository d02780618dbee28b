"""A recording in memory from which frames are missing, as when a readout drops data."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...model.spec.stream import ArrayRecording, Block, Floats, Ints


@dataclass(frozen=True, kw_only=True)
class GappedRecording(ArrayRecording):
    """Holds only the samples that arrived. The sample numbers of its events still count the lost frames."""

    frames: Ints
    """The frame number of each sample. A jump in these is a break in the stream."""

    def blocks(self) -> Iterator[Block]:
        breaks, start = np.diff(self.frames, prepend=-2) > 1, 0
        for block in super().blocks():
            yield Block(block.samples, breaks[start : start + len(block.samples)])
            start += len(block.samples)

    def locate(self, positions: Floats) -> tuple[Floats, Floats]:
        index = np.clip(np.rint(positions).astype(int), 0, len(self) - 1)
        return super().locate(positions + self.frames[index] - index)
