"""The table that is shared by the benchmarks which compare the Verilog's events with the bit-accurate model's."""

from collections.abc import Mapping

from bench.evidence.results import Table


def agreement(runs: Mapping[str, tuple[int, bool]]) -> dict[str, Table]:
    """Return the table for these runs, each with its number of events and whether all were the model's."""
    rows = [(name, f"{events:,}", "yes" if equal else "**no**") for name, (events, equal) in runs.items()]
    return {"agreement": Table(("Run", "Events", "All equal to the model's"), rows)}
