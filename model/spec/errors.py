"""The errors that a user can act on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

Failures = list[str]
"""One message for each channel that was left out, saying why."""


class MultipulseError(ValueError):
    """Bad input, parameters that cannot work, or a missing tool. The message says what to try."""


class SomeChannelsFailed(MultipulseError):
    """Some channels failed. The others were done, and written if there was an output, and `result` holds them."""

    def __init__(self, failures: Failures, result: Any) -> None:
        super().__init__(failures, result)
        self.failures, self.result = failures, result

    def __str__(self) -> str:
        return "the results are whole but for these:\n  " + "\n  ".join(self.failures)


@contextmanager
def noting(failures: Failures | None) -> Iterator[None]:
    """Catch a `MultipulseError` in the block and add its message to `failures`. With no list, let it through."""
    try:
        yield
    except MultipulseError as error:
        if failures is None:
            raise
        failures.append(str(error))
