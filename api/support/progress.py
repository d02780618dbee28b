"""How a long function says what it is doing."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...model.spec.stream import Advance


class Progress:
    """Shows nothing. The command line has a subclass that draws progress bars."""

    @contextmanager
    def step(self, description: str, total: int | None = None) -> Iterator[Advance]:
        """Enter one step of the work, which is finished when `total` has been passed to the `Advance`."""
        yield lambda _: None


SILENT = Progress()
