"""Showing on standard error that a long step is under way."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from ..api.support.progress import Progress
from ..model.spec.stream import Advance


class ProgressBars(Progress):
    """Draws a bar on a terminal, and writes one line for each step to anything else."""

    @contextmanager
    def step(self, description: str, total: int | None = None) -> Iterator[Advance]:
        console = Console(stderr=True)
        if not console.is_terminal:
            console.print(f"{description}...", markup=False, highlight=False, soft_wrap=True)
            yield lambda _: None
            return
        columns = (bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.TaskProgressColumn())
        with bars.Progress(*columns, bars.TimeElapsedColumn(), console=console, transient=True) as display:
            task = display.add_task(description, total=total)
            yield lambda done: display.advance(task, done)


TERMINAL = ProgressBars()
