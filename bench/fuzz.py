"""Gives damaged files of every kind to the functions behind the commands. Each must be used or refused with a message.

Usage: python bench/fuzz.py [COUNT [FIRST_SEED]]

Any other error, a case that takes over 20 seconds, or more than 2 GB of memory fails the run. It needs Linux.
"""

import faulthandler
import logging
import resource
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from threadpoolctl import threadpool_limits

from bench.support import fuzzing
from multipulse.model import calibrate_channel
from multipulse.sim import Detector

MOST_SECONDS, MOST_BYTES = 20, 2 << 30


def campaign(seeds: range, data: Path, scratch: Path) -> int:
    faults: Counter[str] = Counter()
    for name, use in fuzzing.USES.items():
        for engine in ("float", "fixed"):
            (scratch / name).write_bytes((data / name).read_bytes())
            use(scratch / name, data, engine)
        refused, slowest = 0, 0.0
        for seed in seeds:
            faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
            start = time.perf_counter()
            try:
                refused += fuzzing.try_mutation(name, seed, data, scratch) is not None
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                fault = f"{name}: {type(error).__name__} in {Path(place.filename).name}, line {place.lineno}"
                if not faults[fault]:
                    print(f"{fault}, with seed {seed}: {error}", flush=True)
                faults[fault] += 1
            slowest = max(slowest, time.perf_counter() - start)
        faulthandler.cancel_dump_traceback_later()
        print(f"{name}: {len(seeds)} cases, {refused} refused, the slowest in {slowest:.1f} s", flush=True)
    return faults.total()


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(10_000, 0)[len(sys.argv) - 1 :])
    logging.disable(logging.WARNING)
    faulthandler.enable()
    # So that a runaway ends in an error, and not in swapping. Libraries reserve more than they use.
    resource.setrlimit(resource.RLIMIT_DATA, (4 * MOST_BYTES, 4 * MOST_BYTES))
    with tempfile.TemporaryDirectory() as good, tempfile.TemporaryDirectory() as bad, threadpool_limits(1):
        detector = Detector()
        known = calibrate_channel(detector.observe(800_000, rate=30).recording, detector.noise(300_000))
        fuzzing.write_good_files(Path(good), detector, known)
        failed = campaign(range(first, first - count // -len(fuzzing.USES)), Path(good), Path(bad))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{failed} tracebacks; {peak / 1e6:.0f} MB of memory at most")
    sys.exit(failed > 0 or peak > MOST_BYTES)
