"""Fits the figures in boards/estimate.py to some syntheses, and checks `size` against others and against simulation."""

import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from scipy.optimize import nnls
from sustained import detectors, sustain

from multipulse.boards.catalogue import BOARDS
from multipulse.boards.estimate import features, in_memories
from multipulse.boards.tools import count_resources, synthesise
from multipulse.cli import size
from multipulse.hdl.export.verilog import TOP, processor_verilog
from multipulse.model import Calibration, Parameters

_LEAN = Parameters(
    pulses=2,
    cells=2,
    order=2,
    template_length=256,
    steps=4,
    table_steps=4,
    rows=64,
    tails=4,
    trigger_length=7,
    delay_length=8,
)
_SMALL = (
    Parameters(),
    replace(_LEAN, channels=4),
    replace(_LEAN, channels=256, order=4, sample_cycles=1, cells=5),
    replace(_LEAN, channels=32, pulses=6, cells=7, order=6, sample_cycles=3, template_length=8192, rows=256),
    replace(_LEAN, channels=200, pulses=4, cells=1, order=3, template_length=2048, rows=128, lut_ram_bits=64),
    replace(_LEAN, channels=100, pulses=3, cells=3, order=8, sample_cycles=8, trigger_length=63, tails=32),
)
_MANY = replace(_LEAN, cells=4, order=3)
FITTED = {
    "ulx3s-85f": (
        *_SMALL,
        replace(_MANY, channels=240, sample_cycles=1, template_length=512, rows=57, delay_length=16, lut_ram_bits=32),
    ),
    "xqrku060": (*_SMALL, replace(_MANY, channels=500, sample_cycles=2, rows=52, tails=8, lut_ram_bits=96)),
}

# Channels, sample period, decay time, rate and device. None is among those above, or helped to shape hdl/rates.py.
CHECKED = (
    (12, 6.4e-6, 0.25e-3, 1000, "ulx3s-85f"),
    (128, 5.12e-6, 0.7e-3, 300, "ulx3s-85f"),
    (180, 10e-6, 0.19e-3, 300, "ecp5-5g-evn"),
    (120, 6.4e-6, 1e-3, 100, "kcu105"),
    (3000, 10e-6, 0.3e-3, 200, "xqrku060"),
)


def synthesised(device: str, lane: Parameters, folder: Path) -> dict[str, int]:
    """The processor alone. Results are kept in `folder`, so a second run need not wait for them."""
    folder = folder / "-".join([device, *map(str, asdict(lane).values())])
    if not (folder / "counted.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "lane.v").write_text(processor_verilog(lane))
        (folder / "counted.json").write_text(json.dumps(synthesise(BOARDS[device].family, "lane.v", TOP, folder)))
    return count_resources(BOARDS[device].family, json.loads((folder / "counted.json").read_text()))


def fit_logic(device: str, folder: Path) -> None:
    fabric, lanes = BOARDS[device].family.fabric, FITTED[device]
    counts = [synthesised(device, lane, folder) for lane in lanes]
    amounts, logic = np.array([features(lane) for lane in lanes]), {}
    for name in ("luts", "flip_flops", "multipliers"):
        rest = [count[name] - in_memories(lane, fabric)[name] for lane, count in zip(lanes, counts, strict=True)]
        logic[name] = tuple(float(f"{cost:.3g}") for cost in nnls(amounts, np.array(rest, float))[0])
    print(f"{device}: {logic}", flush=True)


def check_resources(index: int, folder: Path) -> None:
    sizing = size(*CHECKED[index])
    counts = synthesised(CHECKED[index][-1], sizing.parameters.lane, folder)
    errors = {name: sizing.resources[name] / (sizing.parameters.lanes * count) - 1 for name, count in counts.items()}
    print(f"{CHECKED[index]}: size less synthesis,", ", ".join(f"{n} {e:+.0%}" for n, e in errors.items()), flush=True)


def check_losses(index: int) -> None:
    """At the slowest clock that takes the samples, where the pulses are still the limit."""
    channels, period, decay, rate, device = CHECKED[index]
    p = size(channels, period, decay, rate, device).parameters
    known = Calibration(channels=(detectors(period, decay, p.order)[0][1],))
    clock = max(size(channels, period, decay, rate, device).sample_load * BOARDS[device].clock / 0.7, 1e6)
    limit = size(
        channels, period, calibration=known, clock=clock, **{k: v for k, v in asdict(p).items() if k != "channels"}
    ).highest_rate
    lost = [sustain(p, period, decay, share * limit, clock, 20_000).lost for share in (0.85, 1.15)]
    print(f"{CHECKED[index]}: at {clock / 1e6:.0f} MHz, size has losses from {limit:.0f} a second;", end=" ")
    print(f"samples lost 15 % below and above that: {lost}", flush=True)
