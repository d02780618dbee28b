"""The errors that a user can act on."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

Failures = list[str]
"""One message for each channel that was left out, saying why."""


class Causes:
    """Sorts messages like `NAME: CAUSE` by their cause, in which numbers do not count."""

    def __init__(self) -> None:
        self.groups: defaultdict[tuple[str, int], list[str]] = defaultdict(list)
        self._seen: set[str] = set()
        self._counts = Counter[tuple[str, str]]()

    def add(self, message: str) -> bool:
        """Return whether this is the first message of its group. Two about the same name are never grouped."""
        if message in self._seen:
            return False
        name, _, cause = message.partition(": ")
        cause = re.sub(r"-?[0-9][0-9.]*(e[-+]?[0-9]+)?", "", cause or name)
        self._seen.add(message)
        self._counts[name, cause] += 1
        group = self.groups[cause, self._counts[name, cause]]
        group.append(message)
        return len(group) == 1


def others(messages: Sequence[str]) -> str:
    """Say whom some messages are about, when one like them has been given in full."""
    names = [message.partition(": ")[0] for message in messages]
    shown = names if len(names) < 7 else [*names[:5], "...", names[-1]]
    return f"the like holds for {len(names)} more: {', '.join(shown)}"


def grouped(messages: Iterable[str]) -> list[str]:
    """Return one message for each cause, in place of one for each channel."""
    causes = Causes()
    for message in messages:
        causes.add(message)
    return [f"{first} ({others(rest)})" if rest else first for first, *rest in causes.groups.values()]


class MultipulseError(ValueError):
    """Bad input, parameters that cannot work, or a missing tool. The message says what to try."""


class SomeChannelsFailed(MultipulseError):
    """Some channels failed. The others were done, and written if there was an output, and `result` holds them."""

    def __init__(self, failures: Failures, result: Any) -> None:
        super().__init__(failures, result)
        self.failures, self.result = failures, result

    def __str__(self) -> str:
        return "the results are whole but for these:\n  " + "\n  ".join(grouped(self.failures))


@contextmanager
def noting(failures: Failures | None) -> Iterator[None]:
    """Catch a `MultipulseError` in the block and add its message to `failures`. With no list, let it through."""
    try:
        yield
    except MultipulseError as error:
        if failures is None:
            raise
        failures.append(str(error))
