import gc
import re

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from multipulse.model import calibrate_channel
from multipulse.sim import Detector

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Numba and Amaranth make so many objects that the garbage collector would take a third of their time.
gc.set_threshold(100_000, 50, 50)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    """End the summary with a notice if tests skipped for want of real data. Under xdist, it sees every worker's."""
    result = yield
    skipped = terminalreporter.stats.get("skipped", [])
    if count := sum(bool(re.search("the real detector file .* is absent", str(skip.longrepr))) for skip in skipped):
        tests = "1 test was" if count == 1 else f"{count} tests were"
        terminalreporter.write_line(
            f"\n{tests} skipped because the real detector files are absent. `make data` fetches them.", yellow=True
        )
    return result


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def detector():
    return Detector()


@pytest.fixture(scope="session")
def calibration(detector):
    return calibrate_channel(detector.observe(800_000, rate=30).recording, detector.noise(300_000))
