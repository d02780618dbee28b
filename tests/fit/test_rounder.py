import pytest

from multipulse import simulate


@pytest.mark.slow
def test_the_rounder_equals_the_model_and_dumps_waves(tmp_path):
    assert simulate("rounder", tmp_path, waves=True) == {"rounder": None}
    assert "o_height" in (tmp_path / "rounder.vcd").read_text()
