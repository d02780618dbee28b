"""Keeps one cause from giving a warning for each of hundreds of channels."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from textwrap import shorten
from typing import TypeVar

from ...model.spec.errors import Causes, SomeChannelsFailed, others

_Result = TypeVar("_Result")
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


@contextmanager
def summarised(job: Callable[[], _Result]) -> Iterator[_Result]:
    """Give the job's result to the block, to print. If some channels failed, their error is raised afterwards."""
    try:
        result = job()
    except SomeChannelsFailed as some:
        yield some.result
        raise
    yield result
