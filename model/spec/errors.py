"""The one exception that a user can act on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

Failures = list[str]
"""Why each of some channels was left out."""


class MultipulseError(ValueError):
    """Bad input, parameters that cannot work, or a missing tool. The message says what to try."""


class SomeChannelsFailed(MultipulseError):
    """The other channels were done, and written if there was an output. `result` is what would have been returned."""

    def __init__(self, failures: Failures, result: Any) -> None:
        super().__init__(failures, result)
        self.failures, self.result = failures, result

    def __str__(self) -> str:
        return "the results are whole but for these:\n  " + "\n  ".join(self.failures)


@contextmanager
def noting(failures: Failures | None) -> Iterator[None]:
    """An error in the block is added to `failures`, if there is such a list, and goes no further."""
    try:
        yield
    except MultipulseError as error:
        if failures is None:
            raise
        failures.append(str(error))
