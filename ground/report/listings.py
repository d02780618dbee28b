"""Results as rows of text, for the terminal and the report alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median, median_low

from ...model.spec.calibration import ChannelCalibration
from ..analysis.comparison import Comparison
from ..analysis.corrections import Corrections
from ..analysis.spectrum import Spectrum
from ..analysis.tradeoff import Tradeoff


@dataclass(frozen=True)
class Listing:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]


def calibration(channels: Iterable[ChannelCalibration]) -> Listing:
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
            f"{len(c.basis)} ({c.best_basis})",
        )
        for c in channels
    ]
    headings = ("Channel", "Pulses\ngo", "Pulses\nused", "Height", "Decay\n(ms)", "Trigger\nlength", "ARMA\norder")
    return Listing("Calibration, in ADC counts", (*headings, "Sigma", "Over\nexact", "Basis\n(best)"), rows)


def basis_advice(channels: Sequence[ChannelCalibration]) -> str:
    """Whether more basis vectors pay. One core has one number of them, so the channels are pooled."""
    sizes = sorted(channels[0].pair_errors)
    errors = {k: median(c.pair_errors[k].corrected / c.resolution.sigma for c in channels) for k in sizes}
    used, best = len(channels[0].basis), median_low(c.best_basis for c in channels)
    advice = "More than 2 do not pay on these pulses." if best == 2 else f"Under pile-up, --basis {best} does best."
    figures = ", ".join(f"{errors[k]:.1f} with {k}" for k in sizes)
    return f"Basis vectors: {used}. Predicted error of overlapping pulses, in sigma: {figures}. {advice}"


def engines(comparison: Comparison) -> Listing:
    rows = []
    for channel in comparison.summary()["channels"]:
        errors = [channel["fixed_minus_float"][name] for name in ("rms_sigma", "worst_sigma")]
        agreement = "equal" if channel["rtl_equals_fixed"] else "DIFFERENT"
        counts = (channel[name] for name in ("channel", "samples", "events", "flagged"))
        rows.append((*counts, agreement, *("-" if error is None else f"{error:.4f}" for error in errors)))
    headings = ("Channel", "Samples", "Events", "Flagged", "rtl and\nfixed", "Fixed - float\nrms (sigma)")
    title = "Simulated Verilog (rtl), bit-accurate model (fixed) and float reference"
    return Listing(title, (*headings, "Worst\n(sigma)"), rows)


def corrections(found: Corrections) -> Listing:
    rows = [(c.channel, c.events, ", ".join(c.coefficients) or "none") for c in found.channels]
    return Listing("Corrections", ("Channel", "Learned from\n(events)", "Applied"), rows)


def cuts(spectrum: Spectrum) -> Listing:
    rows = [(name + " (used)" * (name == spectrum.cut), f"{share:.1%}") for name, share in spectrum.shares.items()]
    return Listing("Cuts", ("Cut", "Keeps"), rows)


def lines(spectrum: Spectrum) -> Listing:
    rows = [(name, f.counts, f.centre, f.fwhm, f"{f.deviance:.2f}") for name, f in spectrum.named_fits().items()]
    headings = ("Line", "Events", f"Centre\n({spectrum.unit})", f"FWHM\n({spectrum.unit})", "Deviance\na bin")
    return Listing("Line fits", headings, rows)


def methods(tradeoff: Tradeoff) -> Listing:
    rows = [
        (
            point.name,
            "-" if point.veto is None else f"{point.veto * 1e3:.3g}",
            f"{tradeoff.share(point):.1%}",
            f"{tradeoff.usable_rate(point):.4g}",
            point.fit.fwhm if point.fit else "no line",
        )
        for point in tradeoff.points
    ]
    headings = ("Method", "Veto\n(ms)", "Keeps", "Usable\n(a second)", f"FWHM\n({tradeoff.unit})")
    return Listing(f"Channel {tradeoff.channel}: {tradeoff.line}", headings, rows)


def verdict(tradeoff: Tradeoff) -> str:
    """Multi-pulse fitting with the time cut, beside the filter that keeps most among those that are as sharp."""
    ours = tradeoff.with_cut("time")
    rival = tradeoff.rival(ours)
    if ours.fit is None:
        return f"Channel {tradeoff.channel}: multi-pulse fitting leaves no line that can be fitted."
    found = (
        f"Channel {tradeoff.channel}: multi-pulse fitting keeps {tradeoff.share(ours):.0%} of the pulses, "
        f"at a FWHM of {ours.fit.fwhm} {tradeoff.unit}."
    )
    if rival is None or rival.fit is None:
        return f"{found} No optimal filter is as sharp."
    theirs = f"({rival.name}) keeps {tradeoff.share(rival):.0%}, at {rival.fit.fwhm}"
    return f"{found} The best filtering that is as sharp {theirs}."
