"""Figures of a spectrum, its line fits, and the trade-off between methods."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.line_fit import LineFit
from ..analysis.spectrum import Spectrum
from ..analysis.tradeoff import Kind, Tradeoff
from .plots import DOTS_PER_INCH, new_figure

_MOST_PANELS, _MOST_DRAWN_BINS = 16, 1500
_STYLES: dict[Kind, tuple[str, str, str]] = {
    "multi-pulse": ("C3", "o", "-"),
    "filter": ("C0", "s", "--"),
    "constrained filter": ("C2", "^", "--"),
    "grading": ("C4", "D", ""),
}


def write_spectrum_plots(spectrum: Spectrum, folder: Path) -> None:
    """Write `spectrum.png` and, if any line was fitted, `lines.png`."""
    _whole(spectrum).savefig(folder / "spectrum.png", dpi=DOTS_PER_INCH)
    fits = list(spectrum.named_fits().items())[:_MOST_PANELS]
    if fits:
        columns = min(len(fits), 2)
        rows = -(-len(fits) // columns)
        figure = Figure(figsize=(9, 1 + 3 * rows), layout="constrained")
        for index, (name, fit) in enumerate(fits):
            draw_fit(figure.add_subplot(rows, columns, index + 1), name, fit, spectrum.unit)
        figure.savefig(folder / "lines.png", dpi=DOTS_PER_INCH)


def _label(unit: str) -> str:
    return "Energy (eV)" if unit == "eV" else f"Height ({'ADC counts' if unit == 'counts' else unit})"


def _whole(spectrum: Spectrum) -> Figure:
    figure = new_figure(f"{spectrum.kept.sum():,} of {len(spectrum.kept):,} events, with the cut '{spectrum.cut}'")
    axes, bins = figure.subplots(), spectrum.histogram()
    starts = np.arange(0, len(bins), len(bins) // _MOST_DRAWN_BINS + 1)
    counts, edges = np.add.reduceat(bins["counts"], starts), np.append(bins["low"][starts], bins["high"][-1])
    axes.stairs(counts, edges, fill=True, lw=0.6, edgecolor="C0")
    axes.set(xlabel=_label(spectrum.unit), ylabel=f"Events in {edges[1] - edges[0]:g} {spectrum.unit}")
    axes.set(ylim=(0.5, 2 * max(counts.max(), 5)), yscale="log", xlim=(0, 1.03 * edges[-1]))
    return figure


def draw_fit(axes: Axes, name: str, fit: LineFit, unit: str) -> None:
    middles = (fit.edges[1:] + fit.edges[:-1]) / 2
    axes.stairs(fit.observed, fit.edges, fill=True, alpha=0.5)
    axes.plot(middles, fit.expected, color="k", lw=1)
    axes.set_title(f"{name}: FWHM {fit.fwhm} {unit}", fontsize="medium")
    axes.set(xlabel=_label(unit), ylabel="Events")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=5)


def write_tradeoff_plot(tradeoff: Tradeoff, path: Path) -> None:
    figure = new_figure(f"Channel {tradeoff.channel}: {tradeoff.line}, at {tradeoff.rate:.3g} pulses per second")
    axes = figure.subplots()
    draw_tradeoff(axes, tradeoff)
    if any(point.fit for point in tradeoff.points):
        figure.legend(loc="outside lower center", ncols=5, frameon=False)
    else:
        axes.text(0.5, 0.5, "No method leaves a line that can be fitted", ha="center", transform=axes.transAxes)
    figure.savefig(path, dpi=DOTS_PER_INCH)


def draw_tradeoff(axes: Axes, tradeoff: Tradeoff) -> None:
    """Plot each method's line width against its usable rate. Methods that leave no line to fit are not drawn."""
    axes.axvline(tradeoff.rate, color="0.6", lw=1, label="Rate of all pulses")
    for kind, (colour, marker, dashes) in _STYLES.items():
        found = [(tradeoff.usable_rate(p), p.fit.fwhm, p.label) for p in tradeoff.points if p.kind == kind and p.fit]
        if not found:
            continue
        rates, widths, labels = zip(*sorted(found, key=lambda point: point[0]), strict=True)
        values, errors = [w.value for w in widths], [min(w.error, w.value) for w in widths]
        axes.errorbar(rates, values, errors, color=colour, marker=marker, ls=dashes, lw=1, label=kind.capitalize())
        last = -np.inf
        for rate, value, label in zip(rates, values, labels, strict=True):
            # Points that nearly coincide would print over each other. The tables name them all.
            if rate - last > 0.1 * (tradeoff.rate - min(map(tradeoff.usable_rate, tradeoff.points))):
                offset, last = (-4, -12) if kind == "multi-pulse" else (-4, 5), rate
                axes.annotate(
                    label, (rate, value), offset, textcoords="offset points", ha="right", color=colour, size=8
                )
    axes.set(xlabel="Usable pulses per second", ylabel=f"FWHM ({tradeoff.unit})")
    axes.margins(0.15, 0.1)
