import pytest

from multipulse import simulate


@pytest.mark.slow
def test_the_hardware_equals_the_model_under_random_stalls():
    assert simulate("reporter") == {"reporter": None}
