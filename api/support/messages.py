"""Keeps one cause from giving a warning for each of hundreds of channels."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from ...model.spec.errors import cause_of, others

_log = logging.getLogger("multipulse")


@contextmanager
def without_repeats() -> Iterator[None]:
    """Let the first warning of each cause through, and at the end say whom the others were about."""
    causes: defaultdict[str, dict[str, None]] = defaultdict(dict)

    def is_new(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        seen = causes[cause_of(message)]
        known, seen[message] = message in seen, None
        return not known and len(seen) == 1

    _log.addFilter(is_new)
    try:
        yield
    finally:
        _log.removeFilter(is_new)
        for messages in map(list, causes.values()):
            if rest := messages[1:]:
                _log.warning("as for %s, %s", messages[0].partition(": ")[0], others(rest))
