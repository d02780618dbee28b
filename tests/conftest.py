import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from multipulse.model import calibrate_channel
from multipulse.sim import Detector

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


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
