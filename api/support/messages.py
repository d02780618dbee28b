"""Keeps one cause from giving a warning for each of hundreds of channels."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from textwrap import shorten

from ...model.spec.errors import Causes, others

_log = logging.getLogger("multipulse")


@contextmanager
def without_repeats() -> Iterator[None]:
    """Let the first warning of each cause through, and at the end say whom the others were about."""
    causes = Causes()

    def is_new(record: logging.LogRecord) -> bool:
        return causes.add(record.getMessage())

    _log.addFilter(is_new)
    try:
        yield
    finally:
        _log.removeFilter(is_new)
        for first, *rest in causes.groups.values():
            if rest:
                _log.warning("%s (%s)", shorten(first, 100, placeholder="..."), others(rest))
