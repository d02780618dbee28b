"""What the commands print."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from ..ground.comparison import Comparison
from ..model.calibration import ChannelCalibration
from .demonstration import Truth


def _table(console: Console, title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD)
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*map(str, row))
    console.print(table)


def show_calibration(console: Console, channels: Iterable[ChannelCalibration]) -> None:
    rows = [
        (
            c.channel,
            "up" if c.polarity > 0 else "down",
            c.pulses_averaged,
            f"{c.typical_height:.0f}",
            f"{c.decay_time * 1e3:.3g}",
            c.trigger.length,
            c.whitener.order,
            f"{c.resolution.sigma:.2f}",
            f"{c.resolution.sigma / c.resolution.sigma_exact:.3f}",
        )
        for c in channels
    ]
    headings = ("Channel", "Pulses\ngo", "Pulses\nused", "Height", "Decay\n(ms)", "Trigger\nlength", "ARMA\norder")
    _table(console, "Calibration, in ADC counts", (*headings, "Sigma", "Over\nexact"), rows)


def show_comparison(console: Console, comparison: Comparison) -> None:
    rows = []
    for channel in comparison.summary()["channels"]:
        errors = [channel["fixed_minus_float"][name] for name in ("rms_sigma", "worst_sigma")]
        verdict = "equal" if channel["rtl_equals_fixed"] else "DIFFERENT"
        counts = (channel[name] for name in ("channel", "samples", "events", "flagged"))
        rows.append((*counts, verdict, *("-" if error is None else f"{error:.4f}" for error in errors)))
    headings = (
        "Channel",
        "Samples",
        "Events",
        "Flagged",
        "rtl and\nfixed",
        "Fixed - float\nrms (sigma)",
        "Worst\n(sigma)",
    )
    _table(console, "Simulated Verilog (rtl), bit-accurate model (fixed) and float reference", headings, rows)


def show_truth(console: Console, truths: Iterable[Truth]) -> None:
    rows = [
        (t.channel, f"{t.rate:.0f}", t.pulses, f"{t.score.right:.1%}", t.score.wrong, f"{t.score.pull:.2f}")
        for t in truths
    ]
    headings = ("Channel", "Counts\na second", "Pulses", "Right", "Wrong and\nunflagged", "Scatter\n(sigma)")
    _table(console, "Against the simulated truth", headings, rows)
