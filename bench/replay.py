"""Streams all of regress_chan1.ljh through the delivered Verilog with cocotbext-axi and random stalls, parses the
packets with ccsdspy, and compares them with the bit-accurate model. Then does the same over the serial link of a
simulated board.

Usage: python bench/replay.py
"""

import sys

import numpy as np

from bench.support import detector_files as files
from bench.support import peer_parser
from multipulse.cli import calibrate, emulate, fit
from multipulse.ground import open_recordings
from multipulse.model import Calibration, Parameters
from multipulse.model.engines.streaming import feed
from multipulse.model.fixed.core import FixedChannel
from multipulse.sim.benches.runner import replay_over_axi

if __name__ == "__main__":
    (recording,) = open_recordings(files.real(files.FAST_PULSES))
    (calibration,) = calibrate(files.real(files.FAST_PULSES), files.real(files.FAST_NOISE)).channels
    telemetry, model = replay_over_axi((recording, calibration), Parameters()), FixedChannel(calibration, Parameters())
    events, housekeeping = peer_parser.parse(telemetry)
    expected = np.concatenate([model.push(block) for block in feed(recording, calibration)]).tolist()
    size = (len(telemetry) - 41 * len(housekeeping["channel"])) / len(events)
    print(f"{len(events)} events, {size:.2f} bytes each with their headers; equal to the model's: {events == expected}")
    known, small = Calibration(channels=(calibration,)), Parameters(channels=2, pulses=3)
    with emulate(small) as port:
        linked = fit(recording.paths, known, engine="board", port=port)
    equal = np.array_equal(linked, fit(recording.paths, known, engine="fixed", parameters=small))
    print(f"{len(linked)} events over the serial link; equal to the model's: {equal}")
    sys.exit(events != expected or not equal)
