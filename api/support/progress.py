"""How a long function says what it is doing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[int], None]
"""Is told how much more of a step is done."""


class Progress:
    """Shows nothing. The command line has a subclass that draws progress bars."""

    @contextmanager
    def step(self, description: str, total: int | None = None) -> Iterator[Advance]:
        """Enter one step of the work, which is finished when `total` has been passed to the `Advance`."""
        yield lambda _: None


SILENT = Progress()
