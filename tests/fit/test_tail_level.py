import pytest

from multipulse import simulate


@pytest.mark.slow
@pytest.mark.parametrize("name", ["prior", "tail_level"])
def test_a_bench_runs_by_either_name_and_names_its_files_after_that_one(name, tmp_path):
    assert simulate(name, tmp_path) == {name: None}
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"{name}.log", f"{name}.xml"]
