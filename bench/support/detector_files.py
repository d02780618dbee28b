"""Real detector files, which are not part of the project, and LJH files made up for tests."""

import json
import re
import struct
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

from bench.support.public_data import real
from multipulse.cli import correct
from multipulse.ground import open_recordings
from multipulse.model import calibrate_channel, fit_fixed
from multipulse.model.calibration.settings import excess_noise
from multipulse.model.spec.stream import excerpt
from multipulse.sim.detectors.trial import for_own_template

FAST_PULSES, FAST_NOISE = "pulses/regress_chan1.ljh", "noise/regress_noise_chan1.ljh"
SLOW_PULSES = "pulses/regress_chan3.ljh"
# Each noise file, and where a long stretch with no pulse and no gap starts.
NOISE_FILES = {
    FAST_NOISE: 0,
    "noise/20150730_50mM_irontris_100ps_xes_noise_chan1.ljh": 0,
    "noise/20181018_144325_chan13.noi": 100_000,
    "noise/20230626_run0000_chan4102.ljh": 0,
}


def real_noise(name, samples=300_000):
    return excerpt(open_recordings(real(name))[0], NOISE_FILES[name], NOISE_FILES[name] + samples).samples


@cache
def fast_calibration(noise=FAST_NOISE):
    """The template of the fast pulses, sample for sample, with any detector's noise."""
    (pulses,), (quiet,) = open_recordings(real(FAST_PULSES)), open_recordings(real(noise))
    factors = []

    def noting(*arguments):
        factors.append(excess_noise(*arguments))
        return factors[-1]

    with mock.patch("multipulse.model.calibration.channel.excess_noise", noting):
        cal = calibrate_channel(pulses, replace(quiet, sample_period=pulses.sample_period))
    # Calibration raises a quiet detector's noise to that of these pulses. They will be laid over the quiet noise.
    powers = {"whitener": ("noise_rms", 1), "resolution": ("sigma", 1), "tolerance": ("noise", 2)}
    lowered = {
        part: getattr(cal, part).model_copy(update={name: getattr(getattr(cal, part), name) / factors[-1] ** power})
        for part, (name, power) in powers.items()
    }
    return for_own_template(cal.model_copy(update=lowered))


def against_mass2(events):
    """Records whose pulse was found, and the rms difference from mass2 in the strong line."""
    peer = np.loadtxt(real("peer/regress_chan1_mass2.csv"), delimiter=",", skiprows=1)[:, 1]
    record, within = np.divmod(events["sample"], 1024)
    found = (np.abs(within - 514) < 4) & (events["flags"] == 0)
    theirs, ours, arrival = peer[record[found].astype(int)], events["height"][found], within[found] - 514
    line = np.abs(theirs / np.median(peer) - 1) < 0.01
    terms = np.column_stack([theirs, arrival, arrival**2])[line]
    return len(set(record[found])), float(np.std(ours[line] - terms @ np.linalg.lstsq(terms, ours[line])[0]))


def line_widths(events):
    """In mass2's strong line: the records, its standard deviation there, and that of our corrected heights."""
    peer = np.loadtxt(real("peer/regress_chan1_mass2.csv"), delimiter=",", skiprows=1)[:, 1]
    record, within = np.divmod(events["sample"], 1024)
    ours = np.full(len(peer), np.nan)
    ours[record[np.abs(within - 514) < 4].astype(int)] = events["corrected"][np.abs(within - 514) < 4]
    line = np.abs(peer / np.median(peer) - 1) < 0.01
    return int(line.sum()), float(peer[line].std()), float(ours[line].std() * peer[line].mean() / ours[line].mean())


def line_misses(events, column):
    """The shares by which the strong line's pulses on a tail, and its isolated ones, miss the latter's median."""
    events = events[events["flags"] == 0]
    alone = (events["prior_level"] < 20) & (np.abs(events["height"] - 4700) < 150)
    piled = (events["prior_level"] > 200) & (np.abs(events["height"] / np.median(events["height"][alone]) - 1) < 0.15)
    misses = np.abs(events[column] / np.median(events[column][alone]) - 1)
    return misses[piled], misses[alone]


def miss_on_tails(events, column):
    return float(np.median(line_misses(events, column)[0]))


def halves(name, folder, seed=None):
    """Two files that share a real one's records: its first and second half or, given a seed, halves at random."""
    header, records = re.split(rb"(?<=#End of Header\r\n)", real(name).read_bytes(), maxsplit=1)
    size = 16 + 2 * int(re.search(rb"Total Samples: (\d+)", header)[1])
    records = np.frombuffer(records, np.uint8).reshape(-1, size)
    order = np.arange(len(records)) if seed is None else np.random.default_rng(seed).permutation(len(records))
    paths = [Path(folder) / f"half{n}_{Path(name).name}" for n in (0, 1)]
    for path, rows in zip(paths, np.array_split(order, 2), strict=True):
        path.write_bytes(header + records[np.sort(rows)].tobytes())
    return paths


def held_out_misses(paths, basis, *, paper_only=False):
    """`line_misses` on tails, then alone, each for either file as calibrated and corrected by the other."""
    recordings, misses = [open_recordings(path)[0] for path in paths], []
    for taught, judged in (recordings, recordings[::-1]):
        cal = calibrate_channel(taught, basis=basis)
        learned = correct(fit_fixed(taught, cal), paper_only=paper_only)[1]
        misses.append(line_misses(correct(fit_fixed(judged, cal), corrections=learned)[0], "corrected"))
    return tuple(zip(*misses, strict=True))


def gadolinium_line(events):
    """Unflagged pulses alone within 1 % of the strong line, and on a tail within 15 %."""
    events = events[events["flags"] == 0]
    miss = np.abs(events["height"] / np.median(events["height"][np.abs(events["height"] - 4700) < 150]) - 1)
    alone, piled = events["prior_level"] < 20, events["prior_level"] > 200
    return int(np.sum(alone & (miss < 0.01))), int(np.sum(piled & (miss < 0.15)))


def write_ljh(path, stream, starts, length, *, version="2.2.0", period=8e-6, newline="\n", rows=8, **header):
    """Records of `stream` from each of `starts`. A header key set to None is left out."""
    keys = {
        "Save File Format Version": version,
        "Channel": 5,
        "Number of rows": rows,
        "Timestamp offset (s)": 1000.0,
        "Timebase": period,
        "Presamples": length // 4,
        "Total Samples": length,
    } | header
    lines = [
        "#LJH Memorial File Format",
        *(f"{k}: {v}" for k, v in keys.items() if v is not None),
        "#End of Header",
        "",
    ]
    content = newline.join(lines).encode()
    for start in starts:
        frame = start + length // 4
        microseconds = int(frame * period * 1e6 + 1e-6)
        if version.startswith("2.2"):
            content += np.array([frame * rows + 3 % rows, 10**9 + microseconds], "<i8").tobytes()
        else:
            ticks = microseconds % 1000 // 4 if version.startswith("2.1") else 0
            content += bytes([ticks, 0]) + np.array(microseconds // 1000, "<u4").tobytes()
        content += np.asarray(stream[start : start + length], "<u2").tobytes()
    Path(path).write_bytes(content)
    return Path(path)


def write_ljh3(path, stream, spans, period=8e-6):
    """A record of `stream` for each (start, length), with its trigger a quarter of the way in."""
    header = {"frameperiod": period, "File Format": "LJH3", "File Format Version": "3.0.0", "TDM": {"Row": 3}}
    content = json.dumps(header, indent=4).encode() + b"\n"
    for start, length in spans:
        frame = start + length // 4
        content += struct.pack("<iiqq", length, length // 4 + 1, frame, 10**9 + int(frame * period * 1e6 + 1e-6))
        content += np.asarray(stream[start : start + length], "<u2").tobytes()
    Path(path).write_bytes(content)
    return Path(path)
