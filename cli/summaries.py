"""What the commands print."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from rich import box
from rich.console import Console
from rich.table import Table

from ..ground.report import listings
from ..model.spec.calibration import ChannelCalibration
from ..model.spec.errors import SomeChannelsFailed
from ..model.spec.parameters import Parameters

if TYPE_CHECKING:
    from ..api.chain import Truth
    from ..boards.sizing import Sizing
    from ..ground.analysis.spectrum import Spectrum
    from ..ground.analysis.tradeoff import Tradeoff

_Result = TypeVar("_Result")
_OUT = Console(markup=False, highlight=False, emoji=False)


def show(listing: listings.Listing) -> None:
    table = Table(title=listing.title, title_justify="left", box=box.SIMPLE_HEAD)
    for heading in listing.headings:
        table.add_column(heading, justify="right", overflow="fold")
    for row in listing.rows:
        table.add_row(*map(str, row))
    _OUT.print(table)


def show_calibration(channels: Sequence[ChannelCalibration]) -> None:
    show(listings.calibration(channels))
    print(listings.basis_advice(channels), *listings.self_check(channels), sep="\n")


def show_truth(truths: Iterable[Truth]) -> None:
    rows = [
        (t.channel, f"{t.rate:.0f}", t.pulses, f"{t.score.right:.1%}", t.score.wrong, f"{t.score.pull:.2f}")
        for t in truths
    ]
    headings = ("Channel", "Counts\na second", "Pulses", "Right", "Wrong and\nunflagged", "Scatter\n(sigma)")
    show(listings.Listing("Against the simulated truth (pulses at least 2 samples apart)", headings, rows))


def show_spectrum(spectrum: Spectrum) -> None:
    show(listings.cuts(spectrum))
    if spectrum.named_fits():
        show(listings.lines(spectrum))
    if spectrum.unit == "eV":
        show(listings.scale(spectrum))


def show_tradeoff(tradeoff: Tradeoff) -> None:
    show(listings.methods(tradeoff))
    print(listings.verdict(tradeoff))


@contextmanager
def summarised(job: Callable[[], _Result]) -> Iterator[_Result]:
    """Give the job's result to the block, to print. If some channels failed, their error is raised afterwards."""
    try:
        result = job()
    except SomeChannelsFailed as some:
        yield some.result
        raise
    yield result


def changes(parameters: Parameters) -> str:
    """List the parameters that differ from the default core's."""
    usual = vars(Parameters())
    return (
        ", ".join(f"{name} {value}" for name, value in vars(parameters).items() if value != usual[name])
        or "the default"
    )


def show_sizing(sizing: Sizing) -> None:
    if sizing.fits:
        print("Fits." if sizing.capacity else "Keeps up. Name a --device of known size to see whether it fits.")
    elif sizing.keeps_up:
        print(f"Does not fit: the smallest core takes {sizing.usage:.0%} of the device, over {sizing.fill:.0%}.")
    else:
        print("Does not keep up: use a faster --clock, fewer channels, or a device that can have more lanes.")
    print(f"Core:    {changes(sizing.parameters)}")
    print(f"Samples: {sizing.sample_load:.0%} of the cycles at {sizing.clock / 1e6:g} MHz")
    losses = f"losses begin near {sizing.highest_rate:.0f}" if sizing.highest_rate else "samples are lost at any rate"
    print(f"Pulses:  {sizing.rate:.4g} a second a channel, at {sizing.cycles_per_event:.0f} cycles each; {losses}")
    print(f"Error:   fixed point and the tables add about {sizing.error:.2g} sigma rms to a height at that rate")
    for name, most in sizing.capacity.items():
        print(f"{name:12}{sizing.resources[name]:8} of {most:<8}{sizing.resources[name] / most:5.0%}")
    print("These are estimates. 'build' measures the resources.")
