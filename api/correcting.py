"""Correcting heights for gain drift, arrival time and pile-up: `correct`."""

import hashlib
import logging
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ..ground.analysis.corrections import (
    PAPER_TERMS,
    ChannelCorrection,
    Corrections,
    read_corrections,
    write_corrections,
)
from ..ground.analysis.cuts import check_cut, own_cuts
from ..ground.analysis.sharpening import NO_GAIN, learn_correction
from ..ground.files.events import check_event_path, read_event_file, write_events
from ..ground.files.output import Location, new_file
from ..ground.files.samples.states import is_idle
from ..model.spec.choices import Cut
from ..model.spec.errors import Failures, MultipulseError
from ..model.spec.events import EVENTS, Table, by_channel, extras_of, with_columns
from ..model.spec.stream import Advance, Floats, Ints
from .support.progress import SILENT, Progress
from .support.workers import Task, Workers, conclude, require_some, work_folder

_FEW_EVENTS = 20_000
_log = logging.getLogger("multipulse")


@contextmanager
def opened(events: Table | Location) -> Iterator[tuple[Table, Floats | None]]:
    """Give the events and their good-time intervals. An error raised in the block gets the file's name added."""
    if isinstance(events, np.ndarray):
        yield events, None
        return
    content = read_event_file(events)
    try:
        yield content
    except MultipulseError as error:
        raise MultipulseError(f"{events}: {error}") from None


def correct(
    events: Table | Location,
    output: Location | None = None,
    *,
    corrections: Corrections | Location | None = None,
    save: Location | None = None,
    paper_only: bool = False,
    cut: Cut = "none",
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = SILENT,
) -> tuple[Table, Corrections]:
    """Return the events with a new column, `corrected`, and the corrections that were applied.

    Unless saved `corrections` are given, they are learned from the events that `cut` keeps. With `paper_only`, only the
    paper's three are learned. The events are written to `output`, and the corrections to `save`. An `energy` column is
    dropped, because it no longer matches the heights.
    """
    if corrections is not None and (paper_only or cut != "none"):
        option = "--paper-only" if paper_only else "--cut"
        raise MultipulseError(f"{option} is for learning corrections, so it does not go with --apply")
    check_cut(cut)
    inputs = [path for path in (events, corrections) if isinstance(path, str | os.PathLike)]
    pool, failures = Workers(scheduler, workers), []
    with ExitStack() as stack:
        if output is not None:
            check_event_path(output)
        file = output and stack.enter_context(new_file(output, inputs))
        saved = save and stack.enter_context(new_file(save, [*inputs, *([output] if output else [])]))
        if corrections is not None and not isinstance(corrections, Corrections):
            corrections = read_corrections(corrections)
        folder = stack.enter_context(work_folder(output))
        with opened(events) as (table, good_times):
            groups = list(by_channel(table))
            if corrections is None:
                known = _learn_all(table, groups, (paper_only, cut), pool, folder, progress, failures)
            else:
                known = {c.channel: c for c in corrections.channels}
                failures += [
                    f"has events of channel {n}, for which there are no saved corrections"
                    for n, _ in groups
                    if n not in known
                ]
            corrected, used = np.full(len(table), np.nan), []
            for channel, rows in groups:
                if channel in known:
                    used.append(known[channel])
                    corrected[rows] = used[-1].apply(table[rows])
            require_some(used or not groups, failures)
        result = Corrections(channels=tuple(used))
        _warn_of_skipped(result)
        table = with_columns(table[[name for name in table.dtype.names or () if name != "energy"]], corrected=corrected)
        if file:
            write_events(table, file, good_times)
        if saved:
            write_corrections(result, saved)
    return conclude(
        (table, result), [failure if isinstance(events, np.ndarray) else f"{events}: {failure}" for failure in failures]
    )


def _learn_all(
    table: Table,
    groups: Sequence[tuple[int, Ints]],
    options: tuple[bool, Cut],
    pool: Workers,
    folder: Path,
    progress: Progress,
    failures: Failures,
) -> dict[int, ChannelCorrection]:
    names = (*(EVENTS.names or ()), *extras_of(table))
    plain = with_columns(np.zeros(len(table), EVENTS), **{name: table[name] for name in names})
    plain = with_columns(plain, usable=~is_idle(table))
    tasks = [
        Task(f"channel {n}", _learn_one, (n, own, *options), (hashlib.sha256(own.data).digest(), *options), len(own))
        for n, own in ((n, plain[rows]) for n, rows in groups)
    ]
    # Starting other processes takes longer than a small table does.
    pool = pool if len(table) > _FEW_EVENTS or pool.scheduler or pool.count else Workers(count=1)
    with progress.step("Correcting", len(table)) as advance:
        paths = pool.run(tasks, folder, "processes", advance, failures)
    return {c.channel: c for c in (ChannelCorrection.model_validate_json(path.read_bytes()) for path in paths if path)}


def _learn_one(path: Path, advance: Advance, channel: int, events: Table, paper_only: bool, cut: Cut) -> None:
    usable = events["usable"] & own_cuts(events)[cut] if cut != "none" else events["usable"]
    with threadpool_limits(1):
        correction = learn_correction(channel, events, paper_only, np.where(usable, events["height"], np.nan))
    path.write_text(correction.model_dump_json())
    advance(len(events))


def _warn_of_skipped(corrections: Corrections) -> None:
    for correction in corrections.channels:
        reasons = defaultdict(list)
        for name in PAPER_TERMS:
            if correction.skipped.get(name, NO_GAIN) != NO_GAIN:
                reasons[correction.skipped[name]].append(name)
        for reason, names in reasons.items():
            _log.warning("channel %d: skipped the correction for %s: %s", correction.channel, ", ".join(names), reason)
