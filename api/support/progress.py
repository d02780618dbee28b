"""Showing that a long step is under way."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from ..model.engines.streaming import Advance


class Progress:
    """Draws a bar on a terminal, writes a line to anything else, and is silent without a console."""

    def __init__(self, console: Console | None = None) -> None:
        self._console = console

    @contextmanager
    def step(self, description: str, total: int | None = None) -> Iterator[Advance]:
        if self._console is None or not self._console.is_terminal:
            if self._console is not None:
                self._console.print(f"{description}...", markup=False, highlight=False)
            yield lambda _: None
            return
        columns = (bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.TaskProgressColumn())
        with bars.Progress(*columns, bars.TimeElapsedColumn(), console=self._console, transient=True) as display:
            task = display.add_task(description, total=total)
            yield lambda done: display.advance(task, done)


SILENT = Progress()
TERMINAL = Progress(Console(stderr=True))
