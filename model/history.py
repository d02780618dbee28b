"""The pulses that a channel has already reported."""

from collections import deque
from typing import Generic, TypeVar

Entry = TypeVar("Entry")


class History(Generic[Entry]):
    """The last `depth` pulses, each with its distance from the one before."""

    def __init__(self, depth: int) -> None:
        self._entries: deque[tuple[int, Entry]] = deque(maxlen=depth)

    def add(self, gap: int, entry: Entry) -> None:
        self._entries.appendleft((gap, entry))

    def within(self, limit: int, distance: int) -> tuple[list[tuple[int, Entry]], bool]:
        """Pulses less than `limit` before a point, newest first, with their distances from it.

        `distance` is that of the newest. The second result says whether a forgotten pulse would have counted too.
        """
        found = []
        for gap, entry in self._entries:
            if distance >= limit:
                break
            found.append((distance, entry))
            distance += gap
        return found, distance < limit
